"""Products of one-site matrices over many sites: string order, and reduced density matrices."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells import words
from torchcps.engines.environment import Environment
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.environment.transfer import mixed_transfer
from torchcps.engines.graph import first_plaquette, shift_sites
from torchcps.errors import InputError
from torchcps.models.layout import Layout
from torchcps.models.opsum import expand_matrix, expand_product, merge
from torchcps.states.measure.expectation import total

MAX_WORDS = 64
MAX_MATRIX_SIZE = 4096
MAX_DENSITY_STATES = 256


def _covering(sites: Sequence[int], layout: Layout) -> range:
    return range(first_plaquette(min(sites), layout), max(sites) // layout.stride + 1)


def product_expectation(environment: Environment, matrices: dict[int, np.ndarray]) -> Tensor:
    """⟨Π matrices[site]⟩, with the sites rising and the matrices in the user's frame."""
    frame = environment.layout.frame
    if environment.layout.is_cell:
        working = {site: frame.working(matrix, site) for site, matrix in matrices.items()}
        return words.product(cell(environment.traced), working)
    expansions = [expand_matrix(matrix, frame, site) for site, matrix in matrices.items()]
    if math.prod(map(len, expansions)) > MAX_WORDS:
        return _as_for_an_mps(BondedEnvironment.like(environment.traced), matrices)
    opsum = merge(expand_product(list(matrices), expansions))
    return total(environment, opsum).to(torch.complex128)


