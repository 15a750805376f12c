"""A coupling that is given at a few times, and so knows where it jumps or bends."""

import bisect
import os
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError, one_of
from torchcps.models.knots import KINDS, read_knots

_calls: ContextVar[list[tuple["Pulse", float]] | None] = ContextVar("calls", default=None)


def pulses_read_by(function: Callable[[float], Any], times: Iterable[float]) -> set["Pulse"]:
    """Each pulse that `function` calls with its own argument, however deep inside."""
    pulses: set[Pulse] = set()
    for time in times:
        calls: list[tuple[Pulse, float]] = []
        token = _calls.set(calls)
        try:
            function(time)
        finally:
            _calls.reset(token)
        pulses.update(pulse for pulse, argument in calls if argument == time)
    return pulses


class Pulse:
    """A function of time through given values, to be used as a coupling.

    A quench lands on each of its `times`, so no part of a pulse is too short to be seen.

    Args:
        times: the knots, rising.
        values: one for each knot. The first and the last hold before and after the knots. Steps
            may also have one value for each interval, and are then 0 outside. A tensor is read
            anew at each use, with its gradient.
        kind: "linear", "cubic" (a spline that is free of curvature at both ends), or "steps",
            where each value holds from its knot to the next.

    Returns:
        A function that takes a time and gives the value there.

    Example:
        >>> kick = tc.Pulse([0.3, 0.4], [5.0], kind="steps")
        >>> kick(0.35), kick(0.4)
        (5.0, 0.0)
        >>> tc.Hamiltonian("-ZZ + h*X", h=kick).time_dependent
        True
    """

    def __init__(self, times: Any, values: Any, kind: str = "linear") -> None:
        self.kind = one_of("The kind of a pulse", kind, KINDS)
        if isinstance(times, Tensor) and times.requires_grad:
            raise InputError("The times of a pulse take no gradient. Only its values do.")
        knots = _finite_array("times", times)
        if len(knots) < 2 or np.iscomplexobj(knots) or not (np.diff(knots) > 0).all():
            raise InputError("A pulse needs at least two times, and they must rise.")
        self.times: list[float] = knots.tolist()

        numbers = _finite_array("values", values)
        self.values: Any = values if isinstance(values, Tensor) else numbers
        self._per_interval = kind == "steps" and len(numbers) == len(knots) - 1
        if len(numbers) != len(knots) and not self._per_interval:
            needed = "as many values, or one fewer" if kind == "steps" else "as many values"
            raise InputError(f"A pulse with {len(knots)} times needs {needed}, not {len(numbers)}.")

    @classmethod
    def from_csv(
        cls, path: str | os.PathLike[str], column: str | int | None = None, kind: str = "linear"
    ) -> "Pulse":
        """The pulse in a table, as a spreadsheet or an instrument saves it.

        The times are in the column named "time" or "t", or else in the first. Units in the header
        are not converted.

        Args:
            path: a text file of up to 100,000 rows, with commas, semicolons, tabs or spaces.
            column: that of the values, if there are several: its name, with or without the unit,
                or its number. Columns count from 1, the times included.
            kind: as for `Pulse`. For "steps" the last value may be empty, which ends the pulse.

        Returns:
            A pulse that no longer needs the file.

        Raises:
            InputError: if the table cannot be read, or has more than one sense. It names the line.

        Example:
            >>> with open("pulse.csv", "w") as file:
            ...     print("t (us);omega (MHz);delta", "0;0;-2", "0,5;1,5;2", sep="\\n", file=file)
            >>> tc.Pulse.from_csv("pulse.csv", column="omega")(0.25)
            0.75
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"from_csv takes the path of a file, not {type(path).__name__}.")
        kind = one_of("The kind of a pulse", kind, KINDS)
        return cls(*read_knots(os.path.expanduser(path), column, kind), kind)

    def __call__(self, time: Any) -> Any:
        """The value at one time.

        Args:
            time: any time, within the knots or outside them, or an array of times.

        Returns:
            A number, or a tensor if the values are one.

        Example:
            >>> tc.Pulse([0, 2], [0, 1])(0.5)
            0.25
        """
        if np.ndim(time):
            values = [self(one) for one in time]
            return torch.stack(values) if isinstance(self.values, Tensor) else np.array(values)
        if (calls := _calls.get()) is not None:
            calls.append((self, float(time)))
        value = self._value(float(time))
        return value if isinstance(value, Tensor) else value.item()

    def _value(self, time: float) -> Any:
        times, values = self.times, self.values
        if isinstance(values, Tensor):
            values = values.to(torch.complex128 if values.is_complex() else torch.float64)
        knot = bisect.bisect_right(times, time) - 1  # the last one that is not after `time`
        if not 0 <= knot < len(times) - 1:
            nearest = values[0 if knot < 0 else -1]
            # This zero has the type of the values, and stays in their autograd graph.
            return 0 * abs(nearest) if self._per_interval else nearest
        if self.kind == "steps":
            return values[knot]
        if self.kind == "linear":
            fraction = (time - times[knot]) / (times[knot + 1] - times[knot])
            return (1 - fraction) * values[knot] + fraction * values[knot + 1]
        if isinstance(values, Tensor):
            weights = torch.as_tensor(self._spline(time), device=values.device)
            return weights.to(values.dtype) @ values
        return self._spline(time)

    @cached_property
    def _spline(self) -> Any:
        """A spline is linear in its values, so for a tensor it gives the weight of each."""
        from scipy.interpolate import CubicSpline  # slow to import

        values = np.eye(len(self.times)) if isinstance(self.values, Tensor) else self.values
        return CubicSpline(self.times, values, bc_type="natural")

    def __repr__(self) -> str:
        """This is also how operator text, flags and settings files write it."""
        return f"Pulse({self.times}, {self.values.tolist()}, kind={self.kind!r})"


def _finite_array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list | tuple) and any(getattr(v, "requires_grad", False) for v in values):
        raise InputError(f"A list would drop the gradients of a pulse's {name}. Give one tensor.")
    try:
        array = np.array(values.tolist() if isinstance(values, Tensor) else values, dtype=complex)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"The {name} of a pulse must be a list of finite numbers.")
    return array if array.imag.any() else array.real
