"""Preconditioned conjugate gradients.

The map need only be symmetric over the reals, as a Hessian is.
"""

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
    x = torch.zeros_like(rhs)
    residual = rhs
    direction = precondition(residual)
    norm_squared = max(real_dot(residual, direction), 0.0)
    initial = norm_squared
    target = max(rtol**2 * initial, atol**2)

    status = "converged"
    iterations = 0
    while not norm_squared <= target:  # written so that NaN does not pass
        if iterations == max_iterations:
            status = "max-iterations"
            break
        image = apply(direction)
        curvature = real_dot(direction, image)
        if not curvature > 0:
            status = "breakdown"
            break
        alpha = norm_squared / curvature
        x = x + alpha * direction
        residual = residual - alpha * image

        preconditioned = precondition(residual)
        previous = norm_squared
        norm_squared = max(real_dot(residual, preconditioned), 0.0)
        beta = norm_squared / previous
        direction = preconditioned + beta * direction
        iterations += 1

    relative_residual = math.sqrt(norm_squared / initial) if initial else 0.0
    return Solution(x, status, iterations, relative_residual)
