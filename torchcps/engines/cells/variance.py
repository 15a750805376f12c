"""The variance of the energy, as a sum of squares.

H|ψ⟩ − E|ψ⟩ falls into orthogonal parts, by the last site at which it leaves the right Schmidt
states. So no large terms cancel, and only the terms that cross that site need both layers of H.
"""

import numpy as np

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import columns, rows
from torchcps.engines.cells.environments import Half, from_the_left, passing, settled
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.cells.sketch import sketched_variance
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, contiguous, dagger, library, like
from torchcps.models.layout import Layout

ROUGH_ACCURACY, FINE_ACCURACY = 1e-4, 1e-10  # of the sum over far couplings
SKETCHED_CHANNELS, SKETCHED_BOND = 8, 32  # from which a sketch is several times faster
SINGLE_ACCURACY = 1e-12  # of ρ. A search solves for it so roughly while its gradient is above 1e-4
STIFF_ROWS = 512  # two layers would square a huge coupling, and round the variance away
CANCELLED = 1e-2  # of the sum of its squares: a rough variance below this has lost its digits


def _departures(tensor: Array, layer: Array, right: Array) -> Array:
    """W B R off the rows of B, with the rows (channel, left bond), and no channel `end`."""
    whole = contractions.half_from_the_right(tensor, layer[:-1], right)
    return contractions.off_the_rows(columns(whole), tensor)


def _moved(double: Array, layer: Array, tensor: Array) -> Array:
    """`double` has the axes (bra, its channel, the ket's channel, ket), with no channel `end`."""
    bond, levels, next_bond = tensor.shape
    layer = layer[:-1, ..., :-1]
    before, after = len(layer), layer.shape[3]
    on_ket = contiguous(layer.swapaxes(0, 1).swapaxes(1, 3).swapaxes(2, 3))
    on_bra = contiguous(layer.conj().swapaxes(0, 2).swapaxes(1, 3))
    double = (columns(double) @ rows(tensor)).reshape(bond * before, -1, next_bond)
    double = (on_ket.reshape(levels * after, -1) @ double).reshape(bond, before * levels, -1)
    double = (on_bra.reshape(levels * after, -1) @ double).reshape(bond * levels, -1)
    return (dagger(columns(tensor)) @ double).reshape(next_bond, after * after, next_bond)


def _first_double(half: Half, densities: list[Array]) -> Array:
    tensors, mpo, sites = half.tensors, half.mpo, len(half.tensors)

    def seed(site: int) -> Array:
        density = like(densities[site % sites], tensors[0])
        double = arrays.zeros((len(density), (len(mpo[site]) - 1) ** 2, len(density)), density)
        double[:, 0] = density
        return double

    def across(double: Array, first: int = 0, last: int = sites) -> Array:
        for site in range(first, last):
            double = _moved(double, mpo[site], tensors[site % sites])
        return double

    if mpo.reach is not None:
        return across(seed(-mpo.reach), -mpo.reach, 0)
    single = passing(half)[:-1, :-1]
    mask = (np.arange(single.size) > 0).astype(float)
    return settled(across, seed(0), mask, np.kron(single.conj(), single), half)


def variance(
    state: CellEnvironment, mpo: MPO, rights: list[Array], is_rough: bool = False
) -> Array:
    """Of one cell. `rights` are its right environments. A rough one has some three digits."""
    if state.layout.is_finite and mpo.is_stiff and not state.correlator.requires_grad:
        parts = *mixed_gauge(state), state.tensors, rights
        return np.float64(sketched_variance(*parts, mpo.like(state.tensors[0]), STIFF_ROWS))
    half = from_the_left(state, mpo)
    exact = half.mpo
    if mpo.reach is None:
        half = half._replace(accuracy=ROUGH_ACCURACY if is_rough else FINE_ACCURACY)
    elif is_rough:
        tensors = [arrays.in_precision(tensor, is_single=True) for tensor in half.tensors]
        half = half._replace(tensors=tensors, mpo=mpo.like(tensors[0]))
    double, total, gross = _first_double(half, state.densities), 0.0, 0.0
    for site, tensor in enumerate(half.tensors):
        if site:
            double = _moved(double, half.mpo[site - 1], half.tensors[site - 1])
        leaving = like(_departures(state.tensors[site], exact[site], rights[site]), tensor)
        image = double.reshape(len(leaving), -1) @ leaving
        by_bond = leaving.reshape(-1, len(tensor), leaving.shape[1]).swapaxes(0, 1)
        total = total + arrays.inner(by_bond, image).real
        if is_rough:
            diagonal = library(double).einsum(
                "awwa->wa",
                double.reshape(len(tensor), -1, len(leaving) // len(tensor), len(tensor)),
            )
            gross += float(diagonal.real.reshape(-1) @ (abs(leaving) ** 2).sum(1))
    if is_rough and total < CANCELLED * gross:
        return variance(state, mpo, rights)
    return total


def rough_variance(state: CellEnvironment, mpo: MPO, rights: list[Array]) -> float:
    """To a few per cent, by a sketch where two layers of a wide MPO would be dear."""
    is_dear = mpo.width >= SKETCHED_CHANNELS and state.layout.bond >= SKETCHED_BOND
    if mpo.reach is None or mpo.is_stiff or not is_dear:
        return float(variance(state, mpo, rights, is_rough=True))
    parts = [*mixed_gauge(state), state.tensors, rights]
    if state.accuracy >= SINGLE_ACCURACY:
        parts = [[arrays.in_precision(one, is_single=True) for one in some] for some in parts]
    lefts, centres, tensors, rights = parts
    return sketched_variance(lefts, centres, tensors, rights, mpo.like(tensors[0]))


def memory(layout: Layout, mpo: MPO) -> float:
    """The peak bytes of a variance, whose solve over far couplings keeps a dozen vectors."""
    copies = 3 * layout.levels + (12 if mpo.reach is None else 1)
    return copies * (mpo.width * layout.bond) ** 2 * (8 if mpo.is_real else 16)
