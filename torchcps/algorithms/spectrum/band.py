"""The lowest band over the whole zone: the gap, and where two particles can be made."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.interpolate import CubicSpline

SURVEY = 12  # momenta over the zone, which hold π, 2π/3 and π/2
FINE = 720
REFINEMENTS = 4
NEAR = 2e-3  # in momentum
TURN = 2 * math.pi


def wrapped(momentum: float) -> float:
    """Into (−π, π], rounded so that equal momenta compare equal."""
    return round(math.pi - (math.pi - momentum + 1e-10) % TURN + 1e-10, 9)


def survey_momenta(asked: list[float], is_even: bool) -> list[float]:
    """Those that the band needs beside the ones that were asked for."""
    known = {abs(wrapped(q)) if is_even else wrapped(q) for q in asked}
    steps = range(0 if is_even else 1 - SURVEY // 2, SURVEY // 2 + 1)
    grid = (TURN * step / SURVEY for step in steps)
    return [q for q in grid if all(abs(wrapped(q) - other) > 0.05 for other in known)]


class Band:
    """From the lowest level at some momenta. `is_even` says that −q has the same."""

    def __init__(self, lowest: Mapping[float, float], is_even: bool) -> None:
        self.is_even = is_even
        self.lowest: dict[float, float] = {}
        for momentum, energy in lowest.items():
            self._add(momentum, energy)

    def _add(self, momentum: float, energy: float) -> None:
        for q in (momentum, -momentum)[: 1 + self.is_even]:
            self.lowest[wrapped(q)] = energy

    def __call__(self, momenta: np.ndarray) -> np.ndarray:
        """ε² is smooth even where ε has a narrow minimum."""
        knots = sorted(self.lowest)
        squares = [self.lowest[q] * abs(self.lowest[q]) for q in (*knots, knots[0])]
        spline = CubicSpline([*knots, knots[0] + TURN], squares, bc_type="periodic")
        return np.sign(spline(momenta)) * np.sqrt(np.abs(spline(momenta)))

    def minimum(self, exact: set[float], solve: Callable[[float], float]) -> tuple[float, float]:
        """The gap and its momentum. The levels at the momenta `exact` need no second solve."""
        exact = {wrapped(sign * q) for q in exact for sign in (1, -1)[: 1 + self.is_even]}
        fine = np.linspace(0 if self.is_even else -math.pi, math.pi, 10 * FINE + 1)
        for _ in range(REFINEMENTS):
            momentum = float(fine[np.argmin(self(fine))])
            nearest = min(self.lowest, key=lambda q: abs(wrapped(q - momentum)))
            if abs(wrapped(nearest - momentum)) < NEAR:
                momentum = nearest
            if wrapped(momentum) in exact:
                break
            self._add(momentum, solve(momentum))
            exact |= {wrapped(momentum), wrapped(-momentum if self.is_even else momentum)}
        best = min(exact, key=lambda q: (round(self.lowest[q], 12), -q))
        return self.lowest[best], math.pi if best == wrapped(math.pi) else best + 0.0

    def continuum(self, momenta: np.ndarray) -> np.ndarray:
        """The least energy of two particles whose momenta add up to each of these."""
        first = np.linspace(-math.pi, math.pi, FINE + 1)
        least = min(self.lowest.values())
        edges = [(self(first) + self(total - first)).min() for total in momenta]
        return np.maximum(edges, 2 * least)
