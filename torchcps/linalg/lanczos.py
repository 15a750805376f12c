"""The lowest eigenvector of a Hermitian map, by the Lanczos method."""

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import LinearMap

CHECK_EVERY = 3


def lowest_eigenvector(apply: LinearMap, start: Tensor, target: float, depth: int) -> Tensor:
    """A unit vector with the phase of `start`.

    Its residual is at most `target`, or as small as `depth` steps make it.
    """
    depth = min(depth, start.numel())
    basis = start.new_empty(depth, start.numel())
    basis[0] = start.reshape(-1) / torch.linalg.vector_norm(start)
    diagonal, lengths = np.zeros(depth), np.zeros(depth)
    for n in range(depth):
        known, image = basis[: n + 1], apply(basis[n].view(start.shape)).reshape(-1)
        overlaps = (known @ image.conj()).conj()
        image = torch.addmv(image, known.T, overlaps, alpha=-1)
        # One pass of Gram-Schmidt loses orthogonality just when the vector converges.
        image.addmv_(known.T, (known @ image.conj()).conj(), alpha=-1)
        length = torch.linalg.vector_norm(image).item()
        diagonal[n], lengths[n] = overlaps[n].item().real, length
        if not np.isfinite(length):
            raise ConvergenceError("An effective Hamiltonian holds NaN or infinity.")

        goal = max(target, 1e-15 * np.abs(diagonal).max())
        if n % CHECK_EVERY == 1 or length <= goal or n + 1 == depth:
            _, vectors = eigh_tridiagonal(
                diagonal[: n + 1], lengths[:n], select="i", select_range=(0, 0)
            )
            weights = vectors[:, 0]
            if length * abs(weights[-1]) <= goal or n + 1 == depth:
                break
        basis[n + 1] = image / length
    signed = torch.as_tensor(weights * (np.sign(weights[0]) or 1), device=start.device)
    return (signed.to(start.dtype) @ known).view(start.shape)