def _as_for_an_mps(environment: BondedEnvironment, matrices: dict[int, np.ndarray]) -> Tensor:
    """In a turned basis a string has exponentially many words. Carry a Dχ × Dχ matrix instead."""
    layout, correlator = environment.layout, environment.correlator
    nodes, d, bond, _ = correlator.shape
    if nodes * bond > MAX_MATRIX_SIZE:
        raise InputError(
            f"A string that is not along the basis axis needs D × bond ≤ {MAX_MATRIX_SIZE}. "
            "Use a narrower state."
        )
    diagonal = torch.eye(nodes, dtype=correlator.dtype, device=correlator.device)
    density = torch.einsum("ab,apq->abpq", diagonal, environment.unflatten(environment.density))
    for plaquette in _covering(list(matrices), layout):
        block = torch.tensor(_leaving_operator(matrices, plaquette, layout), device=density.device)
        if nodes == 1:  # the block leaves as it enters
            half = torch.einsum("jl,pq,lqs->jps", block, density[0, 0], correlator[0])
            density = torch.einsum("jpr,jps->rs", correlator[0].conj(), half)[None, None]
            continue
        tensor = correlator.view(d, nodes // d, d, bond, bond)
        weighted = density.reshape(d, -1, d, nodes // d, bond, bond) * block.view(d, 1, d, 1, 1, 1)
        half = torch.einsum("imknpq,knlqs->imnlps", weighted, tensor)
        density = torch.einsum("imjpr,imnlps->mjnlrs", tensor.conj(), half)
        density = density.reshape(nodes, nodes, bond, bond)
    return torch.einsum("aapp->", density)


def _leaving_operator(
    matrices: dict[int, np.ndarray], plaquette: int, layout: Layout
) -> np.ndarray:
    """The string's part on the first block of a plaquette, in the working frame."""
    sites = range(plaquette * layout.stride, (plaquette + 1) * layout.stride)
    identity = np.eye(layout.system.levels)
    return reduce(np.kron, [layout.frame.working(matrices.get(x, identity), x) for x in sites])


def string_order(
    environment: Environment,
    ends: np.ndarray,
    middle: np.ndarray,
    distances: Sequence[int],
    site: int | None,
) -> Tensor:
    layout = environment.layout

    def origins(distance: int) -> Sequence[int]:
        every = range(layout.period - distance * layout.is_finite)
        if layout.is_finite and (site or 0) not in every:
            raise InputError(f"A string over the distance {distance} reaches outside the system.")
        return every if site is None else [site]

    def value(first: int, last: int) -> Tensor:
        matrices = {x: middle if first < x < last else ends for x in range(first, last + 1)}
        return product_expectation(environment, matrices)

    def is_hermitian(matrix: np.ndarray) -> bool:
        return np.abs(matrix - matrix.conj().T).max() <= 1e-13 * np.abs(matrix).max()

    by_distance = [torch.stack([value(x, x + r) for x in origins(r)]).mean() for r in distances]
    values = torch.stack(by_distance)
    return values.real if is_hermitian(ends) and is_hermitian(middle) else values


def density_matrix(environment: Environment, sites: Sequence[int]) -> Tensor:
    """Of some rising sites, in the user's z basis. Each pattern of flips takes one sweep."""
    traced, levels = environment.traced, environment.layout.levels
    size, device = levels ** len(sites), traced.correlator.device
    if size > MAX_DENSITY_STATES:
        raise InputError(
            f"{len(sites)} sites have {size} states, and the limit for a density matrix is "
            f"{MAX_DENSITY_STATES}."
        )
    if isinstance(traced, CellEnvironment):
        density = words.density_matrix(traced, sites)
    else:
        columns = torch.arange(size, device=device)
        density = traced.correlator.new_zeros(size, size)
        for shifts in itertools.product(range(levels), repeat=len(sites)):
            rows = shift_sites(columns, tuple(enumerate(shifts)), levels)
            elements = _shifted_diagonal(traced, dict(zip(sites, shifts, strict=True)))
            density = density.index_put((rows, columns), elements)
    unitaries = [traced.layout.frame.unitary(site) for site in sites]
    unitary = torch.tensor(reduce(np.kron, unitaries), device=device)
    density = unitary @ density @ unitary.mH
    return (
        _without_copies(density, len(sites), traced.layout)
        if traced.layout.frame.is_purified
        else density
    )


def _without_copies(density: Tensor, sites: int, layout: Layout) -> Tensor:
    """The trace over the idle half of each site."""
    levels = layout.system.levels
    order = [*range(0, 2 * sites, 2), *range(1, 2 * sites, 2)]
    by_half = density.view((levels,) * (4 * sites)).permute(order + [2 * sites + n for n in order])
    return torch.einsum("akbk->ab", by_half.reshape((levels**sites,) * 4))


def _shifted_diagonal(environment: Environment, shifts: dict[int, int]) -> Tensor:
    """The elements in which the ket is the bra with these shifts, for each state of the bra."""
    layout, correlator = environment.layout, environment.correlator
    # There is one vector for each configuration of the chosen sites that have left so far.
    vectors = environment.density.to(correlator.dtype)[None]
    blocks = torch.arange(layout.block, device=correlator.device).view(
        (layout.levels,) * layout.stride
    )
    for plaquette in _covering(list(shifts), layout):
        local = {site - plaquette * layout.stride: shift for site, shift in shifts.items()}
        inside = tuple((x, shift) for x, shift in local.items() if 0 <= x < layout.width)
        ket = shift_sites(correlator, inside, layout.levels)
        leaving = [x for x in local if 0 <= x < layout.stride]
        summed = [x for x in range(layout.stride) if x not in leaving]
        classes = blocks.permute(leaving + summed).reshape(layout.levels ** len(leaving), -1)
        transfer = mixed_transfer(layout, correlator, layout, ket)
        vectors = transfer.act_by_leaving_block(vectors, classes)
    return environment.trace(vectors)


def density_of_sites(environment: Environment, places: Sequence[int]) -> Tensor:
    """`density_matrix` for places in any order."""
    levels, ranks = environment.layout.system.levels, np.argsort(np.argsort(places)).tolist()
    density = density_matrix(environment, sorted(places))
    axes = [*ranks, *(len(ranks) + rank for rank in ranks)]
    return density.reshape((levels,) * len(axes)).permute(axes).reshape(density.shape)
