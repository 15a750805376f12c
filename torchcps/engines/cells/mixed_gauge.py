"""The mixed gauge of a cell, in which nothing is divided by a small weight."""

import math
from typing import NamedTuple

from torchcps.engines.cells.contractions import left_orthonormal, times_left
from torchcps.engines.cells.environments import Half
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger

REFINING_SITES, CLOSED = 100, 1e-13  # several lengths of a gapped state, and rounding


class MixedCell(NamedTuple):
    """lefts[x] centres[x + 1] = centres[x] B[x], with left isometries."""

    lefts: list[Array]
    centres: list[Array]

    def half(self, mpo: MPO, accuracy: float) -> Half:
        centre = self.centres[0]
        identity, outgoing = arrays.identity(len(centre), centre), centre.conj() @ centre.T
        return Half(self.lefts, mpo.like(centre), identity, outgoing, accuracy)


def mixed_gauge(state: CellEnvironment, refined: bool = False) -> MixedCell:
    """Each centre is the triangle with C† C = ρ, so Gram-Schmidt closes the ring.

    √ρ has only half the digits of ρ. Going round the ring again restores them, if it is `refined`.
    """
    weights, vectors = arrays.falling_eigenpairs(state.densities[0])
    centre = arrays.positive_qr(weights.clip(0, None)[:, None] ** 0.5 * dagger(vectors))[1]
    for _ in range(math.ceil(REFINING_SITES / state.layout.stride) + 1 if refined else 1):
        lefts, centres = [], []
        for tensor in state.tensors:
            centres.append(centre)
            left, centre = left_orthonormal(times_left(centre, tensor))
            lefts.append(left)
        if arrays.norm(centre - centres[0]) < CLOSED:
            break
    return MixedCell(lefts, centres)


def off_the_columns(vectors: Array, isometry: Array) -> Array:
    """Columns over (left bond, level), without their part along those of a left isometry."""
    basis = isometry.reshape(-1, isometry.shape[2])
    return vectors - basis @ (dagger(basis) @ vectors)
