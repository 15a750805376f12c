"""A run folder: the names of its files, and claiming one for a run."""

import csv
import io
import itertools
import time
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torchcps.errors import InputError
from torchcps.formats.files import CHECKPOINT_NAME, GROUND_NAME
from torchcps.formats.results import POINTS_NAME, RESULT_NAME
from torchcps.runs.locks import locked
from torchcps.runs.settings.options import Settings

SETTINGS = "settings.yaml"
USED = ".settings-used.yaml"
GROUND = GROUND_NAME
GROUND_SUMMARY = "ground.json"
STRUCTURE_FACTOR = "structure_factor.csv"
INITIAL = "initial.pt"
CHECKPOINT = CHECKPOINT_NAME
RESULT = RESULT_NAME
POINTS = POINTS_NAME
PICTURE = "plot.png"
EVENTS = "tensorboard"
HISTORY = "history.csv"
PREPARATION = "preparation.csv"
TABLE = "table.csv"
AVERAGES = "averages.csv"

_SIGNS_OF_A_RUN = (
    SETTINGS,
    CHECKPOINT,
    RESULT,
    PICTURE,
    EVENTS,
    HISTORY,
    PREPARATION,
    TABLE,
    POINTS,
)


def claim(settings: Settings) -> AbstractContextManager[Path]:
    """Hold the folder that the settings name, or else a new one."""
    return locked(Path(settings.out or _new_path(settings.command)))


def _new_path(command: str) -> Path:
    """A folder under logs/ that no other run has, even one that starts in the same second."""
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    for n in itertools.count(1):
        path = Path("logs", stem if n == 1 else f"{stem}-{n}")
        try:
            path.parent.mkdir(exist_ok=True)
            path.mkdir()
        except OSError as error:
            if not path.exists():
                raise InputError(
                    f"Cannot make the folder {path}: {error.strerror}. Give another with --out."
                ) from None
        else:
            break
    return path


def named_by(path: Path) -> Path:
    """A user may name a folder's checkpoint in place of the folder."""
    return path.parent if path.name == CHECKPOINT and path.is_file() else path


def require_unused(path: Path) -> None:
    for name in _SIGNS_OF_A_RUN:
        if (path / name).exists():
            raise InputError(
                f"{path} already holds a run ({name}). "
                f"Continue it with 'torchcps resume {path}', or give another --out."
            )


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Floats keep all their digits."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([_cell(value) for value in row])
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
