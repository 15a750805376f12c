"""A term that is too weak to shape the state still counts in full for the slope in its coupling."""

from collections.abc import Sequence

import numpy as np
import torch

from torchcps.engines.engine import SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.route import Engines, Route
from torchcps.engines.schedule import Schedule
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, Operator, size
from torchcps.models.terms import Terms

WEAK = 0.1  # of the size of H
MISSED = 0.1  # of the size of a weak term


@torch.no_grad()
def weak_caution(weak: Sequence[Terms], route: Route, states: Sequence[Environment]) -> str | None:
    """If the states could not follow these Hermitian terms."""
    if not weak:
        return None
    # Unequal shares keep the terms from cancelling.
    scaled = [algebra.scale(part, 1 / (size(part) * (1 + n / 7))) for n, part in enumerate(weak)]
    layout, like = states[0].layout, states[0].correlator
    together = Hamiltonian(Operator.from_terms(algebra.add(*scaled), layout.system))
    engines = Engines(route, Schedule(together, layout.frame, layout.stride), like)
    missed = []
    for state in states:
        engine = engines.of(state.layout)
        missed.append(engine.projection_error(engine.at(state, None, SolverState()), None))
    if np.mean(missed) <= MISSED:
        return None
    return (
        "The gradient in a weak coupling may be wrong: the state could not follow its term if it "
        f"were stronger (projection error {np.mean(missed):.1g}). Give a width that holds the "
        "term, or move the coupling away from zero."
    )
