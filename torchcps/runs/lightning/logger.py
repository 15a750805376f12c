"""An event file as a Lightning logger."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from torchcps.runs.events import EventFile


class EventLogger(Logger):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.file = EventFile(folder)

    @property
    def name(self) -> str:
        return "torchcps"

    @property
    def version(self) -> int:
        return 0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.file.log(metrics, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The settings have a file of their own."""

    def finalize(self, status: str) -> None:
        self.file.close()
