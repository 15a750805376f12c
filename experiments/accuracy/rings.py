"""Exact rings for the answers that no formula gives. This shares no code with the library."""

import functools
import itertools
import re

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import eigsh, expm_multiply

_PLUS = np.sqrt(2) * np.diag([1.0, 1.0], 1)
MATRICES = {
    "X": np.array([[0, 1.0], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1.0, -1]),
    "n": np.diag([1.0, 0]),
    "I": np.eye(2),
    "Sx": (_PLUS + _PLUS.T) / 2,
    "Sy": (_PLUS - _PLUS.T) / 2j,
    "Sz": np.diag([1.0, 0, -1]),
    "Q": np.diag([1.0, 0, 1]),
}


def placed(word, origin, sites):
    letters = [MATRICES[letter] for letter in re.findall("S[xyz]|.", word)]
    factors = [None] * sites
    for offset, matrix in enumerate(letters):
        factors[(origin + offset) % sites] = matrix
    pieces = []
    for is_empty, run in itertools.groupby(factors, lambda matrix: matrix is None):
        run = list(run)
        pieces += [sparse.identity(len(letters[0]) ** len(run))] if is_empty else run
    return functools.reduce(lambda a, b: sparse.kron(a, b, format="csr"), pieces)


def summed(terms, sites):
    """`terms` map words such as "ZIZ" to their couplings."""
    return sum(
        value * placed(word, x, sites) for word, value in terms.items() for x in range(sites)
    )


def lowest(terms, sites):
    values, vectors = eigsh(summed(terms, sites), 1, which="SA", tol=1e-11)
    return values[0] / sites, vectors[:, 0]


def product(spinors, sites):
    vector = functools.reduce(np.kron, [spinors[x % len(spinors)] for x in range(sites)])
    return vector / np.linalg.norm(vector) + 0j


def follow(psi, terms, words, times, sites, drive=None):
    """The mean of each word over time. A `drive` is (terms, function of time), added to H."""
    matrix, values = summed(terms, sites), {word: [] for word in words}
    observed = {word: placed(word.removesuffix("@0"), 0, sites) for word in words}
    part = drive and summed(drive[0], sites)
    for before, after in itertools.pairwise([0, *times]):
        if drive and after > before:  # a commutator-free Magnus step of fourth order
            for start in np.linspace(before, after, 4)[:-1]:
                step = (after - before) / 3
                early, late = (drive[1](start + step * (0.5 + s / 12**0.5)) for s in (-1, 1))
                for s in (1, -1):
                    weight = (early + late) / 4 + s * (early - late) / 12**0.5
                    psi = expm_multiply(-1j * step * (matrix / 2 + weight * part), psi)
        elif after > before:
            psi = expm_multiply(-1j * (after - before) * matrix, psi)
        for word, operator in observed.items():
            values[word].append(np.vdot(psi, operator @ psi).real)
    return {word: np.array(series) for word, series in values.items()}
