"""Expectation values of local operators, differentiable in the correlator and in couplings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.engines.cells import variance as on_cells
from torchcps.engines.cells import words
from torchcps.engines.cells.environments import right_environments
from torchcps.engines.cells.tails import average as far_average
from torchcps.engines.einsum.kernels import closed_form, make_kernel
from torchcps.engines.einsum.sweep import sweep_from_left, sweep_from_right
from torchcps.engines.einsum.variance import Variance
from torchcps.engines.environment import Environment
from torchcps.engines.environment.base import regular
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.environment.plain import PlainEnvironment
from torchcps.engines.graph import END, START, build_graph
from torchcps.engines.memory import require_bytes
from torchcps.engines.mpo import Compressor
from torchcps.engines.ragged.mpo import reduced
from torchcps.engines.ragged.state import SectorEnvironment, dense, with_dense_gradient
from torchcps.engines.ragged.variance import exact_variance
from torchcps.linalg.arrays import as_tensor
from torchcps.linalg.implicit import first_order_only
from torchcps.models import tails
from torchcps.models import terms as algebra
from torchcps.models.conservation import violation
from torchcps.models.operator import size
from torchcps.models.opsum import OpSum, is_real, per_stride, place
from torchcps.models.terms import Terms
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure import finite
from torchcps.states.origin import is_followed

Parts = list[tuple[Tensor, Terms]]

# Of the MPO with which a cell finds the variance of far couplings.
FIRST_TOLERANCE, SMALLEST_TOLERANCE = 1e-4, 1e-10  # of the largest coupling
RESOLVED = 1e-3  # of the √variance
MOST_CHANNELS = 30


def left_vector(environment: Environment, opsum: OpSum, run: range | None = None) -> Tensor:
    """What a sum of words leaves on its right, with ρ on its left."""
    traced = environment.traced
    if isinstance(traced, CellEnvironment):
        return words.left_vector(traced, opsum, run or range(1))
    correlator = traced.correlator
    if not is_real(opsum):
        correlator = correlator.to(torch.complex128)
    graph = build_graph(opsum, traced.layout, correlator.device, run)
    return sweep_from_left(graph, regular(traced).bra_type(correlator), correlator, traced.density)[
        END
    ]


def right_vector(environment: Environment, opsum: OpSum, run: range) -> Tensor:
    if environment.layout.is_cell:
        return words.right_vector(cell(environment.traced), opsum, run)
    correlator = environment.traced.correlator
    graph = build_graph(opsum, environment.layout, correlator.device, run)
    return sweep_from_right(graph, regular(environment).bra_type(correlator), correlator)[START]


def total(environment: Environment, opsum: OpSum) -> Tensor:
    """The expectation value of a sum of words."""
    if environment.layout.is_finite or environment.layout.sectors:
        return finite.Sums([opsum])(environment)[0]
    if environment.layout.is_cell:
        return words.total(cell(environment.traced), opsum)
    return environment.trace(left_vector(environment, opsum))


def is_hermitian(terms: Terms) -> bool:
    patterns = algebra.freeze(terms).values()
    return all(abs(pattern.imag).max() <= 1e-12 * abs(pattern).max() for pattern in patterns)


def live_parts(terms: Terms) -> Parts:
    """The real weights that want gradients, each with the Hermitian operator that it multiplies."""
    parts = []
    for couplings, part in algebra.split(terms).items():
        weight = algebra.weight(couplings, None)
        if not is_followed(weight):
            continue
        parts += [((weight * phase).real, share) for phase, share in algebra.hermitian_shares(part)]
    return parts


def _by_couplings(terms: Terms, value: Callable[[Terms], Tensor]) -> Tensor:
    """Σ coupling × value(constant operator), so that gradients reach the couplings."""
    parts = algebra.split(terms)
    weights = {couplings: algebra.weight(couplings, None) for couplings in parts}
    live = [couplings for couplings in parts if is_followed(weights[couplings])]
    fixed = {key: pattern for key, pattern in terms.items() if key[0] not in live}
    result = value(algebra.freeze(fixed))
    for couplings in live:
        result = result + weights[couplings].to(result.device) * value(parts[couplings])
    return result.real if is_hermitian(terms) else result.to(torch.complex128)


def at_site(environment: Environment, terms: Terms, site: int) -> Tensor:
    frame = environment.layout.frame
    return _by_couplings(terms, lambda part: total(environment, place(part, frame, [site])))


def on_each_site(environment: Environment, terms: Terms) -> Tensor:
    """Of a finite system, in the user's order."""
    layout = environment.layout
    return _by_couplings(terms, lambda part: finite.on_each_site(part, layout)(environment))


def average(environment: Environment, terms: Terms) -> Tensor:
    """The expectation value per site. It is real if the operator's sum over sites is Hermitian."""
    layout = environment.layout

    def value(part: Terms) -> Tensor:
        varying = algebra.without_constant(part)
        is_endless_cell = layout.is_cell and not layout.is_finite
        if tails.is_infinite(varying) or (is_endless_cell and tails.reaches_far(varying)):
            return far_average(cell_environment(environment), varying) + algebra.constant_of(part)
        opsum = per_stride(varying, layout.frame, layout.stride)
        if environment.is_differentiable and not opsum:
            opsum = {(): 0j}  # the result is still a function of the state, with the gradient 0
        if environment.is_differentiable and layout.is_plain and is_hermitian(varying):
            summed = _HermitianSum.apply(environment.source, environment, opsum)
        else:
            summed = total(environment, opsum)
        return summed / layout.stride + algebra.constant_of(part)

    return _by_couplings(algebra.anchor(terms), value)


