"""How a converged ground state moves with its couplings, by implicit differentiation of ∇E = 0."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.conjugate_gradient import conjugate_gradient, real_dot
from torchcps.linalg.implicit import refuse_higher_order
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import Parts, average

RESIDUAL = 1e-8
ACCEPTED_RESIDUAL = 1e-5  # along flat directions the Hessian is known only as well as the minimum
NEGLIGIBLE = 1e-7
MAX_ITERATIONS = 2000
METRIC_ACCURACY = 1e-10  # with a bond, a search does not converge directions far rarer than this


def responsive(state: CPS, frozen: Terms, parts: Parts) -> CPS:
    """A copy of the ground state of `frozen` whose correlator is a function of the weights."""
    with torch.no_grad():
        copy = state.canonical()
    if not parts:
        return CPS.computed(copy.layout, copy.correlator.detach())
    weights, operators = zip(*parts, strict=True)
    return CPS.computed(copy.layout, _Minimum.apply(copy, frozen, operators, *weights))


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: CPS, frozen: Terms, operators: tuple[Terms, ...], *weights: Tensor
    ) -> Tensor:
        ctx.state, ctx.frozen, ctx.operators = state, frozen, operators
        ctx.devices = [weight.device for weight in weights]
        return state.correlator.detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_higher_order("A converged ground state")
        tensor = ctx.state.correlator
        with torch.enable_grad():
            environment = ctx.state.environment()
            energy = average(environment, ctx.frozen)
            (slope,) = torch.autograd.grad(energy, tensor, create_graph=True)
            forces = [
                torch.autograd.grad(average(environment, operator), tensor, retain_graph=True)[0]
                for operator in ctx.operators
            ]

        def hessian(vector: Tensor) -> Tensor:
            return torch.autograd.grad(slope, tensor, vector, retain_graph=True)[0]

        # The inverse Gram matrix is the preconditioner, and keeps out the gauge directions.
        natural = replace(environment, accuracy=METRIC_ACCURACY).natural
        solution = conjugate_gradient(
            hessian, gradient, natural, rtol=RESIDUAL, max_iterations=MAX_ITERATIONS
        )
        size = abs(real_dot(gradient, natural(gradient))) ** 0.5
        if not (solution.residual < ACCEPTED_RESIDUAL or solution.residual * size < NEGLIGIBLE):
            raise ConvergenceError(
                f"The response of the ground state did not converge ({solution.status}, residual "
                f"{solution.residual:.1e}). The minimum is flat or shallow here. Lower tol, or "
                "move away from the transition."
            )
        slopes = [
            -torch.vdot(force.reshape(-1), solution.x.reshape(-1)).real.to(device)
            for force, device in zip(forces, ctx.devices, strict=True)
        ]
        return None, None, None, *slopes
