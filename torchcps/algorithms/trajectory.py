"""The result of a quench, and the times at which it reports."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from torchcps.errors import InputError, suggestion
from torchcps.states.arguments import read_numbers

State = TypeVar("State")


@dataclass(frozen=True)
class Trajectory(Generic[State]):
    """`path[name]` is an array over `times`, and `state` is the state at the last of them.

    `doubtful_from` is the time at which the integral of the projection error passed its limit, or None. For a drive,
    `drive_resolution` is the spacing of its survey. `warnings` holds a sentence for each reason to doubt the result.
    """

    times: np.ndarray = field(repr=False)
    state: State
    values: dict[str, np.ndarray] = field(repr=False)
    steps: int
    evaluations: int
    doubtful_from: float | None = None
    drive_resolution: float | None = None
    warnings: list[str] = field(default_factory=list, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.values:
            raise KeyError(
                f"'{name}' was not observed. There are: {', '.join(self.values)}.{suggestion(name, self.values)}"
            )
        return self.values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)


def read_times(times: Any, start: float) -> list[float]:
    chosen = read_numbers("times", times)
    if chosen[0] < start:
        raise InputError(f"The first time, {chosen[0]:g}, lies before the start at {start:g}.")
    for earlier, later in itertools.pairwise(chosen):
        if later <= earlier:
            raise InputError(
                f"The times are out of order: they must increase, but {later:g} follows {earlier:g}."
            )
    return chosen
