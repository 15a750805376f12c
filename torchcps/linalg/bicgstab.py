"""The stabilised biconjugate gradient method: matrix-free, real or complex, preconditioned from the right."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

EPSILON = 2.0**-52
MAX_IDLE_RESTARTS = 3


@dataclass(frozen=True)
class Solution:
    """`status` is "converged", "max-iterations" or "breakdown". `residual` is the true ‖b − Ax‖ / ‖b‖."""

    x: Tensor
    status: str
    iterations: int
    residual: float

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.reshape(-1), b.reshape(-1))


def _norm(a: Tensor) -> float:
    return math.sqrt(_dot(a, a).item().real)


def bicgstab(
    apply: LinearMap,
    rhs: Tensor,
    guess: Tensor | None = None,
    precondition: LinearMap | None = None,
    *,
    rtol: float = 1e-10,
    atol: float = 0.0,
    max_iterations: int = 1000,
    matrix_norm: float = 0.0,
) -> Solution:
    """Solve apply(x) = rhs for a tensor x of any shape, until ‖rhs − apply(x)‖ ≤ max(rtol ‖rhs‖, atol).

    A breakdown restarts the recurrence from the true residual with a new shadow vector. With `matrix_norm` given, a
    residual at the level of the rounding in apply(x) also counts as converged. The best iterate is returned.
    """
    size = _norm(rhs)
    if size == 0:
        return Solution(torch.zeros_like(rhs), "converged", 0, 0.0)
    target = max(rtol * size, atol)
    x, residual, error = torch.zeros_like(rhs), rhs, size
    if guess is not None:
        warm = rhs - apply(guess)
        if (warm_error := _norm(warm)) < size:
            x, residual, error = guess, warm, warm_error

    iterations = idle = 0
    while not error <= target:
        if matrix_norm and error <= 16 * EPSILON * matrix_norm * _norm(x) < size:
            break
        if iterations >= max_iterations or idle > MAX_IDLE_RESTARTS:
            return Solution(
                x,
                "breakdown" if idle > MAX_IDLE_RESTARTS else "max-iterations",
                iterations,
                error / size,
            )
        shadow = (
            residual
            if idle == 0
            else residual + error / math.sqrt(rhs.numel()) * _ripple(rhs, idle)
        )
        correction, used = _recur(
            apply, precondition, residual, shadow, target, max_iterations - iterations
        )
        iterations += used
        trial = x + correction
        trial_residual = rhs - apply(trial)
        trial_error = _norm(trial_residual)
        idle = 0 if trial_error < 0.9 * error else idle + 1
        if trial_error < error:
            x, residual, error = trial, trial_residual, trial_error
    return Solution(x, "converged", iterations, error / size)


def _ripple(like: Tensor, attempt: int) -> Tensor:
    """A fixed vector without structure, so that a restart needs no random state."""
    index = torch.arange(1, like.numel() + 1, dtype=torch.float64, device=like.device)
    return torch.sin(attempt * index**2).view(like.shape)


def _recur(
    apply: LinearMap,
    precondition: LinearMap | None,
    residual: Tensor,
    shadow: Tensor,
    target: float,
    budget: int,
) -> tuple[Tensor, int]:
    """Run the recurrence from zero until it converges or breaks down.

    Its scalars stay on the device: the host reads one number an iteration, and a breakdown shows there as NaN.
    """
    x = best = torch.zeros_like(residual)
    least = math.inf
    direction, rho = residual, _dot(shadow, residual)
    for iteration in range(1, budget + 1):
        step = precondition(direction) if precondition else direction
        image = apply(step)
        alpha = rho / _dot(shadow, image)
        half = torch.addcmul(residual, image, alpha, value=-1)
        smoothing = precondition(half) if precondition else half
        smoothed = apply(smoothing)
        # The tiny term keeps omega finite when the half step has already solved the system.
        omega = _dot(smoothed, half) / (_dot(smoothed, smoothed) + 1e-300)
        x = torch.addcmul(x, step, alpha).addcmul_(smoothing, omega)
        residual = torch.addcmul(half, smoothed, omega, value=-1)
        error = _norm(residual)
        if error < least:
            best, least = x, error
        if not target < error < 1e12 * least:
            return best, iteration
        rho, previous = _dot(shadow, residual), rho
        beta = (rho * alpha) / (previous * omega)
        direction = torch.addcmul(residual, torch.addcmul(direction, image, omega, value=-1), beta)
    return best, budget
