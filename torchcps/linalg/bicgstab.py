"""The stabilised biconjugate gradient method (BiCGStab).

It is matrix-free, real or complex, and preconditioned from the right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

EPSILON = 2.0**-52
MAX_IDLE_RESTARTS = 3


@dataclass(frozen=True)
class Solution:
    """The outcome of an iterative solve of Ax = b."""

    x: Tensor
    status: str  # "converged", "max-iterations" or "breakdown"
    iterations: int
    residual: float  # the true ‖b − Ax‖ / ‖b‖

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
    """Solve apply(x) = rhs for a tensor x of any shape, and return the best iterate.

    The solve ends when ‖rhs − apply(x)‖ ≤ max(rtol ‖rhs‖, atol). With `matrix_norm` given, a
    residual at the level of the rounding in apply(x) also counts as converged. A breakdown
    restarts the recurrence from the true residual with a new shadow vector.
    """
    rhs_norm = _norm(rhs)
    if rhs_norm == 0:
        return Solution(torch.zeros_like(rhs), "converged", 0, 0.0)
    target = max(rtol * rhs_norm, atol)
    best = _Iterate(torch.zeros_like(rhs), rhs, rhs_norm)
    if guess is not None:
        best = _better(best, _iterate_at(guess, apply, rhs))

    status = "converged"
    iterations = 0
    idle_restarts = 0  # in a row, each of which gained less than a tenth
    while not best.error <= target:  # written so that NaN does not pass
        if matrix_norm and best.error <= _rounding_level(matrix_norm, best.x) < rhs_norm:
            break
        if idle_restarts > MAX_IDLE_RESTARTS:
            status = "breakdown"
            break
        if iterations >= max_iterations:
            status = "max-iterations"
            break
        shadow = _shadow(best, idle_restarts)
        budget = max_iterations - iterations
        correction, used = _recur(apply, precondition, best.residual, shadow, target, budget)
        iterations += used
        trial = _iterate_at(best.x + correction, apply, rhs)
        idle_restarts = 0 if trial.error < 0.9 * best.error else idle_restarts + 1
        best = _better(best, trial)
    return Solution(best.x, status, iterations, best.error / rhs_norm)


class _Iterate(NamedTuple):
    x: Tensor
    residual: Tensor  # computed from x, since that of the recurrence drifts
    error: float  # the norm of the residual


def _iterate_at(x: Tensor, apply: LinearMap, rhs: Tensor) -> _Iterate:
    residual = rhs - apply(x)
    return _Iterate(x, residual, _norm(residual))


def _better(best: _Iterate, trial: _Iterate) -> _Iterate:
    return trial if trial.error < best.error else best


def _rounding_level(matrix_norm: float, x: Tensor) -> float:
    """The residual that rounding in apply(x) leaves, however good x is."""
    return 16 * EPSILON * matrix_norm * _norm(x)


def _shadow(start: _Iterate, idle_restarts: int) -> Tensor:
    """The residual itself, or after an idle restart a perturbed one, to take another path."""
    if idle_restarts == 0:
        return start.residual
    typical_entry = start.error / math.sqrt(start.residual.numel())
    return start.residual + typical_entry * _ripple(start.residual, idle_restarts)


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

    Returns the best x and the number of iterations. The scalars stay on the device: the host
    reads one number an iteration, and a breakdown shows there as NaN.
    """
    x = best = torch.zeros_like(residual)
    least = math.inf
    direction = residual
    rho = _dot(shadow, residual)
    for iteration in range(1, budget + 1):
        # The biconjugate gradient half step.
        step = precondition(direction) if precondition else direction
        image = apply(step)
        alpha = rho / _dot(shadow, image)
        half = torch.addcmul(residual, image, alpha, value=-1)

        # The stabilising half step, whose length omega minimises the residual.
        smoothing = precondition(half) if precondition else half
        smoothed = apply(smoothing)
        # The tiny term keeps omega finite when the half step has already solved the system.
        omega = _dot(smoothed, half) / (_dot(smoothed, smoothed) + 1e-300)
        x = torch.addcmul(x, step, alpha).addcmul_(smoothing, omega)
        residual = torch.addcmul(half, smoothed, omega, value=-1)

        error = _norm(residual)
        if error < least:
            best, least = x, error
        if not target < error < 1e12 * least:  # converged, diverged or NaN
            return best, iteration

        previous_rho = rho
        rho = _dot(shadow, residual)
        beta = (rho * alpha) / (previous_rho * omega)
        # p = r + beta (p − omega A p)
        direction = torch.addcmul(direction, image, omega, value=-1)
        direction = torch.addcmul(residual, direction, beta)
    return best, budget
