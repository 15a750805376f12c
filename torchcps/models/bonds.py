"""Operators on a lattice, as terms of the chain that runs through it.

A two-site word does not yet know its bond. Its second letter stands on the site NEIGHBOUR, and it
carries the factor ON_A_BOND. Products of words thus stay on one bond, as in (S·S)², until `spread`
sums them over the bonds.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.lattices import MAX_OFFSET, Offsets, Step
from torchcps.models.system import System
from torchcps.models.terms import EMPTY_STRING, MAX_RANGE, Coupling, Key, Term, Terms

NEIGHBOUR = MAX_OFFSET + 100


def _no_value(time: float | None) -> Any:
    raise InputError("A two-site word runs over bonds, and is no number.")


ON_A_BOND = Coupling(_no_value, is_real=True)
MARK: Terms = {Key((ON_A_BOND,), EMPTY_STRING): np.ones(1, dtype=complex)}


def has_bonds(terms: Terms) -> bool:
    return any(ON_A_BOND in couplings for couplings, _ in terms)


def require_one_kind(terms: Terms) -> None:
    """For a product or the base of a power, whose parts must all be summed alike."""
    if len({ON_A_BOND in couplings for couplings, _ in terms}) > 1:
        raise InputError(
            "This product mixes two-site words, which count on each bond, with terms that count on "
            "each site. Write them all with two letters: II for 1, and ZI or IZ for Z."
        )


def _by_offset(offsets: Offsets) -> Iterable[tuple[int, np.ndarray]]:
    """Each offset with the pattern of the sites that have it."""
    most = min(max(MAX_OFFSET, len(offsets)), MAX_RANGE)  # a ring closes over its whole length
    for offset in dict.fromkeys(one for one in offsets if one is not None):
        if abs(offset) > most:
            raise InputError(f"A displacement spans more than the limit of {most} sites.")
        yield offset, np.array([one == offset for one in offsets], dtype=complex)


def _masked(pattern: np.ndarray, mask: np.ndarray) -> np.ndarray:
    cell = algebra.common_cell([len(pattern), len(mask)])
    return np.resize(pattern, cell) * np.resize(mask, cell)


def displaced(terms: Terms, offsets: Offsets) -> Terms:
    """The operator on the site that a step leads to. It is zero where the step leaves a ladder."""
    return algebra.collect(
        (key, _masked(pattern, mask))
        for offset, mask in _by_offset(offsets)
        for key, pattern in algebra.translate(terms, offset).items()
    )


def spread(terms: Terms, bonds: Sequence[Offsets]) -> Terms:
    """Each two-site word on each of these bonds. All other terms stay as they are."""
    items: list[Term] = []
    for (couplings, string), pattern in terms.items():
        if ON_A_BOND not in couplings:
            items.append((Key(couplings, string), pattern))
            continue
        if any(site not in (0, NEIGHBOUR) for site, _ in string):
            raise InputError(
                "A two-site word runs over all bonds, so it has no product with an operator on "
                "another site. Write each factor with its displacement, as in Z*Z[1,0]*X[0,1]."
            )
        others = tuple(coupling for coupling in couplings if coupling is not ON_A_BOND)
        for offset, mask in (pair for offsets in bonds for pair in _by_offset(offsets)):
            if offset == 0:
                raise InputError("This bond leads around the lattice, back to its own site.")
            placed, sign = algebra.in_order([(offset if x else 0, index) for x, index in string])
            items.append((Key(others, placed), sign * _masked(pattern, mask)))
    return algebra.collect(items)


def over(
    terms: Terms, system: System, steps: Sequence[Step] | None = None, length: float | None = None
) -> Terms:
    """`spread` over these steps, and by default over the nearest bonds."""
    if not has_bonds(terms):
        return terms
    return spread(
        terms, [system.offsets(step, length=length) for step in steps] if steps else system.bonds()
    )
