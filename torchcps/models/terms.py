"""The algebra of local operators: sums of coefficient × couplings × string.

A string is a product of `letters`, which for spin 1/2 is a Pauli string. Strings are
Hermitian and independent, so like terms merge, and a sum is Hermitian exactly when its
coefficients are real. A coefficient is a `pattern`: an array with one entry for each site of the
unit cell.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchcps.errors import InputError
from torchcps.models.letters import GRADED, fermionic_components, letter_product
from torchcps.models.spins import ROUNDING, Component, components

MAX_TERMS = 20_000
MAX_RANGE = 1_000
MAX_CELL = 1_024
DECAY = 10**6  # from this index on, a factor is an exponential of `tails`, and no matrix
MAX_PRODUCTS = 200_000
FACTORS_PER_UNIT_OF_WORK = 8  # against the limits, a long term counts as several


@dataclass(frozen=True, eq=False)
class Coupling:
    """A factor that is read when it is needed: a function of time, or a tensor.

    An optimiser may change a tensor between two readings.
    """

    value: Callable[[float | None], Any]
    timed: bool = False
    is_real: bool = False
    has_knots: bool = False  # it is a bare `Pulse`


Couplings = tuple[Coupling, ...]  # their product
SiteOperator = tuple[int, int]  # the site, and the index of its letter
String = tuple[SiteOperator, ...]  # by rising site, with the identities left out


class Key(NamedTuple):
    """A term without its coefficient. Terms with equal keys merge."""

    couplings: Couplings
    string: String


NO_COUPLINGS: Couplings = ()
EMPTY_STRING: String = ()
IDENTITY = Key(NO_COUPLINGS, EMPTY_STRING)

# A plain pair equals its Key and may stand for it, so unpack a key to read it.
KeyLike = tuple[Couplings, String]
Term = tuple[KeyLike, np.ndarray]
Terms = dict[KeyLike, np.ndarray]


def common_cell(lengths: Iterable[int]) -> int:
    """The shortest unit cell that cells of these lengths all fit."""
    cell = math.lcm(*lengths)
    if cell > MAX_CELL:
        raise InputError(
            f"The couplings repeat only every {cell} sites, and the limit is {MAX_CELL}."
        )
    return cell


def _aligned(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two patterns, repeated to their common cell."""
    if len(first) == len(second):
        return first, second
    cell = common_cell([len(first), len(second)])
    return np.resize(first, cell), np.resize(second, cell)


@cache
def _divisors(length: int) -> list[int]:
    return [cell for cell in range(1, length) if length % cell == 0]


def _shortest(pattern: np.ndarray) -> np.ndarray:
    """One period of a pattern."""
    for cell in _divisors(len(pattern)):
        if (np.abs(pattern[cell:] - pattern[:-cell]) <= ROUNDING * np.abs(pattern[:-cell])).all():
            return pattern[:cell]
    return pattern


