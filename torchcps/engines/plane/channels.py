"""The channel between two opposite half planes, along which correlations decay.

A vector in it has the axes a, i, k: a block on the line, the bond of the upper edge, and that of
the lower one. Both edges run clockwise, so the lower one is read backwards.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor

from torchcps.engines.plane.corners import Boundary
from torchcps.errors import ConvergenceError

FORGOTTEN = 1e-10  # a step that leaves less of a vector has left only rounding
LOOKS = 8  # steps of the power method, for a rough rate of decay


def moved_on(vector: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
    """By one block to the right."""
    return torch.einsum("abjk,balk->bjl", upper.mT @ vector[:, None], lower)


def moved_back(vector: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
    return torch.einsum("abil,balk->aik", upper @ vector[None], lower)


def ends(boundary: Boundary, axis: int = 0) -> tuple[Tensor, Tensor]:
    """The vectors to the left and to the right. Along y, the picture is turned."""
    first, second, third, fourth = boundary.corners.roll(-axis, 0)
    return (fourth @ first).mT, second @ third


@torch.no_grad()
def rough_decay(boundary: Boundary, axes: int) -> float:
    """The factor by which correlations fall from block to block, along the slower axis."""
    rates = [0.0]
    for axis in range(axes):
        (left, right), edges = ends(boundary, axis), boundary.edges[axis::2]
        right = right / (left * right).sum()
        leading = (moved_on(left, *edges) * right).sum()
        ripple = torch.arange(1, len(left) + 1, dtype=left.dtype, device=left.device).square().sin()
        vector, factors = left * ripple[:, None, None], []
        for _ in range(LOOKS):
            vector = vector / vector.norm().clamp_min(1e-300)
            vector = moved_on(vector - (vector * right).sum() * left, *edges) / leading
            factors.append(vector.norm())
        looks = torch.stack(factors).tolist()
        rates.append(math.prod(looks[-3:]) ** (1 / 3) if min(looks) > FORGOTTEN else 0.0)
    return max(rates)


def decay(boundary: Boundary, axis: int) -> Tensor:
    """The same to all digits, along one axis. Its gradient is that of first-order perturbation."""
    (left, right), edges = ends(boundary, axis), boundary.edges[axis::2]
    leading = (moved_on(left, *edges) * right).sum() / (left * right).sum()
    if rough_decay(boundary, 2) == 0:
        return 0 * leading
    edges = edges.to(torch.complex128)
    value, onward = _second_vector(moved_on, edges, left, right)
    _, back = _second_vector(moved_back, edges, right, left, value)
    overlap = (onward * back).sum()
    slope = (moved_on(onward, *edges) * back).sum() / overlap
    change = slope - slope.detach() if overlap.abs() > 1e-8 else 0 * leading
    return (change + value).abs() / leading.abs()


@torch.no_grad()
def _second_vector(
    move: Callable[..., Tensor],
    edges: Tensor,
    first: Tensor,
    dual: Tensor,
    near: complex | None = None,
) -> tuple[complex, Tensor]:
    dual = dual / (first * dual).sum()

    def deflated(flat: np.ndarray) -> np.ndarray:
        vector = torch.as_tensor(flat, device=first.device).view(first.shape)
        return move(vector - (vector * dual).sum() * first, *edges).flatten().cpu().numpy()

    size = first.numel()
    start = np.sin(np.arange(1.0, size + 1) ** 2) + 0j
    try:
        values, vectors = eigs(
            LinearOperator((size, size), deflated, dtype=complex), 2, v0=start, tol=1e-10
        )
    except ArpackNoConvergence:
        raise ConvergenceError("The correlation length did not converge.") from None
    best = np.argmax(np.abs(values)) if near is None else np.argmin(np.abs(values - near))
    return complex(values[best]), torch.as_tensor(
        vectors[:, best].copy(), device=first.device
    ).view(first.shape)
