"""The matrices that the strings of an operator are made of, by their index.

The first ones are those of `site_basis`. A site of fermions has its own from FERMIONIC on, each of
which is even or odd, and one of which is the parity. An odd one with GRADED added to its index is
a true fermion operator, which anticommutes with those on other sites.
"""

from functools import cache

import numpy as np

from torchcps.models.spins import Component, components, site_basis, snap

FERMIONIC, GRADED = 500, 1000
PARITY = FERMIONIC + 1


@cache
def _fermionic_basis(levels: int) -> np.ndarray:
    """Hermitian matrices, for the levels (0, 1), (0, ↑, ↓) or (0, ↑, ↓, ↑↓)."""
    one, x, y, z = site_basis(2)
    if levels == 2:
        return np.array([one, z, x, y])
    if levels == 4:  # the second factor is the electron with spin up
        pairs = [np.kron(a, b) for a in (one, x, y, z) for b in (one, x, y, z)]
        return np.array([pairs[0], pairs[-1], *pairs[1:-1]])

    def between(first: int, second: int, matrix: np.ndarray) -> np.ndarray:
        whole = np.zeros((3, 3), dtype=complex)
        whole[np.ix_([first, second], [first, second])] = matrix
        return whole

    spin = [between(1, 2, matrix) for matrix in (x, y, z)]
    odd = [between(0, level, matrix) for level in (1, 2) for matrix in (x, y)]
    return np.array([np.eye(3), np.diag([1, -1, -1]), *spin, *odd], dtype=complex)


def letter_matrix(levels: int, index: int) -> np.ndarray:
    if index < FERMIONIC:
        return site_basis(levels)[index]
    return _fermionic_basis(levels)[index % GRADED - FERMIONIC]


@cache
def is_odd(levels: int, index: int) -> bool:
    """Whether the letter changes the parity of its site."""
    if index < FERMIONIC:
        return False
    matrix, parity = letter_matrix(levels, index), letter_matrix(levels, PARITY)
    return bool((parity @ matrix + matrix @ parity == 0).all())


def fermionic_components(matrix: np.ndarray) -> list[Component]:
    """The coefficients of a matrix that are not zero, with the odd letters graded."""
    levels, size = len(matrix), np.abs(matrix).max() or 1.0
    basis = _fermionic_basis(levels).reshape(levels**2, -1)
    coefficients = snap(np.linalg.solve(basis.T, matrix.reshape(-1) / size)) * size
    indices = [FERMIONIC + n if n else 0 for n in np.flatnonzero(coefficients).tolist()]
    values = coefficients[coefficients != 0].tolist()
    return [(n + GRADED * is_odd(levels, n), v) for n, v in zip(indices, values, strict=True)]


def expansion(matrix: np.ndarray, like: int) -> list[Component]:
    """In letters of the same family as the index `like`."""
    if like < FERMIONIC:
        return components(matrix)
    found = fermionic_components(matrix)
    return found if like >= GRADED else [(index % GRADED, value) for index, value in found]


@cache
def letter_product(levels: int, first: int, second: int) -> list[Component]:
    matrix = letter_matrix(levels, first) @ letter_matrix(levels, second)
    return expansion(matrix, like=max(first, second))
