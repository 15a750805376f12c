"""The lowest eigenpairs of a Hermitian map, and the spectral weights of one vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import LinearMap

SMALLEST_BASIS = 60
MAX_PRODUCTS = 1500  # for each level
DEPENDENT = 1e-9


class Eigenpairs(NamedTuple):
    values: np.ndarray
    vectors: Tensor  # as rows
    residuals: np.ndarray


def _orthonormalised(vector: Tensor, basis: Tensor, project: LinearMap) -> Tensor | None:
    """None if the basis already holds it. Rounding must not leave the subspace, so it projects."""
    length = torch.linalg.vector_norm(vector)
    for _ in range(2):
        vector = project(vector - (basis @ vector.conj()).conj() @ basis)
    rest = torch.linalg.vector_norm(vector)
    return vector / rest if rest > DEPENDENT * length else None


def lowest_eigenpairs(
    apply: LinearMap,
    project: LinearMap,
    guess: Callable[[], Tensor],
    count: int,
    dimension: int,
    tolerance: float,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Eigenpairs:
    """Within the range of `project`, which has this `dimension`. Vectors are flat.

    The basis grows by the residuals of all levels in turn, which is the block Lanczos method. One
    start for each level lets it find every member of a multiplet.
    """
    fresh = [guess() for _ in range(count)]
    most = min(dimension, max(SMALLEST_BASIS, 8 * count))
    basis, images = (fresh[0].new_empty(most, len(fresh[0])) for _ in range(2))
    matrix, size, products = np.zeros((most, most), dtype=complex), 0, 0
    while True:
        before = size
        for candidate in fresh[: most - size]:
            if (vector := _orthonormalised(candidate, basis[:size], project)) is not None:
                basis[size], images[size] = vector, apply(vector)
                size += 1
                matrix[size - 1, :size] = (basis[:size] @ images[size - 1].conj()).cpu().numpy()
        products += size - before
        if not np.isfinite(matrix).all():
            raise ConvergenceError("An effective Hamiltonian holds NaN or infinity.")

        values, weights = np.linalg.eigh(matrix[:size, :size])  # it reads the lower triangle
        rows = torch.as_tensor(weights.T.copy(), device=basis.device)
        vectors = rows[:count] @ basis[:size]
        lowest = torch.as_tensor(values[:count, None], device=basis.device)
        residuals = rows[:count] @ images[:size] - lowest * vectors
        norms = torch.linalg.vector_norm(residuals, dim=1).cpu().numpy()
        fresh = [residuals[n] for n in np.flatnonzero(norms > tolerance)]
        is_stuck = size in (before, dimension) or products > MAX_PRODUCTS * count
        if not fresh or is_stuck or not may_go_on():
            return Eigenpairs(values[:count], vectors, norms)

        if size + len(fresh) > most and most < dimension:  # keep the lower half
            kept = most // 2
            basis[:kept], images[:kept] = rows[:kept] @ basis[:size], rows[:kept] @ images[:size]
            matrix[:] = 0
            matrix[:kept, :kept], size = np.diag(values[:kept]), kept


def spectral_weights(
    apply: LinearMap,
    project: LinearMap,
    start: Tensor,
    depth: int,
    may_go_on: Callable[[], bool],
) -> tuple[np.ndarray, np.ndarray]:
    """Poles and weights with the same first 2 × depth moments as those of `start`."""
    total = torch.linalg.vector_norm(start).item()
    if total < 1e-150:
        return np.zeros(0), np.zeros(0)
    basis = start.new_empty(depth, len(start))
    basis[0] = start / total
    diagonal, lengths = [], []
    for n in range(depth):
        image = apply(basis[n])
        diagonal.append(torch.vdot(basis[n], image).real.item())
        goes_on = n + 1 < depth and may_go_on()
        following = _orthonormalised(image, basis[: n + 1], project) if goes_on else None
        if following is None:
            break
        basis[n + 1] = following
        lengths.append(torch.vdot(following, image).real.item())
    poles, vectors = eigh_tridiagonal(np.array(diagonal), np.array(lengths))
    return poles, (total * vectors[0]) ** 2
