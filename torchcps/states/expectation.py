"""Expectation values of local operators, differentiable in the correlator and in couplings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcps.kernels.automaton import END, START, Automaton, build_automaton
from torchcps.kernels.canonical import Canonical, attach_gradients, fix_gauge
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.shape import Shape
from torchcps.kernels.sweep import sweep_from_left, sweep_from_right
from torchcps.kernels.tangent import closed_form, make_kernel
from torchcps.kernels.variance import Variance
from torchcps.linalg.implicit import first_order_only
from torchcps.models import terms as algebra
from torchcps.models.flips import Flips, is_real, per_stride, place
from torchcps.models.frame import Frame
from torchcps.models.operator import size
from torchcps.models.terms import Terms


@dataclass
class Gauged:
    """A correlator in any gauge with its canonical chain: what every measurement starts from."""

    tensor: Tensor
    shape: Shape
    frame: Frame
    chain: MarkovChain
    gauge: Tensor | None

    @staticmethod
    def of(tensor: Tensor, shape: Shape, frame: Frame, guess: Tensor | None = None) -> "Gauged":
        return Gauged(tensor, shape, frame, *fix_gauge(tensor, guess))

    @property
    def differentiable(self) -> bool:
        return self.tensor.requires_grad and torch.is_grad_enabled()

    @cached_property
    def form(self) -> Canonical:
        return attach_gradients(self.tensor, self.chain, self.gauge)

    def automaton(self, flips: Flips, run: range | None = None) -> Automaton:
        return build_automaton(flips, self.shape, self.tensor.device, run)

    def total(self, flips: Flips) -> Tensor:
        """The expectation value of a sum of words."""
        return _total(self.automaton(flips), self.form)


def _total(automaton: Automaton, form: Canonical) -> Tensor:
    return sweep_from_left(automaton, form.correlator, form.stationary)[END].sum()


def is_hermitian(terms: Terms) -> bool:
    return all(
        abs(pattern.imag).max() <= 1e-12 * abs(pattern).max()
        for pattern in algebra.freeze(terms).values()
    )


def live_parts(terms: Terms) -> list[tuple[Tensor, Terms]]:
    """The real weights that want gradients, each with the Hermitian operator that it multiplies."""
    parts = []
    for couplings, part in algebra.split(terms).items():
        weight = algebra.weight(couplings, None)
        if isinstance(weight, Tensor) and weight.requires_grad and torch.is_grad_enabled():
            for phase in (1, 1j):
                if hermitian := algebra.collect(
                    (key, (pattern / phase).real + 0j) for key, pattern in part.items()
                ):
                    parts.append(((weight * phase).real, hermitian))
    return parts


def _by_couplings(terms: Terms, gauged: Gauged, value: Callable[[Terms], Tensor]) -> Tensor:
    """Σ coupling × value(constant operator), so that gradients reach the couplings that want them."""
    weights = {key: algebra.weight(key, None) for key in algebra.split(terms)}
    live = {
        key
        for key, weight in weights.items()
        if isinstance(weight, Tensor) and weight.requires_grad
    }
    total = value(
        algebra.freeze({key: pattern for key, pattern in terms.items() if key[0] not in live})
    )
    for key, part in algebra.split(terms).items():
        if key in live:
            total = total + weights[key].to(gauged.tensor.device) * value(part)
    return total.real if is_hermitian(terms) else total.to(torch.complex128)


def at_site(gauged: Gauged, terms: Terms, site: int) -> Tensor:
    return _by_couplings(
        terms, gauged, lambda part: gauged.total(place(part, gauged.frame, [site]))
    )


def average(gauged: Gauged, terms: Terms) -> Tensor:
    """The expectation value per site. It is real if the operator's sum over sites is Hermitian."""

    def value(part: Terms) -> Tensor:
        varying, stride = algebra.without_constant(part), gauged.shape.stride
        flips = per_stride(varying, gauged.frame, stride)
        if gauged.differentiable and flips and is_hermitian(varying):
            total = _HermitianAverage.apply(gauged.tensor, gauged, flips)
        else:  # the empty sum is still a function of the state, with the gradient 0
            total = gauged.total(flips if flips or not gauged.differentiable else {(): 0j})
        return total / stride + algebra.constant_of(part)

    return _by_couplings(algebra.anchor(terms), gauged, value)


class _HermitianAverage(torch.autograd.Function):
    """The expectation value per stride of a Hermitian sum. Its gradient comes from the TDVP vector, with no graph."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, gauged: Gauged, flips: Flips) -> Tensor:
        chain = gauged.chain
        ctx.gauged, ctx.flips = gauged, flips
        ctx.local = make_kernel(flips, gauged.shape, chain.correlator)(
            chain.correlator, chain.stationary
        )
        ctx.save_for_backward(tensor)
        return (chain.stationary * ctx.local[1]).sum().real

    @staticmethod
    def backward(ctx: Any, output: Tensor) -> tuple[Tensor, None, None]:
        (tensor,), gauged = ctx.saved_tensors, ctx.gauged
        if (
            torch.is_grad_enabled()
        ):  # a second derivative is wanted, so take the route that has a graph
            value = _total(
                gauged.automaton(ctx.flips), attach_gradients(tensor, gauged.chain, gauged.gauge)
            ).real
            return torch.autograd.grad(value, tensor, output, create_graph=True)[0], None, None
        vector = closed_form(gauged.chain, ctx.local[0].clone(), ctx.local[1], None)[0]
        gradient = gauged.chain.plain(vector).mul_(2 * output)
        return (gradient if gauged.gauge is None else gradient.mul_(gauged.gauge)), None, None


def variance(gauged: Gauged, terms: Terms) -> Tensor:
    """The variance per site of a constant Hermitian sum that repeats with the stride."""
    flips, form = (
        per_stride(algebra.without_constant(terms), gauged.frame, gauged.shape.stride),
        gauged.form,
    )
    if is_real(flips) and not gauged.differentiable and not form.correlator.imag.any():
        form = Canonical(form.correlator.real.contiguous(), form.stationary, form.chain)
    return Variance(flips, gauged.shape, form.correlator)(form) / gauged.shape.stride


def variance_with_couplings(
    gauged: Gauged, terms: Terms, parts: list[tuple[Tensor, Terms]]
) -> Tensor:
    """The variance, with first derivatives in the weights of `parts` too."""
    total = variance(gauged, terms)
    for weight, part in parts:
        # The variance is quadratic in each weight, so a central difference of any size is exact.
        step = size(terms) / size(part)
        with torch.no_grad():
            fixed = replace(gauged)
            above, below = (
                variance(fixed, algebra.add(terms, algebra.scale(part, s))) for s in (step, -step)
            )
        change = (weight - weight.detach()).to(total.device) * (above - below) / (2 * step)
        total = total + first_order_only(change, "The variance, in its couplings,")
    return total


def right_vector(gauged: Gauged, flips: Flips, run: range) -> Tensor:
    return sweep_from_right(gauged.automaton(flips, run), gauged.form.correlator)[START].to(
        torch.complex128
    )


def left_vector(gauged: Gauged, flips: Flips, run: range) -> Tensor:
    form = gauged.form
    return sweep_from_left(gauged.automaton(flips, run), form.correlator, form.stationary)[END].to(
        torch.complex128
    )
