"""Small changes of the couplings: a shape that holds a state need not hold its derivative."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.backend import Backend, Engines
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.schedule import Schedule
from torchcps.errors import warn
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, Operator, size
from torchcps.models.terms import Terms

WEAK = 0.1  # of the size of H
MISSED = 0.1  # of the size of a term
CANCELLED = 10  # terms that the state misses by this much more than their sum cancel in it


def direction_of(parts: Sequence[Terms]) -> Terms:
    """One change that moves all these Hermitian terms. Unequal shares keep them from cancelling."""
    varying = [part for part in map(algebra.without_constant, parts) if part]
    scaled = [algebra.scale(part, 1 / (size(part) * (1 + n / 7))) for n, part in enumerate(varying)]
    total = algebra.add(*scaled)
    return algebra.scale(total, 1 / size(total))


def nudged(hamiltonian: Hamiltonian, direction: Terms, distance: float) -> Hamiltonian:
    terms = algebra.add(hamiltonian.terms, algebra.scale(direction, distance))
    return Hamiltonian(Operator.from_terms(terms, hamiltonian.system))


def with_slope_of(value: Tensor, neighbours: Sequence[Tensor]) -> Tensor:
    """The same value, with the mean gradient of its neighbours."""
    return value.detach() + sum(one - one.detach() for one in neighbours) / len(neighbours)


def warning_on_backward(value: Tensor, message: str) -> Tensor:
    if isinstance(value, Tensor) and value.requires_grad:
        value.register_hook(lambda gradient: None if gradient is None else warn(message))
    return value


@torch.no_grad()
def _missed(direction: Terms, backend: Backend, states: Sequence[Environment]) -> float:
    """The projection error that these terms alone would give."""
    layout, like = states[0].layout, states[0].correlator
    together = Hamiltonian(Operator.from_terms(direction, layout.system))
    engines = Engines(backend, Schedule(together, layout.frame, layout.stride), like)
    missed = []
    for state in states:
        engine = engines.of(state.layout)
        missed.append(engine.projection_error(engine.at(state, None, SolverState()), None))
    return float(np.mean(missed))


def weak_caution(
    weak: Sequence[Terms], backend: Backend, states: Sequence[Environment]
) -> str | None:
    """A term that is too weak to shape the state still counts in full for its slope."""
    if not weak or (missed := _missed(direction_of(weak), backend, states)) <= MISSED:
        return None
    return (
        "The gradient in a weak coupling may be wrong: the state could not follow its term if it "
        f"were stronger (projection error {missed:.1g}). Leave the shape out, give a width that "
        "holds the term, or move the coupling away from zero."
    )


def cancelled_caution(
    parts: Sequence[Terms], own: float, backend: Backend, states: Sequence[Environment]
) -> str | None:
    """Terms that a state cannot follow may cancel in its `own` projection error, relative to H."""
    if not parts or CANCELLED * own > 1:
        return None
    if (missed := _missed(direction_of(parts), backend, states)) <= max(MISSED, CANCELLED * own):
        return None
    return (
        "The gradient may be wrong: this shape holds the state, but could not follow a change of "
        f"its couplings (projection error {missed:.1g}). Leave the shape out."
    )
