"""The result of `thermal`."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.history import flat_table
from torchcps.states.cps import CPS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Thermal(Trajectory[CPS]):
    """A `Trajectory` whose times are inverse temperatures.

    It has "energy", "free_energy", "entropy" and "specific_heat" per site, and each observable.
    Its `state` is the purification at the lowest temperature, whose measurements are thermal.

    Example:
        >>> found = tc.thermal("-Z", [1.0])
        >>> found["energy"].round(3), found.temperatures  # −tanh β
        (array([-0.762]), array([1.]))
    """

    @classmethod
    def of(cls, path: Trajectory[CPS], is_reversed: bool = False) -> Self:
        """For the package's own use."""
        entries: dict[str, Any] = {field.name: getattr(path, field.name) for field in fields(path)}
        if is_reversed:
            entries["times"] = path.times[::-1].copy()
            for key in ("values", "errors"):
                entries[key] = {name: series[::-1].copy() for name, series in entries[key].items()}
        return cls(**entries)

    @property
    def betas(self) -> np.ndarray:
        """The inverse temperatures."""
        return self.times

    @property
    def temperatures(self) -> np.ndarray:
        """1 / β."""
        with np.errstate(divide="ignore"):
            return 1 / self.times

    def table(self) -> dict[str, np.ndarray]:
        """As for a `Trajectory`, with the columns "beta" and "temperature" first."""
        first = {"beta": self.betas, "temperature": self.temperatures}
        return first | flat_table(self.values, self.errors)

    def plot(self) -> "Figure":
        """Each quantity against the temperature, with its error bars as a band."""
        from torchcps.plots.thermal import plot_thermal  # Matplotlib is slow to import

        return plot_thermal(self)

    def __repr__(self) -> str:
        span = f"{len(self.times)} temperatures down to {self.temperatures.min():g}"
        parts = [span, f"observed={['energy', *self.observed]}", f"state={self.state}"]
        return f"Thermal({', '.join(parts)}, {len(self.warnings)} warnings)"
