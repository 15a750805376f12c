"""How a converged ground state moves with its couplings, by implicit differentiation of ∇E = 0."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.ground.finite_response import finite_slopes
from torchcps.algorithms.ground.neighbours import Minimum
from torchcps.algorithms.nudges import WEAK, weak_caution
from torchcps.engines.backend import Backend
from torchcps.engines.ragged.state import with_only_sectors
from torchcps.errors import ConvergenceError, warn
from torchcps.linalg.bicgstab import LinearMap
from torchcps.linalg.conjugate_gradient import conjugate_gradient, real_dot
from torchcps.linalg.implicit import refuse_higher_order
from torchcps.models import terms as algebra
from torchcps.models.operator import size
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import Parts, average

RESIDUAL, ROUGH_RESIDUAL = 1e-8, 1e-4
ACCEPTED_RESIDUAL = 1e-5  # along flat directions the Hessian is known only as well as the minimum
NEGLIGIBLE = 1e-7  # a change in a slope, over the inverse coupling, that is the solve's own
MAX_ITERATIONS = 2000

# With a bond, the curvature along its rarest states is smaller than the gradient that a search
# leaves, and may have either sign. A shift of this many times that gradient holds them still.
SHIFT = 30
SMALLEST_SHIFT = 1e-11
UNSETTLED = 1e-4  # the change of a response under ten times the shift, from which it is doubtful
TREND_MARGIN = 3.0  # the error of a slope falls only roughly as √variance
TOLERATED, TOLERATED_IN_UNITS = 0.01, 1e-3  # of a gradient, and of its natural size

ROUGH_STATE = 0.03  # its √variance over the largest coupling. Linear response takes it to be exact
TOO_ROUGH = (
    "A gradient through the ground state may be wrong: it is the response of an eigenstate, and "
    "this state is far from one. Give a tighter accuracy, or a larger bond."
)


class Doubt:
    """The slopes in a smaller state, which wait for those of the result to be compared with.

    `share` is the part of their difference that the result is likely to be off by.
    """

    def __init__(self, share: float) -> None:
        self.share = share
        self.slopes: Tensor | None = None

    def caution(self, slopes: Tensor, natural: Tensor) -> str | None:
        """`natural` is the size that each slope has where nothing cancels."""
        if self.slopes is None:
            return None
        errors, self.slopes = self.share * (slopes - self.slopes.to(slopes)).abs(), None
        if (errors <= TOLERATED * slopes.abs() + TOLERATED_IN_UNITS * natural).all():
            return None
        return (
            f"A gradient through the ground state may be off by {errors.max():.1e}: it still "
            "changes as the state grows. Give a tighter accuracy. At a critical point it may have "
            "no limit."
        )


class _Compared(torch.autograd.Function):
    """The identity. On the way back it first finds the slopes of a smaller state's value."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, smaller: tuple[Tensor, list[Tensor], Doubt]) -> Tensor:
        ctx.smaller = smaller
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        value, weights, doubt = ctx.smaller
        # A state that is too small may have no response. It then says nothing about this one.
        with contextlib.suppress(ConvergenceError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = torch.autograd.grad(
                value, weights, gradient, retain_graph=True, create_graph=False
            )
            doubt.slopes = torch.stack([slope.cpu() for slope in found])
        return gradient, None


def measured(
    function: Callable[[CPS], Tensor], last: Minimum, smaller: Minimum | None, parts: Parts
) -> Tensor:
    """A function of a ground state, whose gradient is held against that in the smaller state."""
    if smaller is None or not last.variance < smaller.variance:
        return function(responsive(last, parts))
    doubt = Doubt(min(TREND_MARGIN * math.sqrt(last.variance / smaller.variance), TREND_MARGIN / 2))
    value = function(responsive(last, parts, doubt))
    copies = [(weight.detach().requires_grad_(), operator) for weight, operator in parts]
    other = function(responsive(smaller, copies, is_rough=True))
    pair = value, other
    if (
        not all(isinstance(x, Tensor) and x.requires_grad for x in pair)
        or value.shape != other.shape
    ):
        return value
    compared = _Compared.apply(value, (other, [weight for weight, _ in copies], doubt))
    return compared.as_subclass(type(value))


def responsive(
    minimum: Minimum, parts: Parts, doubt: Doubt | None = None, is_rough: bool = False
) -> CPS:
    """A copy of a ground state whose correlator is a function of the weights."""
    own = minimum.state.layout
    if own.sectors and not parts:
        return CPS.computed(own, minimum.state.correlator.detach().clone())
    with torch.no_grad():
        copy = minimum.state.canonical()
    if not parts:
        return CPS.computed(copy.layout, copy.correlator.detach())
    weights, operators = zip(*parts, strict=True)
    tensor = _Minimum.apply(minimum._replace(state=copy), operators, doubt, is_rough, *weights)
    if own.sectors:  # it is a minimum only among the states that keep them
        return CPS.computed(own, with_only_sectors(own, tensor))
    return CPS.computed(copy.layout, tensor)


class _Minimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        minimum: Minimum,
        operators: tuple[Terms, ...],
        doubt: Doubt | None,
        is_rough: bool,
        *weights: Tensor,
    ) -> Tensor:
        state, frozen = minimum.state, minimum.hamiltonian.terms
        ctx.state, ctx.frozen, ctx.operators, ctx.doubt = state, frozen, operators, doubt
        ctx.is_rough, ctx.minimum = is_rough, minimum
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
        if ctx.state.layout.is_finite:
            found, cautions = _by_linear_response(ctx, gradient)
        else:
            found, cautions = _by_the_hessian(ctx, gradient)
        if ctx.doubt:
            natural = ctx.state.environment().natural(gradient)
            length = abs(real_dot(gradient, natural)) ** 0.5
            norms = torch.tensor([algebra.norm(operator) for operator in ctx.operators]).to(found)
            cautions.append(ctx.doubt.caution(found, length * norms / size(ctx.frozen)))
        warn(*filter(None, cautions))
        return None, None, None, None, *(x.to(d) for x, d in zip(found, ctx.devices, strict=True))


