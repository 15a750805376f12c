"""Tensors of shape (d, D/d, d) as sparse D×D matrices: W[i, m, j] takes the memory a = (i, m) to b = (m, j).

Vectors over memories may have leading batch axes. All of these functions are differentiable.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcps.linalg.buffers import STRIP_ENTRIES, conjugate, room_for, slices

SMALL_VECTOR = 2048  # below this, the number of calls matters more than their speed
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
    first, *others = slices(matrix, 2)
    return sum(others, first).reshape(-1)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(0).reshape(-1)


def squared_modulus(tensor: Tensor) -> Tensor:
    if not tensor.is_complex():
        return torch.mul(tensor, tensor, out=room_for(tensor))
    real, imaginary = tensor.real, tensor.imag
    return torch.mul(real, real, out=room_for(real)).addcmul_(imaginary, imaginary)


def act_right(matrix: Tensor, vector: Tensor) -> Tensor:
    """(W v)[a] = Σ_b W[a→b] v[b]."""
    return act_power(matrix, vector, 1)


def act_left(matrix: Tensor, vector: Tensor) -> Tensor:
    """(v W)[b] = Σ_a v[a] W[a→b]."""
    return act_power(matrix, vector, 1, left=True)


def act_power(matrix: Tensor, vector: Tensor, steps: int, left: bool = False) -> Tensor:
    """W^steps v, or v W^steps if `left`."""
    d, middle, _ = matrix.shape
    if vector.is_complex() and not matrix.is_complex():
        return torch.complex(
            *slices(act_power(matrix, torch.stack([vector.real, vector.imag]), steps, left))
        )
    if middle == 1:
        square = matrix[:, 0] if left else matrix[:, 0].T
        for _ in range(steps):
            vector = vector @ square
        return vector
    if d > SMALL_BLOCK or vector.numel() <= SMALL_VECTOR:
        batch = matrix.permute(1, 2, 0) if left else matrix.transpose(0, 1)
        columns = vector.reshape(-1, d * middle).T
        for _ in range(steps):
            if left:
                columns = torch.bmm(batch, columns.reshape(d, middle, -1).transpose(0, 1))
            else:
                columns = torch.bmm(batch, columns.reshape(middle, d, -1)).transpose(0, 1)
        return columns.reshape(d * middle, -1).T.reshape(vector.shape)
    step = elementwise_step(matrix, left)
    for _ in range(steps):
        vector = step(vector)
    return vector


def elementwise_step(matrix: Tensor, left: bool) -> Callable[[Tensor], Tensor]:
    """v ↦ W v or v W for a small d and a large D, as a few products that each run along the long axis m."""
    d, middle, _ = matrix.shape
    weights = slices((matrix.transpose(1, 2) if left else matrix.permute(2, 0, 1)).contiguous())

    def step(vector: Tensor) -> Tensor:
        parts = (
            slices(vector.reshape(-1, d, 1, middle), 1)
            if left
            else slices(vector.reshape(-1, 1, middle, d), 3)
        )
        total = weights[0] * parts[0]
        for weight, part in zip(weights[1:], parts[1:], strict=True):
            total.addcmul_(weight, part)
        return (torch.stack(slices(total, 1), 2) if left else total).reshape(vector.shape)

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
    parts = torch.view_as_real(matrix.resolve_conj()).flatten(2) if matrix.is_complex() else matrix
    if (
        parts.shape[2] >= 64 and not parts.requires_grad
    ):  # no temporary, but no gradient at a row of zeros either
        return torch.linalg.vector_norm(parts, dim=2).view(-1).square_()
    return row_sums(parts * parts)


def scale_rows(matrix: Tensor, factors: Tensor) -> Tensor:
    return torch.mul(matrix, by_row(factors, matrix), out=room_for(matrix, factors))


def row_overlaps(bra: Tensor, ket: Tensor) -> Tensor:
    """Σ_b conj(bra[a→b]) ket[a→b]."""
    rows = max(1, STRIP_ENTRIES // bra[0].numel()) if bra.is_cpu else len(bra)
    if rows < len(bra):
        return torch.cat(
            [row_overlaps(*pair) for pair in zip(bra.split(rows), ket.split(rows), strict=True)]
        )
    return row_sums(conjugate(bra).mul_(ket) if bra.is_complex() else bra * ket)


def normalize_rows(correlator: Tensor) -> Tensor:
    return scale_rows(correlator, squared_lengths(correlator).rsqrt())


def project_rows(correlator: Tensor, vector: Tensor) -> Tensor:
    """Remove from each row of `vector` its part along the same row of `correlator`.

    The result is in the right tangent gauge, where the Gram matrix is diagonal.
    """
    along = by_row(row_overlaps(correlator, vector), correlator)
    return torch.addcmul(vector, correlator, along, value=-1, out=room_for(vector, correlator))


def cap_rows(vector: Tensor, limit: float) -> Tensor:
    """Shorten the rows that are longer than `limit`. The metric barely sees rare rows, so nothing else holds them."""
    lengths = squared_lengths(vector)
    return scale_rows(vector, lengths.clamp_min_(limit**2).rsqrt_().mul_(limit))
