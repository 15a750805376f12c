"""Brute force on exact rings.

It shares no code with the library: operators are dense matrices given by the test.
"""

from functools import reduce

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.linalg import expm_multiply

I2 = np.eye(2)
X = np.array([[0, 1], [1, 0]], dtype=complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0 + 0j, -1.0])
SP = np.sqrt(2) * np.diag([1.0 + 0j, 1.0], 1)
SX, SY, SZ = (SP + SP.T) / 2, (SP - SP.T) / 2j, np.diag([1.0 + 0j, 0.0, -1.0])

COMPLEX_TEXT = "0.7*X - 0.4*Y + 0.2*Z - ZZ + 0.5*XY + 0.3*YY + 0.6*ZXY - 0.35*XIZ"
COMPLEX_TERMS = [
    (0.7, [X]),
    (-0.4, [Y]),
    (0.2, [Z]),
    (-1, [Z, Z]),
    (0.5, [X, Y]),
    (0.3, [Y, Y]),
    (0.6, [Z, X, Y]),
    (-0.35, [X, I2, Z]),
]


def placed(matrices, origin, sites):
    levels = len(matrices[0])
    factors = [np.eye(levels)] * sites
    for offset, matrix in enumerate(matrices):
        factors[(origin + offset) % sites] = matrix
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), map(sparse.csr_matrix, factors))


def hamiltonian(terms, sites):
    """terms: (coefficient or list over the cell, matrices on neighbouring sites)."""
    return sum(
        np.resize(value, sites)[x] * placed(matrices, x, sites)
        for value, matrices in terms
        for x in range(sites)
    )


def plaquette_indices(width, stride, levels, sites):
    digits = np.arange(levels**sites)[:, None] // levels ** np.arange(sites - 1, -1, -1) % levels
    powers = levels ** np.arange(width - 1, -1, -1)
    return np.stack(
        [digits[:, (x + np.arange(width)) % sites] @ powers for x in range(0, sites, stride)], 1
    )


def turn(levels, axis, angle):
    """exp(−i angle S_axis) for spin 1/2 or 1."""
    spin = {"x": X / 2, "y": Y / 2, "z": Z / 2} if levels == 2 else {"x": SX, "y": SY, "z": SZ}
    return scipy.linalg.expm(-1j * angle * spin[axis])


def state(correlator, width, stride, sites, levels=2, basis="z", twist=None):
    """The product of the plaquettes, normalised and in the z basis, up to a global phase.

    Its levels count along the axis `basis`, after a half turn of the odd sites about `twist`.
    """
    psi = correlator.reshape(-1)[plaquette_indices(width, stride, levels, sites)].prod(1)
    polar = {"z": 0, "x": np.pi / 2, "y": np.pi / 2}.get(basis, basis)
    azimuth = np.pi / 2 if basis == "y" else 0
    even = turn(levels, "z", azimuth) @ turn(levels, "y", polar)
    odd = even if twist is None else even @ turn(levels, twist, np.pi)
    for site in range(sites):
        psi = (odd if site % 2 else even) @ psi.reshape(levels**site, levels, -1)
    return psi.reshape(-1) / np.linalg.norm(psi)


def least_squares(correlator, width, stride, terms, sites, levels=2):
    """The energy per site, the TDVP vector, and the squared norms per site of (H − E)ψ and of its
    dropped part.
    """
    entries = correlator.reshape(-1)
    index = plaquette_indices(width, stride, levels, sites)
    psi = entries[index].prod(1)
    psi /= np.linalg.norm(psi)
    rows = np.repeat(np.arange(len(psi)), index.shape[1])
    jacobian = sparse.csr_matrix(
        ((psi[:, None] / entries[index]).ravel(), (rows, index.ravel())), (len(psi), len(entries))
    )
    image = hamiltonian(terms, sites) @ psi
    energy = np.vdot(psi, image).real
    image -= energy * psi
    along = jacobian.conj().T @ psi
    gram = (jacobian.conj().T @ jacobian).toarray() - np.outer(along, along.conj())
    force = jacobian.conj().T @ image
    vector = np.linalg.pinv(gram, rcond=1e-11, hermitian=True) @ force
    total = np.vdot(image, image).real
    return (
        energy / sites,
        vector.reshape(correlator.shape),
        total / sites,
        (total - np.vdot(force, vector).real) / sites,
    )


def product(spinors, sites):
    vector = reduce(
        np.kron, [np.asarray(spinors[x % len(spinors)], dtype=complex) for x in range(sites)]
    )
    return vector / np.linalg.norm(vector)


def evolve(matrix, psi, times):
    states, now = [], 0.0
    for time in times:
        psi, now = expm_multiply(-1j * (time - now) * matrix, psi), time
        states.append(psi)
    return states


def mean(psi, matrices, origin=0):
    sites = round(np.log(len(psi)) / np.log(len(matrices[0])))
    return np.vdot(psi, placed(matrices, origin, sites) @ psi)
