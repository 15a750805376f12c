"""Correlators of product states and random states, and changes of shape."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError, suggestion, whole_number
from torchcps.kernels.shape import Shape
from torchcps.kernels.transfer import normalize_rows
from torchcps.models.frame import TWISTS, Frame
from torchcps.models.spins import coherent_states, snap
from torchcps.models.tokens import tidy
from torchcps.states.origin import is_followed

_HALF = math.pi / 2
DIRECTIONS = {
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

Pattern = str | Sequence[Any]


def make_generator(seed: int | None) -> torch.Generator | None:
    """Random numbers are drawn on the CPU, so that a seed means the same on every device. None is torch's own."""
    return (
        None if seed is None else torch.Generator("cpu").manual_seed(whole_number("seed", seed, 0))
    )


def noise(shape: Shape, generator: torch.Generator | None, real: bool = False) -> Tensor:
    dtype = torch.float64 if real else torch.complex128
    return torch.randn(shape.dimensions, dtype=dtype, generator=generator, device="cpu")


def _spinor(entry: Any, levels: int) -> np.ndarray:
    if isinstance(entry, str):
        name = "+" + entry if entry in ("x", "y", "z") else entry
        if name in DIRECTIONS:
            return snap(coherent_states(levels, *map(np.array, DIRECTIONS[name])))
        if name == "0" and levels % 2:
            return np.eye(levels, dtype=complex)[levels // 2]
        known = [*DIRECTIONS, "neel"]
        raise InputError(
            f"Unknown state '{entry}'. Use {', '.join(known)} or a pattern such as up,down.{suggestion(entry, known)}"
        )
    if any(map(is_followed, entry if isinstance(entry, list | tuple) else [entry])):
        raise InputError(
            "CPS.product has no gradient in its amplitudes. Detach them, or build the tensor for CPS(tensor)."
        )
    vector = np.asarray(entry, dtype=complex)
    if vector.shape != (levels,) or not 0 < np.linalg.norm(vector) < math.inf:
        raise InputError(
            f"The state of a site must be a name, or {levels} finite amplitudes that are not all zero."
        )
    return vector / np.linalg.norm(vector)


def read_pattern(pattern: Pattern, levels: int) -> list[np.ndarray]:
    """The state of each site of a unit cell, in the user's frame."""
    if isinstance(pattern, str):
        pattern = re.split(
            r"\s*[,\s]\s*", re.sub("n[eé]el", "up,down", tidy(pattern).strip().lower())
        )
    if len(pattern) == 0:
        raise InputError("A product state needs at least one site.")
    return [_spinor(entry, levels) for entry in pattern]


def product_correlator(spinors: Sequence[np.ndarray], shape: Shape) -> Tensor:
    """The product state that repeats `spinors`, given in the working frame. All its rows are the same."""
    row = reduce(np.multiply.outer, [spinors[site % len(spinors)] for site in range(shape.stride)])
    return torch.tensor(row.reshape(-1), device="cpu").expand(shape.dimensions).contiguous()


def fit_pattern(spinors: list[np.ndarray], shape: Shape, frame: Frame) -> tuple[Tensor, Frame]:
    """The correlator of a pattern, with a twist if the pattern alternates and the stride is odd."""
    stride = shape.stride
    for twist in (None, *TWISTS) if stride % 2 else (None,):
        turned = replace(frame, twist=twist)
        period = math.lcm(len(spinors), stride, 2)
        sites = [
            snap(turned.unitary(n).conj().T @ spinors[n % len(spinors)]) for n in range(period)
        ]
        if all(abs(np.vdot(sites[n], sites[n % stride])) > 1 - 1e-14 for n in range(period)):
            return product_correlator(sites, shape), turned
    cell = len(spinors)
    raise InputError(
        f"The pattern repeats every {cell} sites, which a stride of {stride} does not fit. "
        f"Use a stride or an overlap of {-(-stride // cell) * cell}."
    )


def tilt(correlator: Tensor, shape: Shape) -> Tensor:
    """Turn each spin a little if the correlator holds zeros. There π has zeros too, and TDVP is singular."""
    if correlator.abs().min() > 0:
        return correlator
    # The rarest memory has the weight ε^(2 · sites), which must not underflow.
    angle = max(TILT, 10 ** (-125 / shape.width))
    turn = torch.full(
        (shape.levels,) * 2, angle, dtype=correlator.dtype, device=correlator.device
    ).fill_diagonal_(1)
    for site in range(shape.width - shape.stride, shape.width):
        correlator = torch.einsum(
            "ab,nbm->nam", turn, correlator.reshape(shape.levels**site, shape.levels, -1)
        )
    return normalize_rows(correlator.reshape(shape.dimensions))


def widen(correlator: Tensor, old: Shape, new: Shape) -> Tensor:
    """The same state with a longer memory, or with a multiple of its stride. A canonical correlator stays so."""
    extra = (new.width - new.stride) - (old.width - old.stride)
    if new.stride % old.stride or extra < 0:
        raise InputError(
            f"A state at {old} does not fit in {new}: the new stride must be a multiple of the old one, "
            "and width − stride must not shrink."
        )
    factors = (
        correlator.reshape(1, -1, 1).expand(
            old.levels**first, -1, new.entries // old.entries // old.levels**first
        )
        for first in range(extra, extra + new.stride, old.stride)
    )
    return reduce(torch.mul, (factor.reshape(new.dimensions) for factor in factors))
