"""Expectation values of Pauli strings of any size, as correlations need them.

The upper half plane grows down over the string, row by row, with the projectors of the last layers.
What the string changes stays in its own columns. The channel along its last row closes the sum.
"""

import itertools
from collections import defaultdict

import torch
from torch import Tensor

from torchcps.engines.plane import channels
from torchcps.engines.plane.contraction import Contraction
from torchcps.engines.plane.corners import (
    Boundary,
    Projectors,
    absorbed,
    new_edges,
    projectors,
    quadrants,
    shells_of,
)
from torchcps.engines.plane.faces import bit_in_block, signs, turned
from torchcps.engines.plane.windows import flipped_weights
from torchcps.models.plane import PauliString

Row = tuple[int, int, int]  # the flips of the left and the right block, and the Z of the left one
Column = tuple[Row, ...]  # from the first row that is not plain, down to the line

PLAIN: Row = (0, 0, 0)
UP, DOWN = 0, 2


def rows_of(string: PauliString) -> int:
    """Of blocks, for a string that begins in the first cell."""
    return 1 + max((y // 2 for _, y, _ in string), default=0)


class PlaneStrips:
    """For strings with at most as many rows as the contraction has spare layers."""

    def __init__(self, contraction: Contraction) -> None:
        self.contraction = contraction
        self._boundaries: dict[int, Boundary] = {}
        self._cuts: dict[tuple[int, int, tuple[int, ...]], Projectors] = {}
        self._edges: dict[tuple[int, int, Column], Tensor] = {}
        self._norms: dict[tuple[int, int], Tensor] = {}
        self._left, self._right = (
            one.to(contraction.amplitudes.dtype) for one in channels.ends(contraction.whole)
        )
        self._vectors: dict[tuple[Column, ...], Tensor] = {(): self._left}

    def expect(self, string: PauliString) -> Tensor:
        flips, diagonal = (
            defaultdict[tuple[int, int], int](int),
            defaultdict[tuple[int, int], int](int),
        )
        for x, y, letter in string:
            flips[x // 2, y // 2] |= bit_in_block(x, y) * (letter != 3)
            diagonal[x // 2, y // 2] |= bit_in_block(x, y) * (letter != 1)
        rows = range(rows_of(string))
        columns = tuple(
            _trimmed(tuple((flips[x, y], flips[x + 1, y], diagonal[x, y]) for y in rows))
            for x in range(-1, 1 + max(x for x, _ in flips))
        )
        value, norm = (
            (self._vector(one) * self._right).sum() for one in (columns, ((),) * len(columns))
        )
        return 1j ** sum(letter == 2 for _, _, letter in string) * value / norm

    def _vector(self, columns: tuple[Column, ...]) -> Tensor:
        known = next(n for n in range(len(columns), -1, -1) if columns[:n] in self._vectors)
        for n in range(known, len(columns)):
            left, right, _ = columns[n][-1] if columns[n] else PLAIN
            edges = (
                self._edge(UP, 1, columns[n]),
                self._edge(DOWN, 1, _trimmed(((right, left, 0),))),
            )
            self._vectors[columns[: n + 1]] = channels.moved_on(self._vectors[columns[:n]], *edges)
        return self._vectors[columns]

    def _edge(self, direction: int, depth: int, column: Column) -> Tensor:
        """After the layer that is so many from the end, which holds the last of these rows."""
        if (key := (direction, depth, column)) not in self._edges:
            with torch.set_grad_enabled(self._left.requires_grad):  # a projector may ask first
                if (direction, depth) not in self._norms:
                    self._norms[direction, depth] = (
                        self._grown(direction, depth, (PLAIN,)).detach().norm()
                    )
                self._edges[key] = (
                    self._grown(direction, depth, column or (PLAIN,))
                    / self._norms[direction, depth]
                )
        return self._edges[key]

    def _outer_edge(self, direction: int, depth: int, column: Column) -> Tensor:
        """The one that the last row is added to."""
        if above := _trimmed(column[:-1]):
            return self._edge(direction, depth + 1, above)
        return self._boundary(depth).edges[direction]

    def _weights(self, direction: int, column: Column) -> Tensor:
        *_, (upper_left, upper_right, _), (left, right, _) = PLAIN, *column
        return flipped_weights(
            self.contraction.amplitudes, direction, (upper_left, upper_right, right, left)
        )

    def _grown(self, direction: int, depth: int, column: Column) -> Tensor:
        lefts, rights, diagonals = zip(*column, strict=True)
        weights, edge = self._weights(direction, column), self._outer_edge(direction, depth, column)
        grown = absorbed(
            weights[None], edge[None], self._cut(direction, depth, rights).closing.to(weights.dtype)
        )
        factor = torch.as_tensor(signs(diagonals[-1]), device=edge.device)
        return (
            new_edges(grown, self._cut(direction, depth, lefts).opening)[0]
            * factor[:, None, None, None]
        )

    @torch.no_grad()
    def _cut(self, direction: int, depth: int, flips: tuple[int, ...]) -> Projectors:
        """Through a column of blocks with these flips, as if all others had none."""
        flips = tuple(itertools.dropwhile(lambda mask: not mask, flips))
        if (key := (direction, depth, flips)) in self._cuts:
            return self._cuts[key]
        plain = self.contraction.layers[-depth].cut.all_around()
        self._cuts[key] = Projectors(plain.closing[direction, None], plain.opening[direction, None])
        if flips:
            before, after = tuple((0, one, 0) for one in flips), tuple((one, 0, 0) for one in flips)
            corners, edges = (
                one.roll(-direction, 0).to(self._left.dtype)
                for one in vars(self._boundary(depth)).values()
            )
            ending, beginning = (
                self._outer_edge(direction, depth, one).to(edges.dtype) for one in (before, after)
            )
            both = shells_of(
                torch.stack([edges[3], beginning]), corners[:2], torch.stack([ending, edges[1]])
            )
            weights = torch.stack(
                [self._weights(direction, before), turned(self._weights(direction, after), 1)]
            )
            left, right = quadrants(weights, both).split(1)
            self._cuts[key] = projectors(left, right, plain.closing.shape[-1])
        return self._cuts[key]

    def _boundary(self, depth: int) -> Boundary:
        if depth not in self._boundaries:
            with torch.set_grad_enabled(self._left.requires_grad):
                self._boundaries[depth] = self.contraction.layers[-depth].before.all_around()
        return self._boundaries[depth]


def _trimmed(column: Column) -> Column:
    return column[next((n for n, row in enumerate(column) if row != PLAIN), len(column)) :]
