"""The eigenvalue of largest modulus of a linear map, by restarted Arnoldi iteration."""

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import LinearMap

CHECKS = (
    6,
    9,
    12,
    16,
    22,
    30,
    40,
)  # sizes of the Krylov space at which the host looks at the Ritz values
MAX_RESTARTS = 50


def generic_vector(size: int, device: torch.device) -> Tensor:
    """A fixed complex vector with no symmetry, and so with a part along every eigenvector."""
    index = torch.arange(1, size + 1, dtype=torch.float64, device=device)
    return torch.complex(1 + torch.sin(index**2) / 2, torch.cos(2 * index**2) / 2)


def leading_eigenpair(
    apply: LinearMap, start: Tensor, rtol: float = 1e-12, atol: float = 0.0
) -> tuple[complex, Tensor]:
    """The leading eigenvalue and a unit eigenvector. `start` is a complex vector.

    Unlike power iteration this converges when several eigenvalues share the largest modulus.
    """
    size = start.numel()
    depth = min(CHECKS[-1], size)
    basis = start.new_empty(depth + 1, size)
    for _ in range(MAX_RESTARTS):
        basis[0] = start / torch.linalg.vector_norm(start)
        hessenberg = start.new_zeros(depth + 1, depth)
        for n in range(1, depth + 1):
            known, image = basis[:n], apply(basis[n - 1])
            for _ in range(
                2
            ):  # one pass of Gram-Schmidt loses orthogonality just when the space converges
                overlaps = (known @ image.conj()).conj()
                image = torch.addmv(image, known.T, overlaps, alpha=-1)
                hessenberg[:n, n - 1] += overlaps
            hessenberg[n, n - 1] = length = torch.linalg.vector_norm(image)
            basis[n] = image / (length + 1e-300)
            if n in CHECKS or n == depth:
                value, weights, error = _ritz_pair(hessenberg[: n + 1, :n].cpu().numpy())
                start = torch.as_tensor(weights, device=start.device) @ basis[: len(weights)]
                if error <= max(rtol * abs(value), atol) or n == size:
                    return value, start
    raise ConvergenceError(
        f"The leading eigenvalue of a transfer matrix did not converge (residual {error:.1e})."
    )


def _ritz_pair(hessenberg: np.ndarray) -> tuple[complex, np.ndarray, float]:
    """The leading Ritz value, its vector in the Krylov basis, and its residual."""
    if not np.isfinite(hessenberg).all():
        raise ConvergenceError("A transfer matrix holds NaN or infinity.")
    # Once the space is invariant, the vectors that follow are rounding noise.
    closed = np.flatnonzero(np.abs(np.diag(hessenberg, -1)) <= 1e-15 * np.abs(hessenberg).max())
    n = int(closed[0]) + 1 if len(closed) else hessenberg.shape[1]
    values, vectors = np.linalg.eig(hessenberg[:n, :n])
    top = np.abs(values).argmax()
    error = 0.0 if len(closed) else abs(hessenberg[n, n - 1] * vectors[-1, top])
    return complex(values[top]), np.ascontiguousarray(vectors[:, top]), error
