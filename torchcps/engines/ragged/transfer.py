"""The transfer matrix of some isometries, on matrices that keep the sector."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.products import Operand, ProductList, products
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, column_space, views
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, library, like
from torchcps.linalg.bicgstab import Solution, bicgstab
from torchcps.models.groups import Sector

MOST_ITERATIONS = 500
_KET, _BRA, _MATRICES, _WORK = range(4)


class SectorTransfer:
    """The `isometries` are in the order in which they join the bond.

    An operator (bra, ket) goes `outwards` with them, and a density matrix (ket, bra) `inwards`.
    The trace of a density matrix in a sector is the weight of all states of its multiplets.
    """

    def __init__(self, isometries: Sequence[SiteTensor]) -> None:
        self.isometries = isometries
        pieces = [tensors.flat(one.blocks) for one in isometries]
        self.ket = library(pieces[0]).concatenate(pieces)
        self.bra = self.ket.conj()
        self.bra = self.bra.resolve_conj() if isinstance(self.bra, Tensor) else self.bra
        spaces = [isometries[0].fusion.bond, *(column_space(one.blocks) for one in isometries)]
        self.shapes = [{m: (dim, dim) for m, dim in space.as_dict().items()} for space in spaces]
        self.offsets: list[dict[Sector, int]] = []
        self.ends = [0]
        for space in spaces:
            *starts, end = itertools.accumulate(
                (dim**2 for dim in space.dims), initial=self.ends[-1]
            )
            self.offsets.append(dict(zip(space.sectors, starts, strict=True)))
            self.ends.append(end)

    def _program(self, is_outwards: bool) -> ProductList:
        by_site, first = [], 0
        for site, (fusion, blocks) in enumerate(self.isometries):
            rows = []
            for m in sorted(blocks):
                height, dim = blocks[m].shape
                outer = _MATRICES, self.offsets[site + 1][m], dim
                if not is_outwards:
                    rows.append((_WORK, 0, dim, height, dim, dim, _KET, first, dim, *outer, 0))
                for (a, _), edge in fusion.rows[m].items():
                    size, at = edge.stop - edge.start, edge.start * dim
                    inner, work = (_MATRICES, self.offsets[site][a], size), (_WORK, at, dim)
                    if is_outwards:
                        rows.append((*work, size, dim, size, *inner, _KET, first + at, dim, 0))
                    else:
                        rows.append((*inner, size, size, dim, *work, _BRA, first + at, dim, 1))
                if is_outwards:
                    rows.append((*outer, dim, dim, height, _BRA, first, dim, _WORK, 0, dim, 0))
                first += height * dim
            by_site.append(rows)
        columns = np.array(list(itertools.chain(*(by_site if is_outwards else by_site[::-1])))).T
        out, shape, *operands = columns[:12].reshape(4, 3, -1)
        left, right = (Operand(*one, is_transposed=one[0] == _BRA) for one in operands)  # type: ignore[misc]
        table = products(Operand(*out), tuple(shape), left, right, columns[12])
        return ProductList(table, np.ones(len(table)), work=self._largest)

    @property
    def _largest(self) -> int:
        return max(len(x) * x.shape[1] for one in self.isometries for x in one.blocks.values())

    @cached_property
    def _outwards(self) -> ProductList:
        return self._program(True)

    @cached_property
    def _inwards(self) -> ProductList:
        return self._program(False)

    def _on_all_cuts(self, vector: Array, is_outwards: bool) -> Array:
        matrices = arrays.zeros((self.ends[-1],), self.ket)
        matrices[slice(*self.ends[:2] if is_outwards else self.ends[-2:])] = like(vector, self.ket)
        (self._outwards if is_outwards else self._inwards)(self.ket, self.bra, matrices)
        return matrices

    def carried(self, matrices: Blocks, is_outwards: bool) -> list[Blocks]:
        """At each cut, the innermost first."""
        found = self._on_all_cuts(tensors.flat(matrices), is_outwards)
        pieces = (found[first:last] for first, last in itertools.pairwise(self.ends))
        return list(map(views, pieces, self.shapes))

    def solved(
        self, source: Blocks, density: Blocks, is_outwards: bool, accuracy: float
    ) -> tuple[Blocks, Solution]:
        """x − E x + its part along the fixed point = source, for a cell that repeats."""
        identity = tensors.unit_centre(self.isometries[0].fusion.bond, self.ket)
        one, rho, rhs = (
            as_tensor(arrays.in_precision(like(tensors.flat(x), self.ket), is_single=False))
            for x in (identity, density, source)
        )
        measure, mode = (rho, one) if is_outwards else (one, rho)
        arrival = slice(*self.ends[-2:] if is_outwards else self.ends[:2])

        def apply(x: Tensor) -> Tensor:
            image = as_tensor(self._on_all_cuts(x, is_outwards)[arrival])
            return x - image + torch.vdot(measure, x) * mode

        guess = None if is_outwards else rho
        found = bicgstab(
            apply, rhs, guess, rtol=accuracy, max_iterations=MOST_ITERATIONS, matrix_norm=2
        )
        return views(like(found.x, self.ket), self.shapes[0]), found
