"""Correlators of product states and of random states."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import normalise
from torchcps.errors import InputError, suggestion, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.frame import TWISTS
from torchcps.models.layout import Layout
from torchcps.models.spins import coherent_states, snap
from torchcps.models.tokens import tidy
from torchcps.states.enlarge import enlarge
from torchcps.states.origin import is_followed

_HALF = math.pi / 2
DIRECTIONS = {  # polar angle and azimuth
    "up": (0.0, 0.0),
    "down": (math.pi, 0.0),
    "+z": (0.0, 0.0),
    "-z": (math.pi, 0.0),
    "+x": (_HALF, 0.0),
    "-x": (_HALF, math.pi),
    "+y": (_HALF, _HALF),
    "-y": (_HALF, -_HALF),
}
TILT = 1e-8
KICK = 1e-3

Pattern = str | Sequence[Any]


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
    per_entry = size / math.sqrt(layout.block * layout.bond)
    noisy = torch.add(tensor, noise(layout, generator).to(tensor.device), alpha=per_entry)
    return normalise(layout, noisy)


def _named_spinor(name: str, levels: int) -> np.ndarray:
    if (signed := "+" + name if name in ("x", "y", "z") else name) in DIRECTIONS:
        return snap(coherent_states(levels, *map(np.array, DIRECTIONS[signed])))
    if name == "0" and levels % 2:
        return np.eye(levels, dtype=complex)[levels // 2]
    known = [*DIRECTIONS, "neel"]
    raise InputError(
        f"Unknown state '{name}'. Use {', '.join(known)} or a pattern such as up,down."
        + suggestion(name, known)
    )


def _spinor(entry: Any, levels: int) -> np.ndarray:
    if isinstance(entry, str):
        return _named_spinor(entry, levels)
    if any(map(is_followed, entry if isinstance(entry, list | tuple) else [entry])):
        raise InputError(
            "CPS.product has no gradient in its amplitudes. Detach them, or build the tensor for "
            "CPS(tensor)."
        )
    vector = np.asarray(entry, dtype=complex)
    if vector.shape != (levels,) or not 0 < np.linalg.norm(vector) < math.inf:
        raise InputError(
            f"The state of a site must be a name, or {levels} finite amplitudes that are not all "
            "zero."
        )
    return vector / np.linalg.norm(vector)


def read_pattern(pattern: Pattern, levels: int) -> list[np.ndarray]:
    """The state of each site of a unit cell, in the user's frame."""
    if isinstance(pattern, str):
        written = re.sub("n[eé]el", "up,down", tidy(pattern).strip().lower())
        pattern = re.split(r"\s*[,\s]\s*", written)
    if len(pattern) == 0:
        raise InputError("A product state needs at least one site.")
    return [_spinor(entry, levels) for entry in pattern]


def product_correlator(spinors: Sequence[np.ndarray], layout: Layout) -> Tensor:
    """The product state that repeats `spinors`, which are in the working frame."""
    block = [spinors[site % len(spinors)] for site in range(layout.stride)]
    row = torch.tensor(reduce(np.multiply.outer, block).reshape(-1), device="cpu")
    unbonded = replace(layout, bond=1)
    return enlarge(row.repeat(layout.memories).view(unbonded.dimensions), unbonded, layout)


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
    # Only the first bond state is sure to be in use.
    first_rows = correlator.reshape(layout.entries, layout.bond, layout.bond)[:, 0]
    if layout.blocks == 1 or first_rows.abs().amax(1).min() > 0:
        return correlator
    # The rarest memory has the weight angle^(2 · sites), which must not underflow.
    angle = max(TILT, 10 ** (-125 / layout.width))
    levels = layout.levels
    turn = correlator.new_full((levels, levels), angle).fill_diagonal_(1)
    for site in range(layout.width - layout.stride, layout.width):
        correlator = torch.einsum("ab,nbm->nam", turn, correlator.reshape(levels**site, levels, -1))
    return normalise(layout, correlator.reshape(layout.dimensions).contiguous())
