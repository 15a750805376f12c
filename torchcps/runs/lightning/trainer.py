"""The Trainer that the commands use."""

import contextlib
import logging
import warnings
from pathlib import Path

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchcps.runs.lightning.callbacks import ProgressCallback
from torchcps.runs.lightning.checkpoint_io import AtomicCheckpointIO
from torchcps.runs.lightning.logger import EventLogger
from torchcps.runs.lightning.modules import TaskModule
from torchcps.runs.task import Task


def fit(task: Task, events: Path, callbacks: list[Callback]) -> None:
    """Run a task until it is done or a callback stops it. `events` is TensorBoard's folder."""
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
            callbacks=[*callbacks, ProgressCallback(task)],
            # The plain environment keeps Lightning from taking over SLURM's signals and requeueing.
            plugins=[AtomicCheckpointIO(), LightningEnvironment()],
            default_root_dir=events,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        # Lightning raises this after the step at which a callback has already saved.
        with contextlib.suppress(SIGTERMException):
            trainer.fit(TaskModule(task))
