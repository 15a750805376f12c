"""One point of a grid: its settings, and running it wherever it lands.

A point travels as its settings, with its saved state if it has one, so workers need no shared disk.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from torchcps.algorithms.loop import run
from torchcps.errors import ConvergenceError, InputError
from torchcps.formats.results import Result, plain
from torchcps.formats.state import StateRecord
from torchcps.runs.levels import levels_at
from torchcps.runs.results import result_of
from torchcps.runs.settings.options import Settings
from torchcps.runs.stages import make_task
from torchcps.states.cps import CPS

Axes = Mapping[str, list[Any]]
Varied = dict[str, Any]  # one value from each axis


@dataclass(frozen=True)
class Failure:
    """Why a point has no result. Unlike an exception, it can always travel between processes."""

    cause: str
    error_name: str | None = None
    is_bad_input: bool = False

    @classmethod
    def of(cls, error: Exception) -> Self:
        is_bad_input = isinstance(error, InputError)
        kind = InputError if is_bad_input else type(error)
        return cls(str(error), kind.__name__, is_bad_input)

    def __str__(self) -> str:
        """The text under "error" in a point and in the table."""
        return f"{self.error_name}: {self.cause}" if self.error_name else self.cause

    def as_error(self, message: str) -> Exception:
        """The error with which this failure ends a whole run."""
        return InputError(message) if self.is_bad_input else ConvergenceError(message)


Outcome = Result | Failure


def combinations(axes: Axes) -> list[Varied]:
    """Every point of the grid. The last axis changes fastest."""
    choices = itertools.product(*axes.values())
    return [dict(zip(axes, choice, strict=True)) for choice in choices]


def point_settings(settings: Settings, varied: Varied) -> Settings:
    options = {name: value for name, value in varied.items() if name in settings.varied_options}
    parameters = {
        name: value for name, value in varied.items() if name not in settings.varied_options
    }
    return replace(settings.with_values(options), set=(settings.set or {}) | parameters)


def run_point(settings: Settings, record: StateRecord | None) -> Outcome:
    """`record` holds the saved state that the settings name, if they name one."""
    threads = torch.get_num_threads()
    torch.set_num_threads(settings.threads or 1)  # the same everywhere: rounding depends on it
    try:
        saved = None if record is None else CPS.from_record(record)
        if saved is not None and settings.command == "spectrum":
            return plain(levels_at(settings, saved))
        task = make_task(settings, saved, watch=False)
        run(task)
        return plain(result_of(settings, task))
    except Exception as error:  # one point must not end the others
        return Failure.of(error)
    finally:
        torch.set_num_threads(threads)
