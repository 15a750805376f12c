"""Exact answers for fermions: the matrices of a few modes, free bands, and the Bethe ansatz."""

from functools import cache, partial, reduce

import numpy as np
import scipy.sparse as sparse
from scipy.integrate import quad
from scipy.sparse.linalg import eigsh
from scipy.special import expit, j0, j1


@cache
def lowering(modes):
    """c of each mode. The first mode is the most significant digit, and is made last."""
    parity, lower, one = sparse.diags([1.0, -1.0]), sparse.diags([1.0], 1), sparse.identity(2)
    words = ([parity] * n + [lower] + [one] * (modes - n - 1) for n in range(modes))
    return [reduce(partial(sparse.kron, format="csr"), word) for word in words]


def hops(c, pairs, amplitudes=1.0):
    """Σ t c†_x c_y and its adjoint."""
    triples = zip(pairs, np.resize(amplitudes, len(pairs)), strict=True)
    forwards = sum(t * c[x].T @ c[y] for (x, y), t in triples)
    return forwards + forwards.conj().T


def numbers(c):
    return [one.T @ one for one in c]


def hubbard(sites, pairs, U, t=1.0, fields=0.0):
    """With the operators of each spin."""
    up, down = lowering(2 * sites)[::2], lowering(2 * sites)[1::2]
    on_sites = zip(numbers(up), numbers(down), np.resize(fields, sites), strict=True)
    matrix = sum(U * a @ b + e * (a + b) for a, b, e in on_sites)
    return matrix - hops(up, pairs, t) - hops(down, pairs, t), up, down


def lowest(matrix, count=1, *fixed):
    """`fixed` are pairs of a diagonal operator and its value. The vectors are rows."""
    is_in = np.ones(matrix.shape[0], dtype=bool)
    for operator, value in fixed:
        is_in &= np.abs(operator.diagonal() - value) < 1e-9
    block = sparse.csr_matrix(matrix)[is_in][:, is_in]
    if block.shape[0] <= 1100:
        values, vectors = np.linalg.eigh(block.toarray())
    else:
        start = np.random.default_rng(0).normal(size=block.shape[0])
        values, vectors = eigsh(block, count + 6, which="SA", v0=start, tol=1e-13)
    order = np.argsort(values)[:count]
    whole = np.zeros((len(order), len(is_in)), dtype=vectors.dtype)
    whole[:, is_in] = vectors[:, order].T
    return values[order], whole


def mean(vector, operator):
    return np.vdot(vector, operator @ vector)


def band_energy(band, filling, momenta=200_000):
    """Per site, with this share of the lowest levels filled. `band` may give several for each k."""
    k = (np.arange(momenta) + 0.5) * 2 * np.pi / momenta
    levels = np.sort(np.ravel(band(k)))
    filled, rest = divmod(filling * len(levels), 1)
    return (levels[: int(filled)].sum() + rest * levels[min(int(filled), len(levels) - 1)]) / len(
        levels
    )


def lieb_wu(U):
    """The energy per site of the half-filled Hubbard chain."""
    return -4 * quad(lambda w: j0(w) * j1(w) / w * expit(-w * U / 2), 0, 200 / U, limit=2000)[0]


def mott_gap(U):
    """E(N + 1) + E(N − 1) − 2 E(N) of that chain."""
    return U - 4 + 8 * quad(lambda w: j1(w) / w * expit(-w * U / 2), 0, 200 / U, limit=2000)[0]
