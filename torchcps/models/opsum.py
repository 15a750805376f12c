"""Operators in a state's frame, as permutations of basis states times diagonal factors.

This is the form that the kernels read.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from torchcps.errors import InputError
from torchcps.models import tails
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.letters import letter_matrix
from torchcps.models.spins import ROUNDING, snap
from torchcps.models.terms import MAX_PRODUCTS, Terms


@dataclass(frozen=True)
class Factor:
    """The one-site matrix with M[n, (n + shift) % levels] = values[n].

    For spin 1/2 a shift of 1 is a flip.
    """

    shift: int
    key: bytes  # the rounded values, so that factors which differ by rounding merge
    values: np.ndarray = field(compare=False)
    uniform: bool = field(compare=False)  # all values are 1

    def matrix(self) -> np.ndarray:
        return np.roll(np.diag(self.values), self.shift, axis=1)


SiteFactor = tuple[int, Factor]
Word = tuple[SiteFactor, ...]  # a product of factors, by rising site
WeightedWord = tuple[Word, complex]
OpSum = dict[Word, complex]  # a sum of words
WeightedFactor = tuple[Factor, complex]
Expansion = list[WeightedFactor]  # a sum of factors on one site


def expand_matrix(matrix: np.ndarray, frame: Frame, site: int) -> Expansion:
    """A one-site matrix of the user's frame as a sum of factors in the working frame."""
    size = np.abs(matrix).max() or 1.0
    turned = snap(frame.working(matrix, site) / size)
    expansion = []
    for shift in range(frame.levels):
        band = np.diag(np.roll(turned, -shift, axis=1))
        if band.any():
            largest = _first_largest(band)
            factor = _factor(shift, snap(band / largest))
            expansion.append((factor, complex(largest * size)))
    return expansion


def _first_largest(band: np.ndarray) -> complex:
    """The first entry that is about as large as any, so that rounding does not decide a tie."""
    moduli = np.abs(band)
    return band[np.argmax(moduli > 0.999 * moduli.max())]


def _factor(shift: int, values: np.ndarray) -> Factor:
    rounded = values.round(12) + 0.0  # adding 0.0 turns −0.0, whose bytes differ, into 0.0
    return Factor(shift, rounded.tobytes(), values, uniform=bool((values == 1).all()))


@lru_cache(maxsize=4096)
def _expand_basis(frame: Frame, parity: int, index: int) -> Expansion:
    return expand_matrix(letter_matrix(frame.system.levels, index), frame, parity)


def expand_product(sites: Sequence[int], expansions: Sequence[Expansion]) -> Iterable[WeightedWord]:
    """Multiply out a product of one sum of factors on each site."""
    for choice in itertools.product(*expansions):
        word = tuple((site, factor) for site, (factor, _) in zip(sites, choice, strict=True))
        yield word, math.prod((value for _, value in choice), start=1 + 0j)


def merge(items: Iterable[WeightedWord]) -> OpSum:
    """Add up equal words, and drop those that cancel."""
    opsum: OpSum = {}
    for word, value in items:
        old = opsum.get(word, 0j)
        total = old + value
        cancels = abs(total) < ROUNDING * abs(old)
        opsum[word] = 0j if cancels else total
    return {word: value for word, value in opsum.items() if value}


def place(terms: Terms, frame: Frame, sites: Iterable[int]) -> OpSum:
    """The sum of a constant operator over the given sites."""
    algebra.require_finite_range(terms, "A given width or overlap, or this measurement,")
    items: list[WeightedWord] = []
    for origin in sites:
        for (_, string), pattern in terms.items():
            if not (coefficient := complex(pattern[origin % len(pattern)])):
                continue
            support = [origin + site for site, _ in string]
            expansions = [
                _expand_basis(frame, (origin + site) % frame.period, index)
                for site, index in string
            ]
            word_count = math.prod(map(len, expansions))
            if len(items) + word_count > MAX_PRODUCTS:
                raise InputError(
                    f"In the basis {frame.basis} the operator expands into more than the limit of "
                    f"{MAX_PRODUCTS} terms. Use a basis along the x, y or z axis, or shorter words."
                )
            words = expand_product(support, expansions)
            items += [(word, coefficient * value) for word, value in words]
    return merge(items)


