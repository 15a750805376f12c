"""The paper's O(D³) contractions.

Each term is a product of D×D matrices on neighbouring blocks.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, Word


def matrix_on(
    words: Sequence[tuple[Word, complex]], sites: range, levels: int, like: Tensor
) -> Tensor:
    """Some words as one matrix over a run of sites, with the type and device of `like`."""
    total = np.zeros((levels ** len(sites),) * 2, dtype=complex)
    for word, value in words:
        factors = {site: factor.matrix() for site, factor in word}
        total += value * reduce(np.kron, [factors.get(site, np.eye(levels)) for site in sites])
    return torch.tensor(total if like.is_complex() else total.real, device=like.device)


def block_products(opsum: OpSum, stride: int, levels: int, like: Tensor) -> list[list[Tensor]]:
    """A sum of words as products of matrices on neighbouring blocks.

    Words that differ on the last block only share one product.
    """
    groups: dict[tuple[int, Word], list[tuple[Word, complex]]] = {}
    for word, value in opsum.items():
        last = word[-1][0] // stride if word else 0
        groups.setdefault(
            (last, tuple(entry for entry in word if entry[0] < last * stride)), []
        ).append((word, value))
    return [
        [
            matrix_on(
                words if n == last else [(head, 1)],
                range(n * stride, (n + 1) * stride),
                levels,
                like,
            )
            for n in range(last + 1)
        ]
        for (last, head), words in groups.items()
    ]


class DenseKernel:
    """Environments are D×D matrices, over the block's configuration in the bra and in the ket."""

    def __init__(self, opsum: OpSum, layout: Layout, like: Tensor) -> None:
        self.products = block_products(opsum, layout.stride, layout.levels, like)

    def __call__(self, correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        return self.contract(correlator, density)[:2]

    def contract(self, correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G and h, and the left vector l that the terms leave behind them."""
        ket = correlator[:, 0]
        bra, weighted = ket.conj(), density[:, None] * ket
        left_density = torch.einsum("ab,ac->bc", bra, weighted)
        right_density = torch.einsum("bc,dc->bd", bra, ket)
        gradient, entering, leaving = (
            torch.zeros_like(ket),
            torch.zeros_like(ket),
            torch.zeros_like(ket),
        )
        for blocks in self.products:
            lefts, rights = [blocks[0] * left_density], [blocks[-1] * right_density]
            for block in blocks[1:]:
                lefts.append(block * torch.einsum("ab,ad->bd", bra, lefts[-1] @ ket))
            for block in blocks[-2::-1]:
                rights.insert(0, block * torch.einsum("ab,cb->ac", bra @ rights[0], ket))
            for left, right in zip(lefts[:-1], rights[1:], strict=True):
                gradient += torch.einsum("ad,bd->ab", left @ ket, right)
            entering += rights[0]
            leaving += lefts[-1]
        first, last = (
            torch.einsum("ac,bc->ab", ket, entering),
            torch.einsum("ac,cb->ab", leaving, ket),
        )
        gradient += density[:, None] * first + last
        return gradient.unsqueeze(1), (bra * first).sum(1), (bra * last).sum(0)