def _by_linear_response(ctx: Any, gradient: Tensor) -> tuple[Tensor, list[str | None]]:
    hamiltonian, state, variance = ctx.minimum
    found = finite_slopes(state.environment(), hamiltonian, ctx.operators, gradient)
    is_rough = variance > (ROUGH_STATE * size(ctx.frozen)) ** 2
    return found, [TOO_ROUGH if is_rough else None]


def _by_the_hessian(ctx: Any, gradient: Tensor) -> tuple[Tensor, list[str | None]]:
    tensor = ctx.state.correlator
    with torch.enable_grad():
        environment = ctx.state.environment()
        energy = average(environment, ctx.frozen)
        (slope,) = torch.autograd.grad(energy, tensor, create_graph=True)
        forces = [
            torch.autograd.grad(average(environment, operator), tensor, retain_graph=True)[0]
            for operator in ctx.operators
        ]

    def slopes(shift: float, residual: float = RESIDUAL) -> Tensor:
        def hessian(vector: Tensor) -> Tensor:
            return torch.autograd.grad(slope, tensor, vector, retain_graph=True)[0].add(
                vector, alpha=shift * size(ctx.frozen)
            )

        # The inverse Gram matrix is the preconditioner, and keeps out the gauge directions.
        natural = replace(environment, accuracy=shift / 10).natural
        move = _solve(hessian, gradient, natural, ROUGH_RESIDUAL if ctx.is_rough else residual)
        return -torch.stack([torch.vdot(f.reshape(-1), move.reshape(-1)).real for f in forces])

    if environment.layout.is_plain:
        found = slopes(0.0)
    else:
        shift = max(SHIFT * slope.norm().item() / size(ctx.frozen), SMALLEST_SHIFT)
        found = slopes(shift)
        other = found if ctx.is_rough else slopes(10 * shift, UNSETTLED / 100)
        change = (other - found).abs().max().item()
        if change > UNSETTLED * found.abs().max().item() + NEGLIGIBLE / size(ctx.frozen):
            warn(
                f"A gradient through the ground state may be off by {change:.0e}: it rests on "
                "bond states that the search has not converged. Lower tol."
            )
    return found, [weak_caution(ctx.weak, Backend(engine="torch"), [environment])]


def _solve(hessian: LinearMap, gradient: Tensor, natural: LinearMap, rtol: float) -> Tensor:
    solution = conjugate_gradient(
        hessian, gradient, natural, rtol=rtol, max_iterations=MAX_ITERATIONS
    )
    length = abs(real_dot(gradient, natural(gradient))) ** 0.5
    if not (
        solution.residual < max(rtol, ACCEPTED_RESIDUAL) or solution.residual * length < NEGLIGIBLE
    ):
        raise ConvergenceError(
            f"The response of the ground state did not converge ({solution.status}, residual "
            f"{solution.residual:.1e}). The minimum is flat or shallow here. Lower tol, or "
            "move away from the transition."
        )
    return solution.x
