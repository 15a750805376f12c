"""Two-site DMRG with sectors, in which each sector of a bond finds its own size.

A finite chain is swept there and back. An infinite one grows from its middle, by half a cell on
each side (McCulloch, arXiv:0804.2509), and begins between its exact environments.
"""

from dataclasses import dataclass

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Operators, PairOperator
from torchcps.engines.ragged.halves import cell_layers
from torchcps.engines.ragged.mpo import ReducedMPO
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, column_space, each, gram
from torchcps.engines.ragged.window import Window, environments
from torchcps.errors import ConvergenceError
from torchcps.linalg import arrays
from torchcps.linalg.lanczos import lowest_eigenvector


@dataclass(frozen=True)
class PairSweep:
    """Each pair takes at most `depth` Lanczos steps, or until its residual has fallen by `gain`.

    The states to which the terms across a cut lead get the weight `mixing` (White,
    cond-mat/0508709). Without them, a coupling that skips a site may never act.
    """

    bond: int
    depth: int = 4
    gain: float = 0.03
    mixing: float = 0.0
    noise: float = 0.0
    least_weight: float = 1e-15

    def _update(self, effective: PairOperator, centre: Blocks) -> tuple[Blocks, Blocks]:
        start = effective.flat(centre)
        if self.noise:
            random = np.random.default_rng(len(start)).normal(size=len(start)) / len(start) ** 0.5
            start = start + arrays.like(self.noise * random, start)
        if not arrays.norm(start):
            raise ConvergenceError("The state does not repeat with this cell.")
        centre = effective.blocks(
            lowest_eigenvector(effective, start, 0.0, self.depth, self.gain).vector
        )
        densities = each(gram, centre)
        if self.mixing:
            opened = each(gram, effective.near.half_applied(centre, inner_only=True).matrices)
            total = sum(float(one.trace().real) for one in opened.values()) or 1.0
            densities |= {
                m: densities.get(m, 0) + self.mixing / total * x for m, x in opened.items()
            }
        leading = tensors.leading_states(densities, self.bond, self.least_weight)
        basis = {
            m: arrays.contiguous(arrays.like(vectors, start)) for m, vectors in leading.items()
        }
        return basis, tensors.overlaps(basis, centre)

    def there_and_back(
        self,
        sites: list[SiteTensor],
        centre: Blocks,
        left: Operators,
        rights: list[Operators],
        mpo: ReducedMPO,
    ) -> list[SiteTensor]:
        """The new right isometries of a finite chain. It uses up the list `rights`."""
        window = Window(left, rights, centre, sites, cell_layers(mpo, len(sites)))
        window.advance(self._update, len(sites) - 1)
        window.turn()
        window.advance(self._update, len(sites) - 1)
        return window.isometries()[::-1]

    def grown(
        self,
        sites: list[SiteTensor],
        centre: Blocks,
        left: Operators,
        rights: list[Operators],
        mpo: ReducedMPO,
        halves: int,
    ) -> tuple[list[SiteTensor], Blocks]:
        """The right isometries of the cell in the middle, after the chain has gained so many halves
        of a cell on each side, and a guess at its ρ. Their number is even.
        """
        count, layers, group = len(sites), cell_layers(mpo, len(sites)), sites[0].fusion.group
        for half in range(halves):
            shift = (count + half % 2) // 2
            window = Window(left, rights, centre, sites, layers)
            window.advance(self._update, count - 1)
            window.turn()
            window.advance(self._update, count - 1 - shift)
            right, seen, left = window.on_the_bond()

            # Gram-Schmidt gives each right state the place of a left one, on both sides of the seam.
            sites = window.isometries()[::-1]
            sites = _joined(sites[shift:] + sites[:shift])
            layers = layers[0][shift:] + layers[0][:shift], layers[1][shift:] + layers[1][:shift]
            kept = column_space(sites[0].blocks).as_dict()
            centre = tensors.transposed(
                group, {m: seen[m][:dim] for m, dim in kept.items() if m in seen}
            )
            if half + 1 < halves:
                rights = environments(right, layers[1][::-1], sites[:1:-1])
        return sites, each(gram, tensors.transposed(group, centre))


def _joined(sites: list[SiteTensor]) -> list[SiteTensor]:
    """Each tensor with the bond that the next one has."""
    for x in reversed(range(len(sites) - 1)):
        if (bond := column_space(sites[x + 1].blocks)) != sites[x].fusion.bond:
            cut = sites[x].cut_to(bond, column_space(sites[x].blocks))
            if not cut.blocks:
                raise ConvergenceError("The state does not repeat with this cell.")
            sites[x] = cut.orthonormal()[0]
    return sites