def _add_patterns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their sum, with an exact zero where they cancel up to rounding."""
    first, second = _aligned(first, second)
    total = first + second
    cancels = np.abs(total) < ROUNDING * np.abs(first)
    return np.where(cancels, 0, total)


def _require_in_range(string: String) -> None:
    if not string:
        return
    first, last = first_site(string), last_site(string)
    if max(-first, last, last - first) > MAX_RANGE:
        raise InputError(f"A term reaches further than the limit of {MAX_RANGE} sites.")


def decays(string: String) -> bool:
    return len(string) == 3 and string[1][1] >= DECAY


def require_finite_range(terms: Terms, user: str) -> None:
    if any(decays(string) for _, string in terms):
        raise InputError(f"{user} needs couplings of a finite range, and not range=inf.")


def first_site(string: String) -> int:
    site, _ = string[0]
    return site


def last_site(string: String) -> int:
    site, _ = string[-1]
    return site


def collect(items: Iterable[Term]) -> Terms:
    """Merge like terms, and drop those that cancel."""
    terms: Terms = {}
    with np.errstate(all="ignore"):  # an overflow is reported below
        for key, pattern in items:
            terms[key] = _add_patterns(terms[key], pattern) if key in terms else pattern
            if len(terms) > MAX_TERMS:
                raise InputError(f"The operator has more than the limit of {MAX_TERMS} terms.")
    if terms and not np.isfinite(np.concatenate(list(terms.values()))).all():
        raise InputError("A coefficient is NaN or infinite.")
    for _, string in terms:
        _require_in_range(string)
    return {key: _shortest(p) for key, p in terms.items() if p[0] or p.any()}


def constant(value: Any) -> Terms:
    """A number, or one number for each site of a unit cell."""
    pattern = np.atleast_1d(np.asarray(value, dtype=complex))
    return collect([(IDENTITY, pattern)])


def on_site(matrix: np.ndarray, site: int = 0, is_fermionic: bool = False) -> Terms:
    """The operator that acts on one site with this matrix."""
    items = []
    for index, coefficient in (fermionic_components if is_fermionic else components)(matrix):
        string = ((site, index),) if index else EMPTY_STRING  # matrix 0 is the identity
        items.append((Key(NO_COUPLINGS, string), np.array([coefficient])))
    return collect(items)


def add(*summands: Terms) -> Terms:
    return collect(item for terms in summands for item in terms.items())


def scale(terms: Terms, factor: complex) -> Terms:
    return collect((key, factor * pattern) for key, pattern in terms.items())


def _translated(key: KeyLike, pattern: np.ndarray, sites: int) -> Term:
    couplings, string = key
    moved = tuple((site + sites, index) for site, index in string)
    return Key(couplings, moved), np.roll(pattern, -sites) if sites % len(pattern) else pattern


def translate(terms: Terms, sites: int) -> Terms:
    """The same operator `sites` further on."""
    return collect(_translated(key, pattern, sites) for key, pattern in terms.items())


def anchor(terms: Terms) -> Terms:
    """Move each term to begin at site 0, which leaves the sum over all sites as it was."""
    moved = []
    for key, pattern in terms.items():
        _, string = key
        start = first_site(string) if string else 0
        moved.append(_translated(key, pattern, -start))
    return collect(moved)


def multiply(first: Terms, second: Terms, levels: int) -> Terms:
    """The operator product, with `first` on the left."""
    if not (is_scalar(first) or is_scalar(second)):
        require_finite_range(first | second, "A product of operators")
    return collect(_products(first, second, levels))


def _products(first: Terms, second: Terms, levels: int) -> Iterable[Term]:
    work = 0
    for left_term, right_term in itertools.product(first.items(), second.items()):
        (left_couplings, left_string), left_pattern = left_term
        (right_couplings, right_string), right_pattern = right_term
        sums = _multiply_by_site(left_string, right_string, levels)

        string_count = math.prod(map(len, sums.values()))
        work += string_count * (1 + len(sums) // FACTORS_PER_UNIT_OF_WORK)
        if work > MAX_PRODUCTS:
            raise InputError(f"A product expands into more than the limit of {MAX_PRODUCTS} terms.")

        couplings = left_couplings + right_couplings
        pattern = np.multiply(*_aligned(left_pattern, right_pattern))
        sign = _exchange_sign([*left_string, *right_string])
        if counts := [n for n in map(graded_count, (left_string, right_string)) if n]:
            sign *= math.prod(map(hermitian_phase, counts))
        for string, coefficient in _multiply_out(sums):
            phase = sign / hermitian_phase(graded_count(string)) if counts else 1
            yield Key(couplings, string), pattern * (coefficient * phase)


def graded_count(string: String) -> int:
    """Its fermion operators."""
    return sum(GRADED <= index < DECAY for _, index in string)


def hermitian_phase(count: int) -> complex:
    """A string is this times the product of its letters, since the adjoint reverses their order."""
    return (1, 1j, -1, -1j)[count * (count - 1) // 2 % 4]


def _exchange_sign(factors: Sequence[SiteOperator]) -> complex:
    """Of putting them in the order of their sites."""
    sites = [site for site, index in factors if GRADED <= index < DECAY]
    return (-1) ** sum(first > second for first, second in itertools.combinations(sites, 2))


def in_order(factors: Sequence[SiteOperator]) -> tuple[String, complex]:
    """The string of a term whose sites have been renumbered, and its sign."""
    return tuple(sorted(factors)), _exchange_sign(factors)


def _multiply_by_site(left: String, right: String, levels: int) -> dict[int, list[Component]]:
    """The product of two strings, as a sum of basis matrices on each site."""
    on_left = dict(left)
    sums = {site: [(index, 1 + 0j)] for site, index in left}
    for site, index in right:
        if site in on_left:
            sums[site] = letter_product(levels, on_left[site], index)
        else:
            sums[site] = [(index, 1 + 0j)]
    return sums


def _multiply_out(sums: dict[int, list[Component]]) -> Iterable[tuple[String, complex]]:
    """The strings in a product of one-site sums, each with its coefficient."""
    sites = sorted(sums)
    for choice in itertools.product(*(sums[site] for site in sites)):
        placed = zip(sites, choice, strict=True)
        string = tuple((site, index) for site, (index, _) in placed if index)
        yield string, math.prod(coefficient for _, coefficient in choice)


def is_scalar(terms: Terms) -> bool:
    """Whether the operator is a multiple of the identity."""
    return not any(string for _, string in terms)


def has_couplings(terms: Terms) -> bool:
    """Whether any coefficient is a tensor or a function of time."""
    return any(couplings for couplings, _ in terms)


def support(terms: Terms) -> set[int]:
    """The sites that the operator acts on."""
    return {site for _, string in terms for site, _ in string}


def cell_of(terms: Terms) -> int:
    """The number of sites after which the coefficients repeat."""
    return common_cell(len(pattern) for pattern in terms.values())


def is_timed(terms: Terms) -> bool:
    return any(coupling.timed for couplings, _ in terms for coupling in couplings)


def without_constant(terms: Terms) -> Terms:
    """A constant only shifts the energy. Left in, a large one would round the other terms away."""
    return {
        Key(couplings, string): pattern for (couplings, string), pattern in terms.items() if string
    }


def constant_of(terms: Terms) -> complex:
    """The constant per site of an operator without couplings."""
    return complex(terms[IDENTITY].mean()) if IDENTITY in terms else 0j


def weight(couplings: Couplings, time: float | None) -> Any:
    """The product of some couplings: a number, or a tensor that carries their gradients."""
    return math.prod(coupling.value(time) for coupling in couplings)


def as_number(value: Any) -> complex:
    return complex(value.item() if hasattr(value, "item") else value)


def freeze(terms: Terms, time: float | None = None) -> Terms:
    """The terms with every coupling replaced by its present value."""
    if not has_couplings(terms):
        return terms
    distinct = {couplings for couplings, _ in terms}
    values = {couplings: as_number(weight(couplings, time)) for couplings in distinct}
    return collect(
        (Key(NO_COUPLINGS, string), values[couplings] * pattern)
        for (couplings, string), pattern in terms.items()
    )


def fingerprint(terms: Terms) -> complex:
    """A number that tells constant operators apart.

    Unlike a hash, it is the same on every machine up to rounding.
    """
    total = 0j
    for (_, string), pattern in terms.items():
        label = sum(math.sqrt(2 + abs(site)) * (1 + index * index) for site, index in string)
        over_cell = enumerate(pattern.tolist())
        total += sum(value * (2 + math.sin(label + site)) for site, value in over_cell)
    return total


def split(terms: Terms) -> dict[Couplings, Terms]:
    """The constant operator that each product of couplings multiplies."""
    parts: dict[Couplings, Terms] = {}
    for (couplings, string), pattern in terms.items():
        part = parts.setdefault(couplings, {})
        part[Key(NO_COUPLINGS, string)] = pattern
    return parts


def norm(terms: Terms) -> float:
    """The sum of the largest coefficients, without the constant: about the operator's norm."""
    return sum(float(np.abs(pattern).max()) for (_, string), pattern in terms.items() if string)


def norm_on_a_site(terms: Terms) -> float:
    """The same for the origin where it is largest, since the terms of a finite system differ."""
    cell = cell_of(terms)
    sizes = (np.abs(np.resize(pattern, cell)) for (_, string), pattern in terms.items() if string)
    return float(sum(sizes, np.zeros(cell)).max())


def adjoint(terms: Terms) -> Terms:
    """The strings are Hermitian, so only coefficients and couplings change."""
    conjugates: dict[Coupling, Coupling] = {}

    def conjugate(coupling: Coupling) -> Coupling:
        if coupling.is_real:
            return coupling

        def value(time: float | None) -> Any:
            number = coupling.value(time)
            return number.conj() if hasattr(number, "conj") else number.conjugate()

        return conjugates.setdefault(coupling, replace(coupling, value=value))

    return {
        Key(tuple(map(conjugate, couplings)), string): pattern.conj()
        for (couplings, string), pattern in terms.items()
    }


def hermitian_shares(terms: Terms) -> Iterable[tuple[complex, Terms]]:
    """An operator without couplings, as Σ phase × share."""
    for phase in (1, 1j):
        if share := collect((key, (pattern / phase).real + 0j) for key, pattern in terms.items()):
            yield phase, share
