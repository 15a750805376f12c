"""The result of `excitations`."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcps.digits import with_error
from torchcps.errors import InputError, positive_number
from torchcps.states.arguments import read_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Spectrum:
    """The lowest levels at each momentum, above the ground state.

    Attributes:
        momenta: those that were asked for.
        energies, errors: of the shape (momenta, count).
        weights: |⟨level|O_q|ground⟩|² per site, in the same shape, or None without an operator.
        gap, gap_error, gap_momentum: the lowest level over the whole zone, and where it lies.
        continuum: at each momentum, the least energy of two particles or two domain walls.
        in_continuum: whether each level lies there, and so is no particle.
        period: of the ground state in sites. If it is longer than a cell, the zone is folded.
        converged: False if the budget ran out, which widens the error bars.
        warnings: a sentence for each reason to doubt the result.
        states: a finite system also has the `CPS` of each level. Without momenta, its arrays have
            the shape (count,).

    Example:
        >>> found = tc.excitations("ising(h=1.5)", [0, np.pi])
        >>> found.energies.round(3).tolist(), round(found.gap, 3), found.gap_momentum
        ([[1.0], [5.0]], 1.0, 0.0)
    """

    momenta: np.ndarray
    energies: np.ndarray
    weights: np.ndarray | None
    gap: float
    gap_momentum: float
    continuum: np.ndarray
    in_continuum: np.ndarray
    period: int
    warnings: list[str]
    poles: list[tuple[np.ndarray, np.ndarray]]
    description: str = ""
    errors: np.ndarray = field(default_factory=lambda: np.array(math.inf))
    gap_error: float = math.inf
    converged: bool = True

    def structure_factor(self, frequencies: Any, broadening: float) -> np.ndarray:
        """S(q, ω) of the operator, from all the levels that the state holds, not only the lowest.

        Args:
            frequencies: ω.
            broadening: the half width of the Lorentzian that stands for each level.

        Returns:
            An array of the shape (momenta, frequencies). Its integral over ω is the static
            structure factor, as far as these levels carry it.

        Example:
            >>> found = tc.excitations("-Z", [0], operator="X")
            >>> (np.pi * 0.1 * found.structure_factor([2], broadening=0.1)).round(6)
            array([[1.]])
        """
        if self.weights is None:
            raise InputError("A structure factor needs an operator: give operator= (--operator).")
        omega = np.array(read_numbers("frequencies", frequencies))[:, None]
        width = positive_number("broadening", broadening)
        shapes = (weights / ((omega - poles) ** 2 + width**2) for poles, weights in self.poles)
        return np.array([width / np.pi * shape.sum(1) for shape in shapes])

    def frequencies(self, broadening: float | None = None) -> tuple[np.ndarray, float]:
        """For the package's own use: a grid that shows the weight, and a broadening for it."""
        top = self.energies.max()
        for poles, weights in self.poles:
            top = max([top, *poles[weights > 0.01 * weights.sum()]])
        top = 1.2 * top if top > 0 else 1.0
        width = top / 60 if broadening is None else positive_number("broadening", broadening)
        return np.linspace(0, top, min(2001, max(121, round(3 * top / width)))), width

    def table(self) -> dict[str, np.ndarray]:
        """A row for each level at each momentum, as `pandas.DataFrame` takes it.

        Returns:
            The columns "momentum", "level", "energy", "in_continuum", "weight" if there is one,
            and "energy_error".

        Example:
            >>> tc.excitations("-Z", [0, 1]).table()["energy"].round(6)
            array([2., 2.])
        """
        rows, level = np.indices(self.energies.shape).reshape(2, -1)
        table = {"momentum": self.momenta[rows], "level": level, "energy": self.energies.ravel()}
        table["in_continuum"] = self.in_continuum.ravel()
        table |= {} if self.weights is None else {"weight": self.weights.ravel()}
        return table | {"energy_error": np.resize(self.errors, self.energies.size)}

    def plot(self, broadening: float | None = None) -> "Figure":
        """The levels against the momentum, and S(q, ω) if there is an operator.

        Args:
            broadening: by default a sixtieth of the range of energies.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.excitations("ising(h=3)", [0, 1, 2], operator="Z").plot(0.2).savefig("band.png")
        """
        from torchcps.plots.spectrum import plot_spectrum  # Matplotlib is slow to import

        return plot_spectrum(self, broadening)

    def __repr__(self) -> str:
        momenta, count = self.energies.shape
        gap = f"{with_error(self.gap, self.gap_error)} at {self.gap_momentum:.4g}"
        levels = f"{count} levels at {momenta} momenta"
        return f"Spectrum({levels}, gap={gap}, {len(self.warnings)} warnings)"
