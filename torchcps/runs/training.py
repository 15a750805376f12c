"""The Trainer that the commands use, and the callbacks that keep a run folder up to date."""

import contextlib
import logging
import time
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from torchcps.algorithms.quench import Quench
from torchcps.errors import ConvergenceError, InputError
from torchcps.formats.files import CHECKPOINT_NAME, write_text, writing
from torchcps.runs.folder import csv_text
from torchcps.runs.modules import TaskModule
from torchcps.runs.settings import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.tasks import Task
from torchcps.runs.writer import AtomicCheckpointIO, EventLogger


def fit(task: Task, events: Path, callbacks: list[Callback]) -> None:
    """Run a task until it is done or a callback stops it."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    device = task.stepper.device
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=-1,
            logger=EventLogger(events),
            callbacks=[*callbacks, Progress(task)],
            # The plain environment keeps Lightning from taking over SLURM's signals and requeueing.
            plugins=[AtomicCheckpointIO(), LightningEnvironment()],
            default_root_dir=events,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with contextlib.suppress(
            SIGTERMException
        ):  # raised after the step at which a callback has already saved
            trainer.fit(TaskModule(task))


class Progress(Callback):
    """A bar on standard error, if that is a terminal."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.bar: tqdm[Any] | None = None
        self.stage: object = None

    def on_train_batch_end(self, *arguments: Any) -> None:
        stepper = self.task.stepper
        if self.bar is None or self.stage is not stepper:
            self.teardown()
            self.stage = stepper
            if isinstance(stepper, Quench):
                layout = "quench {percentage:3.0f}%|{bar}| t = {n:.3f} of {total:g} [{elapsed}<{remaining}]"
                self.bar = tqdm(
                    total=stepper.times[-1],
                    initial=stepper.flow.time,
                    bar_format=layout,
                    disable=None,
                    leave=False,
                )
            else:
                self.bar = tqdm(desc="ground state", unit=" steps", disable=None, leave=False)
        if self.bar.disable:
            return
        if isinstance(stepper, Quench):
            self.bar.update(min(stepper.flow.time - self.bar.n, stepper.times[-1] - self.bar.n))
        else:
            row = stepper.history.row(-1)
            self.bar.set_postfix_str(
                f"energy {row['energy']:.10f}, gradient {row['gradient_norm']:.1e}", refresh=False
            )
            self.bar.update(len(stepper.history) - self.bar.n)

    def teardown(self, *arguments: Any, **named: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = teardown


class Keeper(Callback):
    """Appends to the CSV tables, and saves checkpoints between steps: by wall time, at the end, and on a signal."""

    def __init__(self, task: Task, folder: Path, settings: Settings, stop: StopRequest) -> None:
        self.task, self.folder, self.settings, self.stop = task, folder, settings, stop
        task.settings = settings
        self.written: dict[str, int] = {}
        self.saved_at = 0.0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.stop.listen()  # Lightning has just put its own handlers in place
        self._save(trainer)
        # Rows past the checkpoint may be there from a process that was killed, so each table starts afresh.
        for table, history in self.task.tables.items():
            write_text(self.folder / f"{table}.csv", csv_text([list(history.columns)]))
            self.written[table] = 0

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:
        ending = self.task.done or self.stop.number is not None
        if ending or time.monotonic() - self.saved_at >= self.settings["checkpoint_every"]:
            self._save(trainer)
        for table, history in self.task.tables.items():
            if self.written[table] < len(history):
                rows = map(history.row, range(self.written[table], len(history)))
                path = self.folder / f"{table}.csv"
                with writing(path), open(path, "a", encoding="utf-8", newline="") as file:
                    file.write(
                        csv_text([row.get(name, "") for name in history.columns] for row in rows)
                    )
                self.written[table] = len(history)
        trainer.should_stop = ending

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        """An integrator that gives up still holds its last accepted step, which is worth keeping."""
        stepper = self.task.stepper
        between_rows = (
            isinstance(stepper, Quench)
            and stepper.flow.time < stepper.times[min(len(stepper.history), len(stepper.times) - 1)]
        )
        if isinstance(error, ConvergenceError | InputError) and between_rows:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.folder / CHECKPOINT_NAME, weights_only=False)
        self.saved_at = time.monotonic()
