"""Single configurations: their amplitudes on a ring, and exact samples."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchcps.engines.environment import Environment, matrices
from torchcps.engines.environment.cell_transfer import site_tensors
from torchcps.engines.environment.sparse import squared_modulus
from torchcps.engines.memory import require_bytes
from torchcps.errors import InputError
from torchcps.models.layout import Layout
from torchcps.states.enlarge import cell_environment

MAX_RING_STATES = 2**24

Uniform = Callable[[], Tensor]  # one random number for each sample


def _require_ring(sites: int, layout: Layout) -> None:
    if layout.is_finite and sites != layout.stride:
        raise InputError(f"This state has {layout.stride} sites, not {sites}.")
    if sites < 1 or sites % layout.period:
        even = " and even" if layout.frame.twist else ""
        raise InputError(
            f"A ring must be a multiple of the stride {layout.stride}{even}, not {sites} sites."
        )


def _plaquettes(layout: Layout) -> Layout:
    """In a cell each site counts as one."""
    return Layout(1, 1, layout.bond, layout.frame) if layout.is_cell else layout


def _trace_of_product(correlator: Tensor, layout: Layout, entries: Iterable[Tensor]) -> Tensor:
    """tr Π C[entry], for a batch of entries on each plaquette."""
    if layout.is_cell:
        tables = itertools.cycle(one.transpose(0, 1) for one in site_tensors(layout, correlator))
        factors = (table[entry] for table, entry in zip(tables, entries, strict=False))
        return matrices.traces(reduce(torch.matmul, factors))
    table = correlator.reshape(layout.entries, layout.bond, layout.bond)
    multiply = torch.mul if layout.bond == 1 else torch.matmul
    return matrices.traces(reduce(multiply, (table[entry] for entry in entries)))


def amplitude(correlator: Tensor, layout: Layout, configuration: Any) -> Tensor:
    """On a ring. The last axis of `configuration` holds a level for each site."""
    levels = torch.as_tensor(configuration, device=correlator.device).as_subclass(Tensor)
    is_whole = levels.ndim > 0 and not levels.is_floating_point()
    if not is_whole or ((levels < 0) | (levels >= layout.levels)).any():
        raise InputError(
            f"A configuration is a list of whole numbers from 0 (up) to {layout.levels - 1} (down)."
        )
    _require_ring(levels.shape[-1], layout)

    # The twist permutes the levels of odd sites, with phases.
    levels = levels.long().clone()
    if extent := layout.frame.extent:
        levels = levels[..., list(extent.order)]
    turn = torch.tensor(layout.frame.half_turn(1), device=correlator.device)
    phases = turn.sum(1)[levels[..., 1::2]].prod(-1)
    levels[..., 1::2] = turn.abs().argmax(1)[levels[..., 1::2]]

    width, stride = _plaquettes(layout).width, _plaquettes(layout).stride
    entries = torch.zeros_like(levels[..., ::stride])
    for position in range(width):
        entries = entries * layout.levels + levels.roll(-position, -1)[..., ::stride]
    by_plaquette = (entries[..., p] for p in range(entries.shape[-1]))
    return phases * _trace_of_product(correlator, layout, by_plaquette)


def ring_vector(correlator: Tensor, layout: Layout, sites: int) -> Tensor:
    """The unit vector of a ring in the user's z basis. Site 0 is the most significant digit."""
    s, device = layout.levels, correlator.device
    _require_ring(sites, layout)
    if sites > 64 or s**sites > MAX_RING_STATES:
        raise InputError(
            f"A ring of {sites} sites has more than the limit of {MAX_RING_STATES} amplitudes."
        )
    require_bytes(48 * s**sites * layout.bond**2, f"A ring of {sites} sites", device)
    states = torch.arange(s**sites, device=device)

    def entry(origin: int) -> Tensor:
        index = torch.zeros_like(states)
        for site in range(origin, origin + _plaquettes(layout).width):
            level = states // s ** (sites - 1 - site % sites) % s
            index = index * s + level
        return index

    origins = range(0, sites, _plaquettes(layout).stride)
    vector = _trace_of_product(correlator, layout, map(entry, origins))
    for site in range(sites):
        unitary = torch.tensor(layout.frame.unitary(site), device=device)
        vector = torch.einsum("ab,nbm->nam", unitary, vector.reshape(s**site, s, -1))
    length = torch.linalg.vector_norm(vector)
    if length == 0:
        raise InputError(f"The state has no amplitude on a ring of {sites} sites.")
    return vector.reshape(-1) / length


