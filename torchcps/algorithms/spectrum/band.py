"""The lowest band over the whole zone: the gap, and where two particles can be made."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from torchcps.algorithms.couplings import reach_of
from torchcps.models.terms import Terms, first_site, last_site

SURVEY = 12  # momenta over the zone, which hold π, 2π/3 and π/2
CELLS_PER_SURVEY = 2  # the longest hop whose wave that many momenta resolve

FINE = 60  # for each momentum of the survey
REFINEMENTS = 6  # of the bottom of a band, each of which costs a level
VALLEYS = 4  # that are refined side by side
RIVAL = 0.02  # of the bandwidth: the survey cannot rank valleys that differ by less
NEAR = 4e-3  # of the survey's spacing
FLAT = 1e-6  # of the bandwidth: a valley that promises less is not refined further
SLACK = 1e-8  # so that π, once it is rounded up, stays π
TURN = 2 * math.pi


def wrapped(momentum: float) -> float:
    """Into (−π, π], rounded so that equal momenta compare equal."""
    return round(math.pi - (math.pi - momentum + SLACK) % TURN + SLACK, 9)


def survey_size(terms: Terms, cell: int) -> int:
    """A coupling over n cells makes the band go up and down n times over the zone."""
    spans = [
        (last_site(string) - first_site(string), np.abs(pattern).max())
        for (_, string), pattern in terms.items()
        if len(string) > 1
    ]
    sites = reach_of(spans) or 1
    return SURVEY * math.ceil(sites / (cell * CELLS_PER_SURVEY))


def survey_momenta(is_even: bool, size: int) -> list[float]:
    steps = range(0 if is_even else 1 - size // 2, size // 2 + 1)
    return [TURN * step / size for step in steps]


class Band:
    """From the lowest level on a survey of this `size`. `is_even` says that −q has the same."""

    def __init__(self, lowest: Mapping[float, float], is_even: bool, size: int) -> None:
        self.is_even, self.size = is_even, size
        self.lowest: dict[float, float] = {}
        for momentum, energy in lowest.items():
            self.add(momentum, energy)

    def _images(self, momentum: float) -> set[float]:
        return {wrapped(momentum), wrapped(-momentum if self.is_even else momentum)}

    def add(self, momentum: float, energy: float) -> None:
        self.lowest |= dict.fromkeys(self._images(momentum), energy)

    def __call__(self, momenta: np.ndarray) -> np.ndarray:
        """ε² is smooth even where ε has a narrow minimum. A band below zero is moved up."""
        knots, lift = sorted(self.lowest), max(0.0, -2 * self.least)
        squares = [(self.lowest[q] + lift) ** 2 for q in (*knots, knots[0])]
        spline = CubicSpline([*knots, knots[0] + TURN], squares, bc_type="periodic")
        return np.sign(spline(momenta)) * np.sqrt(np.abs(spline(momenta))) - lift

    def _valleys(self) -> list[float]:
        """Where the gap may be. One that is close to a known momentum is moved onto it."""
        fine = np.linspace(-math.pi, math.pi, 20 * FINE * self.size + 1)[1:]
        band = self(fine)
        is_valley = (band <= np.roll(band, 1)) & (band <= np.roll(band, -1))
        is_valley &= band <= band.min() + RIVAL * np.ptp(band)
        if self.is_even:
            is_valley &= fine > -SLACK
        valleys = []
        for momentum in fine[is_valley][np.argsort(band[is_valley])[:VALLEYS]].tolist():
            nearest = min(self.lowest, key=lambda q: abs(wrapped(q - momentum)))
            is_near = abs(wrapped(nearest - momentum)) < NEAR * TURN / self.size
            valleys.append(nearest if is_near else momentum)
        return valleys or [self.bottom]  # rounding may put all of a flat band's below q = 0

    def _vertex(self, momentum: float) -> tuple[float, float]:
        """Of the parabola through a known level and its neighbours: its place, and its gain."""
        knots = sorted(self.lowest)
        n = knots.index(momentum)
        near = [knots[n - 1], momentum, knots[(n + 1) % len(knots)]]
        offsets = [-((momentum - near[0]) % TURN), 0.0, (near[2] - momentum) % TURN]
        curvature, slope, _ = np.polyfit(offsets, [self.lowest[q] for q in near], 2)
        if curvature <= 0:
            return momentum, 0.0
        return float(momentum - slope / (2 * curvature)), float(slope**2 / (4 * curvature))

    @property
    def unresolved(self) -> float:
        """What the band may still fall between the momenta beside its bottom."""
        return self._vertex(self.bottom)[1]

    def minimum(
        self, solve: Callable[[float], float], may_go_on: Callable[[], bool]
    ) -> tuple[float, float]:
        """The gap and its momentum."""
        exact: set[float] = set()
        for _ in range(REFINEMENTS):
            for momentum in self._valleys():
                if wrapped(momentum) not in exact and (not exact or may_go_on()):
                    self.add(momentum, solve(momentum))
                    exact |= self._images(momentum)
        # Where the band all but touches zero, ε² is flat. A parabola through ε then does better.
        for _ in range(REFINEMENTS):
            momentum, gain = self._vertex(min(exact, key=self.lowest.__getitem__))
            is_flat = gain <= FLAT * (max(self.lowest.values()) - self.least)
            if is_flat or wrapped(momentum) in exact or not may_go_on():
                break
            self.add(momentum, solve(momentum))
            exact |= self._images(momentum)
        best = min(exact, key=lambda q: (round(self.lowest[q], 12), -q))
        return self.lowest[best], math.pi if best == wrapped(math.pi) else best + 0.0

    @property
    def least(self) -> float:
        return min(self.lowest.values())

    @property
    def bottom(self) -> float:
        """The momentum of the `least` level that is known."""
        return min(self.lowest, key=self.lowest.__getitem__)

    @property
    def valley_floor(self) -> float:
        """The least level, also between the known momenta."""
        return float(self(np.linspace(0, TURN, FINE * self.size + 1)).min())

    def continuum(self, momenta: np.ndarray, other: "Band | None" = None) -> np.ndarray:
        """The least energy of two particles whose momenta add up to each of these.

        The second one may be of an `other` band.
        """
        other = other or self
        first = self.bottom + np.linspace(0, TURN, FINE * self.size + 1)
        edges = [(self(first) + other(total - first)).min() for total in momenta]
        return np.maximum(edges, self.least + other.least)
