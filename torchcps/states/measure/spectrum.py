"""What the leading eigenvalues of transfer matrices give: the correlation length and the rate."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcps.engines.environment import Environment, transfer_between
from torchcps.engines.environment.cell_transfer import CellTransfer
from torchcps.engines.environment.transfer import MatrixBra, ScalarBra
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.linalg.implicit import first_order_only
from torchcps.models.layout import Layout

NO_LENGTH = "A finite system has no correlation length of its own. Fit one to its correlations."
UNCORRELATED = 1e-7
UNRESOLVED = 1e-13
ROUGH = 1e-3  # the residual of an eigenvector that only an estimate needs

# A state holds correlations down to about its own error. So it reads their decay off some
# ln(1 / variance) lengths, over which a power of the distance still passes for part of it.
BIAS = 3.5
HIDDEN = 5.25  # in strides: a decay this fast can lie wholly below the error of a state with a bond


def _leading_modulus(
    act: Callable[[Tensor, bool], Tensor],
    start: Tensor,
    differentiable: bool,
    name: str,
    rtol: float = 1e-12,
) -> Tensor:
    """|λ_max| of act(v, left). Its derivative is that of l·Er / l·r with l and r held fixed."""
    with torch.no_grad():
        value, right = leading_eigenpair(lambda v: act(v, False), start, rtol, atol=1e-300)
        if not differentiable or value == 0:
            return torch.tensor(abs(value), dtype=torch.float64, device=start.device)
        # The shift singles out this eigenvalue among others of its modulus, such as its conjugate.
        near = right.conj() + start / start.norm()
        _, left = leading_eigenpair(lambda v: act(v, True) + value * v, near, rtol=1e-11)
    quotient = left @ act(right, False) / (left @ right)
    return first_order_only((value + (quotient - quotient.detach())).abs(), name)


def correlation_length(environment: Environment, rtol: float = 1e-12) -> Tensor:
    """−stride / ln|λ₂(E)|, without the modes that live on states of no weight."""
    traced, layout = environment.traced, environment.layout
    steps, density = layout.node_steps, traced.density

    def connected(vector: Tensor, left: bool) -> Tensor:
        """E^(k−1) − |1)(ρ|. At stride 1, E itself has a crowd of eigenvalues of one modulus."""
        if left:
            vector = traced.on_support(vector, left)
            return traced.transfer.act(vector, steps, left) - traced.trace(vector) * density
        moved = traced.transfer.act(vector, steps) - traced.mean(vector) * traced.identity
        return traced.on_support(moved, left)

    start, zero = generic_vector(len(density), density.device), 0 * traced.trace(density).real
    with torch.no_grad():
        disturbed = traced.natural_sizes * start
        if connected(disturbed / disturbed.norm(), True).abs().sum() < UNCORRELATED:
            return zero
    name = "The correlation length"
    modulus = _leading_modulus(connected, start, density.requires_grad, name, rtol)
    if modulus < UNRESOLVED:
        return zero
    return zero + math.inf if modulus > 1 - 1e-14 else -layout.stride * steps / modulus.log()


def length_on_the_lattice(environment: Environment) -> Tensor:
    """The correlation length as users get it: on a lattice it counts columns."""
    if environment.layout.is_finite:
        raise InputError(NO_LENGTH)
    lattice = environment.layout.frame.lattice
    return correlation_length(environment) / (lattice.column if lattice else 1)


def bias_of_length(length: float, layout: Layout, variance: float) -> float:
    """How much longer the true `length_on_the_lattice` may be, though growth shows no change.

    The variance is in units of the largest coupling.
    """
    stride = layout.stride / (layout.frame.lattice.column if layout.frame.lattice else 1)
    hidden = HIDDEN * stride if layout.nodes * layout.bond > 1 else 0.0
    lengths = max(-math.log(variance), BIAS + 1)
    return max(BIAS * length / (lengths - BIAS) + BIAS * stride / lengths, hidden / lengths)


def return_rate(bra: StateRecord, ket: StateRecord) -> Tensor:
    """−ln|⟨bra|ket⟩|² per site, for canonical correlators on one plaquette. It may be infinite."""
    mixed = transfer_between(bra.layout, bra.correlator, ket.layout, ket.correlator)
    steps = ket.layout.node_steps
    start = generic_vector(mixed.size, mixed.like.device)
    differentiable = bra.correlator.requires_grad or ket.correlator.requires_grad
    modulus = _leading_modulus(
        lambda v, left: mixed.act(v, steps, left),
        start,
        differentiable and torch.is_grad_enabled(),
        "The rate",
    )
    rate = -2 / (ket.layout.stride * steps) * modulus.log()
    return rate - rate.detach().clamp_max(0)  # rounding must not make it negative


def rate_and_sensitivity(bra: StateRecord, ket: Environment) -> tuple[float, float]:
    """The return rate, and by how much an error in the ket can move it.

    The sensitivity is the length of the rate's gradient in the metric of the state. It is large if
    the overlap comes from nodes that the ket rarely visits, or from amplitudes that cancel.
    """
    layout, steps = ket.layout, ket.layout.node_steps
    mixed = transfer_between(bra.layout, bra.correlator, layout, ket.correlator)
    start = generic_vector(mixed.size, mixed.like.device)
    value, right = leading_eigenpair(lambda v: mixed.act(v, steps), start, atol=1e-300)
    if value == 0:
        return math.inf, 1.0
    modulus = abs(value) ** (1 / steps)

    # The left vector is found as l / √π, which keeps the rounding in rare nodes small.
    root = ket.weights.sqrt().repeat_interleave(mixed.size // layout.nodes)

    def shifted(scaled: Tensor) -> Tensor:
        return mixed.act(scaled * root, steps, left=True) / root + value * scaled

    left = leading_eigenpair(shifted, start, rtol=ROUGH)[1] * root
    if isinstance(mixed, CellTransfer):
        gradient = mixed.between(left, right)
    elif layout.is_plain and bra.layout.is_plain:
        gradient = ScalarBra(bra.correlator).between(left, right)
    else:
        gradient = MatrixBra(bra.correlator.reshape(bra.layout.matrix_dimensions)).between(
            left, right
        )
    gradient = gradient.conj().resolve_conj().reshape(layout.dimensions)
    natural = replace(ket, accuracy=10 * ROUGH**2).over_metric(gradient)
    length = abs(torch.vdot(gradient.reshape(-1), natural.reshape(-1)).item()) ** 0.5
    overlap = modulus * abs((left @ right).item())
    return max(0.0, -2 * math.log(modulus) / layout.stride), length / max(overlap, 1e-300)
