"""How a converged ground state moves with its couplings, by implicit differentiation of ∇E = 0."""

from typing import Any

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.conjugate_gradient import conjugate_gradient, real_dot
from torchcps.linalg.implicit import refuse_higher_order
from torchcps.models.terms import Terms
from torchcps.states import expectation
from torchcps.states.cps import CPS
from torchcps.states.expectation import Gauged

RESIDUAL = 1e-8
ACCEPTED_RESIDUAL = 1e-5  # along flat directions the Hessian is known only as well as the minimum
MAX_ITERATIONS = 2000


def responsive(state: CPS, frozen: Terms, parts: list[tuple[Tensor, Terms]]) -> CPS:
    """A copy of the ground state of `frozen` whose correlator is a function of the weights in `parts`."""
    with torch.no_grad():
        copy = state.canonical()
    weights, operators = [weight for weight, _ in parts], [operator for _, operator in parts]
    tensor = (
        _Minimum.apply(copy, frozen, operators, *weights) if parts else copy.correlator.detach()
    )
    return copy._with_graph(tensor, copy._shape)


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: CPS, frozen: Terms, operators: list[Terms], *weights: Tensor
    ) -> Tensor:
        ctx.state, ctx.frozen, ctx.operators, ctx.devices = (
            state,
            frozen,
            operators,
            [weight.device for weight in weights],
        )
        return state.correlator.detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_higher_order("A converged ground state")
        tensor = ctx.state.correlator
        with torch.enable_grad():
            gauged: Gauged = ctx.state._gauged()
            (slope,) = torch.autograd.grad(
                expectation.average(gauged, ctx.frozen), tensor, create_graph=True
            )
            forces = [
                torch.autograd.grad(expectation.average(gauged, part), tensor)[0]
                for part in ctx.operators
            ]
        # The inverse Gram matrix is the preconditioner. It also keeps the solve out of the gauge directions.
        solution = conjugate_gradient(
            lambda vector: torch.autograd.grad(slope, tensor, vector, retain_graph=True)[0],
            gradient,
            gauged.chain.natural,
            rtol=RESIDUAL,
            max_iterations=MAX_ITERATIONS,
        )
        size = real_dot(gradient, gauged.chain.natural(gradient)) ** 0.5
        if not (solution.residual < ACCEPTED_RESIDUAL or solution.residual * size < 1e-7):
            raise ConvergenceError(
                f"The response of the ground state did not converge ({solution.status}, residual {solution.residual:.1e}). "
                "The minimum is flat or shallow here. Lower tol, or move away from the transition."
            )
        slopes = [-torch.vdot(force.reshape(-1), solution.x.reshape(-1)).real for force in forces]
        return (
            None,
            None,
            None,
            *(slope.to(device) for slope, device in zip(slopes, ctx.devices, strict=True)),
        )
