"""Checkpoints of version 2, whose automatic searches had not checked any state for stability."""

from typing import Any


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    """To version 3."""
    search = record["search"]
    if search and "standing" in search:
        search = search | {"standing": search["standing"] | {"checks": []}}
    return record | {"version": 3, "search": search}
