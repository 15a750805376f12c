"""Tensors of shape (D, d, χ, χ) as sparse D×D matrices whose entries are χ×χ matrices.

X[a, j] leads from the node a to the node b that the new block j completes. All of these
functions are differentiable.
"""

import torch
from torch import Tensor


def by_target(tensor: Tensor) -> Tensor:
    """The same entries with the axes (i, b, α, β), where i is the block that leaves."""
    nodes, d, *bonds = tensor.shape
    return tensor.reshape(d, nodes, *bonds)


def product(first: Tensor, second: Tensor) -> Tensor:
    """first @ second. Torch is slow to multiply many matrices of size 1."""
    return first * second if first.shape[-1] == 1 else first @ second


def times_source(matrices: Tensor, tensor: Tensor) -> Tensor:
    """M[a] X[a→b]."""
    return product(matrices.unsqueeze(1), tensor)


def times_target(tensor: Tensor, matrices: Tensor) -> Tensor:
    """X[a→b] M[b]."""
    return product(by_target(tensor), matrices).view(*tensor.shape[:3], -1)


def change_basis(tensor: Tensor, unitaries: Tensor) -> Tensor:
    """U[a]† X[a→b] U[b]."""
    return times_target(times_source(unitaries.mH, tensor), unitaries)


def rows(tensor: Tensor) -> Tensor:
    """For each a, the χ × dχ matrix of all that leaves it."""
    return tensor.transpose(1, 2).flatten(2)


def from_rows(matrices: Tensor, block: int) -> Tensor:
    return matrices.unflatten(2, (block, -1)).transpose(1, 2).contiguous()


def columns(tensor: Tensor) -> Tensor:
    """For each b, the dχ × χ matrix of all that enters it."""
    return by_target(tensor).transpose(0, 1).flatten(1, 2)


def from_columns(matrices: Tensor, block: int) -> Tensor:
    by_leaving_block = matrices.unflatten(1, (block, -1)).transpose(0, 1)
    return by_leaving_block.reshape(len(matrices), block, *by_leaving_block.shape[2:])


def row_overlaps(bra: Tensor, ket: Tensor) -> Tensor:
    """Σ_b ket[a→b] bra[a→b]†."""
    return product(ket, bra.mH).sum(1)


def project_rows(correlator: Tensor, vector: Tensor) -> Tensor:
    """Remove from the rows of `vector` their part along the rows of a canonical correlator."""
    return vector - times_source(row_overlaps(correlator, vector), correlator)


def hermitian_part(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mH) / 2


def traces(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def isometry(matrices: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of each matrix: Q of the QR decomposition with a positive R."""
    q, r = torch.linalg.qr(matrices)
    phases = r.diagonal(dim1=-2, dim2=-1).sgn()
    return q * torch.where(phases == 0, 1, phases).unsqueeze(-2)


def hermitian_power(matrices: Tensor, power: float, floor: float = 0.0) -> Tensor:
    """Mᵖ of positive matrices, with each eigenvalue at least `floor` times the largest."""
    values, vectors = torch.linalg.eigh(matrices)
    values = torch.maximum(values, floor * values[..., -1:].abs()).clamp_min(1e-300)
    return (vectors * values.unsqueeze(-2) ** power) @ vectors.mH
