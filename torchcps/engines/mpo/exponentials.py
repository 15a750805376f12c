"""Fewer channels for a sum of exponentials, by balanced truncation."""

from typing import NamedTuple

import numpy as np

from torchcps.models.tails import ratio_of
from torchcps.models.terms import Terms

ROUNDING = 1e-15  # of the largest singular value


class Reduced(NamedTuple):
    """The coupling at the distance r is opening · passing^(r−1) · closing."""

    opening: np.ndarray
    passing: np.ndarray
    closing: np.ndarray
    dropped: float


class Exponentials:
    """Σ_r J(r) first_x second_(x+r), times `pattern[x]`."""

    def __init__(
        self, first: int, second: int, pattern: np.ndarray, sums: dict[float, float]
    ) -> None:
        self.first, self.second, self.pattern = first, second, pattern
        self._ratios, weights = np.array(list(sums)), np.array(list(sums.values()))
        gaps = 1 - self._ratios
        self._roots, self._signs = np.sqrt(np.abs(weights) * gaps), np.sign(weights)
        # The overlaps of the sequences √c λ^r. The denominator is 1 − λλ', without its rounding.
        overlaps = np.outer(self._roots, self._roots)
        overlaps /= gaps[:, None] + gaps - np.outer(gaps, gaps)
        values, vectors = np.linalg.eigh(overlaps)
        factor = vectors * np.sqrt(np.maximum(values, 0.0))
        self._values, vectors = np.linalg.eigh(factor.T @ (self._signs[:, None] * factor))
        self._vectors = factor @ vectors

    def reduced(self, tolerance: float) -> Reduced:
        sizes = np.abs(self._values)
        kept = sizes > max(tolerance, ROUNDING * sizes.max())
        onto = self._vectors[:, kept]
        back = (self._signs[:, None] * onto / self._values[kept]).T
        opening, closing = back @ self._roots, (self._signs * self._roots) @ onto
        passing = (back @ (self._ratios[:, None] * onto)).T
        return Reduced(opening, passing, closing, float(sizes[~kept].max(initial=0.0)))


def exponentials_of(terms: Terms) -> list[Exponentials]:
    """The decaying terms with the same letters and the same pattern form one sum."""
    groups: dict[tuple[int, int, tuple[float, ...]], dict[float, float]] = {}
    for (_, string), pattern in terms.items():
        size = float(pattern.real[np.abs(pattern).argmax()])
        shape = tuple(np.round(pattern.real / size, 14).tolist())
        groups.setdefault((string[0][1], string[2][1], shape), {})[ratio_of(string)] = size
    return [Exponentials(a, b, np.array(shape), sums) for (a, b, shape), sums in groups.items()]
