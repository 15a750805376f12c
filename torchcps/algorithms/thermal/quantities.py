"""What a cooling run reports beyond expectation values."""

import re
from collections.abc import Mapping, Sequence

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, Operator, as_operator, size
from torchcps.models.terms import Terms
from torchcps.states.measure.observables import QUANTITIES, Function, Observe, by_name

THERMODYNAMIC = ("free_energy", "entropy", "specific_heat")
_SUSCEPTIBILITY = re.compile(r"\s*susceptibility\s*\((.*)\)\s*", re.DOTALL)


def sorted_out(
    observe: Observe, hamiltonian: Hamiltonian
) -> tuple[Mapping[str, Operator | str | Function], dict[str, Terms], list[str]]:
    """What any state can measure, the operators of susceptibilities, and the names asked for."""
    ordinary, responding, asked = {}, {}, by_name(observe)
    for name, wanted in asked.items():
        text = wanted if isinstance(wanted, str) else ""
        if match := _SUSCEPTIBILITY.fullmatch(text):
            responding[name] = _conserved(match[1], hamiltonian)
        elif name in THERMODYNAMIC and text != name:
            raise InputError(f"{name!r} cannot be the name of an observable.")
        elif name == "rate" == text:
            raise InputError("'rate' can be observed along a quench only.")
        elif name not in THERMODYNAMIC:
            ordinary[name] = wanted
    targets = [name for name in asked if name not in QUANTITIES[-2:]]
    return ordinary, responding, list(dict.fromkeys(["energy", *targets]))


def _conserved(text: str, hamiltonian: Hamiltonian) -> Terms:
    """Only then is the response to a field β times the fluctuation."""
    terms = algebra.without_constant(algebra.freeze(as_operator(text, hamiltonian.system).terms))
    model, levels = algebra.without_constant(hamiltonian.terms_at()), hamiltonian.levels
    sites = algebra.support(terms) or {0}
    reach: Sequence[int] = range(
        -max(sites), max(algebra.support(model), default=0) - min(sites) + 1
    )
    summed = algebra.add(*(algebra.translate(terms, distance) for distance in reach))
    there, back = algebra.multiply(model, summed, levels), algebra.multiply(summed, model, levels)
    commutator = algebra.anchor(algebra.add(there, algebra.scale(back, -1)))
    if commutator and size(commutator) > 1e-10 * size(terms) * size(model):
        raise InputError(
            f"The sum of {text} does not commute with H, so its susceptibility does not follow "
            f"from one run. Add a small field to H, and divide the change of <{text}> by it."
        )
    return terms
