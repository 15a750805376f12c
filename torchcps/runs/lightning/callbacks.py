"""What the commands do between steps: keep the run folder, and show progress."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torchcps.algorithms.history import History
from torchcps.algorithms.loop import ProgressBar
from torchcps.errors import ConvergenceError, InputError
from torchcps.formats.files import write_text, writing
from torchcps.runs import folder
from torchcps.runs.settings.options import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.task import Task


class FolderKeeper(Callback):
    """Appends to the CSV tables. Saves checkpoints by wall time, at the end, and on a signal."""

    def __init__(self, task: Task, path: Path, settings: Settings, stop: StopRequest) -> None:
        self.task = task
        self.path = path
        self.interval = settings.checkpoint_every
        self.stop = stop
        self.rows_written: dict[str, int] = {}
        self.written: dict[str, tuple[History, int]] = {}
        self.saved_at = 0.0
        task.settings = settings.as_dict()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.stop.listen()  # Lightning has just put its own handlers in place
        self._save(trainer)
        self.written = {}  # a process that was killed may have left rows past the checkpoint
        self._append_rows()

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:
        is_ending = self.task.done or self.stop.requested
        is_due = time.monotonic() - self.saved_at >= self.interval
        if is_ending or is_due:
            self._save(trainer)
        self._append_rows()
        trainer.should_stop = is_ending

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        """An integrator that gives up still holds its last accepted step, which is worth saving."""
        if isinstance(error, ConvergenceError | InputError) and self.task.is_between_reports:
            self._save(trainer)

    def _file_of(self, table: str) -> Path:
        return self.path / f"{table}.csv"

    def _append_rows(self) -> None:
        """A table starts afresh when a larger state has improved its earlier rows."""
        for table, history in self.task.tables.items():
            if self.written.get(table) != (history, history.revision):
                write_text(self._file_of(table), folder.csv_text([list(history.columns)]))
                self.written[table], self.rows_written[table] = (history, history.revision), 0
            rows = [history.row(n) for n in range(self.rows_written[table], len(history))]
            if not rows:
                continue
            cells = [[row.get(name, "") for name in history.columns] for row in rows]
            path = self._file_of(table)
            with writing(path), open(path, "a", encoding="utf-8", newline="") as file:
                file.write(folder.csv_text(cells))
            self.rows_written[table] = len(history)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path / folder.CHECKPOINT, weights_only=False)
        self.saved_at = time.monotonic()


class ProgressCallback(Callback):
    """A bar for each stage on standard error, if that is a terminal."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.bar: ProgressBar | None = None
        self.stage: object = None

    def on_train_batch_end(self, *arguments: Any) -> None:
        stepper = self.task.stepper
        if self.bar is None or self.stage is not stepper:
            self.teardown()
            self.stage, self.bar = stepper, ProgressBar(stepper.report(), disable=None)
        self.bar.show(stepper.report)

    def teardown(self, *arguments: Any, **named: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = teardown
