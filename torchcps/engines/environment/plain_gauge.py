"""The canonical form of a plain correlator, in which each row is a unit vector."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchcps.engines.environment import sparse
from torchcps.engines.environment.base import Environment
from torchcps.engines.environment.sparse import by_column, by_row
from torchcps.errors import ConvergenceError, InputError
from torchcps.models.layout import Layout

MAX_NEWTON_STEPS = 200
LONGEST_NEWTON_STEP = 30  # in the logarithm

NOT_FINITE = (
    "The correlator holds NaN or infinity. If an optimiser made it, lower the learning rate."
)
NO_AMPLITUDE = "The correlator gives every long configuration the amplitude zero."
NO_CANONICAL_FORM = (
    "The correlator has no canonical form: it is a sum of states that never meet, with different "
    "norms. Keep one of them, or add a little noise."
)

Kind = TypeVar("Kind", bound=Environment)


@dataclass(frozen=True)
class ScalarGauge:
    """C = factors ∘ tensor. The factors are 0 on entries that no long configuration holds."""

    factors: Tensor

    def apply(self, change: Tensor) -> Tensor:
        return self.factors * change

    def canonical_gradient(self, gradient: Tensor) -> Tensor:
        return torch.where(self.factors > 0, gradient / self.factors, 0)


def is_canonical(tensor: Tensor) -> bool:
    rounding_of_a_row = 4e-15 + 1e-15 * tensor.shape[2] ** 0.5
    return bool((sparse.squared_lengths(tensor) - 1).abs().max() < rounding_of_a_row)


def canonical_modulus(
    kind: type[Kind], layout: Layout, tensor: Tensor, guess: Tensor | None
) -> tuple[Kind, Tensor, ScalarGauge]:
    """The environment of |C|, the phases of C, and the gauge.

    Newton's method on the logarithm of the leading eigenvector of |tensor|² finds each of its
    entries in relative terms, however many decades they span.
    """
    magnitude = tensor.abs()
    if not magnitude.max().item() < float("inf"):
        raise InputError(NOT_FINITE)
    logarithm = 2 * magnitude.log_()
    alive = _living_nodes(logarithm)
    from_alive, to_alive = by_row(alive, tensor), by_column(alive, tensor)
    logarithm = logarithm.masked_fill_(~to_alive, -torch.inf).masked_fill_(~from_alive, 0)

    potential = logarithm.new_zeros(layout.nodes)
    for attempt in range(MAX_NEWTON_STEPS):
        scores = logarithm + by_column(potential, tensor)
        totals = scores.logsumexp(2).reshape(-1)
        if attempt < layout.node_steps:
            # Plain power steps remove a gauge that spans many decades at little cost.
            potential = totals - totals[alive].max()
            continue
        modulus = (scores.sub_(by_row(totals, tensor)) / 2).exp_()
        environment = kind.solved(layout, sparse.normalise_rows(modulus), guess)
        guess = environment.density
        excess = environment.centred(totals - potential) * alive
        if excess.abs().max() < 4e-15 * (1 + totals.abs().max() + potential.abs().max()):
            factors = ((by_column(potential, tensor) - by_row(totals, tensor)) / 2).exp_()
            phases = torch.where(from_alive, tensor.sgn(), 1)
            return environment, phases, ScalarGauge(factors * (from_alive & to_alive))
        step = environment.solve(excess)
        potential = potential + step * (LONGEST_NEWTON_STEP / step.abs().max()).clamp_max(1)
    raise ConvergenceError(NO_CANONICAL_FORM)


def _living_nodes(logarithm: Tensor) -> Tensor:
    """Those from which a configuration can go on for ever. The other rows do not matter."""
    allowed = (logarithm > -torch.inf).double()
    alive = sparse.row_sums(allowed) > 0
    while not alive.all():
        narrowed = sparse.act(allowed, alive.double()) > 0
        if torch.equal(alive, narrowed):
            break
        alive = narrowed
    if not alive.any():
        raise InputError(NO_AMPLITUDE)
    return alive
