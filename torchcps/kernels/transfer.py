"""Tensors of shape (d, D/d, d) as sparse D×D matrices: W[i, m, j] takes the memory a = (i, m) to b = (m, j).

Vectors over memories may have leading batch axes. All of these functions are differentiable.
"""

import math

import torch
from torch import Tensor

SMALL_BLOCK = 4  # up to this d, a few elementwise products beat a batch of tiny matrix products


def memory_steps(matrix: Tensor) -> int:
    """k − 1: the steps after which a memory shares no site with the first one."""
    return 1 + round(math.log(matrix.shape[1], matrix.shape[0]))


def by_row(vector: Tensor, matrix: Tensor) -> Tensor:
    """v[a], shaped to multiply the matrix."""
    return vector.reshape(matrix.shape[0], -1, 1)


def by_column(vector: Tensor, matrix: Tensor) -> Tensor:
    """v[b], shaped to multiply the matrix."""
    return vector.reshape(1, -1, matrix.shape[2])


def row_sums(matrix: Tensor) -> Tensor:
    if matrix.shape[2] > SMALL_BLOCK:
        return matrix.sum(2).reshape(-1)
    first, *others = matrix.unbind(2)
    return sum(others, first).reshape(-1)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(0).reshape(-1)


def squared_modulus(tensor: Tensor) -> Tensor:
    if not tensor.is_complex():
        return tensor * tensor
    real, imaginary = torch.view_as_real(tensor.resolve_conj()).unbind(-1)
    return (real * real).addcmul_(imaginary, imaginary)


def act_right(matrix: Tensor, vector: Tensor) -> Tensor:
    """(W v)[a] = Σ_b W[a→b] v[b]."""
    d, middle, _ = matrix.shape
    if vector.is_complex() and not matrix.is_complex():
        return torch.complex(*act_right(matrix, torch.stack([vector.real, vector.imag])))
    if middle == 1:
        return vector @ matrix[:, 0].T
    if d > SMALL_BLOCK:
        return torch.einsum("imj,nmj->nim", matrix, vector.reshape(-1, middle, d)).reshape(vector.shape)
    pairs = zip(matrix.unbind(2), vector.reshape(-1, 1, middle, d).unbind(3), strict=True)
    total = torch.mul(*next(pairs))
    for pair in pairs:
        total.addcmul_(*pair)
    return total.reshape(vector.shape)


def act_left(matrix: Tensor, vector: Tensor) -> Tensor:
    """(v W)[b] = Σ_a v[a] W[a→b]."""
    d, middle, _ = matrix.shape
    if vector.is_complex() and not matrix.is_complex():
        return torch.complex(*act_left(matrix, torch.stack([vector.real, vector.imag])))
    if middle == 1:
        return vector @ matrix[:, 0]
    if d > SMALL_BLOCK:
        return torch.einsum("nim,imj->nmj", vector.reshape(-1, d, middle), matrix).reshape(vector.shape)
    pairs = zip(matrix.unbind(0), vector.reshape(-1, d, middle, 1).unbind(1), strict=True)
    total = torch.mul(*next(pairs))
    for pair in pairs:
        total.addcmul_(*pair)
    return total.reshape(vector.shape)


def act_power(matrix: Tensor, vector: Tensor, steps: int, left: bool = False) -> Tensor:
    for _ in range(steps):
        vector = act_left(matrix, vector) if left else act_right(matrix, vector)
    return vector


def to_dense(matrix: Tensor) -> Tensor:
    d, middle, _ = matrix.shape
    if middle == 1:
        return matrix[:, 0]
    return torch.diag_embed(matrix.transpose(1, 2), dim1=1, dim2=2).reshape(d * middle, middle * d)


def normalize_rows(correlator: Tensor) -> Tensor:
    return correlator * by_row(row_sums(squared_modulus(correlator)).rsqrt(), correlator)


def project_rows(correlator: Tensor, vector: Tensor) -> Tensor:
    """Remove from each row of `vector` its part along the same row of `correlator`.

    The result is in the right tangent gauge, where the Gram matrix is diagonal.
    """
    along = row_sums(correlator.conj() * vector)
    return torch.addcmul(vector, correlator, by_row(along, correlator), value=-1)


def cap_rows(vector: Tensor, limit: float) -> Tensor:
    """Shorten the rows that are longer than `limit`. The metric barely sees rare rows, so nothing else holds them."""
    lengths = row_sums(squared_modulus(vector)).clamp_min(limit**2)
    return vector * by_row(limit * lengths.rsqrt(), vector)
