"""Checkpoints of version 2, rewritten in the keys of version 3."""

from typing import Any

from torchcps.formats.records import KIND


def _migrated(value: Any) -> Any:
    """A search had not checked any state for stability, and a quench kept no notes."""
    if isinstance(value, list):
        return [_migrated(entry) for entry in value]
    if not isinstance(value, dict) or KIND not in value:
        return value
    record = {key: _migrated(entry) for key, entry in value.items()}
    if record[KIND] == "race":
        record["checks"] = []
    if record[KIND] == "quench":
        record["notes"] = {"time": record["history"]["time"]}
    return record


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    return (
        record
        | {"version": 3}
        | {stage: _migrated(record[stage]) for stage in ("search", "quench")}
    )
