"""The lowest eigenvector of a Hermitian map, by the Lanczos method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dstev

from torchcps.errors import ConvergenceError
from torchcps.linalg.arrays import Array, like, norm, zeros

CHECK_EVERY = 3  # steps, since on small vectors a check costs as much as one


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
            raise ConvergenceError("An effective Hamiltonian holds NaN or infinity.")

        goal = max(target, gain * lengths[0], rounding * np.abs(diagonal).max())
        if n % CHECK_EVERY == 1 or length <= goal or n + 1 == depth:
            weights = dstev(diagonal[: n + 1], lengths[: max(n, 1)])[1][:, 0]
            if length * abs(weights[-1]) <= goal or n + 1 == depth:
                break
        basis[n + 1] = image / length
    signed = like(weights * (np.sign(weights[0]) or 1), start)
    return Lowest((signed @ known).reshape(start.shape), float(lengths[0]), n + 1)
