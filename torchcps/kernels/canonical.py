"""The canonical form, in which each row of C is a unit vector, and its derivatives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError, InputError
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.transfer import (
    act_left,
    act_right,
    by_column,
    by_row,
    memory_steps,
    normalize_rows,
    row_sums,
    squared_lengths,
    squared_modulus,
)
from torchcps.linalg.implicit import implicit

MAX_NEWTON_STEPS = 200


@dataclass(frozen=True)
class Canonical:
    """A canonical correlator with its stationary law. Both carry gradients if the tensor that they came from does."""

    correlator: Tensor
    stationary: Tensor
    chain: MarkovChain


def fix_gauge(tensor: Tensor, guess: Tensor | None = None) -> tuple[MarkovChain, Tensor | None]:
    """The chain of the canonical form C, and the positive g with C = g ∘ tensor (None if the tensor is canonical).

    Newton's method on the logarithm of the row lengths finds the leading eigenvector of |tensor|² entry by entry in
    relative terms, however many decades it spans.
    """
    tensor = tensor.detach()
    lengths = squared_lengths(tensor)
    if (lengths - 1).abs().max() < 4e-15 + 1e-15 * tensor.shape[
        2
    ] ** 0.5:  # the rounding of a row's sum
        return MarkovChain(tensor, guess), None
    magnitude = tensor.abs()
    largest = magnitude.max().item()
    if not largest < float("inf"):
        raise InputError(
            "The correlator holds NaN or infinity. If an optimiser made it, lower the learning rate."
        )
    logarithm = 2 * magnitude.log_()
    alive = _living_memories(logarithm)
    logarithm = logarithm.masked_fill_(~by_column(alive, tensor), -torch.inf).masked_fill_(
        ~by_row(alive, tensor), 0
    )

    potential, steps = torch.zeros_like(lengths), memory_steps(tensor)
    for attempt in range(MAX_NEWTON_STEPS):
        scores = logarithm + by_column(potential, tensor)
        totals = scores.logsumexp(2).reshape(-1)
        if (
            attempt < steps
        ):  # plain power steps remove a gauge that spans many decades at little cost
            potential = totals - totals[alive].max()
            continue
        chain = MarkovChain(normalize_rows((scores.sub_(by_row(totals, tensor)) / 2).exp_()), guess)
        guess = chain.stationary
        excess = totals - potential
        excess = (excess - excess @ guess) * alive
        if excess.abs().max() < 4e-15 * (1 + totals.abs().max() + potential.abs().max()):
            modulus = chain.correlator
            chain.correlator = torch.where(by_row(alive, tensor), tensor.sgn(), 1) * modulus
            gauge = ((by_column(potential, tensor) - by_row(totals, tensor)) / 2).exp_()
            return chain, gauge * (by_row(alive, tensor) & by_column(alive, tensor))
        step = chain.solve(excess)
        potential = potential + step * (30 / step.abs().max()).clamp_max(1)
    raise ConvergenceError(
        "The correlator has no canonical form: it is a sum of states that never meet, with different norms. "
        "Keep one of them, or add a little noise."
    )


def _living_memories(logarithm: Tensor) -> Tensor:
    """The memories from which a configuration can go on for ever. The rows of the others do not affect the state."""
    allowed = (logarithm > -torch.inf).double()
    alive = row_sums(allowed) > 0
    while not alive.all() and not torch.equal(
        alive, narrowed := act_right(allowed, alive.double()) > 0
    ):
        alive = narrowed
    if not alive.any():
        raise InputError("The correlator gives every long configuration the amplitude zero.")
    return alive


def attach_gradients(tensor: Tensor, chain: MarkovChain, gauge: Tensor | None) -> Canonical:
    """The result of `fix_gauge` as a function of `tensor`, with both fixed points differentiated implicitly."""
    law = chain.stationary
    if not (tensor.requires_grad and torch.is_grad_enabled()):
        return Canonical(chain.correlator, law, chain)
    change = tensor - tensor.detach()
    near = chain.correlator + (change if gauge is None else gauge * change)

    # At the solution both residuals have the Jacobian 1 − P + 1πᵀ, the second one transposed.
    right = implicit(
        torch.ones_like(law),
        lambda r, weights: (law @ r) * r - act_right(weights, r),
        lambda b, adjoint: chain.solve(b, left=adjoint),
        squared_modulus(near),
    )
    correlator = normalize_rows(near * by_column(right.sqrt(), near))
    stationary = implicit(
        law,
        lambda x, weights: x - act_left(weights, x) + (x.sum() - 1) * law,
        lambda b, adjoint: chain.solve(b, left=not adjoint),
        squared_modulus(correlator),
    )
    return Canonical(correlator, stationary, chain)
