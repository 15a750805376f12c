"""The energy at an infinite bond, from the line that it follows against the variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchcps.algorithms.ground.branch import Round
from torchcps.digits import with_error
from torchcps.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FITTED = 3  # the last rounds. More would reach back to where the line still bends
LEAST_SHARE = 0.3  # of the way that it goes, since a line can be straight by chance
DRIFT_MARGIN = 2.0  # a last state that is not relaxed pulls each fit to the same side
FALL = 0.8  # of the variance, without which a round tells of no slope


@dataclass(frozen=True, repr=False)
class Extrapolation:
    """What `GroundState.extrapolate` returns.

    Attributes:
        energy, error: per site, at the variance 0.
        bonds, variances, energies: of the states that the search grew through.
    """

    energy: float
    error: float
    bonds: np.ndarray
    variances: np.ndarray
    energies: np.ndarray
    description: str = ""

    def plot(self) -> "Figure":
        """The energies against the variance, with the line and its end.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.ground_state("ising(h=1)").extrapolate().plot().savefig("limit.png")
        """
        from torchcps.plots.search import plot_extrapolation  # Matplotlib is slow to import

        return plot_extrapolation(self, FITTED)

    def __repr__(self) -> str:
        energy = with_error(self.energy, self.error)
        return f"Extrapolation(energy={energy}, bonds={self.bonds.tolist()})"


def _intercept(rounds: Sequence[Round]) -> float:
    variances, energies = np.array([(one.variance, one.energy) for one in rounds]).T
    slope = (
        np.polyfit(variances / variances[0], energies - energies[-1], 1, w=variances**-0.5)[0]
        / variances[0]
    )
    return energies[-1] - max(slope, 0.0) * variances[-1]


def extrapolated(
    rounds: Sequence[Round], bound: float, constant: float, description: str
) -> Extrapolation:
    """The true energy lies at most `bound` below the last one.

    The error is the drift of the result from one round to the next, and what the fit leaves open.
    """
    falling = [rounds[-1]]
    for one in reversed(rounds[:-1]):
        if FALL * one.variance > falling[0].variance and one.energy > falling[0].energy:
            falling.insert(0, one)
    last = falling[-1].energy
    if len(falling) > FITTED:
        limit = max(_intercept(falling[-FITTED:]), last - bound)
        others = _intercept(falling[-FITTED - 1 : -1]), _intercept(falling[-2:])
        drift = max(abs(limit - other) for other in others)
        error = LEAST_SHARE * (last - limit) + DRIFT_MARGIN * drift
        error = min(error + 1e-14 * abs(last), max(bound - (last - limit), last - limit))
    elif bound < 1e-9 * abs(last) or falling[-1].variance < 1e-12 * last**2:  # it is all but exact
        limit, error = last, bound
    else:
        raise InputError(
            f"An extrapolation needs {FITTED + 1} states with falling variances, and the search "
            f"has grown through {len(falling)}. Give a tighter accuracy."
        )
    bonds = [one.layout.nodes * one.layout.dense().bond for one in falling]
    variances, energies = np.array([(one.variance, one.energy + constant) for one in falling]).T
    return Extrapolation(
        float(limit + constant), float(error), np.array(bonds), variances, energies, description
    )
