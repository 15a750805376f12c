"""The kernel below O(D³), for k = 2: terms inside a block act on a few sites, so small batched products do."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.kernels.dense import matrix_on
from torchcps.kernels.shape import Shape
from torchcps.linalg.buffers import LARGE, STRIP_ENTRIES, conjugate, slices
from torchcps.models.flips import Flips, Word

STRIP_ROWS = 256
GROUP_STATES = 16  # larger groups cost arithmetic, and smaller ones cost passes over memory


@dataclass(frozen=True)
class Group:
    """The terms on a run of a block's sites as one matrix. `before` counts the configurations of earlier sites."""

    before: int
    matrix: Tensor

    def batches(self, tensor: Tensor) -> list[Tensor]:
        """Views of a matrix with D rows as (batch, rows that differ inside the group only, columns), which need no copy."""
        view = tensor.view(self.before, len(self.matrix), -1, tensor.shape[1]).transpose(1, 2)
        return slices(view, 0 if view.shape[0] <= view.shape[1] else 1)


def split_groups(flips: Flips, shape: Shape, like: Tensor) -> tuple[list[Group], Flips]:
    """Gather the off-diagonal terms inside a block into groups, and return them with the terms that are left."""
    n = shape.stride
    most = max(
        sites for sites in range(1, n + 1) if sites == 1 or shape.levels**sites <= GROUP_STATES
    )
    length = -(-n // -(-n // most))
    runs: dict[int, list[tuple[Word, complex]]] = {}
    others: Flips = {}
    for word, value in sorted(flips.items(), key=lambda item: item[0][0][0] if item[0] else 0):
        if any(factor.shift for _, factor in word) and word[-1][0] < min(n, word[0][0] + length):
            first = next((start for start in runs if word[-1][0] < start + length), word[0][0])
            runs.setdefault(first, []).append((word, value))
        else:
            others[word] = value
    groups = []
    for first, words in runs.items():
        sites = range(first, 1 + max(word[-1][0] for word, _ in words))
        groups.append(Group(shape.levels**first, matrix_on(words, sites, shape.levels, like)))
    return groups, others


def _add_products(total: Tensor, first: Tensor, second: Tensor) -> None:
    if total.is_contiguous() or total.numel() < LARGE or not total.is_cpu:
        total.baddbmm_(first, second)
    else:  # baddbmm_ would copy all of a strided batch to fresh memory and back
        for out, a, b in zip(total, first, second, strict=True):
            out.addmm_(a, b)


def add_groups(
    groups: list[Group], correlator: Tensor, stationary: Tensor, gradient: Tensor, energy: Tensor
) -> None:
    """Add the groups' parts to G and h in place.

    A block is the column index of one plaquette and the row index of the next. The first is handled in transposed
    strips, so that every product runs along contiguous rows, and every temporary stays in the cache.
    """
    matrix, total, law = correlator[:, 0], gradient[:, 0], stationary.to(correlator.dtype)
    strip = max(STRIP_ROWS, STRIP_ENTRIES // len(matrix)) if matrix.is_cpu else len(matrix)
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
        left = add_densities(left, bra * law[part], ket)
        image = apply(right, ket, torch.zeros_like(ket))
        energy[part].add_((bra * image).sum(0))
        total[part].addcmul_(image.T, law[part, None])
    apply(
        [density.mul_(operator) for density, operator in zip(left, operators, strict=True)],
        matrix,
        total,
    )
