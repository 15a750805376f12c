"""DMRG sweeps over a cell, between the exact environments of the infinite chain.

Each site in turn takes the lowest eigenvector of its effective Hamiltonian. As in VUMPS, that of
the bond between two cells then tells how the cell's two ends fit together.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import mirrored, times_left, times_right
from torchcps.engines.cells.environments import environments
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger
from torchcps.linalg.lanczos import Lowest, lowest_eigenvector


class Swept(NamedTuple):
    """The new cell, a guess at its ρ, the gradient norm that it met, and its products with H."""

    correlator: Tensor
    density: Tensor
    gradient_norm: float
    products: int


class Pass(NamedTuple):
    isometries: list[Array]
    environments: list[Array]
    centre: Array
    solves: list[Lowest]


@dataclass(frozen=True)
class Sweep:
    """A centre gets at most `depth` Lanczos steps, or those that lower its residual by `gain`."""

    depth: int = 4
    gain: float = 0.1

    def _lowest(self, apply: "partial[Array]", start: Array) -> Lowest:
        return lowest_eigenvector(apply, start, 0.0, self.depth, self.gain)

    def _to_the_right(
        self, left: Array, centre: Array, tensors: list[Array], rights: list[Array], mpo: MPO
    ) -> Pass:
        isometries: list[Array] = []
        lefts, solves = [], []
        for site, (tensor, right) in enumerate(zip(tensors, rights, strict=True)):
            if site:
                left = contractions.moved(left, mpo.matrix(site - 1), isometries[-1])
            effective = partial(contractions.applied, left, mpo.matrix(site), right)
            lowest = self._lowest(effective, times_left(centre, tensor))
            isometry, centre = contractions.left_orthonormal(lowest.vector)
            isometries.append(isometry)
            lefts.append(left)
            solves.append(lowest._replace(vector=None))
        return Pass(isometries, lefts, centre, solves)

    def __call__(
        self, state: CellEnvironment, mpo: MPO, rights: list[Array], is_single: bool
    ) -> Swept:
        """There and back. The state's first cut is in its Schmidt basis."""
        gauge = mixed_gauge(state)
        left = environments(gauge.half(mpo, state.accuracy), state.layout).by_site[0]
        rounded = partial(arrays.in_precision, is_single=is_single)
        left, centre, rights = rounded(left), rounded(gauge.centres[0]), list(map(rounded, rights))
        mpo = mpo.like(left)

        bond = self._lowest(partial(contractions.applied_to_bond, left, rights[-1]), centre).vector
        there = self._to_the_right(left, bond, list(map(rounded, state.tensors)), rights, mpo)
        tensors, lefts = mirrored(there.isometries), there.environments[::-1]
        back = self._to_the_right(rights[-1], there.centre.T, tensors, lefts, mpo.mirrored)

        # Both centres join the old left states to right ones, and so match the new to the old.
        turn = dagger(arrays.positive_qr(bond.T)[0])
        back.isometries[-1] = times_right(back.isometries[-1], turn)
        cell = [arrays.in_precision(one, False) for one in mirrored(back.isometries)]
        centre = arrays.in_precision(back.centre.T @ turn.conj(), False)
        squares = sum(solve.first_residual**2 for solve in back.solves)
        return Swept(
            CellEnvironment.normalise(state.layout, flattened(cell))
            if is_single
            else flattened(cell),
            arrays.as_tensor(dagger(centre) @ centre).reshape(-1),
            (squares / len(cell)) ** 0.5,
            sum(solve.products for solve in there.solves + back.solves),
        )
