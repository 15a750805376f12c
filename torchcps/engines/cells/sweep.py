"""A DMRG sweep over a cell, between the exact environments of the infinite chain, or its own ends.

Each site in turn takes the lowest eigenvector of its effective Hamiltonian. As in VUMPS, that of
the bond between two cells then tells how the two ends of the cell fit together.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import mirrored, times_left, times_right
from torchcps.engines.cells.environments import environments
from torchcps.engines.cells.finite import edge, without_energy
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger
from torchcps.linalg.lanczos import lowest_eigenvector


class Swept(NamedTuple):
    """The new cell, a guess at its ρ, and the gradient per √site that the way back has met."""

    correlator: Tensor
    density: Tensor
    gradient_norm: float


class _Pass(NamedTuple):
    isometries: list[Array]
    environments: list[Array]
    centre: Array
    squared_gradient: float


@dataclass(frozen=True)
class Sweep:
    """Each eigenvector lowers its residual by `gain`, in at most so many Lanczos steps.

    The bond holds the slow modes of both half chains. If it stops early, the sites go on relaxing
    them, the two disagree, and the energy rises.
    """

    site_depth: int = 4
    bond_depth: int = 100
    gain: float = 0.1
    is_single: bool = False
    accuracy: float = 0.0  # of the sums over the half chains, if rougher than that of the state

    def _rounded(self, array: Array) -> Array:
        return arrays.in_precision(array, self.is_single)

    def _pass(
        self, left: Array, centre: Array, tensors: list[Array], rights: list[Array], mpo: MPO
    ) -> _Pass:
        isometries: list[Array] = []
        lefts, squares = [], 0.0
        for site, (tensor, right) in enumerate(zip(tensors, rights, strict=True)):
            if site:
                left = contractions.moved(left, mpo.matrix(site - 1), isometries[-1])
                left = without_energy(left, mpo.end)
            effective = partial(contractions.applied, left, mpo.matrix(site), right)
            start = times_left(centre, tensor)
            lowest = lowest_eigenvector(effective, start, 0.0, self.site_depth, self.gain)
            isometry, centre = contractions.left_orthonormal(lowest.vector)
            isometries.append(isometry)
            lefts.append(left)
            squares += lowest.first_residual**2
        return _Pass(isometries, lefts, centre, squares)

    def __call__(self, state: CellEnvironment, mpo: MPO, rights: list[Array]) -> Swept:
        """There and back, for a state in its Schmidt basis with these right environments."""
        if state.layout.is_finite:
            start = arrays.identity(1, state.tensors[0])
            left = self._rounded(edge(mpo, start))
        else:
            gauge = mixed_gauge(state, refined=state.accuracy <= ACCURACY)
            half, start = gauge.half(mpo, state.accuracy).rough(self.accuracy), gauge.centres[0]
            left = self._rounded(environments(half, state.layout, sites=1).by_site[0])
        rights = [self._rounded(without_energy(1 * right, mpo.start)) for right in rights]
        mpo = mpo.like(left)

        on_bond = partial(contractions.applied_to_bond, left, rights[-1])
        bond = lowest_eigenvector(
            on_bond, self._rounded(start), 0.0, self.bond_depth, self.gain
        ).vector
        there = self._pass(left, bond, [self._rounded(one) for one in state.tensors], rights, mpo)
        tensors, lefts = mirrored(there.isometries), there.environments[::-1]
        back = self._pass(rights[-1], there.centre.T, tensors, lefts, mpo.mirrored)

        # Both centres join the same left states to right ones, and so match the new to the old.
        turn = dagger(arrays.positive_qr(bond.T)[0])
        back.isometries[-1] = times_right(back.isometries[-1], turn)
        cell = flattened([arrays.in_precision(one, False) for one in mirrored(back.isometries)])
        centre = arrays.in_precision(back.centre.T @ turn.conj(), False)
        return Swept(
            CellEnvironment.normalise(state.layout, cell) if self.is_single else cell,
            arrays.as_tensor(dagger(centre) @ centre).reshape(-1),
            (back.squared_gradient / state.layout.stride) ** 0.5,
        )
