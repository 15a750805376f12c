"""Single configurations: their amplitudes on a ring, and exact samples."""

from typing import Any

import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.memory import require_bytes
from torchcps.kernels.shape import Shape
from torchcps.models.frame import Frame

MAX_RING_STATES = 2**24


def _require_ring(sites: int, shape: Shape, frame: Frame) -> None:
    if sites < 1 or sites % shape.stride or sites % frame.period:
        even = " and even" if frame.twist else ""
        raise InputError(
            f"A ring must be a multiple of the stride {shape.stride}{even}, not {sites} sites."
        )


def amplitude(correlator: Tensor, shape: Shape, frame: Frame, configuration: Any) -> Tensor:
    """Π C over the plaquettes of a ring. The last axis of `configuration` holds a level for each site."""
    device = correlator.device
    levels = torch.as_tensor(configuration, device=device)
    if (
        levels.ndim == 0
        or levels.is_floating_point()
        or ((levels < 0) | (levels >= shape.levels)).any()
    ):
        raise InputError(
            f"A configuration is a list of whole numbers from 0 (up) to {shape.levels - 1} (down)."
        )
    sites = levels.shape[-1]
    _require_ring(sites, shape, frame)
    levels = levels.long().clone()
    turn = torch.tensor(frame.half_turn(1), device=device)
    phases = turn.sum(1)[levels[..., 1::2]].prod(-1)
    levels[..., 1::2] = turn.abs().argmax(1)[levels[..., 1::2]]
    index = torch.zeros_like(levels[..., :: shape.stride])
    for position in range(shape.width):
        index = index * shape.levels + levels.roll(-position, -1)[..., :: shape.stride]
    return phases * correlator.reshape(-1)[index].prod(-1)


def ring_vector(correlator: Tensor, shape: Shape, frame: Frame, sites: int) -> Tensor:
    """The normalised state of a ring in the user's z basis. Site 0 is the most significant digit."""
    s, device = shape.levels, correlator.device
    _require_ring(sites, shape, frame)
    if sites > 64 or s**sites > MAX_RING_STATES:
        raise InputError(
            f"A ring of {sites} sites has more than the limit of {MAX_RING_STATES} amplitudes."
        )
    states = torch.arange(s**sites, device=device)
    vector = correlator.new_ones(s**sites)
    for origin in range(0, sites, shape.stride):
        index = torch.zeros_like(states)
        for site in range(origin, origin + shape.width):
            index = index * s + states // s ** (sites - 1 - site % sites) % s
        vector = vector * correlator.reshape(-1)[index]
    for site in range(sites):
        vector = torch.einsum(
            "ab,nbm->nam",
            torch.tensor(frame.unitary(site), device=device),
            vector.reshape(s**site, s, -1),
        )
    length = torch.linalg.vector_norm(vector)
    if length == 0:
        raise InputError(f"The state has no amplitude on a ring of {sites} sites.")
    return vector.reshape(-1) / length


def sample(
    chain: MarkovChain,
    shape: Shape,
    frame: Frame,
    count: int,
    sites: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Independent samples of sites 0 … sites − 1: draw a memory from π, then walk the chain."""
    device = chain.stationary.device
    require_bytes(
        16 * count * (sites + shape.stride + 4),
        f"Drawing {count} samples of {sites} sites",
        device,
        "Draw fewer.",
    )

    def uniform() -> Tensor:
        return torch.rand(count, dtype=torch.float64, generator=generator, device="cpu").to(device)

    d, size = shape.block, shape.memories
    law = chain.stationary.cumsum(0)
    memory = torch.searchsorted(law / law[-1], uniform(), right=True)
    cumulative = chain.transitions.reshape(size, d).cumsum(1)
    cumulative = cumulative / cumulative[:, -1:]
    powers = shape.levels ** torch.arange(shape.stride - 1, -1, -1, device=device)
    blocks = []
    for _ in range(0, sites, shape.stride):
        blocks.append((memory // (size // d))[:, None] // powers % shape.levels)
        # Bisection in each sample's own row, which needs no count × d table.
        target, new = uniform(), torch.zeros_like(memory)
        for bit in reversed(range((d - 1).bit_length())):
            trial = (new + 2**bit).clamp_max(d - 1)
            new = torch.where(cumulative[memory, trial - 1] <= target, trial, new)
        memory = memory % (size // d) * d + new
    levels = torch.cat(blocks, 1)[:, :sites]
    levels[:, 1::2] = (
        torch.tensor(frame.half_turn(1), device=device).abs().argmax(0)[levels[:, 1::2]]
    )
    return levels
