"""What the leading eigenvalues of transfer matrices give: the correlation length and the return rate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcps.kernels.canonical import Canonical
from torchcps.kernels.transfer import act_power, act_right, memory_steps, squared_modulus
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.linalg.implicit import first_order_only

RARE_MEMORY = (
    1e-12  # below this weight a row is not converged by a search, and no observable sees it
)
UNCORRELATED = 1e-7
UNRESOLVED = 1e-13


def _leading_modulus(
    apply: Callable[[Tensor, bool], Tensor], start: Tensor, differentiable: bool, name: str
) -> Tensor:
    """|λ_max| of apply(v, left). Its derivative is that of l·Wr / l·r with the eigenvectors held fixed."""
    with torch.no_grad():
        value, right = leading_eigenpair(lambda v: apply(v, False), start, atol=1e-300)
        if not differentiable or value == 0:
            return torch.tensor(abs(value), dtype=torch.float64, device=start.device)
        # The shift singles out this eigenvalue among others of the same modulus, such as its conjugate.
        _, left = leading_eigenpair(
            lambda v: apply(v, True) + value * v, right.conj() + start / start.norm(), rtol=1e-11
        )
    quotient = left @ apply(right, False) / (left @ right)
    return first_order_only((value + (quotient - quotient.detach())).abs(), name)


def correlation_length(form: Canonical, stride: int) -> Tensor:
    """−stride / ln|λ₂(P)|, without the modes that live on memories of no weight."""
    transitions, law = squared_modulus(form.correlator), form.stationary
    steps, kept = memory_steps(transitions), law.detach() > RARE_MEMORY

    def connected(vector: Tensor, left: bool) -> Tensor:
        """P^(k−1) − 1πᵀ: at stride 1, P itself has a crowd of eigenvalues of nearly the same modulus."""
        if left:
            vector = vector * kept
            return act_power(transitions, vector, steps, left=True) - vector.sum() * law
        return (act_power(transitions, vector, steps) - (law * vector).sum()) * kept

    start, zero = generic_vector(len(law), law.device), 0 * law.sum()
    with torch.no_grad():
        if (connected(law * start / (law * start).norm(), True).abs().sum()) < UNCORRELATED:
            return zero
    modulus = _leading_modulus(connected, start, law.requires_grad, "The correlation length")
    if modulus < UNRESOLVED:
        return zero
    return zero + math.inf if modulus > 1 - 1e-14 else -stride * steps / modulus.log()


def return_rate(first: Tensor, second: Tensor, stride: int) -> Tensor:
    """−ln|⟨first|second⟩|² per site, for two canonical correlators. It is infinite for orthogonal plaquettes."""
    mixed = first.conj() * second
    steps = memory_steps(mixed)
    start = generic_vector(mixed.shape[0] * mixed.shape[1], mixed.device)
    modulus = _leading_modulus(
        lambda v, left: act_power(mixed, v, steps, left), start, mixed.requires_grad, "The rate"
    )
    rate = -2 / (stride * steps) * modulus.log()
    return rate - rate.detach().clamp_max(0)  # rounding must not make it negative


def rate_and_sensitivity(
    bra: Tensor, ket: Tensor, weights: Tensor, stride: int
) -> tuple[float, float]:
    """The return rate, and by how much an error in the ket can move it. `weights` is the ket's π.

    The sensitivity is the length of the rate's gradient in the metric of the state. It is large if the overlap comes
    from memories that the ket rarely visits, or from amplitudes that nearly cancel.
    """
    mixed, root = bra.conj() * ket, weights.sqrt()
    steps, start = memory_steps(mixed), generic_vector(len(root), root.device)
    value, right = leading_eigenpair(lambda v: act_power(mixed, v, steps), start, atol=1e-300)
    if value == 0:
        return math.inf, 1.0
    modulus = abs(value) ** (1 / steps)
    # The left vector is found as l / √π, which keeps the rounding in rare memories small.
    _, left = leading_eigenpair(
        lambda v: act_power(mixed, v * root, steps, True) / root + value * v, start, rtol=1e-3
    )
    length = (
        (squared_modulus(left) @ act_right(squared_modulus(bra), squared_modulus(right)))
        .sqrt()
        .item()
    )
    overlap = modulus * abs((left @ (root * right)).item())
    return max(0.0, -2 * math.log(modulus) / stride), length / max(overlap, 1e-300)