class _HermitianSum(torch.autograd.Function):
    """The expectation value per stride. Its gradient comes from the TDVP vector, with no graph."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, environment: PlainEnvironment, opsum: OpSum) -> Tensor:
        kernel = make_kernel(opsum, environment.layout, environment.correlator)
        ctx.environment, ctx.opsum = environment, opsum
        ctx.gradient, ctx.h = kernel(environment.correlator, environment.density)
        ctx.save_for_backward(source)
        return environment.mean(ctx.h).real

    @staticmethod
    def backward(ctx: Any, output: Tensor) -> tuple[Tensor, None, None]:
        (source,), environment = ctx.saved_tensors, ctx.environment
        if torch.is_grad_enabled():  # a second derivative is wanted, which needs a graph
            value = total(environment.traced_from(source), ctx.opsum).real
            return torch.autograd.grad(value, source, output, create_graph=True)[0], None, None
        tangent, _, _ = closed_form(environment, ctx.gradient.clone(), ctx.h, None)
        return environment.source_gradient(tangent).mul_(2 * output), None, None


def in_real_arithmetic(environment: Environment) -> Environment:
    """The same state in real numbers, which cost a quarter, if it is real and wants no gradient."""
    correlator = environment.correlator
    if correlator.requires_grad or not correlator.is_complex() or correlator.imag.any():
        return environment
    density = environment.density.real.contiguous()
    return replace(environment, correlator=correlator.real.contiguous(), density=density)


def variance(environment: Environment, terms: Terms) -> Tensor:
    """The variance per site of a constant Hermitian sum that repeats with the stride."""
    if isinstance(environment, SectorEnvironment) and _keeps_its_sectors(environment, terms):
        return _variance_with_sectors(environment, algebra.without_constant(terms))
    environment = dense(environment)
    layout, traced, terms = environment.layout, environment.traced, algebra.without_constant(terms)
    if (
        layout.is_cell
        or layout.is_finite
        or tails.is_infinite(terms)
        or (layout.blocks == 1 and tails.reaches_far(terms))
    ):
        return _variance_of_a_cell(cell_environment(environment), terms)
    opsum = per_stride(terms, layout.frame, layout.stride)
    if is_real(opsum):
        traced = in_real_arithmetic(traced)
    return Variance(opsum, layout, traced.correlator)(traced) / layout.stride


def _keeps_its_sectors(state: SectorEnvironment, terms: Terms) -> bool:
    is_simple = algebra.without_constant(terms) and not tails.reaches_far(terms)
    return bool(is_simple) and not violation(terms, state.sectors.conserved)


def _variance_with_sectors(state: SectorEnvironment, terms: Terms) -> Tensor:
    mpo = Compressor(terms, state.layout.frame).mpo(0.0)
    own = (
        state
        if mpo.is_real
        else replace(state, correlator=state.correlator + 0j, density=state.density + 0j)
    )
    found = state.correlator.real.new_tensor(
        exact_variance(own, reduced(mpo, state.sectors.conserved))
    )
    return with_dense_gradient(found, state, lambda whole: variance(whole, terms))


def _variance_of_a_cell(state: CellEnvironment, terms: Terms) -> Tensor:
    """Far couplings keep the more channels, the smaller the variance that they must resolve."""
    compressor, tolerance = Compressor(terms, state.layout.frame), FIRST_TOLERANCE * size(terms)
    while True:
        mpo = compressor.mpo(tolerance)
        own = cell(in_real_arithmetic(state)) if mpo.is_real else state
        what = f"The variance at {state.layout}"
        require_bytes(on_cells.memory(own.layout, mpo), what, state.correlator.device)
        found = as_tensor(on_cells.variance(own, mpo, right_environments(own, mpo).by_site))
        found = found / state.layout.stride
        resolved = max(RESOLVED * abs(found.item()) ** 0.5, SMALLEST_TOLERANCE * size(terms))
        if mpo.error <= resolved or mpo.width > MOST_CHANNELS:
            return found
        tolerance = max(resolved / 2, tolerance / 10)


def variance_with_couplings(environment: Environment, terms: Terms, parts: Parts) -> Tensor:
    """The variance, with first derivatives in the weights of `parts` too."""
    result = variance(environment, terms)
    for weight, part in parts:
        # The variance is quadratic in each weight, so a central difference of any size is exact.
        step = size(terms) / size(part)
        with torch.no_grad():
            above = variance(environment, algebra.add(terms, algebra.scale(part, step)))
            below = variance(environment, algebra.add(terms, algebra.scale(part, -step)))
        change = (weight - weight.detach()).to(result.device) * (above - below) / (2 * step)
        result = result + first_order_only(change, "The variance, in its couplings,")
    return result
