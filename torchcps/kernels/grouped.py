"""The kernel below O(D³), for k = 2: terms inside a block act on a few sites, so small batched products do."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.kernels.dense import matrix_on
from torchcps.kernels.shape import Shape
from torchcps.operators.flips import Flips, Word

GROUP_STATES = 32  # larger groups cost arithmetic, and smaller ones cost passes over memory


@dataclass(frozen=True)
class Group:
    """The terms on a run of a block's sites as one matrix. `before` counts the configurations of earlier sites."""

    before: int
    matrix: Tensor

    def batches(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """Views of a D×D matrix as (batch, rows that differ inside the group only, D), which need no copy."""
        view = tensor.view(self.before, len(self.matrix), -1, tensor.shape[1]).transpose(1, 2)
        return view.unbind(0 if view.shape[0] <= view.shape[1] else 1)


def split_groups(flips: Flips, shape: Shape, like: Tensor) -> tuple[list[Group], Flips]:
    """Gather the off-diagonal terms inside a block into groups, and return them with the terms that are left."""
    n = shape.stride
    most = max(sites for sites in range(1, n + 1) if sites == 1 or shape.levels**sites <= GROUP_STATES)
    length = -(-n // -(-n // most))
    runs: dict[int, list[tuple[Word, complex]]] = {}
    others: Flips = {}
    for word, value in sorted(flips.items(), key=lambda item: item[0][0][0] if item[0] else 0):
        if any(factor.shift for _, factor in word) and word[-1][0] < min(n, word[0][0] + length):
            first = next((start for start in runs if word[-1][0] < start + length), min(word[0][0], n - length))
            runs.setdefault(first, []).append((word, value))
        else:
            others[word] = value
    groups = [
        Group(shape.levels**first, matrix_on(words, range(first, first + length), shape.levels, like))
        for first, words in runs.items()
    ]
    return groups, others


def _transposed(matrix: Tensor) -> Tensor:
    return matrix.T.contiguous()


def add_groups(groups: list[Group], correlator: Tensor, stationary: Tensor, gradient: Tensor, energy: Tensor) -> None:
    """Add the groups' parts to G and h in place.

    A block is the column index of one plaquette and the row index of the next. The first is handled in the
    transposed matrix, so that every product runs along contiguous rows.
    """
    rows, columns = correlator[:, 0], _transposed(correlator[:, 0])
    law = stationary.to(rows.dtype)

    def densities(ket: Tensor, bra: Tensor) -> list[list[Tensor]]:
        return [
            [torch.bmm(b, k.mT).mul_(group.matrix) for b, k in zip(group.batches(bra), group.batches(ket), strict=True)]
            for group in groups
        ]

    def apply(environments: list[list[Tensor]], ket: Tensor, total: Tensor) -> None:
        for group, matrices in zip(groups, environments, strict=True):
            for matrix, part, out in zip(matrices, group.batches(ket), group.batches(total), strict=True):
                out.baddbmm_(matrix, part)

    scratch = torch.empty_like(rows)
    right = densities(rows, torch.conj_physical(rows, out=scratch) if rows.is_complex() else rows)
    apply(densities(columns, torch.mul(columns, law, out=scratch).conj_physical_()), rows, gradient[:, 0])
    apply(right, columns, scratch.zero_())
    energy += columns.conj_physical_().mul_(scratch).sum(0)
    gradient[:, 0].add_(columns.copy_(scratch.mul_(law).T))
