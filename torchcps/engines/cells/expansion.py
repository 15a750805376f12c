"""Larger bonds for the same state, with new states along the part of H|ψ⟩ that it misses."""

import math
from collections.abc import Sequence

import numpy as np

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import columns, rows, times_left
from torchcps.engines.cells.environments import ROUGH, from_the_right, open_terms
from torchcps.engines.cells.mixed_gauge import mixed_gauge, off_the_columns
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.mpo import MPO
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, library
from torchcps.models.layout import MAX_BOND

# A term that skips a site has no part on two neighbouring ones. It counts with this weight.
DISTANT_WEIGHT = 1e-3
EMPTY = 1e-14  # a Schmidt weight that is rounding
UNRESOLVED = 1e-16  # of the weight of all wanted directions
FILL = 1e-13  # the weight of arbitrary directions beside the wanted ones


def needed_cuts(state: CellEnvironment, bond: int) -> list[int]:
    """The cut that leaves out the most weight gets this bond, and the others their share of it."""
    weights = [arrays.falling_eigenpairs(rho)[0] for rho in state.densities]
    layout = state.layout
    fullest = layout.fullest_cuts if layout.is_finite else [MAX_BOND] * len(weights)
    growing = (one for one, most in zip(weights, fullest, strict=True) if len(one) < most)
    least = max([EMPTY, *(float(one[-1]) for one in growing)])
    counts = [max(1, int((one >= least).sum())) for one in weights]
    cuts = [math.ceil(bond * count / max(counts)) for count in counts]
    for site in [*range(-len(cuts), len(cuts)), *range(len(cuts) - 1, -len(cuts) - 1, -1)]:
        neighbours = max(cuts[site % len(cuts) - 1], cuts[(site + 1) % len(cuts)])
        cuts[site] = max(cuts[site], math.ceil(neighbours / state.layout.levels))
    return list(map(min, cuts, fullest))


def expanded(state: CellEnvironment, mpo: MPO, cuts: Sequence[int]) -> StateRecord:
    """Nothing leads into the new states yet. A cut grows by at most the levels of a site.

    The cuts grow from right to left, so that a new state can go on into one of the next cut.
    """
    gauge, mpo = mixed_gauge(state), mpo.like(state.tensors[0])
    cuts = state.layout.with_cuts(cuts).cuts  # within what the ends of a finite system allow
    lefts = [open_terms(gauge.half(mpo, ROUGH))]
    for site, isometry in enumerate(gauge.lefts[:-1]):
        lefts.append(contractions.moved(lefts[-1], mpo.matrix(site), isometry))

    right, tensors = open_terms(from_the_right(state, mpo)._replace(accuracy=ROUGH)), []
    for site in reversed(range(len(lefts))):
        old, before = state.tensors[site], site - 1
        centre = times_left(gauge.centres[before], state.tensors[before])
        leaving = contractions.half_applied(lefts[before], mpo.matrix(before), centre)
        leaving = off_the_columns(leaving, gauge.lefts[before])
        arriving = contractions.half_from_the_right(old, mpo[site], right)
        kept = rows(with_zero_columns(old, len(right)))
        count = max(0, min(cuts[site], old.shape[1] * len(old), kept.shape[1]) - len(old))
        basis = _with_new_rows(kept, _wanted(leaving, arriving, gauge.centres[site]), count)
        tensors.append(basis.reshape(len(basis), -1, len(right)))
        right = (basis.conj() @ columns(arriving).T).reshape(len(basis), -1, len(old))
    tensors.reverse()
    tensors[-1] = with_zero_columns(tensors[-1], len(tensors[0]))
    return StateRecord(state.layout.with_cuts([len(one) for one in tensors]), flattened(tensors))


def with_zero_columns(tensor: Array, bond: int) -> Array:
    padding = arrays.zeros((*tensor.shape[:2], bond - tensor.shape[2]), tensor)
    return library(tensor).concatenate([tensor, padding], 2)


def _wanted(leaving: Array, arriving: Array, centre: Array) -> list[Array]:
    """Rows whose leading directions H asks for: on two neighbouring sites, and from afar."""
    return [leaving @ columns(arriving), DISTANT_WEIGHT * columns(centre @ arriving[1:-1])]


def _with_new_rows(kept: Array, wanted: list[Array], count: int) -> Array:
    if not count:
        return kept
    length = kept.shape[1]
    outside = arrays.identity(length, kept) - dagger(kept) @ kept
    weights: Array = sum(dagger(one) @ one for one in (one @ outside for one in wanted))
    # Where the kept rows hold all that is wanted, rounding must not pass for a direction.
    rounding = UNRESOLVED * sum(arrays.norm(one) ** 2 for one in wanted)
    size = max(float(weights.diagonal().real.sum()), rounding) or 1.0
    # A slope makes the choice among arbitrary directions the same on every machine.
    slope = arrays.like(np.linspace(2.0, 1.0, length), kept)
    weights = weights / size + FILL * (outside * slope) @ outside + outside
    new = dagger(arrays.falling_eigenpairs(weights)[1][:, :count])
    return library(kept).concatenate([kept, new])