def fold(opsum: OpSum, stride: int, factor: float = 1.0) -> OpSum:
    """Move each word by whole strides so that it begins in the first one, and scale it."""
    items = []
    for word, value in opsum.items():
        start, _ = word[0] if word else (0, None)
        offset = start - start % stride
        moved = tuple((site - offset, on_site) for site, on_site in word)
        items.append((moved, factor * value))
    return merge(items)


def per_stride(terms: Terms, frame: Frame, stride: int) -> OpSum:
    """The sum of a constant operator over one stride.

    Where strides differ by the unit cell or the twist, this is their average.
    """
    period = math.lcm(stride, frame.period, algebra.cell_of(terms))
    over_period = place(terms, frame, range(period))
    opsum = fold(over_period, stride, stride / period)
    return factorised(opsum) if frame.site else opsum


def factorised(opsum: OpSum) -> OpSum:
    """Add up the words that differ on one site only, and there in their values alone.

    A boson's B is a sum of many basis matrices. This makes it one factor again, and one edge.
    """
    for position in range(max(map(len, opsum), default=0)):
        sums: dict[tuple[Word, Word, int, int], np.ndarray] = {}
        items = [(word, value) for word, value in opsum.items() if len(word) <= position]
        for word, value in opsum.items():
            if len(word) > position:
                site, factor = word[position]
                key = word[:position], word[position + 1 :], site, factor.shift
                sums[key] = sums.get(key, 0) + value * factor.values
        for (before, after, site, shift), band in sums.items():
            if largest := _first_largest(band) if band.any() else 0:
                factor = _factor(shift, snap(np.round(band / largest, 15)))
                items.append(((*before, (site, factor), *after), complex(largest)))
        opsum = merge(items)
    return opsum


def fits_twist(terms: Terms, frame: Frame, stride: int) -> bool:
    """Whether an operator looks the same in every stride, although the twist alternates."""
    if stride % frame.period == 0:
        return True
    terms = tails.shortened(terms) if tails.is_infinite(terms) else terms
    first = fold(place(terms, frame, range(stride)), stride)
    second = fold(place(terms, frame, range(stride, 2 * stride)), stride)
    tolerance = 1e-12 * max(map(abs, first.values()), default=0.0)
    words = first.keys() | second.keys()
    return all(abs(first.get(word, 0) - second.get(word, 0)) <= tolerance for word in words)


def require_fit(terms: Terms, frame: Frame, stride: int) -> None:
    """A Hamiltonian must repeat with the stride, or no uniform state can follow it."""
    terms = algebra.without_constant(terms)
    cell = algebra.cell_of(terms)
    if stride % cell:
        next_multiple = (stride // cell + 1) * cell
        raise InputError(
            f"The couplings repeat every {cell} sites, which a stride of {stride} does not fit. "
            f"Use a stride or an overlap of {next_multiple}, or another multiple of {cell}."
        )
    # Couplings vary independently, so the operator beside each must fit by itself.
    parts = algebra.split(terms).values()
    if not all(fits_twist(part, frame, stride) for part in parts):
        raise InputError(
            "The state alternates from site to site, and this Hamiltonian lacks the symmetry that "
            f"lets the odd stride {stride} follow it. Prepare the state with an even stride or "
            f"overlap, such as {stride + 1}, or widen it to the stride {2 * stride}."
        )


def is_real(opsum: OpSum) -> bool:
    """Whether every coefficient and every factor is real, so that real arithmetic will do."""
    return all(
        abs(value.imag) <= ROUNDING * abs(value)
        and not any(factor.values.imag.any() for _, factor in word)
        for word, value in opsum.items()
    )


def table(words: Sequence[WeightedWord], sites: Sequence[int], levels: int) -> np.ndarray:
    """The sum of the words' diagonal factors on each configuration, with an axis for each site."""
    later_axes = {site: len(sites) - 1 - axis for axis, site in enumerate(sites)}
    total = np.zeros((levels,) * len(sites), dtype=complex)
    for word, value in words:
        product: np.ndarray = np.asarray(value)
        for site, factor in word:
            if site in later_axes and not factor.uniform:
                along_site = (levels,) + (1,) * later_axes[site]
                product = product * factor.values.reshape(along_site)
        total += product
    return total
