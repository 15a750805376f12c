"""The kernel below O(D³), for the paper's shape.

Terms inside a block act on a few sites, so small batched products do for them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.engines.einsum.dense import matrix_on
from torchcps.linalg.buffers import conjugate, slices
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, Word


@dataclass(frozen=True)
class TermGroup:
    """The terms on a run of a block's sites, as one matrix.

    `before` counts the configurations of the earlier sites.
    """

    before: int
    matrix: Tensor

    def batches(self, tensor: Tensor) -> list[Tensor]:
        """Views of a matrix with D rows as (batch, rows that differ in the group, columns)."""
        view = tensor.view(self.before, len(self.matrix), -1, tensor.shape[1]).transpose(1, 2)
        return slices(view, 0 if view.shape[0] <= view.shape[1] else 1)


def _group_length(layout: Layout) -> int:
    """The sites in a group, so that the fewest groups share a block evenly."""
    longest = 1
    while layout.levels ** (longest + 1) <= THRESHOLDS.group_states:
        longest += 1
    groups = math.ceil(layout.stride / longest)
    return math.ceil(layout.stride / groups)


def split_groups(opsum: OpSum, layout: Layout, like: Tensor) -> tuple[list[TermGroup], OpSum]:
    """The off-diagonal terms inside a block as groups, and the terms that are left."""
    length = _group_length(layout)
    runs: dict[int, list[tuple[Word, complex]]] = {}  # by their first site
    others: OpSum = {}
    for word in sorted(opsum, key=lambda word: word[0][0] if word else 0):
        is_off_diagonal = any(factor.shift for _, factor in word)
        if is_off_diagonal and word[-1][0] < min(layout.stride, word[0][0] + length):
            first = next((start for start in runs if word[-1][0] < start + length), word[0][0])
            runs.setdefault(first, []).append((word, opsum[word]))
        else:
            others[word] = opsum[word]
    groups = []
    for first, words in runs.items():
        sites = range(first, 1 + max(word[-1][0] for word, _ in words))
        groups.append(TermGroup(layout.levels**first, matrix_on(words, sites, layout.levels, like)))
    return groups, others


def _add_products(total: Tensor, first: Tensor, second: Tensor) -> None:
    if total.is_contiguous() or total.numel() < THRESHOLDS.large_tensor or not total.is_cpu:
        total.baddbmm_(first, second)
    else:  # baddbmm_ would copy all of a strided batch to fresh memory and back
        for out, a, b in zip(total, first, second, strict=True):
            out.addmm_(a, b)


def add_groups(
    groups: list[TermGroup], correlator: Tensor, density: Tensor, gradient: Tensor, energy: Tensor
) -> None:
    """Add the groups' parts to G and h in place.

    A block is the column index of one plaquette and the row index of the next. The first is
    handled in transposed strips, so that every product runs along contiguous rows, and every
    temporary stays in the cache.
    """
    matrix, total = correlator[:, 0], gradient[:, 0]
    weights = density.to(correlator.dtype)
    strip = len(matrix)
    if matrix.is_cpu:
        strip = max(THRESHOLDS.strip_rows, THRESHOLDS.strip_entries // len(matrix))
    strips = [slice(first, first + strip) for first in range(0, len(matrix), strip)]

    def batches(tensor: Tensor) -> list[Tensor]:
        return [batch for group in groups for batch in group.batches(tensor)]

    def add_densities(sums: list[Tensor], bra: Tensor, ket: Tensor) -> list[Tensor]:
        pairs = zip(batches(bra), batches(ket), strict=True)
        if not sums:
            return [torch.bmm(b, k.mT) for b, k in pairs]
        return [density.baddbmm_(b, k.mT) for density, (b, k) in zip(sums, pairs, strict=True)]

    def apply(densities: list[Tensor], ket: Tensor, out: Tensor) -> Tensor:
        for target, density, part in zip(batches(out), densities, batches(ket), strict=True):
            _add_products(target, density, part)
        return out

    operators = [group.matrix for group in groups for _ in group.batches(matrix)]
    right: list[Tensor] = []
    for part in strips:
        ket = matrix[:, part].contiguous()
        right = add_densities(right, conjugate(ket), ket)
    right = [density.mul_(operator) for density, operator in zip(right, operators, strict=True)]
    left: list[Tensor] = []
    for part in strips:
        ket = matrix[part].T.contiguous()
        bra = conjugate(ket)
        left = add_densities(left, bra * weights[part], ket)
        image = apply(right, ket, torch.zeros_like(ket))
        energy[part].add_((bra * image).sum(0))
        total[part].addcmul_(image.T, weights[part, None])
    apply(
        [density.mul_(operator) for density, operator in zip(left, operators, strict=True)],
        matrix,
        total,
    )
