"""Operators on a finite system, as terms of a cell that holds all its sites.

A coefficient is zero wherever its term would leave the system. So the infinite chain of such cells
is one of copies that do not interact, and all that is written for cells holds here too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchcps.errors import InputError
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.extent import Extent
from torchcps.models.system import System
from torchcps.models.terms import EMPTY_STRING, Coupling, Key, Term, Terms


def _no_value(time: float | None) -> Any:
    raise InputError("An operator on a site, such as Z@0, is no number.")


# The factor of a term that stands on one site and is not summed. Its string counts from place 0.
PLACED = Coupling(_no_value, is_real=True)
ONCE: Terms = {Key((PLACED,), EMPTY_STRING): np.ones(1, dtype=complex)}


def over_sites(name: str, entries: list[Terms], system: System) -> Terms:
    """A list by site, or over a unit cell. On an open chain it may also be by bond."""
    extent, count = system.extent, len(entries)
    if extent is None or not entries:
        return scalars.over_cell(entries, system.levels)
    sites = extent.sites
    is_open_chain = not (extent.periodic or extent.points or system.lattice)
    if sites % count == 0 or (is_open_chain and count == 2 < sites):
        by_site = [entries[site % count] for site in range(sites)]
    elif is_open_chain and count < sites and (sites - 1) % count == 0:
        by_site = [
            *entries * ((sites - 1) // count),
            scalars.missing(wrong_length(name, count, extent)),
        ]
    else:
        raise wrong_length(name, count, extent)
    return scalars.over_cell([by_site[site] for site in extent.order], system.levels)


def wrong_length(name: str, count: int, extent: Extent) -> InputError:
    return InputError(
        f"{name} has {count} entries, which is the wrong length for {extent}. Give one for each "
        "site or each bond of a chain, or a list that repeats a whole number of times."
    )


def at_origin(terms: Terms, place: int) -> Terms:
    """The one summand that begins at a place, with strings that count from place 0."""
    values = ((key, pattern[place % len(pattern)]) for key, pattern in terms.items())
    return algebra.translate({key: np.array([value]) for key, value in values if value}, place)


def is_placed(terms: Terms) -> bool:
    return bool(terms) and all(PLACED in couplings for couplings, _ in terms)


def is_a_number(terms: Terms) -> bool:
    """Whether it is the same multiple of the identity on every site."""
    return algebra.is_scalar(terms) and algebra.cell_of(terms) == 1 and not _has_placed(terms)


def _has_placed(terms: Terms) -> bool:
    return any(PLACED in couplings for couplings, _ in terms)


def require_placed_alike(first: Terms, second: Terms) -> None:
    """For the two factors of a product."""
    if not (_has_placed(first) or _has_placed(second)):
        return
    if not (is_a_number(first) or is_a_number(second) or (is_placed(first) and is_placed(second))):
        raise InputError(
            "This product mixes an operator on one site with one that is summed over all sites, "
            "or with a list. Give each factor its site, as in Z@0*Z@5."
        )


def with_numbers_placed(summands: list[Terms], levels: int) -> list[Terms]:
    """In (1 + Z@0) the number counts once, as the operator does."""
    operators = [terms for terms in summands if not is_a_number(terms)]
    if not (operators and all(map(is_placed, operators))):
        return summands
    return [algebra.multiply(ONCE, terms, levels) for terms in summands]


def resolved(terms: Terms, extent: Extent) -> Terms:
    """Each placed term as one whose coefficient is zero on all origins but place 0."""
    scalars.require_none_missing(terms)
    if not _has_placed(terms):
        return terms
    first = np.eye(1, extent.sites)[0]
    return algebra.collect(
        (
            Key(tuple(one for one in couplings if one is not PLACED), string),
            pattern * first if PLACED in couplings else pattern,
        )
        for (couplings, string), pattern in terms.items()
    )


def reordered(terms: Terms, old: Extent, new: Extent, keeps_origin: bool = False) -> Terms:
    """The same operator on a chain that takes its sites in another order.

    Placed terms keep place 0 for their origin. The others stay with their sites.
    """
    if old.order == new.order:
        return terms
    moved = new.places[list(old.order)].tolist()

    def items() -> Iterator[Term]:
        for (couplings, string), pattern in terms.items():
            whole, patterns = np.resize(pattern, old.sites), dict[algebra.String, np.ndarray]()
            for place in np.flatnonzero(whole).tolist():
                origin = place if keeps_origin else moved[place]
                factors = [(moved[place + x] - origin, index) for x, index in string]
                ordered, sign = algebra.in_order(factors)
                by_origin = patterns.setdefault(ordered, np.zeros(old.sites, complex))
                by_origin[origin] += sign * whole[place]
            yield from ((Key(couplings, one), values) for one, values in patterns.items())

    return algebra.collect(items())
