"""The variance of the energy to a few per cent, by the count sketch of `cells/sketch.py`."""

from collections.abc import Sequence

import numpy as np

from torchcps.engines.cells.sketch import folded
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import (
    Enlarged,
    Operators,
    closed,
    contracted,
    placement_of,
    with_bra,
)
from torchcps.engines.ragged.halves import cell_layers, left_form, right_half
from torchcps.engines.ragged.mpo import Layer, ReducedMPO
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.engines.ragged.tensors import (
    Blocks,
    SiteTensor,
    dual_space,
    each,
    regrouped,
    row_space,
)
from torchcps.linalg.arrays import Array, blas_threads, dagger, library, positive_qr
from torchcps.models.sectors import Fusion

FEWEST_ROWS, ROWS_PER_STATE = 12, 0.25  # in each sector


def _leaving(image: Blocks, near: Fusion, tensor: SiteTensor) -> float:
    """The squared norm of a centre, without its part along the right isometry."""
    if not image:
        return 0.0
    seen = regrouped(
        tensors.transposed(near.group, image), tensor.fusion.bond, near, is_mirrored=True
    ).blocks
    inside = each(lambda x, basis: x - basis @ (dagger(basis) @ x), seen, tensor.blocks)
    return tensors.squared_norm(seen | inside)


class SectorSketch:
    """The terms that have not ended, `along` the left Schmidt states and in the `rest`."""

    def __init__(self, centre: Blocks, layer: Layer, tensor: SiteTensor, is_exact: bool) -> None:
        group, self.rng = tensor.fusion.group, np.random.default_rng(0)
        ket = dual_space(group, tensors.column_space(tensor.blocks))
        placement = placement_of(group, row_space(centre), layer.graph.before, ket)
        self.along = Operators.zero(placement, tensors.any_block(centre))
        for m, block in self.along.channel(0).items():
            block += centre[m]
        self.rest: Operators | None = None
        self.is_exact = is_exact

    def _fewer(self, rows: Array, states: int) -> Array:
        if self.is_exact:
            return positive_qr(rows)[1] if len(rows) > rows.shape[1] else rows
        return folded(rows, FEWEST_ROWS + int(ROWS_PER_STATE * states), self.rng)

    def move(
        self, layer: Layer, isometry: SiteTensor, tensor: SiteTensor, right: Operators | None
    ) -> np.ndarray:
        """Past a site. With the `right` environment, it gives the squared norm that leaves there:
        within the tangent space, and outside of it.
        """
        levels = tensor.fusion.levels
        ket = tensors.from_the_other_side(tensor, is_mirrored=False).blocks
        halves, total = list[Operators](), np.zeros(2)
        for one in filter(None, (self.along, self.rest)):
            enlarged = Enlarged(one, layer, levels, has_identity=False)
            halves.append(enlarged.half_applied(ket))
            if right is not None:
                total[len(halves) - 1] = _leaving(
                    contracted(halves[-1], right), enlarged.plan.bra, tensor
                )

        self.along = closed(halves[0], isometry.blocks)
        outside = halves[0].matrices
        outside |= each(
            lambda x, basis, part: x - basis @ part, outside, isometry.blocks, self.along.matrices
        )
        rest, dims = {}, tensors.column_space(isometry.blocks).as_dict()
        pieces = [outside, *(one.matrices for one in halves[1:])]
        for m in sorted({m for some in pieces for m in some}):
            rows = library(self.along.data).concatenate([some[m] for some in pieces if m in some])
            rest[m] = self._fewer(rows, dims.get(m, 0))
        self.rest = with_bra(halves[0], rest, row_space(rest)) if rest else None
        for one in filter(None, (self.along, self.rest)):
            for block in one.channel(-1).values():
                block *= 0
        return total


def variance_by_site(
    state: SectorEnvironment, mpo: ReducedMPO, rights: Sequence[Operators], is_exact: bool = False
) -> np.ndarray:
    """A row for each site of the cell, with its two parts. The `rights` begin at the last site."""
    like, count = rights[0].data, len(rights)
    (lefts, centres), sites = left_form(state, like), [one.like(like) for one in state.sites]
    layers, first = cell_layers(mpo, count)[0], -mpo.reach % count
    sketch = SectorSketch(centres[first], layers[first], sites[first], is_exact)
    for site in (x % count for x in range(-mpo.reach, 0)):
        sketch.move(layers[site], lefts[site], sites[site], None)
    return np.array(list(map(sketch.move, layers, lefts, sites, reversed(rights))))


def exact_variance(state: SectorEnvironment, mpo: ReducedMPO) -> float:
    """Per site."""
    state = state.in_schmidt_basis()
    with blas_threads(1):
        rights = right_half(
            state, mpo, ACCURACY, tensors.any_block(state.sites[0].blocks)
        ).environments
        return float(variance_by_site(state, mpo, rights, is_exact=True).sum(1).mean())
