"""Searches and quenches as LightningModules. One training step is one step of the library's stepper."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchcps.algorithms.ground import GroundState
from torchcps.algorithms.observables import Observe
from torchcps.algorithms.quench import Quench
from torchcps.algorithms.search import Search
from torchcps.algorithms.trajectory import Trajectory
from torchcps.errors import InputError, warn
from torchcps.formats.files import check_stamp
from torchcps.kernels.field import Drive
from torchcps.linalg.devices import resolve_device
from torchcps.models.operator import Operator
from torchcps.runs.tasks import Task
from torchcps.states.cps import CPS, require_state


class _Ticks:
    """Endless empty batches. They hold no state, and saying so spares the user a warning at each resume."""

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class _StepCounter(torch.optim.Optimizer):
    """Lightning counts a step only if it passes through an optimiser."""

    def __init__(self) -> None:
        super().__init__([torch.zeros(1, device="cpu")], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class TaskModule(LightningModule):
    """Drives a task, sends each new row to the Trainer's loggers, and stops the Trainer when the task is done."""

    def __init__(self, task: Task, rebuild: Callable[[torch.device], Task] | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._task, self._rebuild = task, rebuild
        self._logged: dict[str, int] = {}

    @property
    def done(self) -> bool:
        return self._task.done

    @property
    def state(self) -> CPS:
        """A copy of the latest state."""
        return CPS._from_record(self._task.stepper.record()).to(self._task.stepper.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _StepCounter()

    def train_dataloader(self) -> _Ticks:
        return _Ticks()

    def configure_callbacks(self) -> list[Callback]:
        """The first hook of a fit: it comes before Lightning waits for other ranks or wraps the module."""
        if not isinstance(self.trainer.strategy, SingleDeviceStrategy):
            raise InputError(
                "One run uses one device. Give the Trainer devices=1, with no strategy and no num_nodes, "
                "and use scan for many runs."
            )
        return []

    def on_fit_start(self) -> None:
        if self._rebuild and (device := resolve_device(self.device)) != self._task.stepper.device:
            record, self._task = self._task.state_dict(), self._rebuild(device)
            self._task.load_state_dict(record)

    def training_step(self, batch: int, index: int) -> None:
        if not self.done:
            self.optimizers().step(closure=self._task.step)  # type: ignore[union-attr]
        for table, history in self._task.tables.items():
            for row in range(self._logged.get(table, 0), len(history)):
                step, scalars = self._task.scalars(table, row)
                for logger in self.trainer.loggers:
                    logger.log_metrics(scalars, step)
                # self.log would cost more than a small step does. Callbacks that monitor a value read it here.
                values = torch.tensor(list(scalars.values()), dtype=torch.float64, device="cpu")
                self.trainer.callback_metrics.update(zip(scalars, values.unbind(), strict=True))
            self._logged[table] = len(history)
        if self.done:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchcps"] = self._task.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._task.load_state_dict(check_stamp(checkpoint.get("torchcps"), "The checkpoint"))
        self._logged = {table: len(history) for table, history in self._task.tables.items()}


class GroundStateModule(TaskModule):
    """`ground_state` under a Trainer, which chooses the device. `observe` names what to log every few steps."""

    def __init__(
        self,
        hamiltonian: Operator | str,
        overlap: int | None = None,
        *,
        observe: Observe = ("entropy",),
        **options: Any,
    ) -> None:
        def build(device: torch.device) -> Task:
            return Task(Search(hamiltonian, overlap, observe=observe, device=device, **options))

        super().__init__(build(torch.device("cpu")), build)

    def result(self) -> GroundState:
        assert self._task.search is not None
        found = GroundState(self._task.search)
        warn(*found.warnings)
        return found


class QuenchModule(TaskModule):
    """`evolve` under a Trainer, which chooses the device."""

    def __init__(
        self,
        state: CPS,
        hamiltonian: Operator | str | Drive,
        times: Any,
        observe: Observe = ("rate",),
        **options: Any,
    ) -> None:
        shape = require_state("state", state)._shape

        def build(device: torch.device) -> Task:
            return Task(
                None,
                lambda frame: Quench(shape, frame, device, hamiltonian, times, observe, **options),
                state,
            )

        super().__init__(build(state.device), build)

    def result(self) -> Trajectory[CPS]:
        """The trajectory so far."""
        assert self._task.quench is not None
        path = self._task.quench.result()
        warn(*path.warnings)
        return path
