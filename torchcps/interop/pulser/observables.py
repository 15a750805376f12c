"""The values of Pulser's observables in a state."""

from typing import Any

import torch
from pulser import backend

from torchcps.errors import InputError
from torchcps.interop.pulser.states import PulserOperator, PulserState, operator_on
from torchcps.models.operator import Hamiltonian, Operator

PROJECTORS = ("(1+Z)/2", "(1-Z)/2")  # on each level


def _variance(state: PulserState, hamiltonian: PulserOperator) -> float:
    summed = Hamiltonian(Operator.from_terms(hamiltonian.terms, hamiltonian.system))
    return state.n_qudits * max(state.cps.variance(summed).item(), 0.0)


@torch.no_grad()
def value_of(observable: Any, config: Any, state: PulserState, hamiltonian: PulserOperator) -> Any:
    """Pulser's own `apply` would take one pass over the chain for each entry of an array."""
    match observable:
        case backend.Occupation():
            return state.cps.profile(PROJECTORS[state.level_of(observable.one_state)]).cpu().numpy()
        case backend.CorrelationMatrix():
            projector = PROJECTORS[state.level_of(observable.one_state)]
            return state.cps.correlation(projector, projector).cpu().numpy()
        case backend.Energy():
            return hamiltonian.expect(state)
        case backend.EnergyVariance():
            return _variance(state, hamiltonian)
        case backend.EnergySecondMoment():
            return _variance(state, hamiltonian) + hamiltonian.expect(state) ** 2
        case backend.Fidelity():
            return state.overlap(observable.state)
        case backend.Expectation():
            return operator_on(observable.operator, hamiltonian.system, state.eigenstates).expect(
                state
            )
    try:
        return observable.apply(config=config, state=state, hamiltonian=hamiltonian)
    except (AttributeError, NotImplementedError, TypeError) as error:
        raise InputError(
            f"The observable '{observable.tag}' is not covered: it asks for more than Pulser's "
            f"interface of a state gives ({error})."
        ) from error
