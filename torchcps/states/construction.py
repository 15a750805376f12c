"""Correlators of product states and of random states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import normalise
from torchcps.errors import InputError, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.frame import TWISTS
from torchcps.models.layout import Layout
from torchcps.models.spins import snap
from torchcps.states.enlarge import enlarge

TILT = 1e-8  # its square is lost in rounding
KICK = 1e-3  # enough to leave a saddle, and too little to leave a minimum


def make_generator(seed: int | None) -> torch.Generator | None:
    """On the CPU, so that a seed means the same on every device. None is torch's own."""
    if seed is None:
        return None
    return torch.Generator("cpu").manual_seed(whole_number("seed", seed, 0))


def noise(layout: Layout, generator: torch.Generator | None, real: bool = False) -> Tensor:
    dtype = torch.float64 if real else torch.complex128
    return torch.randn(layout.dimensions, dtype=dtype, generator=generator, device="cpu")


def kick(
    tensor: Tensor, layout: Layout, generator: torch.Generator | None, size: float = KICK
) -> Tensor:
    """Add noise of this length to each row. An eigenstate would otherwise pass for converged."""
    per_entry = size / math.sqrt(layout.branching * layout.bond)
    noisy = torch.add(tensor, noise(layout, generator).to(tensor.device), alpha=per_entry)
    return normalise(layout, noisy)


def product_correlator(spinors: Sequence[np.ndarray], layout: Layout) -> Tensor:
    """The product state that repeats `spinors`, which are in the working frame."""
    block = [spinors[site % len(spinors)] for site in range(layout.stride)]
    entries = np.concatenate(block) if layout.is_cell else reduce(np.multiply.outer, block)
    row = torch.tensor(entries.reshape(-1), device="cpu")
    unbonded = replace(layout, bond=1)
    return enlarge(row.repeat(layout.nodes).view(unbonded.dimensions), unbonded, layout)


def in_frame(spinors: list[np.ndarray], layout: Layout) -> StateRecord | None:
    """The state of a pattern, if in the layout's frame it repeats with the stride."""
    cell, stride = len(spinors), layout.stride
    period = math.lcm(cell, stride, 2)
    sites = [snap(layout.frame.unitary(n).conj().T @ spinors[n % cell]) for n in range(period)]
    if all(abs(np.vdot(sites[n], sites[n % stride])) > 1 - 1e-14 for n in range(period)):
        return StateRecord(layout, product_correlator(sites, layout))
    return None


def fit_pattern(spinors: list[np.ndarray], layout: Layout) -> StateRecord:
    """The state of a pattern, with a twist if the pattern alternates and the stride is odd."""
    cell, stride = len(spinors), layout.stride
    for twist in (None, *TWISTS) if stride % 2 else (None,):
        if state := in_frame(spinors, replace(layout, frame=replace(layout.frame, twist=twist))):
            return state
    raise InputError(
        f"The pattern repeats every {cell} sites, which a stride of {stride} does not fit. "
        f"Use a stride or an overlap of {math.ceil(stride / cell) * cell}."
    )


def tilt(correlator: Tensor, layout: Layout) -> Tensor:
    """Turn each spin a little if C has zeros. There π has zeros too, and TDVP is singular."""
    if layout.blocks == 1:
        return correlator
    # Only the first bond state is sure to be in use.
    first_rows = correlator.reshape(layout.entries, layout.bond, layout.bond)[:, 0]
    if first_rows.abs().amax(1).min() > 0:
        return correlator
    # The rarest node has the weight angle^(2 · sites), which must not underflow.
    angle = max(TILT, 10 ** (-125 / layout.width))
    levels = layout.levels
    turn = correlator.new_full((levels, levels), angle).fill_diagonal_(1)
    for site in range(layout.width - layout.stride, layout.width):
        correlator = torch.einsum("ab,nbm->nam", turn, correlator.reshape(levels**site, levels, -1))
    return normalise(layout, correlator.reshape(layout.dimensions).contiguous())
