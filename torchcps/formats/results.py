"""The JSON files of a run folder: its result, and the finished points of a scan."""

import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcps.errors import InputError
from torchcps.formats.files import write_text

VERSION = 1
RESULT_NAME = "result.json"
POINTS_NAME = "points"

Result = dict[str, Any]
Point = dict[str, Any]  # the varied values, then a result or an "error"


def plain(value: Any) -> Any:
    """Lists and numbers that strict JSON can hold. Infinity becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_result(folder: Path, command: str, content: Result) -> Result:
    """Store a result, and give it as it is stored, which is also what `--json` prints."""
    result = plain({"version": VERSION, "command": command, **content, "folder": str(folder)})
    write_text(folder / RESULT_NAME, json.dumps(result, indent=1, allow_nan=False) + "\n")
    return result


def read_result(folder: Path) -> Result | None:
    """None if the run has not finished."""
    file = folder / RESULT_NAME
    if not file.exists():
        return None
    try:
        result = json.loads(file.read_text())
        is_newer = result["version"] > VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{file} is truncated or damaged. Delete it, and 'torchcps resume' writes it again."
        ) from None
    if is_newer:
        raise _too_new(file)
    return result


def point_file(folder: Path, varied: Mapping[str, Any]) -> Path:
    """A point is named after its values and not its place, so that the grid can grow."""
    digest = hashlib.sha256(json.dumps(varied, sort_keys=True).encode()).hexdigest()
    return folder / POINTS_NAME / f"{digest[:20]}.json"


def point_files(folder: Path) -> list[Path]:
    return list((folder / POINTS_NAME).glob("*.json"))


def write_point(file: Path, point: Point) -> None:
    write_text(file, json.dumps({"version": VERSION, "point": point}))


def read_point(file: Path) -> Point | None:
    """None for a point that has to run: it is missing, it failed, or its file is damaged."""
    try:
        stored = json.loads(file.read_text())
        version = int(stored["version"])
        point = stored["point"]
        has_failed = bool(point["error"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > VERSION:
        raise _too_new(file)
    return None if has_failed else point


def _too_new(file: Path) -> InputError:
    return InputError(f"{file} comes from a newer torchcps. Upgrade torchcps.")
