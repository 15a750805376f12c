"""The algebra of local operators: sums of coefficient × couplings × string.

A string is a product of `site_basis` matrices. These are Hermitian and independent, so like terms merge, and a sum is
Hermitian exactly when its coefficients are real. A coefficient is an array over the unit cell.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcps.errors import InputError
from torchcps.models.spins import ROUNDING, basis_product, components

MAX_TERMS = 20_000
MAX_RANGE = 1_000
MAX_CELL = 64
MAX_PRODUCTS = 200_000


@dataclass(frozen=True, eq=False)
class Coupling:
    """A factor that is read when it is needed: a tensor, which an optimiser may change, or a function of time.

    `knots` are the times at which it is known to jump or bend.
    """

    value: Callable[[float | None], Any]
    timed: bool = False
    knots: frozenset[float] = frozenset()


String = tuple[tuple[int, int], ...]  # (site, index in site_basis), by rising site
Key = tuple[tuple[Coupling, ...], String]
Terms = dict[Key, np.ndarray]


def common_cell(lengths: Iterable[int]) -> int:
    cell = math.lcm(*lengths)
    if cell > MAX_CELL:
        raise InputError(
            f"The couplings repeat only every {cell} sites, and the limit is {MAX_CELL}."
        )
    return cell


def _aligned(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(first) == len(second):
        return first, second
    cell = common_cell([len(first), len(second)])
    return np.resize(first, cell), np.resize(second, cell)


def _shortest(pattern: np.ndarray) -> np.ndarray:
    for cell in range(1, len(pattern)):
        if len(pattern) % cell == 0 and np.allclose(
            pattern[cell:], pattern[:-cell], rtol=ROUNDING, atol=0
        ):
            return pattern[:cell]
    return pattern


def collect(items: Iterable[tuple[Key, np.ndarray]]) -> Terms:
    """Merge like terms, and drop those that cancel."""
    terms: Terms = {}
    with np.errstate(all="ignore"):
        for key, pattern in items:
            if key in terms:
                old, pattern = _aligned(terms[key], pattern)
                pattern = np.where(np.abs(old + pattern) < ROUNDING * np.abs(old), 0, old + pattern)
            terms[key] = pattern
            if len(terms) > MAX_TERMS:
                raise InputError(f"The operator has more than the limit of {MAX_TERMS} terms.")
    for (_, string), pattern in terms.items():
        if not np.isfinite(pattern).all():
            raise InputError("A coefficient is NaN or infinite.")
        if string and max(-string[0][0], string[-1][0], string[-1][0] - string[0][0]) > MAX_RANGE:
            raise InputError(f"A term reaches further than the limit of {MAX_RANGE} sites.")
    return {key: _shortest(pattern) for key, pattern in terms.items() if pattern.any()}


def constant(value: Any) -> Terms:
    """A number, or one number for each site of a unit cell."""
    return collect([(((), ()), np.atleast_1d(np.asarray(value, dtype=complex)))])


def on_site(matrix: np.ndarray, site: int = 0) -> Terms:
    return collect(
        (((), ((site, n),) if n else ()), np.array([value])) for n, value in components(matrix)
    )


def add(*summands: Terms) -> Terms:
    return collect(item for terms in summands for item in terms.items())


def scale(terms: Terms, factor: complex) -> Terms:
    return collect((key, factor * pattern) for key, pattern in terms.items())


def translate(terms: Terms, sites: int) -> Terms:
    """The same operator `sites` further on."""
    return collect(
        ((couplings, tuple((site + sites, n) for site, n in string)), np.roll(pattern, -sites))
        for (couplings, string), pattern in terms.items()
    )


def anchor(terms: Terms) -> Terms:
    """Move each term to begin at site 0, which leaves the sum over all sites as it was."""
    moved = []
    for (couplings, string), pattern in terms.items():
        first = string[0][0] if string else 0
        moved.append(
            ((couplings, tuple((site - first, n) for site, n in string)), np.roll(pattern, first))
        )
    return collect(moved)


def multiply(first: Terms, second: Terms, levels: int) -> Terms:
    return collect(_products(first, second, levels))


def _products(first: Terms, second: Terms, levels: int) -> Iterable[tuple[Key, np.ndarray]]:
    work = 0
    for ((couplings, left), a), ((others, right), b) in itertools.product(
        first.items(), second.items()
    ):
        sites = {site: [(n, 1 + 0j)] for site, n in left}
        for site, n in right:
            sites[site] = (
                basis_product(levels, sites[site][0][0], n) if site in sites else [(n, 1 + 0j)]
            )
        order = sorted(sites)
        work += math.prod(len(options) for options in sites.values()) * (1 + len(order) // 8)
        if work > MAX_PRODUCTS:
            raise InputError(f"A product expands into more than the limit of {MAX_PRODUCTS} terms.")

        pattern = np.multiply(*_aligned(a, b))
        for choice in itertools.product(*(sites[site] for site in order)):
            string = tuple((site, n) for site, (n, _) in zip(order, choice, strict=True) if n)
            yield (couplings + others, string), pattern * math.prod(value for _, value in choice)


def is_scalar(terms: Terms) -> bool:
    return not any(string for _, string in terms)


def cell_of(terms: Terms) -> int:
    return common_cell(len(pattern) for pattern in terms.values())


def is_timed(terms: Terms) -> bool:
    return any(coupling.timed for couplings, _ in terms for coupling in couplings)


def knots_of(terms: Terms) -> frozenset[float]:
    return frozenset().union(*{coupling.knots for couplings, _ in terms for coupling in couplings})


def without_constant(terms: Terms) -> Terms:
    """A constant only shifts the energy. Left in, a large one would round the other terms away."""
    return {key: pattern for key, pattern in terms.items() if key[1]}


def constant_of(terms: Terms) -> complex:
    """The constant per site of an operator without couplings."""
    return complex(np.mean(terms.get(((), ()), 0.0)))


def weight(couplings: tuple[Coupling, ...], time: float | None) -> Any:
    """The product of some couplings: a number, or a tensor that carries their gradients."""
    return math.prod(coupling.value(time) for coupling in couplings)


def as_number(value: Any) -> complex:
    return complex(value.item() if hasattr(value, "item") else value)


def freeze(terms: Terms, time: float | None = None) -> Terms:
    """The terms with every coupling replaced by its present value."""
    if not any(couplings for couplings, _ in terms):
        return terms
    values = {
        couplings: as_number(weight(couplings, time))
        for couplings in {couplings for couplings, _ in terms}
    }
    return collect(
        (((), string), values[couplings] * pattern)
        for (couplings, string), pattern in terms.items()
    )


def fingerprint(terms: Terms) -> complex:
    """A number that tells constant operators apart, and that is the same on every machine up to rounding."""
    total = 0j
    for (_, string), pattern in terms.items():
        label = sum(math.sqrt(2 + abs(site)) * (1 + n * n) for site, n in string)
        total += sum(
            value * (2 + math.sin(label + offset)) for offset, value in enumerate(pattern.tolist())
        )
    return total


def split(terms: Terms) -> dict[tuple[Coupling, ...], Terms]:
    """The constant operator that each product of couplings multiplies."""
    parts: dict[tuple[Coupling, ...], Terms] = {}
    for (couplings, string), pattern in terms.items():
        parts.setdefault(couplings, {})[(), string] = pattern
    return parts
