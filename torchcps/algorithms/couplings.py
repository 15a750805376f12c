"""What the couplings of H say about the shape that will suit it."""

import math
from collections.abc import Iterable

import numpy as np

from torchcps.models.frame import Basis
from torchcps.models.opsum import OpSum
from torchcps.models.system import System
from torchcps.models.tails import shortened
from torchcps.models.terms import Terms

DOMINANT = 4  # the ratio of squared couplings from which the diagonal ones set the shape
NEGLIGIBLE = 0.05  # beside the strongest coupling


def strongest_axis(terms: Terms) -> Basis:
    """The axis along which the couplings between sites are most nearly diagonal."""
    pairs: dict[int, np.ndarray] = {}  # J_ab for each distance
    weights = np.zeros((3, 3))
    for (_, string), pattern in terms.items():
        axes = [index - 1 for _, index in string]
        if len(string) < 2 or max(axes) > 2:
            continue
        value = pattern.real[np.abs(pattern).argmax()]
        if len(string) == 2:
            distance = string[1][0] - string[0][0]
            pairs.setdefault(distance, np.zeros((3, 3)))[axes[0], axes[1]] += value
        else:
            np.add.at(weights, (axes, axes), value**2)
    for coupling in pairs.values():
        weights += coupling @ coupling.T + coupling.T @ coupling

    values, vectors = np.linalg.eigh(weights[::2, ::2])  # a frame turns in the xz plane only
    strongest = max(values[-1], weights[1, 1])
    for name, axis in (("z", 2), ("x", 0), ("y", 1)):
        if weights[axis, axis] >= 0.99 * strongest:
            return name
    x, z = vectors[:, -1]
    return math.atan2(x, z) % math.pi


def best_basis(terms: Terms, system: System) -> Basis:
    """Only shared spins gain from an axis. A finite system has none, and is sampled along z."""
    return "z" if system.site or system.extent else strongest_axis(shortened(terms))


def reach_of(spans: Iterable[tuple[int, float]]) -> int:
    """The longest of these spans, each with the size of its coupling, that is not negligible."""
    spans = list(spans)
    strongest = max((size for _, size in spans), default=0.0)
    return max((span for span, size in spans if size >= NEGLIGIBLE * strongest), default=0)


def diagonal_reach(opsum: OpSum) -> int:
    """The range of the diagonal couplings if they dominate, and else 0.

    Shared spins hold such couplings exactly, which a bond does only at great cost.
    """
    diagonal: list[tuple[int, float]] = []
    others = 0.0
    for word, value in opsum.items():
        if len(word) < 2:
            continue
        if any(factor.shift for _, factor in word):
            others = math.hypot(others, abs(value))
        else:
            diagonal.append((word[-1][0] - word[0][0], abs(value)))
    if math.hypot(*(size for _, size in diagonal)) <= math.sqrt(DOMINANT) * others:
        return 0
    return reach_of(diagonal)


def covering_width(sites: int, stride: int) -> int:
    """The narrowest overlapping plaquette of at least this many sites."""
    return stride * max(2, math.ceil(sites / stride))
