"""Site tensors with a matrix for each sector, and what is done to them one sector at a time.

The rows of each matrix are a bond fused with the site. The columns of an isometry are the next
bond, in the same sector. Those of a centre are all that lies beyond, in the dual sector, with which
the rows make a singlet. All that goes from right to left is the same code on the mirror image.
"""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import torch

from torchcps.engines.ragged.products import mapped, threads_for
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, library
from torchcps.models.groups import Group, Sector, regrouping_sign
from torchcps.models.sectors import Fusion, Space, fusion_of

Blocks = dict[Sector, Array]


def any_block(blocks: Blocks) -> Array:
    return next(iter(blocks.values()))


def row_space(blocks: Blocks) -> Space:
    return Space.of({m: len(block) for m, block in blocks.items()})


def column_space(blocks: Blocks) -> Space:
    return Space.of({m: block.shape[1] for m, block in blocks.items()})


def flat(blocks: Blocks) -> Array:
    """In the order of the sectors."""
    return library(any_block(blocks)).concatenate([blocks[m].reshape(-1) for m in sorted(blocks)])


def views(data: Array, shapes: Mapping[Sector, tuple[int, int]]) -> Blocks:
    """The inverse of `flat`, for rising sectors. Empty matrices are left out."""
    found, first = {}, 0
    for m, (rows, columns) in shapes.items():
        if rows * columns:
            found[m] = data[first : first + rows * columns].reshape(rows, columns)
            first += rows * columns
    return found


def each(function: Callable[..., Any], first: Blocks, *others: Blocks) -> dict[Sector, Any]:
    """In the sectors that all have. Large ones run side by side."""
    sectors = sorted(set(first).intersection(*others))
    if torch.get_num_threads() == 1:
        return {m: function(first[m], *[other[m] for other in others]) for m in sectors}
    threads = threads_for(sum(len(block) ** 2 * block.shape[1] for block in first.values()))
    by_size = sorted(sectors, key=lambda m: -len(first[m]))
    found = mapped(lambda m: function(first[m], *[other[m] for other in others]), by_size, threads)
    return {m: found[by_size.index(m)] for m in sectors}


def times(first: Blocks, second: Blocks) -> Blocks:
    return each(operator.matmul, first, second)


def overlaps(bra: Blocks, ket: Blocks) -> Blocks:
    return each(lambda a, b: dagger(a) @ b, bra, ket)


def transposed(group: Group, centre: Blocks) -> Blocks:
    """As it is seen from the other side."""
    return {group.dual(m): block.T for m, block in centre.items()}


def squared_norm(blocks: Blocks) -> float:
    return sum(arrays.norm(block) ** 2 for block in blocks.values())


class SiteTensor(NamedTuple):
    fusion: Fusion
    blocks: Blocks

    def like(self, other: Array) -> "SiteTensor":
        return SiteTensor(self.fusion, {m: arrays.like(x, other) for m, x in self.blocks.items()})

    def orthonormal(self) -> tuple["SiteTensor", Blocks]:
        """The isometry A and the matrices C with A C = this."""
        found = each(arrays.positive_qr, self.blocks)
        return SiteTensor(self.fusion, {m: q for m, (q, _) in found.items()}), {
            m: r for m, (_, r) in found.items()
        }

    def with_bond_times(self, matrices: Blocks, bond: Space | None = None) -> "SiteTensor":
        """They lead from the bond in its rows to another, by default that of their own rows."""
        fusion = fusion_of(self.fusion.group, bond or row_space(matrices), self.fusion.levels)

        def turned(m: Sector, block: Array) -> Array:
            found = arrays.zeros((fusion.dims[m], block.shape[1]), block)
            for edge, rows in self.fusion.rows[m].items():
                if edge[0] in matrices:
                    library(block).matmul(
                        matrices[edge[0]], block[rows], out=found[fusion.rows[m][edge]]
                    )
            return found

        return SiteTensor(
            fusion, {m: turned(m, x) for m, x in self.blocks.items() if m in fusion.dims}
        )

    def cut_to(self, bond: Space, columns: Space) -> "SiteTensor":
        """The first states of each sector, on both sides. A sector that it lacks is zero."""
        if bond == self.fusion.bond and columns == column_space(self.blocks):
            return self
        fusion, blocks = fusion_of(self.fusion.group, bond, self.fusion.levels), {}
        for m, dim in columns.as_dict().items():
            if m not in fusion.dims:
                continue
            blocks[m] = arrays.zeros((fusion.dims[m], dim), any_block(self.blocks))
            for edge, rows in fusion.rows[m].items():
                if m in self.blocks and edge in self.fusion.rows[m]:
                    part = self.blocks[m][self.fusion.rows[m][edge]][: rows.stop - rows.start, :dim]
                    blocks[m][rows][: len(part), : part.shape[1]] = part
        return SiteTensor(fusion, blocks)


def with_next_site(centre: Blocks, beyond: SiteTensor) -> Blocks:
    """The columns of a centre become the next site with what lies beyond it."""
    return times(centre, transposed(beyond.fusion.group, beyond.blocks))


@lru_cache(maxsize=64)
def _regrouping(
    near: Fusion, far: Fusion, is_mirrored: bool
) -> dict[Sector, list[tuple[slice, Sector, slice, int]]]:
    """For each sector of the rows: some of its columns, their new sector and rows, and a sign."""
    group, moves = far.group, {}
    for a in near.bond.sectors:
        moves[a] = own = list[tuple[slice, Sector, slice, int]]()
        for (b, level), columns in far.rows.get(group.dual(a), {}).items():
            m, spins = group.dual(b), (a[-1], far.levels[level][-1], b[-1])
            sign = regrouping_sign(*(spins[::-1] if is_mirrored else spins))
            own.append((columns, m, near.rows[m][a, level], sign))
    return moves


def regrouped(centre: Blocks, bond: Space, far: Fusion, is_mirrored: bool) -> SiteTensor:
    """A site leaves the columns, those of the fusion `far`, and joins the rows' `bond`."""
    near, blocks = fusion_of(far.group, bond, far.levels), dict[Sector, Array]()
    moves = _regrouping(near, far, is_mirrored)
    for a, block in centre.items():
        for columns, m, rows, sign in moves[a]:
            if m not in blocks:
                blocks[m] = arrays.zeros((near.dims[m], columns.stop - columns.start), block)
            blocks[m][rows] = block[:, columns] if sign > 0 else -block[:, columns]
    return SiteTensor(near, blocks)


def from_the_other_side(tensor: SiteTensor, is_mirrored: bool) -> SiteTensor:
    """Its site joins the bond of its columns. `is_mirrored` says that this is the right one."""
    seen = transposed(tensor.fusion.group, tensor.blocks)
    return regrouped(seen, row_space(seen), tensor.fusion, is_mirrored)


def gram(block: Array) -> Array:
    """In double precision, since it squares the smallest weights."""
    block = arrays.in_precision(block, is_single=False)
    return block @ dagger(block)


def unit_centre(space: Space, like: Array) -> Blocks:
    return {m: arrays.identity(dim, like) for m, dim in space.as_dict().items()}


def dual_space(group: Group, space: Space) -> Space:
    return Space.of({group.dual(m): dim for m, dim in space.as_dict().items()})
