"""The lowest eigenvectors and the exponential of a Hermitian map, by the Lanczos method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dstev

from torchcps.errors import ConvergenceError
from torchcps.linalg.arrays import Array, as_tensor, dagger, library, like, norm, zeros

CHECK_EVERY = 3  # steps, since on small vectors a check costs as much as one
DEEPEST, FIRST_CHECK = 40, 6  # Krylov vectors of one exponential, which then starts again
DEPENDENT = 1e-12  # the squared part of a vector outside a basis, below which rounding made it
NOT_FINITE = "An effective Hamiltonian holds NaN or infinity."


class Lowest(NamedTuple):
    """A unit `vector` with the phase of the start, whose own residual was `first_residual`."""

    vector: Array
    first_residual: float
    products: int


def lowest_eigenvector(
    apply: Callable[[Array], Array], start: Array, target: float, depth: int, gain: float = 0.0
) -> Lowest:
    """Until the residual is `target`, or `gain` times the first, or `depth` steps are taken."""
    size = math.prod(start.shape)
    depth, rounding = min(depth, size), 1e-15 if start.real.itemsize == 8 else 5e-7
    basis = zeros((depth, size), start)
    basis[0] = start.reshape(-1) / norm(start)
    diagonal, lengths = np.zeros(depth), np.zeros(depth)
    for n in range(depth):
        known, image = basis[: n + 1], apply(basis[n].reshape(start.shape)).reshape(-1)
        # One pass of Gram-Schmidt loses orthogonality just when the vector converges.
        for _ in range(2):
            overlaps = (known @ image.conj()).conj()
            image = image - overlaps @ known
            diagonal[n] += float(overlaps[n].real)
        lengths[n] = length = norm(image)
        if not math.isfinite(length):
            raise ConvergenceError(NOT_FINITE)

        goal = max(target, gain * lengths[0], rounding * np.abs(diagonal).max())
        if n % CHECK_EVERY == 1 or length <= goal or n + 1 == depth:
            weights = dstev(diagonal[: n + 1], lengths[: max(n, 1)])[1][:, 0]
            if length * abs(weights[-1]) <= goal or n + 1 == depth:
                break
        basis[n + 1] = image / length
    signed = like(weights * (np.sign(weights[0]) or 1), start)
    return Lowest((signed @ known).reshape(start.shape), float(lengths[0]), n + 1)


def lowest_block(
    apply: Callable[[Array], Array], starts: Array, count: int, depth: int
) -> tuple[np.ndarray, Array]:
    """Up to `count` of the lowest Ritz pairs, after `depth` steps from each of the `starts`."""
    xp, shape = library(starts), starts.shape[1:]
    fresh = starts.reshape(len(starts), -1)
    basis, images = fresh[:0], fresh[:0]
    for _ in range(depth):
        fresh = fresh / (abs(fresh) ** 2).sum(1)[:, None].clip(1e-300, None) ** 0.5
        for _ in range(2):
            fresh = fresh - (fresh @ dagger(basis)) @ basis
            weights, vectors = xp.linalg.eigh(fresh @ dagger(fresh))
            fresh = (
                dagger(vectors[:, weights > DEPENDENT] / weights[weights > DEPENDENT] ** 0.5)
                @ fresh
            )
        if not len(fresh):
            break
        basis = xp.concatenate([basis, fresh])
        fresh = xp.stack([apply(one.reshape(shape)).reshape(-1) for one in fresh])
        images = xp.concatenate([images, fresh])
    if not math.isfinite(norm(images)):
        raise ConvergenceError(NOT_FINITE)
    values, vectors = xp.linalg.eigh(basis.conj() @ images.T)
    return as_tensor(values[:count]).cpu().numpy(), (vectors[:, :count].T @ basis).reshape(
        -1, *shape
    )


class Exponential(NamedTuple):
    """A unit `vector`, up to a phase, and the logarithm of the norm that it had."""

    vector: Array
    log_norm: float
    products: int


def _first_column(
    diagonal: list[float], lengths: list[float], exponent: complex
) -> tuple[np.ndarray, float]:
    """Of exp(exponent × tridiagonal), as a unit vector with the logarithm of its norm."""
    values, vectors, _ = dstev(diagonal, lengths[: max(len(diagonal) - 1, 1)])
    largest = values[0 if exponent.real < 0 else -1]
    column = vectors @ (np.exp(exponent * (values - largest)) * vectors[0])
    length = norm(column)
    return column / length, exponent.real * largest + math.log(length)


def exponential(
    apply: Callable[[Array], Array], start: Array, exponent: complex, tol: float
) -> Exponential:
    """exp(exponent × H) on a unit vector, within `tol`. A real vector needs a real exponent."""
    size = math.prod(start.shape)
    basis = library(start).empty((min(DEEPEST, size), size), dtype=start.dtype, device=start.device)
    exponent = exponent if exponent.imag else exponent.real
    found, left = Exponential(start, 0.0, 0), 1.0
    while left > 0:
        basis[0] = found.vector.reshape(-1) * (
            1 / norm(found.vector)
        )  # or its rounding would add up
        diagonal, lengths = _krylov(apply, basis, start.shape, left * exponent, left * tol)
        share = left
        while (
            len(diagonal) == DEEPEST and _error(diagonal, lengths, share * exponent) > share * tol
        ):
            share *= 0.8
        column, log_norm = _first_column(diagonal, lengths, share * exponent)
        vector = (like(column, start) @ basis[: len(column)]).reshape(start.shape)
        found, left = (
            Exponential(vector, found.log_norm + log_norm, found.products + len(column)),
            left - share,
        )
    return found


def _error(diagonal: list[float], lengths: list[float], exponent: complex) -> float:
    """What would have flowed into the next Krylov vector, which it does at the very end."""
    last = abs(_first_column(diagonal, lengths, exponent)[0][-1])
    return lengths[-1] * abs(exponent) * max(last - 1e-15, 0.0) / math.sqrt(len(diagonal))


def _krylov(
    apply: Callable[[Array], Array],
    basis: Array,
    shape: tuple[int, ...],
    exponent: complex,
    tol: float,
) -> tuple[list[float], list[float]]:
    """Fill the basis from its first row on, and give the tridiagonal matrix of H in it."""
    diagonal: list[float] = []
    lengths: list[float] = []
    vdot, next_term = library(basis).vdot, 1.0  # of the Taylor series, which bounds the error
    for n in range(len(basis)):
        image = apply(basis[n].reshape(shape)).reshape(-1)
        diagonal.append(float(vdot(basis[n], image).real))
        image -= diagonal[n] * basis[n]
        if n:
            image -= lengths[n - 1] * basis[n - 1]
        if n >= FIRST_CHECK:  # a far eigenvalue that has converged would come back as a copy
            image -= (basis[: n + 1] @ image.conj()).conj() @ basis[: n + 1]
        lengths.append(length := norm(image))
        if not math.isfinite(length):
            raise ConvergenceError(NOT_FINITE)
        next_term *= length * abs(exponent) / (n + 1)
        is_due = n > FIRST_CHECK and n % 2
        if (
            next_term <= tol
            or n + 1 == len(basis)
            or (is_due and _error(diagonal, lengths, exponent) <= tol)
        ):
            break
        basis[n + 1] = image * (1 / length)
    return diagonal, lengths
