"""Tensors of shape (d, D/d, d) as sparse D×D matrices.

W[i, m, j] takes the node a = (i, m) to b = (m, j). Vectors over nodes may have leading batch
axes. All of these functions are differentiable.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcps.linalg.buffers import conjugate, room_for, slices
from torchcps.linalg.thresholds import THRESHOLDS

SMALL_BLOCK = 4  # up to this d, a few elementwise products beat a batch of tiny matrix products
LONG_ROW = 64


def by_row(vector: Tensor, matrix: Tensor) -> Tensor:
    """v[a], shaped to multiply the matrix."""
    return vector.reshape(matrix.shape[0], -1, 1)


def by_column(vector: Tensor, matrix: Tensor) -> Tensor:
    """v[b], shaped to multiply the matrix."""
    return vector.reshape(1, -1, matrix.shape[2])


def row_sums(matrix: Tensor) -> Tensor:
    if matrix.shape[2] > SMALL_BLOCK:
        return matrix.sum(2).reshape(-1)
    first, *others = slices(matrix, 2)
    return sum(others, first).reshape(-1)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(0).reshape(-1)


def squared_modulus(tensor: Tensor) -> Tensor:
    if not tensor.is_complex():
        return torch.mul(tensor, tensor, out=room_for(tensor))
    real, imaginary = tensor.real, tensor.imag
    return torch.mul(real, real, out=room_for(real)).addcmul_(imaginary, imaginary)


def act(matrix: Tensor, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
    """W^steps v, or v W^steps if `left`."""
    d, middle, _ = matrix.shape
    if vector.is_complex() and not matrix.is_complex():
        parts = torch.stack([vector.real, vector.imag])
        return torch.complex(*slices(act(matrix, parts, steps, left)))
    if middle == 1:
        square = matrix[:, 0] if left else matrix[:, 0].T
        for _ in range(steps):
            vector = vector @ square
        return vector
    if d > SMALL_BLOCK or vector.numel() <= THRESHOLDS.short_vector:
        return _act_in_batches(matrix, vector, steps, left)
    step = elementwise_step(matrix, left)
    for _ in range(steps):
        vector = step(vector)
    return vector


def _act_in_batches(matrix: Tensor, vector: Tensor, steps: int, left: bool) -> Tensor:
    """One d×d matrix for each m."""
    d, middle, _ = matrix.shape
    batch = matrix.permute(1, 2, 0) if left else matrix.transpose(0, 1)
    columns = vector.reshape(-1, d * middle).T
    for _ in range(steps):
        if left:
            columns = torch.bmm(batch, columns.reshape(d, middle, -1).transpose(0, 1))
        else:
            columns = torch.bmm(batch, columns.reshape(middle, d, -1)).transpose(0, 1)
    return columns.reshape(d * middle, -1).T.reshape(vector.shape)


def elementwise_step(matrix: Tensor, left: bool) -> Callable[[Tensor], Tensor]:
    """v ↦ W v or v W for a small d and a large D, as d products along the long axis m."""
    d, middle, _ = matrix.shape
    by_summed_index = matrix.transpose(1, 2) if left else matrix.permute(2, 0, 1)
    weights = slices(by_summed_index.contiguous())

    def step(vector: Tensor) -> Tensor:
        if left:
            parts = slices(vector.reshape(-1, d, 1, middle), 1)
        else:
            parts = slices(vector.reshape(-1, 1, middle, d), 3)
        total = weights[0] * parts[0]
        for weight, part in zip(weights[1:], parts[1:], strict=True):
            total.addcmul_(weight, part)
        if left:
            total = torch.stack(slices(total, 1), 2)
        return total.reshape(vector.shape)

    return step


def to_dense(matrix: Tensor) -> Tensor:
    d, middle, _ = matrix.shape
    if middle == 1:
        return matrix[:, 0]
    dense = matrix.new_zeros(d, middle, middle, d)
    dense.diagonal(dim1=1, dim2=2).copy_(matrix.transpose(1, 2))
    return dense.view(d * middle, -1)


def squared_lengths(matrix: Tensor) -> Tensor:
    """Σ_b |W[a→b]|²."""
    parts = matrix
    if matrix.is_complex():
        parts = torch.view_as_real(matrix.resolve_conj()).flatten(2)
    if parts.shape[2] >= LONG_ROW and not parts.requires_grad:
        # This needs no temporary, but it has no gradient at a row of zeros.
        return torch.linalg.vector_norm(parts, dim=2).view(-1).square_()
    return row_sums(parts * parts)


def scale_rows(matrix: Tensor, factors: Tensor) -> Tensor:
    return torch.mul(matrix, by_row(factors, matrix), out=room_for(matrix, factors))


def row_overlaps(bra: Tensor, ket: Tensor) -> Tensor:
    """Σ_b conj(bra[a→b]) ket[a→b]."""
    rows = max(1, THRESHOLDS.strip_entries // bra[0].numel())
    if bra.is_cpu and rows < len(bra):
        strips = zip(bra.split(rows), ket.split(rows), strict=True)
        return torch.cat([row_overlaps(*pair) for pair in strips])
    return row_sums(conjugate(bra).mul_(ket) if bra.is_complex() else bra * ket)


def normalise_rows(matrix: Tensor) -> Tensor:
    return scale_rows(matrix, squared_lengths(matrix).rsqrt())
