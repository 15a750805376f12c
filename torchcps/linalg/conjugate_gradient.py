"""Preconditioned conjugate gradients for a map that is symmetric over the reals, such as a Hessian."""

import math

import torch
from torch import Tensor

from torchcps.linalg.bicgstab import LinearMap, Solution


def real_dot(a: Tensor, b: Tensor) -> float:
    """Re ⟨a, b⟩."""
    return torch.vdot(a.reshape(-1), b.reshape(-1)).item().real


def conjugate_gradient(
    apply: LinearMap,
    rhs: Tensor,
    precondition: LinearMap,
    *,
    rtol: float,
    atol: float = 0.0,
    max_iterations: int,
) -> Solution:
    """Solve apply(x) = rhs, with residuals measured in the preconditioner's norm.

    A direction without positive curvature ends the solve with the status "breakdown".
    """
    x, residual = torch.zeros_like(rhs), rhs
    direction = precondition(residual)
    start = weight = max(real_dot(residual, direction), 0.0)
    status, iterations = "converged", 0
    while not weight <= max(rtol**2 * start, atol**2):
        if iterations == max_iterations:
            status = "max-iterations"
            break
        image = apply(direction)
        curvature = real_dot(direction, image)
        if not curvature > 0:
            status = "breakdown"
            break
        x = x + weight / curvature * direction
        residual = residual - weight / curvature * image
        scaled = precondition(residual)
        weight, previous = max(real_dot(residual, scaled), 0.0), weight
        direction = scaled + weight / previous * direction
        iterations += 1
    return Solution(x, status, iterations, math.sqrt(weight / start) if start else 0.0)
