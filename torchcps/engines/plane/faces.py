"""Spins in blocks of 2×2, blocks in faces of 2×2, and the symmetries of that grid.

With y downwards, the blocks a, b, c and d of a face run clockwise from its upper left corner.
A table over a face has one axis of 16 configurations for each block.
"""

import itertools
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.models.plane import PauliString, PauliSum, Site2D, in_cell, largest

Q = 16  # the configurations of a block
FACE = (Q, Q, Q, Q)
BLOCKS = ((0, 0), (1, 0), (1, 1), (0, 1))

Masks = tuple[int, ...]  # some spins of each block of a face


def bit_in_block(x: int, y: int) -> int:
    return 1 << (2 * (y % 2) + x % 2)


def bit_in_face(x: int, y: int) -> int:
    return bit_in_block(x, y) << 4 * (3 - BLOCKS.index((x // 2, y // 2)))


def masks_of(sites: Iterable[Site2D]) -> Masks:
    bits = sum(bit_in_face(x, y) for x, y in sites)
    return tuple(bits >> 4 * (3 - block) & Q - 1 for block in range(4))


@cache
def signs(mask: int) -> np.ndarray:
    """The product of Z over these spins of a block."""
    return np.array([(-1.0) ** (mask & configuration).bit_count() for configuration in range(Q)])


class Motion(NamedTuple):
    """A mirror, then quarter turns, both about the centre of a face, and then a shift."""

    mirrors: bool = False
    turns: int = 0
    shift: Site2D = (0, 0)

    def __call__(self, x: int, y: int) -> Site2D:
        x = 3 - x if self.mirrors else x
        for _ in range(self.turns):
            x, y = 3 - y, x
        return x + self.shift[0], y + self.shift[1]

    def of_string(self, string: PauliString) -> PauliString:
        return in_cell(tuple((*self(x, y), letter) for x, y, letter in string))

    def keeps(self, operator: PauliSum, tolerance: float) -> bool:
        allowed = tolerance * largest(operator)
        pairs = ((one, operator.get(self.of_string(s), 0)) for s, one in operator.items())
        return all(abs(one - other) <= allowed for one, other in pairs)


Motions = tuple[Motion, ...]  # a group
MOTIONS: Motions = tuple(
    itertools.starmap(Motion, itertools.product((False, True), range(4), BLOCKS))
)


def distinct_directions(motions: Motions) -> int:
    """Of the four in which a contraction grows. The others are their turned copies."""
    return next((turns for turns in (1, 2) if Motion(turns=turns) in motions), 4)


@cache
def _turned_back(turns: int, device: torch.device) -> Tensor:
    """For each configuration of a block, the one that so many quarter turns make into it."""
    sites = [(bit_in_block(*site), bit_in_block(*Motion(turns=turns)(*site))) for site in BLOCKS]
    sources = [sum(old for old, new in sites if image & new) for image in range(Q)]
    return torch.tensor(sources, device=device)


def _copied_on(tensor: Tensor, turns: int) -> Tensor:
    """Every axis of 16 entries that follows the direction is a block. See `corners` for bonds."""
    for axis in BLOCK_AXES[tensor.ndim] if turns % 4 else ():
        tensor = tensor.index_select(axis, _turned_back(turns % 4, tensor.device))
    return tensor


# By the number of axes: a corner, an edge or a projector, and a quadrant.
BLOCK_AXES = {4: (1,), 5: (1, 2), 6: (1, 2, 4)}


def previous(tensor: Tensor) -> Tensor:
    """For each distinct direction, the tensor that comes before it, going clockwise."""
    return torch.cat([_copied_on(tensor[-1:], -len(tensor)), tensor[:-1]])


def following(tensor: Tensor) -> Tensor:
    return torch.cat([tensor[1:], _copied_on(tensor[:1], len(tensor))])


def all_around(tensor: Tensor) -> Tensor:
    """All four directions, from the distinct ones."""
    return torch.cat([_copied_on(tensor, turns) for turns in range(0, 4, len(tensor))])


def turned(face: Tensor, direction: int) -> Tensor:
    """With the block first that this direction has in its outer corner."""
    return face.permute([(axis + direction) % 4 for axis in range(4)])


def flipped(face: Tensor, masks: Masks) -> Tensor:
    for axis, mask in enumerate(masks):
        if mask:
            face = face.index_select(axis, torch.arange(Q, device=face.device) ^ mask)
    return face


def transposed(table: Tensor) -> Tensor:
    """That of a face or of a block, with x and y exchanged."""
    swapped = [one & 9 | (one & 2) << 1 | (one & 4) >> 1 for one in range(Q)]
    for axis in range(table.ndim):
        table = table.index_select(axis, torch.tensor(swapped, device=table.device))
    return table.permute(0, *range(table.ndim - 1, 0, -1))
