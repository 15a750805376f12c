"""How a command hears of a result before the run has quite ended."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

LISTENER: ContextVar[Callable[[dict[str, Any]], None]] = ContextVar("listener")


def announce(result: dict[str, Any]) -> None:
    """Tell whoever listens of a result that is safely stored, before its picture is drawn."""
    if listener := LISTENER.get(None):
        listener(result)
