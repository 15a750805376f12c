"""The transfer matrix of a cell, whose site tensors lie one after the other in a flat buffer."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left, carry_right, times_left, times_right
from torchcps.engines.environment.transfer import Transfer
from torchcps.linalg.arrays import Array, as_tensor, fastest, library
from torchcps.models.layout import Layout


def site_tensors(layout: Layout, flat: Array) -> list[Array]:
    """Views with the axes (left bond, level, right bond)."""
    shapes = layout.site_shapes
    sizes = [math.prod(shape) for shape in shapes]
    if isinstance(flat, Tensor) and flat.requires_grad:  # slices would each take a whole gradient
        pieces: Sequence[Array] = flat.split(sizes)
    else:
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        pieces = [flat[first:last] for first, last in ends]
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def flattened(tensors: Sequence[Array]) -> Tensor:
    return as_tensor(library(tensors[0]).concatenate([tensor.reshape(-1) for tensor in tensors]))


class CellTransfer(Transfer):
    """Between two cells of the same length, whose bonds may differ."""

    def __init__(self, bra_layout: Layout, bra: Tensor, layout: Layout, ket: Tensor) -> None:
        self.layout, self.like = layout, ket
        self._bra_layout, self._bra = bra_layout, bra
        self._bonds = bra_layout.cuts[0], layout.cuts[0]
        self.size = math.prod(self._bonds)
        self._sites: dict[type, list[tuple[Array, Array]]] = {}

    def _pairs(self, arrays: Sequence[Array]) -> list[tuple[Array, Array]]:
        kind = type(arrays[0])
        if kind not in self._sites or arrays[0] is self._bra:  # a graph is made anew for each use
            bras, kets = map(site_tensors, (self._bra_layout, self.layout), arrays)
            self._sites[kind] = list(zip(bras, kets, strict=True))
        return self._sites[kind]

    def act(self, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
        if vector.is_complex() and not self.like.is_complex():
            parts = self.act(torch.stack([vector.real, vector.imag]), steps, left)
            return torch.complex(parts[0], parts[1])
        tensors = self._bra, self.like, vector.to(self.like.dtype)
        arrays = [fastest(tensor) for tensor in tensors]
        *cells, moved = tensors if any(isinstance(one, Tensor) for one in arrays) else arrays
        pairs, moved = self._pairs(cells), moved.reshape(*vector.shape[:-1], *self._bonds)
        with np.errstate(all="ignore"):  # the breakdown of a solve shows as NaN
            for bra, ket in (pairs if left else pairs[::-1]) * steps:
                moved = (carry_left if left else carry_right)(moved, bra, ket)
        return as_tensor(moved).reshape(vector.shape)

    def dense(self) -> Tensor:
        identity = torch.eye(self.size, dtype=self.like.dtype, device=self.like.device)
        return self.act(identity, left=True)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The derivative of l E r in the ket."""
        pairs, rights = self._pairs([self._bra, self.like]), [right.view(self._bonds)]
        for bra, ket in reversed(pairs[1:]):
            rights.append(carry_right(rights[-1], bra, ket))
        parts, left = [], left.view(self._bonds)
        for (bra, ket), beyond in zip(pairs, reversed(rights), strict=True):
            parts.append(times_left(left.T, times_right(bra.conj(), beyond)))
            left = carry_left(left, bra, ket)
        return flattened(parts)
