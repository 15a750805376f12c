"""DMRG for several states at once, which share all tensors of a finite chain but the centre.

The centre has an axis more, which counts the states. When it moves on, the truncation keeps what
any of them needs, so the bonds grow by themselves.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import mirrored, rows, times_right
from torchcps.engines.cells.finite import edge, environments_beyond, leading_columns, side_by_side
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, contiguous, dagger, library, like
from torchcps.linalg.lanczos import lowest_block

DEPTH = 4  # block Lanczos steps on each site
ENRICHED = 0.1  # the weight of H's residual in the truncation, over the largest coupling


class Targets(NamedTuple):
    """`centres` are the first site of each state, and `tensors` the right isometries after it."""

    centres: Array
    tensors: list[Array]
    energies: np.ndarray

    def state(self, index: int) -> list[Array]:
        return [self.centres[index], *self.tensors]


def targets_of(states: Sequence[Sequence[Array]]) -> Targets:
    """Some states as they are. They need not be orthogonal."""
    rest, tensors = arrays.identity(1, states[0][0]), []
    first, *others = side_by_side(states)
    for tensor in reversed(others):
        rest, isometry = contractions.right_orthonormal(times_right(tensor, rest))
        tensors.append(isometry)
    return Targets(times_right(first, rest)[:, None], tensors[::-1], np.zeros(len(states)))


def _pass(
    targets: Targets, mpo: MPO, count: int, bond: int, scale: float, rng: np.random.Generator
) -> Targets:
    """Gives the mirror image, since it ends on the last site."""
    centres, xp = targets.centres, library(targets.centres)
    left, isometries = edge(mpo, centres), []
    for site, right in enumerate(environments_beyond(targets.state(0), mpo)):
        # H may conserve a charge. A random operator on this site leads into its other sectors.
        kicked = like(rng.normal(size=(centres.shape[2],) * 2), centres) @ centres[:1]
        effective = partial(contractions.applied, left, mpo.matrix(site), right)
        energies, centres = lowest_block(effective, xp.concatenate([centres, kicked]), count, DEPTH)
        if site == len(targets.tensors):
            break
        by_column = [contractions.columns(centre) for centre in centres]
        basis = _basis(by_column, left, mpo, site, centres[0], bond, scale)
        isometries.append(basis.reshape(*centres.shape[1:3], -1))
        left = contractions.moved(left, mpo.matrix(site), isometries[-1])
        following = targets.tensors[site]
        moved = xp.stack([dagger(basis) @ one @ rows(following) for one in by_column])
        centres = moved.reshape(len(moved), -1, *following.shape[1:])
    return Targets(contiguous(centres.swapaxes(1, 3)), mirrored(isometries), energies)


def _basis(
    centres: list[Array], left: Array, mpo: MPO, site: int, lowest: Array, bond: int, scale: float
) -> Array:
    """With the states to which the terms across the cut lead (Hubig et al., arXiv:1501.05504)."""
    opened = contractions.half_applied(left, mpo.matrix(site), lowest)
    inner = opened.reshape(len(opened), -1, lowest.shape[2])[:, 1:-1].reshape(len(opened), -1)
    wanted = library(inner).concatenate(
        [*centres, ENRICHED / max(scale, arrays.norm(inner)) * inner], 1
    )
    return leading_columns(wanted, bond)


def swept(targets: Targets, mpo: MPO, count: int, bond: int, scale: float, seed: int) -> Targets:
    """There and back, for the lowest `count` states. `scale` is the size of H."""
    rng, mpo = np.random.default_rng(seed), mpo.like(targets.centres)
    return _pass(
        _pass(targets, mpo, count, bond, scale, rng), mpo.mirrored, count, bond, scale, rng
    )
