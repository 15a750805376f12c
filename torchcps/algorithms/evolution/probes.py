"""Local values by which two runs of a finite system are compared, whatever the user observes."""

import itertools

import numpy as np

from torchcps.algorithms.history import Row
from torchcps.engines.environment import Environment
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.opsum import place
from torchcps.models.spins import site_basis
from torchcps.states.measure.finite import Sums

PROBE = "probe "  # before its number, among the notes of a report
LETTERS = 3  # the spin's components. They serve for any other site of as many levels too


class Probes:
    """A few operators of norm 1 on each site, and the product of each with itself on the next."""

    def __init__(self, sites: int) -> None:
        self.sites, self._by_frame = sites, dict[Frame, Sums]()

    def _sums(self, frame: Frame) -> Sums:
        levels = frame.system.levels
        matrices = list(site_basis(levels)[1 : 1 + LETTERS])
        if frame.system.is_fermionic:  # its spin matrices are odd, and hide the densities
            matrices = [np.diag(one) for one in np.eye(levels)[1:]] + matrices[:1]
        letters = [algebra.on_site(one / np.linalg.norm(one, 2)) for one in matrices]
        pairs = [algebra.multiply(one, algebra.translate(one, 1), levels) for one in letters]
        places = [
            *itertools.product(letters, range(self.sites)),
            *itertools.product(pairs, range(self.sites - 1)),
        ]
        return Sums([place(terms, frame, [x]) for terms, x in places])

    def __call__(self, state: Environment) -> Row:
        if (frame := state.layout.frame) not in self._by_frame:
            self._by_frame[frame] = self._sums(frame)
        return {
            f"{PROBE}{n}": value
            for n, value in enumerate(self._by_frame[frame](state).real.tolist())
        }


def largest_difference(first: Row, second: Row) -> float:
    """Between the notes of two runs."""
    names = (name for name in first.keys() & second.keys() if name.startswith(PROBE))
    return max((abs(first[name] - second[name]) for name in names), default=0.0)