def sample(
    environment: Environment, count: int, sites: int, generator: torch.Generator | None
) -> Tensor:
    """Independent samples of the sites 0 … sites − 1: draw from ρ, then walk the chain."""
    if environment.layout.is_vector:
        environment = cell_environment(environment)
    layout, device = _plaquettes(environment.layout), environment.correlator.device
    per_sample = sites + layout.stride + 4
    if not layout.is_plain:
        per_sample += 2 * layout.block * layout.bond * (layout.bond if layout.blocks > 1 else 2)
    what = f"Drawing {count} samples of {sites} sites"
    require_bytes(16 * count * per_sample, what, device, "Draw fewer.")

    def uniform() -> Tensor:
        return torch.rand(count, dtype=torch.float64, generator=generator, device="cpu").to(device)

    walk = (_walk_plain if layout.is_plain else _walk_bonded)(environment, uniform)
    powers = layout.levels ** torch.arange(layout.stride - 1, -1, -1, device=device)
    blocks = []
    for _, entry in zip(range(0, sites, layout.stride), walk, strict=False):
        leaving = entry // layout.nodes
        blocks.append(leaving[:, None] // powers % layout.levels)
    levels = torch.cat(blocks, 1)[:, :sites]
    if extent := layout.frame.extent:
        levels = levels[:, extent.places.tolist()]
    turn = torch.tensor(layout.frame.half_turn(1), device=device)
    levels[:, 1::2] = turn.abs().argmax(0)[levels[:, 1::2]]
    return levels // layout.system.levels if layout.frame.is_purified else levels


def _draw(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index along the last axis, with these weights."""
    cumulative = weights.cumsum(-1)
    return torch.searchsorted(cumulative / cumulative[..., -1:], uniform, right=True)


def _walk_plain(environment: Environment, uniform: Uniform) -> Iterator[Tensor]:
    """The entry of C on each plaquette in turn."""
    nodes, d = environment.layout.nodes, environment.layout.block
    node = _draw(environment.weights, uniform())
    cumulative = squared_modulus(environment.correlator).reshape(nodes, d).cumsum(1)
    cumulative = cumulative / cumulative[:, -1:]
    while True:
        # Bisection in each sample's own row, which needs no table of count × d numbers.
        target, block = uniform(), torch.zeros_like(node)
        for bit in reversed(range((d - 1).bit_length())):
            trial = (block + 2**bit).clamp_max(d - 1)
            block = torch.where(cumulative[node, trial - 1] <= target, trial, block)
        entry = node * d + block
        yield entry
        node = entry % nodes


def _walk_bonded(environment: Environment, uniform: Uniform) -> Iterator[Tensor]:
    """Each sample carries a unit vector on the bond, which begins as an eigenvector of ρ."""
    layout, tensors = environment.layout, [environment.correlator]
    if layout.is_cell:
        tensors = [one.transpose(0, 1)[None] for one in site_tensors(layout, tensors[0])]
    nodes, d, bond, _ = tensors[0].shape
    weights, vectors = torch.linalg.eigh(environment.density.view(nodes, bond, bond))
    first = _draw(weights.clamp_min(0).view(-1), uniform())
    node, row = first // bond, vectors.mH.reshape(-1, bond)[first]
    samples = torch.arange(len(first), device=first.device)
    for tensor in itertools.cycle(tensors):
        rows = torch.einsum("np,njpq->njq", row, tensor[node] if nodes > 1 else tensor)
        probabilities = squared_modulus(rows).sum(2)
        block = _draw(probabilities, uniform()[:, None])[:, 0]
        row = rows[samples, block] / probabilities[samples, block, None].sqrt()
        entry = node * d + block
        yield entry
        node = entry % nodes
