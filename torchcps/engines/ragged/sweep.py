"""Two-site DMRG with sectors, in which each sector of a bond finds its own size.

A finite chain is swept there and back. An infinite one grows from its middle, by half a cell on
each side (McCulloch, arXiv:0804.2509), and begins between its exact environments.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Operators, PairOperator
from torchcps.engines.ragged.gauge import NO_PERIOD
from torchcps.engines.ragged.halves import cell_layers
from torchcps.engines.ragged.mpo import ReducedMPO
from torchcps.engines.ragged.overlaps import LowerState
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, column_space, each, gram
from torchcps.engines.ragged.truncation import Kept, Truncation
from torchcps.engines.ragged.window import Window, environments
from torchcps.errors import ConvergenceError
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array
from torchcps.linalg.lanczos import lowest_eigenvector


@dataclass
class PairSweep:
    """Each pair takes at most `depth` Lanczos steps, or until its residual has fallen by `gain`.

    A finite chain may have to stay orthogonal to `lower` states, which get the energy `penalty`.
    """

    truncation: Truncation
    depth: int = 4
    gain: float = 0.03
    noise: float = 0.0
    settled: float = 0.5
    penalty: float = 0.0
    lower: list[LowerState] = field(default_factory=list)
    kept: Kept = field(init=False)  # by the last update

    def _penalised(self, effective: PairOperator) -> Callable[[Array], Array]:
        pairs = [one.on_the_pair(effective.near.plan.ket) for one in self.lower]
        if not (vectors := [effective.flat(pair) for pair in pairs if pair]):
            return effective
        stack = arrays.library(vectors[0]).stack(vectors)
        return lambda x: effective(x) + (self.penalty * (stack.conj() @ x)) @ stack

    def _update(self, effective: PairOperator, centre: Blocks) -> tuple[Blocks, Blocks]:
        if not (centre and arrays.norm(start := effective.flat(centre))):
            raise ConvergenceError(NO_PERIOD)
        if self.noise:
            random = np.random.default_rng(len(start)).normal(size=len(start)) / len(start) ** 0.5
            start = start + arrays.like(self.noise * random, start)
        lowest = lowest_eigenvector(self._penalised(effective), start, 0.0, self.depth, self.gain)
        self.kept, rest = self.truncation.split(effective, effective.blocks(lowest.vector))
        for one in self.lower:
            one.advance(SiteTensor(effective.near.plan.ket, self.kept.states))
        return self.kept.states, rest

    def there_and_back(self, window: Window) -> list[SiteTensor]:
        """The new right isometries of a finite chain."""
        window.advance(self._update, len(window.ahead))
        window.turn()
        self.lower = [one.turned(window.ahead[::-1]) for one in self.lower]
        window.advance(self._update, len(window.ahead))
        return window.isometries()[0][::-1]

    def grown(
        self,
        sites: list[SiteTensor],
        centre: Blocks,
        left: Operators,
        rights: list[Operators],
        mpo: ReducedMPO,
        most: int,
    ) -> tuple[list[SiteTensor], Blocks, int]:
        """The right isometries of the cell in the middle, a guess at its ρ, and the halves of a
        cell that the chain has gained on each side.

        It grows until its Schmidt values move by less than a truncation moves them, or by `most`.
        """
        earlier: Kept | None = None
        count, layers, group = len(sites), cell_layers(mpo, len(sites)), sites[0].fusion.group
        for half in itertools.count():
            shift = (count + half % 2) // 2
            window = Window(centre, sites, layers, left, rights)
            window.advance(self._update, count - 1)
            window.turn()
            window.advance(self._update, count - 1 - shift)

            # Gram-Schmidt gives each right state the place of a left one, on both sides of a seam.
            sites, seen = window.isometries()
            right, left = window.around(sites[count - 1 - shift])
            sites.reverse()
            sites = _joined(sites[shift:] + sites[:shift])
            layers = layers[0][shift:] + layers[0][:shift], layers[1][shift:] + layers[1][:shift]
            kept = column_space(sites[0].blocks).as_dict()
            centre = tensors.transposed(
                group, {m: seen[m][:dim] for m, dim in kept.items() if m in seen}
            )
            if half % 2:
                moved = self.kept.distance(earlier) if earlier else math.inf
                is_settled = moved < self.settled * count**2 * (
                    self.kept.lost + self.truncation.least_weight
                )
                if is_settled or half + 1 >= most:
                    break
                earlier = self.kept
            rights = environments(right, layers[1][::-1], sites[:1:-1])
        return sites, each(gram, tensors.transposed(group, centre)), half + 1


def _joined(sites: list[SiteTensor]) -> list[SiteTensor]:
    """Each tensor with the bond that the next one has."""
    for x in reversed(range(len(sites) - 1)):
        if (bond := column_space(sites[x + 1].blocks)) != sites[x].fusion.bond:
            cut = sites[x].cut_to(bond, column_space(sites[x].blocks))
            if not cut.blocks:
                raise ConvergenceError(NO_PERIOD)
            sites[x] = cut.orthonormal()[0]
    return sites
