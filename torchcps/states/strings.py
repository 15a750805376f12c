"""Products of one-site matrices over many sites: string order, and reduced density matrices."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.kernels.automaton import first_plaquette, shift_sites
from torchcps.kernels.dense import matrix_on
from torchcps.models.flips import expand_matrix, expand_product, merge
from torchcps.states.expectation import Gauged

MAX_WORDS = 64
MAX_MATRIX_MEMORIES = 4096
MAX_DENSITY_STATES = 256


def _covering(sites: Sequence[int], gauged: Gauged) -> range:
    return range(first_plaquette(min(sites), gauged.shape), max(sites) // gauged.shape.stride + 1)


def product_expectation(gauged: Gauged, matrices: dict[int, np.ndarray]) -> Tensor:
    """⟨Π matrices[site]⟩, with the sites rising and the matrices in the user's frame."""
    expansions = {
        site: expand_matrix(matrix, gauged.frame, site) for site, matrix in matrices.items()
    }
    if math.prod(map(len, expansions.values())) <= MAX_WORDS:
        return gauged.total(merge(expand_product(list(expansions), list(expansions.values())))).to(
            torch.complex128
        )

    # In a turned basis a string has exponentially many words. Carry a D×D matrix instead, as for an MPS.
    shape, correlator = gauged.shape, gauged.form.correlator
    if shape.memories > MAX_MATRIX_MEMORIES:
        raise InputError(
            f"A string that is not along the basis axis needs D ≤ {MAX_MATRIX_MEMORIES}. Use a narrower state."
        )
    d, middle, _ = shape.dimensions
    density = torch.diag(gauged.form.stationary).to(correlator.dtype)
    for plaquette in _covering(list(matrices), gauged):
        block = torch.ones(1, 1, dtype=correlator.dtype, device=correlator.device)
        for site in range(plaquette * shape.stride, (plaquette + 1) * shape.stride):
            words = (
                [(((site, factor),), value) for factor, value in expansions[site]]
                if site in expansions
                else [((), 1)]
            )
            block = torch.kron(
                block, matrix_on(words, range(site, site + 1), shape.levels, correlator)
            )
        weighted = density.reshape(d, middle, d, middle) * block[:, None, :, None]
        half = torch.einsum("imkn,knl->imnl", weighted, correlator)
        density = torch.einsum("imj,imnl->mjnl", correlator.conj(), half).reshape(
            shape.memories, -1
        )
    return density.diagonal().sum()


def string_order(
    gauged: Gauged, ends: np.ndarray, middle: np.ndarray, distances: Sequence[int], site: int | None
) -> Tensor:
    origins = range(math.lcm(gauged.shape.stride, gauged.frame.period)) if site is None else [site]

    def value(x: int, r: int) -> Tensor:
        return product_expectation(
            gauged, {y: middle if x < y < x + r else ends for y in range(x, x + r + 1)}
        )

    values = torch.stack([torch.stack([value(x, r) for x in origins]).mean() for r in distances])
    hermitian = all(
        np.allclose(matrix, matrix.conj().T, rtol=0, atol=1e-13 * np.abs(matrix).max())
        for matrix in (ends, middle)
    )
    return values.real if hermitian else values


def density_matrix(gauged: Gauged, sites: Sequence[int]) -> Tensor:
    """The reduced density matrix of some rising sites in the user's z basis: one sweep for each pattern of flips."""
    shape, form, s = gauged.shape, gauged.form, gauged.shape.levels
    size = s ** len(sites)
    if size > MAX_DENSITY_STATES:
        raise InputError(
            f"{len(sites)} sites have {size} states, and the limit for a density matrix is {MAX_DENSITY_STATES}."
        )
    bra, device = form.correlator.conj(), form.correlator.device
    order = torch.arange(size, device=device)
    density = bra.new_zeros(size, size)
    for shifts in itertools.product(range(s), repeat=len(sites)):
        vectors = form.stationary.to(bra.dtype)[
            None
        ]  # one for each configuration of the chosen sites passed so far
        for plaquette in _covering(sites, gauged):
            local = [
                (site - plaquette * shape.stride, shift)
                for site, shift in zip(sites, shifts, strict=True)
            ]
            flips = tuple(
                (position, shift)
                for position, shift in local
                if shift and 0 <= position < shape.width
            )
            weights = bra * shift_sites(form.correlator, flips, s)
            leaving = [position for position, _ in local if 0 <= position < shape.stride]
            vectors = _advance(vectors, weights, leaving, shape.stride, s)
        density = density.index_put(
            (shift_sites(order, tuple(enumerate(shifts)), s), order), vectors.sum(1)
        )
    unitary = torch.ones(1, 1, dtype=bra.dtype, device=device)
    for site in sites:
        unitary = torch.kron(unitary, torch.tensor(gauged.frame.unitary(site), device=device))
    return unitary @ density @ unitary.mH


def _advance(vectors: Tensor, weights: Tensor, kept: list[int], stride: int, levels: int) -> Tensor:
    """v W, with the sites of the leaving block at the positions `kept` moved to the batch and not summed."""
    middle, d = weights.shape[1:]
    axes = kept + [position for position in range(stride) if position not in kept]
    order = (
        torch.arange(d, device=weights.device)
        .view((levels,) * stride)
        .permute(axes)
        .reshape(levels ** len(kept), -1)
    )
    moved = torch.einsum("nkim,kimj->nkmj", vectors.view(-1, d, middle)[:, order], weights[order])
    return moved.reshape(-1, middle * d)
