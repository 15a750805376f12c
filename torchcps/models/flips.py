"""Operators in a state's frame, as permutations of basis states times diagonal factors. The kernels read this form."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.spins import ROUNDING, site_basis, snap
from torchcps.models.terms import MAX_PRODUCTS, Terms


@dataclass(frozen=True)
class Factor:
    """The one-site matrix with M[n, (n + shift) % levels] = values[n]. For spin 1/2 a shift of 1 is a flip."""

    shift: int
    key: bytes  # the rounded values, so that factors which differ by rounding merge
    values: np.ndarray = field(compare=False)
    uniform: bool = field(compare=False)

    def matrix(self) -> np.ndarray:
        return np.roll(np.diag(self.values), self.shift, axis=1)


Word = tuple[tuple[int, Factor], ...]  # (site, factor), by rising site
Flips = dict[Word, complex]
Expansion = list[tuple[Factor, complex]]


def expand_matrix(matrix: np.ndarray, frame: Frame, site: int) -> Expansion:
    """A one-site matrix of the user's frame as a sum of factors in the working frame."""
    unitary, size = frame.unitary(site), np.abs(matrix).max() or 1.0
    turned = snap(unitary.conj().T @ matrix @ unitary / size)
    expansion = []
    for shift in range(frame.levels):
        band = np.diag(np.roll(turned, -shift, axis=1))
        if band.any():
            largest = band[np.argmax(np.abs(band) > 0.999 * np.abs(band).max())]
            values = snap(band / largest)
            factor = Factor(
                shift, (values.round(12) + 0.0).tobytes(), values, bool((values == 1).all())
            )
            expansion.append((factor, complex(largest * size)))
    return expansion


@lru_cache(maxsize=4096)
def _expand_basis(frame: Frame, parity: int, index: int) -> Expansion:
    return expand_matrix(site_basis(frame.levels)[index], frame, parity)


def expand_product(
    sites: Sequence[int], expansions: Sequence[Expansion]
) -> Iterable[tuple[Word, complex]]:
    for choice in itertools.product(*expansions):
        word = tuple((site, factor) for site, (factor, _) in zip(sites, choice, strict=True))
        yield word, math.prod((value for _, value in choice), start=1 + 0j)


def merge(items: Iterable[tuple[Word, complex]]) -> Flips:
    flips: Flips = {}
    for word, value in items:
        old = flips.get(word, 0j)
        flips[word] = 0j if abs(old + value) < ROUNDING * abs(old) else old + value
    return {word: value for word, value in flips.items() if value}


def place(terms: Terms, frame: Frame, sites: Iterable[int]) -> Flips:
    """The sum of a constant operator over the given sites."""
    items: list[tuple[Word, complex]] = []
    for origin in sites:
        for (_, string), pattern in terms.items():
            expansions = [
                _expand_basis(frame, (origin + site) % frame.period, n) for site, n in string
            ]
            if len(items) + math.prod(map(len, expansions)) > MAX_PRODUCTS:
                raise InputError(
                    f"In the basis {frame.basis} the operator expands into more than the limit of {MAX_PRODUCTS} terms. "
                    "Use a basis along the x, y or z axis, or shorter words."
                )
            coefficient = complex(pattern[origin % len(pattern)])
            words = expand_product([origin + site for site, _ in string], expansions)
            items += [(word, coefficient * value) for word, value in words]
    return merge(items)


def fold(flips: Flips, stride: int, factor: float = 1.0) -> Flips:
    """Move each word by whole strides so that it begins in the first one."""
    moved = []
    for word, value in flips.items():
        offset = word[0][0] // stride * stride if word else 0
        moved.append((tuple((site - offset, f) for site, f in word), factor * value))
    return merge(moved)


def per_stride(terms: Terms, frame: Frame, stride: int) -> Flips:
    """The sum of a constant operator over one stride, averaged over the strides that differ in cell or twist."""
    period = math.lcm(stride, frame.period, algebra.cell_of(terms))
    return fold(place(terms, frame, range(period)), stride, stride / period)


def fits_twist(terms: Terms, frame: Frame, stride: int) -> bool:
    """Whether an operator looks the same in every stride, although the twist alternates."""
    if stride % frame.period == 0:
        return True
    first, second = (fold(place(terms, frame, range(n, n + stride)), stride) for n in (0, stride))
    size = max(map(abs, first.values()), default=0.0)
    return all(
        abs(first.get(word, 0) - second.get(word, 0)) <= 1e-12 * size
        for word in first.keys() | second.keys()
    )


def require_fit(terms: Terms, frame: Frame, stride: int) -> None:
    """A Hamiltonian must repeat with the stride, or no uniform state can follow it."""
    terms = algebra.without_constant(terms)
    if stride % (cell := algebra.cell_of(terms)):
        fitting = -(-stride // cell) * cell
        raise InputError(
            f"The couplings repeat every {cell} sites, which a stride of {stride} does not fit. "
            f"Use a stride or an overlap of {fitting}, or another multiple of {cell}."
        )
    if not all(fits_twist(part, frame, stride) for part in algebra.split(terms).values()):
        raise InputError(
            f"The state alternates from site to site, and this Hamiltonian lacks the symmetry that lets the odd stride "
            f"{stride} follow it. Prepare the state with an even stride or overlap, such as {stride + 1}, "
            f"or widen it to the stride {2 * stride}."
        )


def is_real(flips: Flips) -> bool:
    return all(
        abs(value.imag) <= ROUNDING * abs(value)
        and not any(factor.values.imag.any() for _, factor in word)
        for word, value in flips.items()
    )


def table(words: Sequence[tuple[Word, complex]], sites: Sequence[int], levels: int) -> np.ndarray:
    """The sum of the words' diagonal factors over the configurations of `sites`, with one axis for each site."""
    axis = {site: n for n, site in enumerate(sites)}
    total = np.zeros((levels,) * len(sites), dtype=complex)
    for word, value in words:
        product: np.ndarray = np.asarray(value)
        for site, factor in word:
            if site in axis and not factor.uniform:
                product = product * factor.values.reshape(
                    (levels,) + (1,) * (len(sites) - 1 - axis[site])
                )
        total += product
    return total
