"""The time spent on compiling, which a budget leaves out. This file does not import numba."""

import contextlib
import time
from collections.abc import Iterator

_seconds = 0.0


def seconds_spent_compiling() -> float:
    """The wall time that this process has spent so far on building or loading routines."""
    return _seconds


@contextlib.contextmanager
def counted_as_compiling() -> Iterator[None]:
    """Its callers take turns under one lock, so that no second counts twice."""
    global _seconds
    before, start = _seconds, time.perf_counter()
    try:
        yield
    finally:
        _seconds = before + time.perf_counter() - start  # this span includes any within it
