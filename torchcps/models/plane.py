"""Operators on the infinite square lattice, as Pauli strings on a cell of two by two sites.

Text is read on a wide helix, whose offsets are turned back into displacements here.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.lattices import PLANE, PLANE_REACH
from torchcps.models.spins import spin_matrices
from torchcps.models.system import System
from torchcps.models.terms import Terms

Site2D = tuple[int, int]
PauliString = tuple[tuple[int, int, int], ...]  # x, y, and 1, 2 or 3 for X, Y or Z
PauliSum = dict[PauliString, complex]

CELL: tuple[Site2D, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
PAULI = np.array([spin_matrices(2)[letter] for letter in "XYZ"])
WIDEST_TERM = 3  # a wider one would leave the plaquettes of side 4 at every other site
ON_A_CYLINDER = "Use a cylinder, such as lattice='square(6, cylinder)'."
ROUNDING = 1e-13


def is_plane(system: System) -> bool:
    return system.lattice == PLANE


def refuse_plane(system: System, feature: str) -> None:
    if is_plane(system):
        raise lacking(feature)


def lacking(feature: str) -> InputError:
    return InputError(f"The plane has no {feature}. {ON_A_CYLINDER}")


def site_of(index: int) -> Site2D:
    """From its place on the helix."""
    x, y = divmod(index + PLANE.circumference // 2, PLANE.circumference)
    y -= PLANE.circumference // 2
    if abs(y) > 2 * PLANE_REACH:
        raise InputError("This operator reaches too far for the plane. Use correlation(...).")
    return x, y


def _require_two_colours(terms: Terms) -> None:
    if algebra.cell_of(terms) > 2:
        raise InputError(
            "On the plane a list has two entries, for the two colours of a checkerboard. "
            + ON_A_CYLINDER
        )


def at_sites(terms: Terms, origins: Iterable[Site2D] = CELL) -> PauliSum:
    """The sum of an operator without couplings over these sites."""
    _require_two_colours(terms)
    total: PauliSum = defaultdict(complex)
    for (x, y), ((_, string), pattern) in itertools.product(origins, terms.items()):
        steps = ((*site_of(index), letter) for index, letter in string)
        placed = tuple(sorted((x + dx, y + dy, letter) for dx, dy, letter in steps))
        total[placed] += complex(pattern[(x + y) % len(pattern)])
    return dict(total)


def span(string: PauliString) -> int:
    """The side of the smallest square that holds it."""
    return max(
        (max(axis) - min(axis) + 1 for axis in list(zip(*string, strict=True))[:2]), default=0
    )


def require_in_a_plaquette(terms: Terms, side: int | None) -> None:
    _require_two_colours(terms)
    for _, string in terms:
        placed = tuple((*site_of(index), letter) for index, letter in string)
        if span(placed) > min(side or WIDEST_TERM, WIDEST_TERM):
            written = "*".join(f"{' XYZ'[letter]}[{x},{y}]" for x, y, letter in placed)
            remedy = "Give width=3." if span(placed) <= WIDEST_TERM else ON_A_CYLINDER
            raise InputError(
                f"The term {written} spans {span(placed)} sites, and does not fit into a plaquette "
                f"of the plane. {remedy}"
            )


def in_cell(string: PauliString) -> PauliString:
    """Moved by whole cells, until the square around it begins in the first."""
    if not string:
        return string
    left, top = (min(site[axis] for site in string) // 2 * 2 for axis in (0, 1))
    return tuple(sorted((x - left, y - top, letter) for x, y, letter in string))


def in_bases(operator: PauliSum, bases: np.ndarray) -> PauliSum:
    """`bases[x, y]` is a unitary whose columns are the two working levels of a site."""
    turned = np.einsum("xyji,ajk,xykl->xyail", bases.conj(), PAULI, bases)
    rotations = np.einsum("xyail,bli->xyab", turned, PAULI).real / 2
    images = {
        (x, y, a + 1): [(b + 1, r) for b, r in enumerate(row) if abs(r) > ROUNDING]
        for x, y in CELL
        for a, row in enumerate(rotations[x, y].tolist())
    }
    total: PauliSum = defaultdict(complex)
    for string, coefficient in operator.items():
        for choice in itertools.product(*(images[x % 2, y % 2, a] for x, y, a in string)):
            image, factor = [], coefficient
            for (x, y, _), (letter, share) in zip(string, choice, strict=True):
                image.append((x, y, letter))
                factor *= share
            total[in_cell(tuple(image))] += factor
    least = ROUNDING * max((abs(one) for string, one in total.items() if string), default=0.0)
    return {string: one for string, one in total.items() if abs(one) > least or not string}


def product(first: PauliSum, second: PauliSum) -> PauliSum:
    total: PauliSum = defaultdict(complex)
    for (left, factor), (right, other) in itertools.product(first.items(), second.items()):
        letters = {(x, y): a for x, y, a in left}
        for x, y, b in right:
            a = letters.get((x, y), 0)
            letters[x, y] = a ^ b  # XY ∝ Z, YZ ∝ X and ZX ∝ Y
            if a and a != b:
                factor *= 1j if (b - a) % 3 == 1 else -1j
        total[tuple(sorted((*site, a) for site, a in letters.items() if a))] += factor * other
    return dict(total)


def flipped_sites(string: PauliString) -> list[Site2D]:
    return [(x, y) for x, y, letter in string if letter != 3]


def is_real(operator: PauliSum, tolerance: float) -> bool:
    """Whether a Hermitian operator has a real matrix, which an odd number of Y spoils."""
    odd = (one for string, one in operator.items() if sum(s[2] == 2 for s in string) % 2)
    return max(map(abs, odd), default=0.0) <= tolerance * largest(operator)


def largest(operator: PauliSum) -> float:
    return max((abs(one) for string, one in operator.items() if string), default=0.0)
