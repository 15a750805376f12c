"""The reasons to doubt a gradient that the projection error of the quench cannot see."""

import functools

import numpy as np
from torch import Tensor

from torchcps.algorithms.evolution.drive import DEGREE
from torchcps.engines.engine import Point
from torchcps.linalg.conjugate_gradient import real_dot
from torchcps.linalg.runge_kutta import Tableau

DOUBTFUL = 1e-3  # the relative error of a gradient from which the user hears of it
DOUBTFUL_AT_THE_START = 1e-2  # a bond that is still empty adds to the drift there
NEGLIGIBLE = 1e-5  # of the largest slope that the reports could have


@functools.cache
def _derivative(tableau: Tableau) -> np.ndarray:
    """From values at the stages of a step of length 1 to their slopes."""
    nodes = np.array([0.0, *map(sum, tableau.rows)])
    orders = np.arange(min(DEGREE + 1, len(nodes)))
    powers = (nodes[:, None] - 0.5) ** orders
    return orders * np.roll(powers, 1, axis=1) @ np.linalg.pinv(powers)


def pairing(costate: Tensor, point: Point, factor: complex) -> float:
    """Re ⟨λ, dC/dt⟩."""
    return real_dot(costate, factor * point.tangent)


class CostateDrift:
    """dC/dt solves the linearised equation, so its pairing with the costate changes only as H does.

    The pairing is also the slope in the logarithm of H, per unit time. So its drift shows the error
    of a slope. `error` and `size` are summed over time.
    """

    def __init__(self, tableau: Tableau) -> None:
        self.derivative = _derivative(tableau)
        self.drifts: dict[int, float] = {}  # by evolved state
        self.error = self.size = self.duration = 0.0

    def add(
        self,
        evolved: int,
        length: float,
        change: float | None,
        weights: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        """One more step back. `change` is that of the pairing, unless H or the bond jumped."""
        drift = self.drifts.get(evolved, 0.0)
        self.error += length * abs(drift)
        self.size += np.abs((weights * slopes).sum(0)).sum()
        self.duration += length
        if change is not None:
            expected = (self.derivative @ (weights - weights[0]) * slopes).sum() / length
            self.drifts[evolved] = drift + change - expected

    def caution(self, largest: float, reaches_the_start: bool) -> str | None:
        """`largest` is the size of the reports' gradients, times that of H."""
        floor = NEGLIGIBLE * largest * self.duration
        if self.error > DOUBTFUL * self.size + floor:
            share = self.error / max(self.size, floor)
            return (
                f"The gradient through the quench may be off by {share:.0e} of its size: the state "
                "passes close to a singular point of TDVP. Try a lower tol, or another shape."
            )
        at_the_start = self.duration * sum(map(abs, self.drifts.values()))
        if reaches_the_start and at_the_start > DOUBTFUL_AT_THE_START * self.size + 10 * floor:
            return (
                "The gradient in the initial state may be wrong: that state is close to a singular "
                "point of TDVP. Try another basis. If it is not needed, start from a state that "
                "wants no gradient, such as found.state.requires_grad_(False)."
            )
        return None
