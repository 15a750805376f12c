"""A run folder and its files."""

import csv
import io
import itertools
import json
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchcps.errors import InputError
from torchcps.formats.files import CHECKPOINT_NAME, write_text
from torchcps.runs.locks import locked as locked

SETTINGS, RESULT, PICTURE, EVENTS, INITIAL = (
    "settings.yaml",
    "result.json",
    "plot.png",
    "tensorboard",
    "initial.pt",
)
POINTS, USED = "points", ".settings-used.yaml"
RESULT_VERSION = 1
_OWN = (
    SETTINGS,
    CHECKPOINT_NAME,
    RESULT,
    PICTURE,
    EVENTS,
    "history.csv",
    "preparation.csv",
    "table.csv",
    POINTS,
)


def new_path(command: str) -> Path:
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


def require_unused(path: Path) -> None:
    for name in _OWN:
        if (path / name).exists():
            raise InputError(
                f"{path} already holds a run ({name}). Continue it with 'torchcps resume {path}', or give another --out."
            )


def plain(value: Any) -> Any:
    """Lists and numbers that strict JSON can hold. Infinity becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save_result(path: Path, command: str, result: dict[str, Any]) -> dict[str, Any]:
    result = plain({"version": RESULT_VERSION, "command": command} | result | {"folder": str(path)})
    write_text(path / RESULT, json.dumps(result, indent=1, allow_nan=False) + "\n")
    return result


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Floats keep all their digits. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        return (
            "'" + value
            if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
            else value
        )

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [cell(value) for value in row] for row in rows
    )
    return buffer.getvalue()
