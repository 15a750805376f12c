"""Searches and quenches as LightningModules. One training step is one step of a task."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchcps.algorithms.drivers import beginning_of, found_by
from torchcps.algorithms.evolution.kinds import Initial
from torchcps.algorithms.evolution.options import QuenchOptions
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.history import History
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError, warn
from torchcps.formats.versions import check_stamp
from torchcps.linalg.devices import resolve_device
from torchcps.models.operator import Operator
from torchcps.runs.scalars import scalars_of
from torchcps.runs.stages import quench_task, search_task
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observe


class _EmptyBatches:
    """Endless empty batches. Saying that they hold no state spares a warning at each resume."""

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
    """Steps a task, sends each new row to the Trainer's loggers, and stops the Trainer at the end.

    Args:
        task: the work to do.
        rebuild: makes the same task on another device, should the Trainer choose one.
    """

    def __init__(self, task: Task, rebuild: Callable[[torch.device], Task] | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._task = task
        self._rebuild = rebuild
        self._rows_logged: dict[str, int] = {}

    @property
    def done(self) -> bool:
        """Whether the run has reached its end.

        Example:
            >>> tc.GroundStateModule("ising(h=2)", overlap=1).done
            False
        """
        return self._task.done

    @property
    def state(self) -> CPS:
        """A copy of the latest state.

        Example:
            >>> start = tc.CPS.product("+x", overlap=2)
            >>> tc.QuenchModule(start, "-ZZ", [0.1]).state.width
            4
        """
        return self._task.latest_state()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _StepCounter()

    def train_dataloader(self) -> _EmptyBatches:
        return _EmptyBatches()

    def configure_callbacks(self) -> list[Callback]:
        """The first hook of a fit, before Lightning waits for other ranks or wraps the module."""
        if not isinstance(self.trainer.strategy, SingleDeviceStrategy):
            raise InputError(
                "One run uses one device. Give the Trainer devices=1, "
                "with no strategy and no num_nodes, and use scan for many runs."
            )
        return []

    def on_fit_start(self) -> None:
        if self._rebuild is None:
            return
        device = resolve_device(self.device)
        if device != self._task.stepper.device:
            record = self._task.state_dict()
            self._task = self._rebuild(device)
            self._task.load_state_dict(record)

    def training_step(self, batch: int, index: int) -> None:
        if not self.done:
            self.optimizers().step(closure=self._task.step)  # type: ignore[union-attr]
        for table, history in self._task.tables.items():
            for row in range(self._rows_logged.get(table, 0), len(history)):
                self._log_row(history, row)
            self._rows_logged[table] = len(history)
        if self.done:
            self.trainer.should_stop = True

    def _log_row(self, history: History, row: int) -> None:
        step, scalars = scalars_of(self._task, history, row)
        for logger in self.trainer.loggers:
            logger.log_metrics(scalars, step)
        # Callbacks that monitor a value read it here. self.log would cost more than a small step.
        values = torch.tensor(list(scalars.values()), dtype=torch.float64, device="cpu")
        self.trainer.callback_metrics.update(zip(scalars, values.unbind(), strict=True))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchcps"] = self._task.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._task.load_state_dict(check_stamp(checkpoint.get("torchcps"), "The checkpoint"))
        self._rows_logged = {table: len(history) for table, history in self._task.tables.items()}


class GroundStateModule(TaskModule):
    """`ground_state` under a Lightning Trainer, which chooses the device.

    The module stops the Trainer when the search ends. It logs under "ground/", and a checkpoint
    resumes it bit for bit.

    Args:
        hamiltonian: an operator, or its text.
        overlap: as for `ground_state`.
        observe: what to measure and log every few steps.
        **options: those of `ground_state`, other than `device`.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> module = tc.GroundStateModule("ising(h=2)", overlap=2)
        >>> Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
        >>> round(module.result().energy, 3)
        -2.127
    """

    def __init__(
        self,
        hamiltonian: Operator | str,
        overlap: int | None = None,
        *,
        observe: Observe = ("entropy",),
        **options: Any,
    ) -> None:
        options |= {"overlap": overlap, "observe": observe}

        def build(device: torch.device) -> Task:
            return search_task(device, hamiltonian, options)

        super().__init__(build(torch.device("cpu")), build)

    def result(self) -> GroundState:
        """The outcome of the search, whose warnings are also issued.

        Returns:
            What `ground_state` would give.

        Raises:
            InputError: if the search has not ended yet.

        Example:
            >>> from lightning.pytorch import Trainer
            >>> module = tc.GroundStateModule("ising(h=2)", overlap=1)
            >>> Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
            >>> module.result().converged
            True
        """
        assert self._task.search is not None
        found = found_by(self._task.search)
        warn(*found.warnings)
        return found


class QuenchModule(TaskModule):
    """`evolve` under a Lightning Trainer, which chooses the device.

    The module stops the Trainer at the last time. It logs under "quench/", and a checkpoint
    resumes it bit for bit.

    Args:
        state: the initial state, as for `evolve`.
        hamiltonian: an operator, its text, or a function of time that gives one.
        times: those at which to report, rising.
        observe: what to measure and log at each of them.
        **options: those of `evolve`, other than `device`.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> module = tc.QuenchModule(tc.CPS.product("+x", overlap=2), "-ZZ", [0, 0.2], ["X"])
        >>> Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
        >>> module.result()["X"].round(3).tolist()
        [1.0, 0.848]
    """

    def __init__(
        self,
        state: Initial,
        hamiltonian: Operator | str | Drive,
        times: Any,
        observe: Observe = ("rate",),
        **options: Any,
    ) -> None:
        first, _ = beginning_of(state, hamiltonian, times, QuenchOptions(**options), "cpu")

        def build(device: torch.device) -> Task:
            return quench_task(device, first, hamiltonian, times, observe, options)

        super().__init__(build(first.device), build)

    def result(self) -> Trajectory[Any]:
        """The trajectory so far, whose warnings are also issued.

        Returns:
            What `evolve` would give for the times that have been reached.

        Example:
            >>> from lightning.pytorch import Trainer
            >>> module = tc.QuenchModule(tc.CPS.product("+x", overlap=1), "-ZZ", [0, 0.1])
            >>> Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
            >>> module.result().times.tolist()
            [0.0, 0.1]
        """
        assert self._task.quench is not None
        path = self._task.quench.result()
        warn(*path.warnings)
        return path
