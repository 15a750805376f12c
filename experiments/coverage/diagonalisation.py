"""Exact results for finite systems, built without the package's own algebra."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0.0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1.0, -1]),
    "N": np.diag([1.0, 0]),
}
SPINORS = {"up": [1, 0], "down": [0, 1], "+x": [0.5**0.5] * 2}


def on_sites(sites, letters, matrices=PAULI):
    """The product of these letters, by site."""
    factors = [sparse.csr_array(matrices[letters.get(site, "I")]) for site in range(sites)]
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def fields(sites, letter, values=1.0):
    values = np.resize(values, sites)
    return sum(values[x] * on_sites(sites, {x: letter}) for x in range(sites))


def couplings(sites, word, pairs, values=1.0):
    pairs = list(pairs)
    weighted = zip(np.resize(values, len(pairs)), pairs, strict=True)
    return sum(
        value * on_sites(sites, dict(zip(pair, word, strict=True))) for value, pair in weighted
    )


def bonds(sites, periodic=False, distance=1):
    return [(x, (x + distance) % sites) for x in range(sites - distance * (not periodic))]


def exchange(sites, pairs, values=1.0):
    return sum(couplings(sites, word, pairs, values) for word in ("XX", "YY", "ZZ"))


def van_der_waals(points, strength):
    pairs = list(zip(*np.triu_indices(len(points), 1), strict=True))
    values = [strength / np.linalg.norm(points[a] - points[b]) ** 6 for a, b in pairs]
    return couplings(len(points), "NN", pairs, values)


def lowest(matrix, count=1):
    if matrix.shape[0] <= 512:
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        matrix = matrix if abs(matrix.imag).max() else matrix.real
        values, vectors = eigsh(matrix, count + 2 * (count > 1), which="SA", v0=start)
    order = np.argsort(values)[:count]
    return values[order], vectors[:, order].T


def product(names):
    return reduce(np.kron, [np.array(SPINORS[name], dtype=complex) for name in names])


def evolved(vector, parts, times, knots=()):
    """Under the sum of weight(t) × matrix, through each knot."""

    def slope(time, state):
        return -1j * sum(weight(time) * (matrix @ state) for weight, matrix in parts)

    found, now = {}, 0.0
    for time in sorted({*times, *(knot for knot in knots if knot < times[-1])}):
        if time > now:
            vector = solve_ivp(slope, (now, time), vector, "DOP853", rtol=1e-10, atol=1e-11).y[
                :, -1
            ]
        found[time], now = vector, time
    return [found[time] for time in times]


def mean(vector, matrix):
    return np.vdot(vector, matrix @ vector).real


def profile(vector, letter):
    sites = round(np.log2(len(vector)))
    return np.array([mean(vector, on_sites(sites, {x: letter})) for x in range(sites)])


def entropy(vector, cut):
    weights = np.linalg.svd(vector.reshape(2**cut, -1), compute_uv=False) ** 2
    return -weights @ np.log(weights + 1e-300)


def hopping(couplings, fields):
    """Σ J (XX + YY) + Σ h Z on an open chain, as a matrix for free fermions with n = (1 + Z)/2."""
    return np.diag(2.0 * fields) + np.diag(2.0 * couplings, 1) + np.diag(2.0 * couplings, -1)


def free_ground(couplings, fields):
    """The total energy, and the profile of Z."""
    values, vectors = np.linalg.eigh(hopping(couplings, fields))
    return values[values < 0].sum() - fields.sum(), 2 * (vectors[:, values < 0] ** 2).sum(1) - 1


def free_quench(couplings, fields, filled, time):
    values, vectors = np.linalg.eigh(hopping(couplings, fields))
    propagator = vectors * np.exp(-1j * values * time) @ vectors.T
    return 2 * np.abs(propagator) ** 2 @ filled - 1


def ising_modes(couplings, fields):
    """Of −Σ J ZZ − Σ h X: half the energy of each mode, and the profile of X."""
    left, values, right = np.linalg.svd(np.diag(fields) + np.diag(couplings, 1))
    return values[::-1], np.diag(left @ right)


def slopes(function, point, step=1e-5):
    changes = step * np.eye(point.size).reshape(-1, *point.shape)
    found = [
        (function(point + change) - function(point - change)) / (2 * step) for change in changes
    ]
    return np.reshape(found, point.shape + np.shape(found[0]))
