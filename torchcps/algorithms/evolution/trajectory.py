"""The result of a quench, and the times at which it reports."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from torchcps.algorithms.history import flat_table
from torchcps.errors import InputError, suggestion
from torchcps.states.arguments import read_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

State = TypeVar("State")

DIAGNOSTICS = ("steps", "step_size", "evaluations", "solver_iterations", "gram_residual")
BOOKKEEPING = (
    *DIAGNOSTICS,
    *("energy", "rate_noise", "projection_error", "projection_error_integral", "width", "bond"),
)


class _NoTensors(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise KeyError(f"There is no tensor '{name}'. Call evolve with differentiable=True.")


@dataclass(frozen=True, repr=False)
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
        errors: the error bar of each observable and of the energy at each time. Without an
            accuracy they are rough and wide, and with trust_every=0 there are none.
        accuracy: the one that was aimed at, or None if the shape was given.
        accurate_until: the time up to which that accuracy held, or None if it never did.
        converged: whether it held at all times, or None if the shape was given.
        tensors: with `differentiable`, the observables and the energy as tensors with gradients.
        symmetry: the one that the best run has used, such as "Sz", or "none".

    Example:
        >>> path = tc.evolve(tc.CPS.product("+x", overlap=1), "Z", [np.pi / 4], ["Y"])
        >>> path["Y"].round(6), path.doubtful_from
        (array([1.]), None)
    """

    times: np.ndarray
    state: State
    values: dict[str, np.ndarray]
    steps: int
    evaluations: int
    doubtful_from: float | None = None
    drive_resolution: float | None = None
    warnings: list[str] = field(default_factory=list)
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    accuracy: float | None = None
    accurate_until: float | None = None
    converged: bool | None = None
    description: str = ""
    tensors: Mapping[str, Tensor] = field(default_factory=_NoTensors)
    symmetry: str = "none"

    @property
    def observed(self) -> list[str]:
        """The names of what was asked for.

        Example:
            >>> tc.evolve("+x", "-ZZ", [0.1], ["X", "rate"]).observed
            ['rate', 'X']
        """
        return [name for name in self.values if name not in BOOKKEEPING]

    def table(self) -> dict[str, np.ndarray]:
        """The values and their error bars, as `pandas.DataFrame` takes them.

        Returns:
            A column for the times, and for each quantity A also "A_error". An array has a column
            for each entry, such as "A[3]".

        Example:
            >>> list(tc.evolve("+x", "-ZZ", [0, 0.1], ["X"]).table())[:5]
            ['time', 'energy', 'energy_error', 'X', 'X_error']
        """
        return {"time": self.times} | flat_table(self.values, self.errors)

    def plot(self) -> "Figure":
        """Each observable against time, with its error bars as a band.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.evolve("+x", "-ZZ", [0, 0.1, 0.2], ["X"]).plot().savefig("quench.png")
        """
        from torchcps.plots.quench import plot_quench  # Matplotlib is slow to import

        return plot_quench(self)

    def __repr__(self) -> str:
        span = (
            f"{len(self.times)} times up to {self.times[-1]:g}" if len(self.times) else "no times"
        )
        parts = [span, f"observed={self.observed}", f"state={self.state}"]
        if self.accuracy is not None:
            parts.append(f"accuracy={self.accuracy:g}, accurate_until={self.accurate_until}")
        elif self.doubtful_from is not None:
            parts.append(f"doubtful_from={self.doubtful_from:.3g}")
        return f"Trajectory({', '.join(parts)})"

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
