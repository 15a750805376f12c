"""The stamp that names the format and the version of a state or a checkpoint."""

import os
from typing import Any

from torchcps.errors import InputError

STATE_FORMAT = "torchcps-state"
CHECKPOINT_FORMAT = "torchcps-checkpoint"
VERSIONS = {STATE_FORMAT: 3, CHECKPOINT_FORMAT: 3}


def stamp(kind: str, version: int | None = None) -> dict[str, Any]:
    return {"format": kind, "version": version or VERSIONS[kind]}


def check_stamp(record: Any, source: str | os.PathLike[str], advice: str = "") -> dict[str, Any]:
    is_ours = isinstance(record, dict) and str(record.get("format")) in VERSIONS
    if not is_ours or not isinstance(record.get("version"), int):
        problem = f"{source} is a foreign file: it is not a torchcps state or checkpoint."
        raise InputError(f"{problem} {advice}".strip())
    if record["version"] > (known := VERSIONS[record["format"]]):
        raise InputError(
            f"{source} comes from a newer torchcps: its format version is {record['version']}, "
            f"and this release reads up to {known}. Upgrade torchcps."
        )
    return record
