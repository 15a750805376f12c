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
    """What `evolve` returns. `path[name]` is a NumPy array over the times.

    There is one for each observable, and for "energy", "projection_error",
    "projection_error_integral" and, with the rate, "rate_noise".

    Attributes:
        times: those that were asked for.
        state: the state at the last of them.
        values: all the arrays by name.
        steps, evaluations: the work of the integrator.
        doubtful_from: when the integral of the projection error passed its limit, or None.
        drive_resolution: the spacing at which a time-dependent H was surveyed, or None.
        warnings: a sentence for each reason to doubt the result.

    Example:
        >>> path = tc.evolve(tc.CPS.product("+x", overlap=1), "Z", [np.pi / 4], ["Y"])
        >>> path["Y"].round(6), path.doubtful_from
        (array([1.]), None)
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
                f"'{name}' was not observed. There are: {', '.join(self.values)}."
                + suggestion(name, self.values)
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
                f"The times are out of order: they must increase, but {later:g} "
                f"follows {earlier:g}."
            )
    return chosen
