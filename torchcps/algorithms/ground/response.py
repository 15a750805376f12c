"""How a converged ground state moves with its couplings, by implicit differentiation of ∇E = 0."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.weak_couplings import WEAK, weak_caution
from torchcps.engines.route import Route
from torchcps.errors import ConvergenceError, warn
from torchcps.linalg.bicgstab import LinearMap
from torchcps.linalg.conjugate_gradient import conjugate_gradient, real_dot
from torchcps.linalg.implicit import refuse_higher_order
from torchcps.models import terms as algebra
from torchcps.models.operator import size
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import Parts, average

RESIDUAL = 1e-8
ACCEPTED_RESIDUAL = 1e-5  # along flat directions the Hessian is known only as well as the minimum
NEGLIGIBLE = 1e-7
MAX_ITERATIONS = 2000

# With a bond, the curvature along its rarest states is smaller than the gradient that a search
# leaves, and may have either sign. A shift of this many times that gradient holds them still.
SHIFT = 30
SMALLEST_SHIFT = 1e-11
UNSETTLED = 1e-4  # the change of a response under ten times the shift, from which it is doubtful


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
        ctx.weak = [
            operator
            for weight, operator in zip(weights, operators, strict=True)
            if algebra.without_constant(operator)
            and abs(weight.item()) * size(operator) < WEAK * size(frozen)
        ]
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

        def slopes(shift: float) -> Tensor:
            def hessian(vector: Tensor) -> Tensor:
                return torch.autograd.grad(slope, tensor, vector, retain_graph=True)[0].add(
                    vector, alpha=shift * size(ctx.frozen)
                )

            # The inverse Gram matrix is the preconditioner, and keeps out the gauge directions.
            move = _solve(hessian, gradient, replace(environment, accuracy=shift / 10).natural)
            return -torch.stack([torch.vdot(f.reshape(-1), move.reshape(-1)).real for f in forces])

        if environment.layout.is_plain:
            found = slopes(0.0)
        else:
            shift = max(SHIFT * slope.norm().item() / size(ctx.frozen), SMALLEST_SHIFT)
            found = slopes(shift)
            change = (slopes(10 * shift) - found).abs().max().item()
            if change > UNSETTLED * found.abs().max().item() + NEGLIGIBLE / size(ctx.frozen):
                warn(
                    f"A gradient through the ground state may be off by {change:.0e}: it rests on "
                    "bond states that the search has not converged. Lower tol."
                )
        if caution := weak_caution(ctx.weak, Route(engine="torch"), [environment]):
            warn(caution)
        return None, None, None, *(x.to(d) for x, d in zip(found, ctx.devices, strict=True))


def _solve(hessian: LinearMap, gradient: Tensor, natural: LinearMap) -> Tensor:
    solution = conjugate_gradient(
        hessian, gradient, natural, rtol=RESIDUAL, max_iterations=MAX_ITERATIONS
    )
    length = abs(real_dot(gradient, natural(gradient))) ** 0.5
    if not (solution.residual < ACCEPTED_RESIDUAL or solution.residual * length < NEGLIGIBLE):
        raise ConvergenceError(
            f"The response of the ground state did not converge ({solution.status}, residual "
            f"{solution.residual:.1e}). The minimum is flat or shallow here. Lower tol, or "
            "move away from the transition."
        )
    return solution.x
