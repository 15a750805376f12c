"""The contractions of `cells/contractions.py` for tensors with sectors."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.mpo import Layer
from torchcps.engines.ragged.patterns import (
    BlockTable,
    Enlargement,
    enlargement_of,
    meeting_of,
    pair_pattern_of,
    table_of,
)
from torchcps.engines.ragged.products import Operand, ProductList, empty, products
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, any_block, column_space, views
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, library
from torchcps.models.groups import Group, Sector
from torchcps.models.sectors import Fusion, Levels, Space, fusion_of

KEPT = 16  # plans, so that a short cell whose bond has settled plans no more
UNUSED = Operand(0, 0, 1)


def _offsets(sizes: np.ndarray) -> np.ndarray:
    return sizes.cumsum() - sizes


class Placement:
    """Operators lie in one matrix for each bra sector, with the columns (channel, ket)."""

    def __init__(self, group: Group, bra: Space, channels: tuple[Sector, ...], ket: Space) -> None:
        self.bra, self.channels, self.ket = bra, channels, ket
        self.table = table = table_of(group, bra.sectors, channels, ket.sectors)
        rows = np.array(bra.dims, dtype=int)
        self.heights, self.widths = rows[table.bras], np.array(ket.dims, dtype=int)[table.kets]
        lengths = np.bincount(table.bras, self.widths, len(rows)).astype(int)
        self.shapes = dict(
            zip(bra.sectors, zip(bra.dims, lengths.tolist(), strict=True), strict=True)
        )
        self.size, self.pitches = int(rows @ lengths), lengths[table.bras]
        self.offsets = (
            _offsets(self.widths) + (_offsets(rows * lengths) - _offsets(lengths))[table.bras]
        )

    @lru_cache(maxsize=KEPT)  # noqa: B019
    def diagonals(self, channel: int) -> np.ndarray:
        """Where the diagonal entries of a channel with no charge lie."""
        blocks = np.flatnonzero(self.table.channels == channel % len(self.channels))
        dims = self.widths[blocks]
        steps = np.arange(dims.sum()) - _offsets(dims).repeat(dims)
        return self.offsets[blocks].repeat(dims) + steps * (self.pitches[blocks] + 1).repeat(dims)


placement_of = lru_cache(maxsize=4 * KEPT)(Placement)


class Operators(NamedTuple):
    """An environment: the reduced elements of one operator for each channel."""

    placement: Placement
    data: Array

    @staticmethod
    def zero(placement: Placement, like: Array) -> "Operators":
        return Operators(placement, arrays.zeros((placement.size,), like))

    @staticmethod
    def of(placement: Placement, matrices: Blocks, like: Array) -> "Operators":
        return Operators(placement, tensors.flat(matrices) if matrices else empty(0, like))

    @property
    def matrices(self) -> Blocks:
        return views(self.data, self.placement.shapes)

    def like(self, other: Array) -> "Operators":
        return Operators(self.placement, arrays.like(self.data, other))

    def channel(self, channel: int) -> Blocks:
        """Views of one with no charge."""
        place, matrices, found = self.placement, self.matrices, {}
        blocks = np.flatnonzero(place.table.channels == channel % len(place.channels))
        firsts = _offsets(np.array([rows * length for rows, length in place.shapes.values()]))
        for bra, offset, width in zip(
            place.table.bras[blocks], place.offsets[blocks], place.widths[blocks], strict=True
        ):
            if width and (sector := place.bra.sectors[bra]) in matrices:
                found[sector] = matrices[sector][:, offset - firsts[bra] :][:, :width]
        return found

    def take_energy(self, channel: int) -> float:
        """A constant out of the terms that have ended, beside which single precision would fail."""
        diagonal = self.placement.diagonals(channel)
        self.data[diagonal] -= (constant := self.data[diagonal].real.min())
        return float(constant)

    def without_energy(self, channel: int) -> "Operators":
        self.take_energy(channel)
        return self


def edge(group: Group, space: Space, layer: Layer, like: Array) -> Operators:
    """The environment before a layer, where no term has begun."""
    assert layer.graph.start is not None
    found = Operators.zero(placement_of(group, space, layer.graph.before, space), like)
    found.data[found.placement.diagonals(layer.graph.start)] = 1
    return found


class StripPlan:
    """Where the strips of an `Enlargement` lie, for bonds of these sizes."""

    def __init__(self, inner: Placement, pattern: Enlargement, levels: Levels) -> None:
        self.inner, self.pattern, strips = inner, pattern, pattern.strips
        self.bra, self.ket = (
            fusion_of(inner.table.group, one, levels) for one in (inner.bra, inner.ket)
        )
        self.rows, self.columns = (
            self.bra.starts[strips.first_rows],
            self.ket.starts[strips.first_columns],
        )
        self.heights = self.bra.stops[strips.last_rows] - self.rows
        self.widths = self.ket.stops[strips.last_columns] - self.columns
        sizes = self.heights * self.widths * (1 - strips.is_identity)
        self.offsets, self.size = _offsets(sizes), int(sizes.sum())

        strip, row, column, source = (one[pattern.is_stored] for one in pattern.summands[:4])
        pitch = self.widths[strip]
        within = (
            (self.bra.starts[row] - self.rows[strip]) * pitch
            + self.ket.starts[column]
            - self.columns[strip]
        )
        out, block = (
            Operand(1, self.offsets[strip] + within, pitch),
            Operand(0, inner.offsets[source], inner.pitches[source]),
        )
        self.assembly = products(
            out, (inner.heights[source], inner.widths[source], -1), block, UNUSED, 1
        )

    def on_rows(
        self, strips: np.ndarray, ket: Operand, out: Operand, width: np.ndarray, buffer: int
    ) -> np.ndarray:
        """out = strip @ ket. A multiple of the identity adds to `out`."""
        is_identity = self.pattern.strips.is_identity[strips]
        ket = ket._replace(offset=ket.offset + self.columns[strips] * ket.pitch)
        out = out._replace(offset=out.offset + self.rows[strips] * out.pitch)
        own = buffer, self.offsets[strips], self.widths[strips]
        left = Operand(*(np.where(is_identity, a, b) for a, b in zip(ket[:3], own, strict=True)))
        shape = self.heights[strips], width, np.where(is_identity, -1, self.widths[strips])
        return products(out, shape, left, ket, is_identity)

    def on_columns(
        self, strips: np.ndarray, ket: Operand, out: Operand, height: np.ndarray, buffer: int
    ) -> np.ndarray:
        """out += ket @ stripᵀ."""
        ket = ket._replace(offset=ket.offset + self.columns[strips])
        out = out._replace(offset=out.offset + self.rows[strips])
        inner = np.where(self.pattern.strips.is_identity[strips], -1, self.widths[strips])
        own = Operand(buffer, self.offsets[strips], self.widths[strips], is_transposed=True)
        return products(out, (height, self.heights[strips], inner), ket, own, 1)

    def blocks_of(
        self, fusion: Fusion, widths: np.ndarray, sectors: np.ndarray, buffer: int
    ) -> Operand:
        """The matrices of these sectors, in a flat tensor with so many columns in each."""
        sizes = np.array(fusion.space.dims) * widths
        return Operand(buffer, _offsets(sizes)[sectors], widths[sectors])


strip_plan_of = lru_cache(maxsize=KEPT)(StripPlan)


class Weighted:
    """A `StripPlan` with the values of a layer. The `factors` are those of its strips."""

    def __init__(self, inner: Placement, layer: Layer, levels: Levels, has_identity: bool) -> None:
        pattern = enlargement_of(inner.table, layer.graph, levels, has_identity)
        self.plan = strip_plan_of(inner, pattern, levels)
        numbers = layer.values[pattern.summands.entries] * pattern.summands.numbers
        self.assembly = ProductList(self.plan.assembly, numbers[pattern.is_stored])
        self.factors = np.ones(len(self.plan.offsets), dtype=numbers.dtype)
        self.factors[pattern.summands.strips[~pattern.is_stored]] = numbers[~pattern.is_stored]


weighted_of = lru_cache(maxsize=KEPT)(Weighted)


@lru_cache(maxsize=KEPT)
def _half_program(
    side: Weighted, widths: tuple[int, ...], inner_only: bool
) -> tuple[Placement, ProductList]:
    plan, factors = side.plan, side.factors
    table, blocks = plan.pattern.table, plan.pattern.strips.blocks
    channels = table.sectors[1]
    half = placement_of(
        table.group, plan.bra.space, channels, Space(plan.ket.space.sectors, widths)
    )
    ket = plan.blocks_of(plan.ket, np.array(widths), table.kets[blocks], 1)
    out = Operand(2, half.offsets[blocks], half.pitches[blocks])
    if inner_only:  # the terms that cross the cut
        factors = factors * (table.channels[blocks] % (len(channels) - 1) > 0)
    found = plan.on_rows(np.arange(len(blocks)), ket, out, half.widths[blocks], 0)
    return half, ProductList(found, factors, table.bras[blocks])


class Enlarged:
    """An environment with the next site. It `has_identity` if it is one of orthonormal states."""

    def __init__(
        self, inner: Operators, layer: Layer, levels: Levels, has_identity: bool = True
    ) -> None:
        self.weighted = weighted_of(inner.placement, layer, levels, has_identity)
        self.plan = self.weighted.plan
        self.data = arrays.zeros((self.plan.size,), inner.data)
        self.weighted.assembly(inner.data, self.data)

    def half_applied(self, ket: Blocks, inner_only: bool = False) -> Operators:
        """Each operator times a tensor, whose columns are now its ket."""
        widths = tuple(ket[m].shape[1] if m in ket else 0 for m in self.plan.ket.space.sectors)
        placement, program = _half_program(self.weighted, widths, inner_only)
        half = Operators.zero(placement, self.data)
        program(self.data, tensors.flat(ket), half.data)
        return half

    def moved(self, isometry: SiteTensor) -> Operators:
        """The environment one site further on."""
        return closed(self.half_applied(isometry.blocks), isometry.blocks)


def with_bra(half: Operators, matrices: Blocks, bra: Space) -> Operators:
    """Other rows for the same columns."""
    place = half.placement
    ket = Space.of(place.ket.as_dict())
    return Operators.of(
        placement_of(place.table.group, bra, place.channels, ket), matrices, half.data
    )


def closed(half: Operators, bra: Blocks) -> Operators:
    space, place = column_space(bra), half.placement
    ket = Space.of(place.ket.as_dict())
    found = placement_of(place.table.group, space, place.channels, ket)
    out = Operators(found, empty(found.size, half.data))
    matmul = library(out.data).matmul
    tensors.each(lambda a, b, c: matmul(dagger(a), b, out=c), bra, half.matrices, out.matrices)
    return out


def moved(inner: Operators, layer: Layer, isometry: SiteTensor) -> Operators:
    return Enlarged(inner, layer, isometry.fusion.levels).moved(isometry)


def contracted(half: Operators, far: Operators) -> Blocks:
    """What is `half_applied` to a centre, with the environment beyond: H on that centre."""
    near, other, group = half.placement, far.placement, half.placement.table.group
    meeting, beyond = meeting_of(near.table, other.table), other.bra.as_dict()
    shapes = {m: (dim, beyond.get(group.dual(m), 0)) for m, dim in near.bra.as_dict().items()}
    sizes, a, b = (
        np.array([rows * columns for rows, columns in shapes.values()]),
        meeting.nears,
        meeting.fars,
    )
    table = products(
        Operand(2, _offsets(sizes)[near.table.bras[a]], other.heights[b]),
        (near.heights[a] * (near.widths[a] > 0), other.heights[b], near.widths[a]),
        Operand(0, near.offsets[a], near.pitches[a]),
        Operand(1, other.offsets[b], other.pitches[b], is_transposed=True),
        1,
    )
    out = arrays.zeros((int(sizes.sum()),), half.data)
    ProductList(table, meeting.numbers, near.table.bras[a])(half.data, far.data, out)
    return views(out, shapes)


class PairPlan:
    """The buffers are the near strips, the far ones, the centre, its image and the work space."""

    def __init__(self, near: StripPlan, far: StripPlan) -> None:
        self.pattern = pattern = pair_pattern_of(near.pattern, far.pattern)
        table: BlockTable = near.pattern.table
        self.shapes = {
            m: (dim, far.ket.dims.get(table.group.dual(m), 0)) for m, dim in near.ket.dims.items()
        }
        rows, columns = np.array(list(self.shapes.values())).T
        bras, kets = table.bras[pattern.blocks], table.kets[pattern.blocks]
        heights, widths = rows[bras], columns[kets]
        self.work = int((heights * widths).max(initial=0))

        def work(pairs: np.ndarray) -> Operand:
            return Operand(4, 0, widths[pairs])

        cleared, first, second = pattern.cleared, pattern.near_pairs, pattern.far_pairs
        nothing = Operand(4, 0, np.maximum(heights, widths)[cleared])
        clearing = products(
            work(cleared), (heights[cleared], widths[cleared], 0), nothing, nothing, 0
        )
        centre, image = (
            near.blocks_of(near.ket, columns, *one) for one in ((kets[first], 2), (bras[second], 3))
        )
        self.table = np.concatenate(
            [
                clearing,
                near.on_rows(pattern.near_strips, centre, work(first), widths[first], 0),
                far.on_columns(pattern.far_strips, work(second), image, heights[second], 1),
            ]
        )[pattern.order]


pair_plan_of = lru_cache(maxsize=KEPT)(PairPlan)


@lru_cache(maxsize=KEPT)
def _pair_program(near: Weighted, far: Weighted) -> ProductList:
    plan = pair_plan_of(near.plan, far.plan)
    pattern = plan.pattern
    beyond = far.factors[pattern.far_strips] * pattern.numbers[pattern.far_pairs]
    factors = np.concatenate(
        [np.ones(len(pattern.cleared)), near.factors[pattern.near_strips], beyond]
    )
    return ProductList(plan.table, factors[pattern.order], pattern.owners, plan.work)


class PairOperator:
    """The effective Hamiltonian of two sites, or a gate, on the flat centre of both."""

    def __init__(self, near: Enlarged, far: Enlarged) -> None:
        self.near, self.far, self.plan = near, far, pair_plan_of(near.plan, far.plan)
        self.program = _pair_program(near.weighted, far.weighted)

    def flat(self, centre: Blocks) -> Array:
        """With zeros in the sectors that it has yet to reach."""
        like = any_block(centre)
        sizes = ((m, rows * columns) for m, (rows, columns) in self.plan.shapes.items())
        pieces = [
            centre[m].reshape(-1) if m in centre else arrays.zeros((n,), like)
            for m, n in sizes
            if n
        ]
        return library(like).concatenate(pieces)

    def blocks(self, vector: Array) -> Blocks:
        return views(vector, self.plan.shapes)

    def __call__(self, vector: Array) -> Array:
        image = arrays.zeros(vector.shape, vector)
        self.program(self.near.data, self.far.data, vector, image)
        return image
