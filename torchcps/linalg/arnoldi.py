"""The eigenvalue of largest modulus of a linear map, by restarted Arnoldi iteration."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import LinearMap

# Sizes of the Krylov space at which the host looks at the Ritz values.
CHECKS = (6, 9, 12, 16, 22, 30, 40)
MAX_RESTARTS = 50


class RitzPair(NamedTuple):
    """The best estimate of an eigenpair within a Krylov space."""

    value: complex
    weights: np.ndarray  # of the eigenvector, in the Krylov basis
    residual: float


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
            _extend(apply, basis, hessenberg, n)
            if n in CHECKS or n == depth:
                ritz = _leading_ritz_pair(hessenberg[: n + 1, :n].cpu().numpy())
                weights = torch.as_tensor(ritz.weights, device=start.device)
                start = weights @ basis[: len(weights)]
                if ritz.residual <= max(rtol * abs(ritz.value), atol) or n == size:
                    return ritz.value, start
    raise ConvergenceError(
        "The leading eigenvalue of a transfer matrix did not converge "
        f"(residual {ritz.residual:.1e})."
    )


def _extend(apply: LinearMap, basis: Tensor, hessenberg: Tensor, n: int) -> None:
    """One Arnoldi step, in place: vector n of the basis, and the column that leads to it."""
    known = basis[:n]
    image = apply(basis[n - 1])
    # One pass of Gram-Schmidt loses orthogonality just when the space converges.
    for _ in range(2):
        overlaps = (known @ image.conj()).conj()
        image = torch.addmv(image, known.T, overlaps, alpha=-1)
        hessenberg[:n, n - 1] += overlaps
    length = torch.linalg.vector_norm(image)
    hessenberg[n, n - 1] = length
    basis[n] = image / (length + 1e-300)  # the length is 0 once the space is invariant


def _leading_ritz_pair(hessenberg: np.ndarray) -> RitzPair:
    if not np.isfinite(hessenberg).all():
        raise ConvergenceError("A transfer matrix holds NaN or infinity.")
    # Once the space is invariant, the vectors that follow are rounding noise.
    lengths = np.abs(np.diag(hessenberg, -1))
    vanishing = np.flatnonzero(lengths <= 1e-15 * np.abs(hessenberg).max())
    invariant = len(vanishing) > 0
    n = int(vanishing[0]) + 1 if invariant else hessenberg.shape[1]

    values, vectors = np.linalg.eig(hessenberg[:n, :n])
    leading = np.abs(values).argmax()
    weights = np.ascontiguousarray(vectors[:, leading])
    residual = 0.0 if invariant else abs(hessenberg[n, n - 1] * weights[-1])
    return RitzPair(complex(values[leading]), weights, residual)
