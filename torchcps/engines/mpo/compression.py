"""From the terms of a Hamiltonian to its MPO in a state's frame, at any tolerance."""

import math

import numpy as np

from torchcps.engines.mpo.exponentials import Exponentials, exponentials_of
from torchcps.engines.mpo.hankel import Hankel
from torchcps.engines.mpo.operator import MPO, real_if_possible, weighted_sum
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.letters import letter_matrix
from torchcps.models.spins import snap
from torchcps.models.tails import reaches_far
from torchcps.models.terms import Terms

EXACT_DISTANCES = 8  # a finite system with couplings over more of them gains from losing some
KEPT = 3  # MPOs: the exact one for the energy, and those of a run and of its rival


class Compressor:
    """For Hermitian terms that begin at site 0, and have no constant and no couplings.

    The MPO has a layer for each site of the `period`, by default the shortest. Couplings of a short
    range lose nothing, whatever the tolerance.
    """

    def __init__(self, terms: Terms, frame: Frame, period: int | None = None) -> None:
        self.frame = frame
        self.period = period or math.lcm(algebra.cell_of(terms), frame.period)
        self.is_lossy = reaches_far(terms)
        if frame.extent:
            self.period = frame.extent.sites
            self.is_lossy = (
                len({algebra.last_site(string) for _, string in terms}) > EXACT_DISTANCES
            )
        decaying = {key: pattern for key, pattern in terms.items() if algebra.decays(key[1])}
        finite = {key: pattern for key, pattern in terms.items() if key not in decaying}
        self._hankel, self._exponentials = (
            Hankel(finite, self.period, self.is_lossy and not frame.extent),
            exponentials_of(decaying),
        )
        self._letters: dict[tuple[int, int], np.ndarray] = {}
        self._latest: dict[float, MPO] = {}

    def mpo(self, tolerance: float = 0.0) -> MPO:
        """Without the singular values of the couplings below the tolerance."""
        tolerance = tolerance if self.is_lossy else 0.0
        if tolerance not in self._latest:
            parts = [self._finite(tolerance)]
            parts += [self._infinite(one, tolerance) for one in self._exponentials]
            self._latest[tolerance] = real_if_possible(weighted_sum([1] * len(parts), parts))
            self._latest = dict(list(self._latest.items())[-KEPT:])
        return self._latest[tolerance]

    def _letter(self, letter: int, site: int) -> np.ndarray:
        frame, key = self.frame, (letter, site % self.frame.period)
        if key not in self._letters:
            self._letters[key] = snap(
                frame.working(letter_matrix(frame.system.levels, letter), site)
            )
        return self._letters[key]

    def _phase(self, letter: int) -> complex:
        """A channel takes out the i of a letter such as Y, so that a real H has a real MPO."""
        return 1 if self._letter(letter, 0).real.any() else 1j

    def _layer(
        self, site: int, by_letter: dict[int, np.ndarray], before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """`before` and `after` are the phases of the inner channels."""
        letters = np.array([self._letter(letter, site) for letter in by_letter])
        layer = np.tensordot(np.array(list(by_letter.values())), letters, (0, 0))
        layer[1:-1] *= before[:, None, None, None]
        layer[:, 1:-1] /= after[:, None, None]
        return layer.transpose(0, 2, 3, 1)

    def _finite(self, tolerance: float) -> MPO:
        hankel = self._hankel
        phases = np.ones(hankel.size, dtype=complex)
        for head, rows in hankel.heads.items():
            phases[rows] = math.prod(self._phase(letter) for _, letter in head)
        cuts = [hankel.channels(cut, tolerance) for cut in range(self.period)]
        layers = []
        for site, (before, after) in enumerate(zip(cuts, cuts[1:] + cuts[:1], strict=True)):
            by_letter = hankel.coefficients(site, before.vectors, after.vectors)
            layers.append(self._layer(site, by_letter, phases[before.heads], phases[after.heads]))
        dropped = max(cut.dropped for cut in cuts)
        reach = 0 if self.frame.extent else None if dropped else hankel.reach
        return MPO(tuple(layers), reach, dropped)

    def _infinite(self, terms: Exponentials, tolerance: float) -> MPO:
        reduced = terms.reduced(tolerance)
        size = len(reduced.opening) + 2
        phases, layers = np.full(size - 2, self._phase(terms.first)), []
        for site in range(self.period):
            by_letter = {
                letter: np.zeros((size, size)) for letter in (0, terms.first, terms.second)
            }
            by_letter[0][0, 0] = by_letter[0][-1, -1] = 1
            by_letter[0][1:-1, 1:-1] = reduced.passing
            by_letter[terms.first][0, 1:-1] = (
                reduced.opening * terms.pattern[site % len(terms.pattern)]
            )
            by_letter[terms.second][1:-1, -1] = reduced.closing
            layers.append(self._layer(site, by_letter, phases, phases))
        return MPO(tuple(layers), None, reduced.dropped)
