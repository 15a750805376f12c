"""Which blocks a contraction multiplies. That depends on the sectors, and not on their sizes."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.engines.ragged.mpo import LayerGraph
from torchcps.models.groups import Group, Sector, multiplet, recoupling
from torchcps.models.sectors import Edges, Levels, edges_of

Sectors = tuple[Sector, ...]
KEPT = 2048  # patterns. A finite system has a few for each site


class BlockTable:
    """The blocks (bra sector, channel, ket sector) that the symmetry allows, in that order.

    `index` has the number of each, and −1 elsewhere. So has its last row and column, for no sector.
    """

    def __init__(self, group: Group, bras: Sectors, channels: Sectors, kets: Sectors) -> None:
        self.group, self.sectors = group, (bras, channels, kets)
        rows = {sector: n for n, sector in enumerate(bras)}
        is_allowed = np.zeros((len(bras) + 1, len(channels), len(kets) + 1), dtype=bool)
        for charge in set(channels):
            pairs = [
                (rows[m], a)
                for a, ket in enumerate(kets)
                for m in group.fused(ket, charge)
                if m in rows
            ]
            reached, left = np.array(pairs, dtype=int).reshape(-1, 2).T
            is_allowed[
                reached[:, None],
                [w for w, one in enumerate(channels) if one == charge],
                left[:, None],
            ] = True
        self.bras, self.channels, self.kets = np.nonzero(is_allowed)
        self.index = np.full(is_allowed.shape, -1, dtype=np.int32)
        self.index[is_allowed] = np.arange(len(self.bras))


table_of = lru_cache(maxsize=KEPT)(BlockTable)


class Strips(NamedTuple):
    """Strip n is a part of the block `blocks[n]`, between two runs of edges. One that `is_identity`
    is a multiple of it, and is not stored.
    """

    blocks: np.ndarray
    first_rows: np.ndarray
    last_rows: np.ndarray
    first_columns: np.ndarray
    last_columns: np.ndarray
    is_identity: np.ndarray


class Summands(NamedTuple):
    """Summand n adds the block `sources[n]` of the environment to a strip, between two edges."""

    strips: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    entries: np.ndarray
    numbers: np.ndarray


def _leaving(edges: Edges, nodes: int, levels: int) -> np.ndarray:
    """The edges from each node through each level, on a last axis that −1 fills up."""
    keys = edges.sources * levels + edges.through
    order = np.argsort(keys, kind="stable")
    ranks = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    found = np.full((nodes * levels, ranks.max(initial=0) + 1), -1)
    found[keys[order], ranks] = order
    return found.reshape(nodes, levels, -1)


def _spins(sectors: Sectors) -> np.ndarray:
    return np.array([sector[-1] for sector in sectors], dtype=int)


class Enlargement:
    """An environment times a layer, as operators between the bonds that the site has joined.

    Most of each operator is zero, so only strips of it are stored and multiplied.
    """

    def __init__(
        self, inner: BlockTable, graph: LayerGraph, levels: Levels, has_identity: bool
    ) -> None:
        group, (bras, _, kets) = inner.group, inner.sectors
        self.edges = edges_of(group, bras, levels), edges_of(group, kets, levels)
        self.table = table_of(group, self.edges[0].fused, graph.after, self.edges[1].fused)
        blocks, rows, columns, sources, entries, numbers = self._summands(inner, graph, levels)

        # The summands of one block on one edge of the bra make a row. Like rows make a strip.
        opens_a_row = np.diff(blocks * len(self.edges[0].targets) + rows, prepend=-1) > 0
        firsts, row_of = np.flatnonzero(opens_a_row), opens_a_row.cumsum() - 1
        is_identity = (
            np.logical_and.reduceat(inner.channels[sources] == graph.start, firsts) & has_identity
        )
        spans = np.minimum.reduceat(columns, firsts), np.maximum.reduceat(columns, firsts)
        likeness = (
            blocks[firsts],
            rows[firsts] - np.arange(len(firsts)),
            *spans,
            is_identity.cumsum(),
        )
        goes_on = ~np.diff(likeness, prepend=-1).any(0) & ~np.roll(is_identity, 1)
        self.is_stored = ~is_identity[row_of]
        opens_a_strip = ~self.is_stored | (opens_a_row & ~goes_on[row_of])
        heads = np.flatnonzero(opens_a_strip)
        tails = np.append(heads, len(rows))[1:] - 1
        ends = (np.where(self.is_stored, one[row_of], columns)[heads] for one in spans)
        self.strips = Strips(
            blocks[heads],
            rows[heads],
            rows[tails],
            next(ends),
            next(ends),
            1 - self.is_stored[heads],
        )
        self.summands = Summands(
            opens_a_strip.cumsum() - 1, rows, columns, sources, entries, numbers
        )
        covered = np.bincount(blocks[firsts][~is_identity], minlength=len(self.table.bras))
        self.is_whole = covered == np.bincount(self.edges[0].targets)[self.table.bras]

    def _summands(self, inner: BlockTable, graph: LayerGraph, levels: Levels) -> list[np.ndarray]:
        """By their block and row: these two, the column, the source, the entry and its number."""
        (bras, _, kets), (bra_edges, ket_edges) = inner.sectors, self.edges
        before, bra_level, ket_level, after, rank = (
            np.array(graph.entries, dtype=int).reshape(-1, 5).T
        )
        entries, sources = np.nonzero(before[:, None] == inner.channels)
        rows = _leaving(bra_edges, len(bras), len(levels))[inner.bras[sources], bra_level[entries]]
        columns = _leaving(ket_edges, len(kets), len(levels))[
            inner.kets[sources], ket_level[entries]
        ]
        n, i, j = np.nonzero((rows[:, :, None] >= 0) & (columns[:, None] >= 0))
        entries, sources, rows, columns = entries[n], sources[n], rows[n, i], columns[n, j]
        fused = bra_edges.targets[rows], ket_edges.targets[columns]
        blocks = self.table.index[fused[0], after[entries], fused[1]].astype(int)

        numbers, site = 1.0 * (blocks >= 0), _spins(levels)
        if site.any():
            spins = (
                *(
                    _spins(kets)[inner.kets[sources]],
                    site[ket_level[entries]],
                    _spins(ket_edges.fused)[fused[1]],
                ),
                *(
                    _spins(graph.before)[before[entries]],
                    rank[entries],
                    _spins(graph.after)[after[entries]],
                ),
                *(
                    _spins(bras)[inner.bras[sources]],
                    site[bra_level[entries]],
                    _spins(bra_edges.fused)[fused[0]],
                ),
            )
            numbers *= _recouplings(np.array(spins))
        kept = np.flatnonzero(np.abs(numbers) > 1e-14)
        kept = kept[np.lexsort([rows[kept], blocks[kept]])]
        return [one[kept] for one in (blocks, rows, columns, sources, entries, numbers)]


def _recouplings(spins: np.ndarray) -> np.ndarray:
    """For each column of nine spins. Few of them differ."""
    least = spins.min(1, keepdims=True, initial=2**30)
    keys = np.ravel_multi_index(spins - least, (spins - least).max(1, initial=0) + 1)
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    found = [
        recoupling(tuple(x[:3]), tuple(x[3:6]), tuple(x[6:])) for x in spins[:, firsts].T.tolist()
    ]
    return np.array(found)[which]


enlargement_of = lru_cache(maxsize=KEPT)(Enlargement)


class Meeting:
    """The blocks of two sides that make a singlet together, and the number on each pair."""

    def __init__(self, near: BlockTable, far: BlockTable) -> None:
        bras, _, kets = near.sectors

        def facing(axis: int) -> np.ndarray:
            places = {near.group.dual(m): n for n, m in enumerate(far.sectors[axis])}
            return np.array([places.get(m, -1) for m in near.sectors[axis]], dtype=int)

        fars = far.index[facing(0)[near.bras], near.channels, facing(2)[near.kets]]
        self.nears, self.fars = np.flatnonzero(fars >= 0), fars[fars >= 0].astype(int)
        roots = [np.array([math.sqrt(multiplet(m)) for m in some]) for some in (bras, kets)]
        self.numbers = roots[0][near.bras[self.nears]] / roots[1][near.kets[self.nears]]


meeting_of = lru_cache(maxsize=KEPT)(Meeting)


class PairPattern:
    """H on two sites takes one pair of blocks after the other: it clears the work space if need
    be, multiplies by the near strips, and then by the far ones. `order` sorts the products so.
    """

    def __init__(self, near: Enlargement, far: Enlargement) -> None:
        meeting = meeting_of(near.table, far.table)
        is_used = np.isin(meeting.nears, near.strips.blocks) & np.isin(
            meeting.fars, far.strips.blocks
        )
        self.blocks, self.numbers = meeting.nears[is_used], meeting.numbers[is_used]
        self.cleared = np.flatnonzero(~near.is_whole[self.blocks])
        self.near_strips, self.near_pairs = self._strips(near, self.blocks)
        self.far_strips, self.far_pairs = self._strips(far, meeting.fars[is_used])
        pairs = np.concatenate([self.cleared, self.near_pairs, self.far_pairs])
        self.order = np.argsort(pairs, kind="stable")
        self.owners = near.table.bras[self.blocks][pairs[self.order]]

    @staticmethod
    def _strips(side: Enlargement, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pair_of = np.full(len(side.table.bras), -1)
        pair_of[blocks] = np.arange(len(blocks))
        strips = np.flatnonzero(pair_of[side.strips.blocks] >= 0)
        return strips, pair_of[side.strips.blocks[strips]]


pair_pattern_of = lru_cache(maxsize=KEPT)(PairPattern)
