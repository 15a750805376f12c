"""Which charges an excitation is to carry, and a ground state in which they are sharp."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search
from torchcps.algorithms.ground.result import GroundState
from torchcps.errors import InputError, finite_number
from torchcps.models.charges import SU2, Change, Charge, Conserved
from torchcps.models.conservation import continuous_symmetries, required_symmetry
from torchcps.models.fermions import has_odd_terms
from torchcps.models.letters import letter_matrix
from torchcps.models.operator import Hamiltonian
from torchcps.models.terms import Terms

TOTAL_SPIN = "S"


def _carried(terms: Terms, charge: Charge, conserved: Conserved) -> float | None:
    """By an operator on one site, if it is a definite amount."""
    levels = np.array(charge.levels)
    if any(len(string) != 1 for _, string in terms):
        return None
    matrix = sum(
        pattern[0] * letter_matrix(len(levels), string[0][1])
        for (_, string), pattern in terms.items()
    )
    steps = (levels[:, None] - levels)[
        np.abs(conserved.frame.working(np.asarray(matrix), 0)) > 1e-12
    ]
    return float(charge.unit * steps[0]) if len(set(steps.tolist())) == 1 else None


def _implied(terms: Terms, hamiltonian: Hamiltonian, fixed: list[str]) -> dict[str, float]:
    """Without `charge`, the levels are those that the operator makes."""
    system, implied = hamiltonian.system, {}
    kept = [
        charge.name for one in continuous_symmetries(hamiltonian, system) for charge in one.charges
    ]
    for name in [*fixed, *["N"] * (has_odd_terms(terms) and "N" in kept)]:
        conserved = required_symmetry(name, hamiltonian, system)
        if (carried := _carried(terms, conserved.charges[0], conserved)) is not None:
            implied[name] = carried
        elif has_odd_terms(terms):
            raise InputError(
                f"The operator changes {name} by several amounts. Choose one by charge=."
            )
    return implied or ({"Z2": 1} if has_odd_terms(terms) else {})


def _whole(name: str, value: Any, unit: float) -> int:
    steps = finite_number(f"The charge {name}", value) / unit
    if abs(steps - round(steps)) > 1e-9 or (name == TOTAL_SPIN and steps < 0):
        raise InputError(f"{name} goes in steps of {unit:g}, so no level has the charge {value:g}.")
    return round(steps)


def read_change(
    charge: Any, terms: Terms | None, hamiltonian: Hamiltonian, density: Mapping[str, float] | None
) -> Change | None:
    """A charge whose density is fixed stays, unless it is named."""
    if charge is None:
        charge = _implied(terms, hamiltonian, list(density or ())) if terms else {}
    elif not (isinstance(charge, Mapping) and charge and all(isinstance(x, str) for x in charge)):
        raise InputError(
            f"charge is a dictionary such as {{'Sz': 1}} or {{'N': -1}}, not {charge!r}."
        )
    if not (wanted := dict.fromkeys(density or (), 0) | dict(charge)):
        return None
    names = ",".join(SU2 if name == TOTAL_SPIN else name for name in wanted)
    conserved = required_symmetry(names, hamiltonian, hamiltonian.system)
    if conserved.rotates and TOTAL_SPIN not in wanted:
        raise InputError("The charge of SU2 is the total spin. Give it as {'S': 1}.")
    steps = [_whole(one.name, wanted[one.name], float(one.unit)) for one in conserved.charges]
    change = Change(
        conserved, conserved.group.sector(steps, _whole(TOTAL_SPIN, wanted.get(TOTAL_SPIN, 0), 0.5))
    )
    if terms and has_odd_terms(terms) and not change.is_odd:
        raise InputError(
            "This operator makes an odd number of fermions, and the charge has an even one."
        )
    return change


def searched_again(ground: GroundState, work: float, **changes: Any) -> GroundState:
    """With another symmetry or bond. Its own error is part of the bars of its levels."""
    options = SearchOptions(
        accuracy=ground.accuracy,
        budget=work,
        density=ground.density,
        device=ground.state.device,
        **changes,
    )
    return GroundState(new_search(ground.hamiltonian(), options).run())


def keeping(
    ground: GroundState, conserved: Conserved, work: float, bond: int | None = None
) -> GroundState:
    """The ground state with this symmetry or a larger one, and at most this bond."""
    own = ground.sectors()
    fits = ground.state.layout.is_cell and ground.state.bond <= (bond or math.inf)
    if own and own.conserved.holds(conserved) and fits:
        return ground
    name = own.conserved if own and own.conserved.holds(conserved) else conserved
    found = searched_again(ground, work, symmetry=str(name), bond=bond)
    if not ((sectors := found.sectors()) and sectors.conserved.holds(conserved)):
        raise InputError(
            f"Levels by their charge need a ground state that keeps {conserved}, and this one does "
            "not: it is ordered, or its density fits no short cell. Give ground_state a density, "
            "or leave charge out. The particles of an ordered state have kind='wall'."
        )
    return found
