"""How a ground state of the plane follows its couplings.

The force vanishes at the minimum for every λ, so A dθ = −∂F/∂λ dλ, with A the energy's Hessian.
One solve with A gives the gradient in all couplings.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.plane.descent import LEVELS, PlaneDescent
from torchcps.algorithms.plane.problem import PlaneProblem
from torchcps.engines.plane.tangent import SITES, Evaluation
from torchcps.errors import warn
from torchcps.linalg.conjugate_gradient import conjugate_gradient, real_dot
from torchcps.models import terms as algebra
from torchcps.models.plane import at_sites
from torchcps.states.measure.expectation import Parts

NUDGE = 1e-4  # the size of a finite difference, in the norm of the state
RTOL, DOUBTFUL = 2e-3, 0.03  # the residual that the solve aims at, and that which earns a warning
MOST_ITERATIONS = 40


def following(problem: PlaneProblem, minimum: PlaneDescent, parts: Parts) -> Tensor:
    """The table of the minimum, as a function of the weights of these parts."""
    weights = torch.stack([weight.to(minimum.theta.device) for weight, _ in parts])
    return _Minimum.apply(weights, problem, minimum, [part for _, part in parts])


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        weights: Tensor,
        problem: PlaneProblem,
        minimum: PlaneDescent,
        parts: list[algebra.Terms],
    ) -> Tensor:
        context.given = problem, minimum, parts
        return minimum.table.to(torch.complex128)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        problem, minimum, parts = context.given
        shape, theta = minimum.shape, minimum.theta
        precision = replace(LEVELS[-1], memory=problem.budget.memory)
        hamiltonian = problem.tables(problem.strings, minimum)
        here = Evaluation(shape, theta, hamiltonian, precision, minimum.boundary)
        precision = replace(
            precision, cutoff=1.0
        )  # a bond that changed would spoil the differences

        def nudged(direction: Tensor, tables: Any) -> tuple[Evaluation, Evaluation, float]:
            size = math.sqrt(real_dot(direction, here.probabilities * direction))
            step = NUDGE / max(size, 1e-3 * direction.abs().max().item(), 1e-100)
            ahead, behind = (
                Evaluation(shape, theta + sign * step * direction, tables, precision, here.boundary)
                for sign in (1, -1)
            )
            return ahead, behind, 2 * step

        def hessian(direction: Tensor) -> Tensor:
            ahead, behind, apart = nudged(direction, hamiltonian)
            return 2 * (ahead.force - behind.force) / (SITES * apart)

        wanted = shape.summed(cotangent if theta.is_complex() else cotangent.real)
        found = conjugate_gradient(
            hessian,
            wanted,
            here.precondition,
            rtol=RTOL,
            atol=1e-7 * cotangent.abs().max().item(),
            max_iterations=MOST_ITERATIONS,
        )
        if not found.converged and found.residual > DOUBTFUL:
            warn(
                "A gradient through the ground state may be wrong: its response did not converge "
                f"(residual {found.residual:.1g}). The state may be critical, or free to turn."
            )
        slopes = []
        for part in parts:
            tables = problem.tables(at_sites(algebra.without_constant(part)), minimum)
            ahead, behind, apart = nudged(found.x, tables)
            slopes.append(-(ahead.energy - behind.energy) / apart)
        return torch.tensor(slopes, dtype=torch.float64, device=theta.device), None, None, None
