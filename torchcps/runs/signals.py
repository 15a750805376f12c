"""Stopping a run on request, at a moment of its own choosing."""

import shlex
import signal
import threading
from pathlib import Path
from types import FrameType
from typing import Any, Self

SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)
]


class Interrupted(BaseException):
    """A run stopped on a signal, with its work saved."""

    def __init__(self, number: int, folder: Path) -> None:
        super().__init__(
            f"Stopped by {signal.Signals(number).name}. The work so far is saved. "
            f"Continue with:\n  torchcps resume {shlex.quote(str(folder))}"
        )
        self.exit_code = 128 + number


class StopRequest:
    """While it is entered, a signal is noted. With `at_once`, it raises `Interrupted`."""

    def __init__(self, folder: Path, at_once: bool = False) -> None:
        self.folder = folder
        self.at_once = at_once
        self.number: int | None = None

    def __enter__(self) -> Self:
        self.previous = self.listen()
        return self

    def __exit__(self, *details: Any) -> None:
        for number, handler in self.previous.items():
            signal.signal(number, handler)

    @property
    def requested(self) -> bool:
        return self.number is not None

    def listen(self) -> dict[int, Any]:
        """Take over the signals, and give their earlier handlers. Only the main thread can."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._handle) for number in SIGNALS}

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.number = number
        if self.at_once:
            self.check()

    def check(self) -> None:
        if self.number is not None:
            raise Interrupted(self.number, self.folder)
