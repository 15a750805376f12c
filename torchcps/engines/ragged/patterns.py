"""Which blocks a contraction multiplies. That depends on the sectors, and not on their sizes."""

import itertools
import math
from collections import defaultdict
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.engines.ragged.mpo import LayerGraph
from torchcps.models.groups import Group, Sector, multiplet, recoupling
from torchcps.models.sectors import Levels, edges_of

Sectors = tuple[Sector, ...]
KEPT = 2048  # patterns. A finite system has a few for each site


class BlockTable:
    """The blocks (bra sector, channel, ket sector) that the symmetry allows, in that order."""

    def __init__(self, group: Group, bras: Sectors, channels: Sectors, kets: Sectors) -> None:
        self.group, self.sectors = group, (bras, channels, kets)
        rows = {sector: n for n, sector in enumerate(bras)}
        reached = {
            k: [
                (rows[m], a) for a, ket in enumerate(kets) for m in group.fused(ket, k) if m in rows
            ]
            for k in set(channels)
        }
        self.blocks = sorted((bra, w, a) for w, k in enumerate(channels) for bra, a in reached[k])
        self.index = {block: n for n, block in enumerate(self.blocks)}
        self.bras, self.channels, self.kets = np.array(self.blocks, dtype=int).reshape(-1, 3).T

    @cached_property
    def by_sectors(self) -> dict[tuple[Sector, int, Sector], int]:
        bras, _, kets = self.sectors
        return {(bras[bra], w, kets[ket]): n for (bra, w, ket), n in self.index.items()}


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
        start = graph.start if has_identity else None

        strips: list[list[int]] = []
        summands, self.is_whole = [], np.zeros(len(self.table.blocks), dtype=bool)
        heights = np.bincount(self.edges[0].targets).tolist()
        for block, by_row in sorted(self._summands(inner, graph, levels).items()):
            covered, latest = 0, None
            for row, terms in sorted(by_row.items()):
                if all(graph.entries[entry].before == start for _, _, entry, _ in terms):
                    for column, *rest in terms:
                        summands.append((len(strips), row, column, *rest))
                        strips.append([block, row, row, column, column, 1])
                    latest = None
                    continue
                span = [min(terms)[0], max(terms)[0]]
                if latest and latest[2] == row - 1 and latest[3:5] == span:
                    latest[2] = row
                else:
                    strips.append(latest := [block, row, row, *span, 0])
                summands += [(len(strips) - 1, row, *term) for term in terms]
                covered += 1
            self.is_whole[block] = covered == heights[self.table.blocks[block][0]]

        self.strips = Strips(*np.array(strips, dtype=int).reshape(-1, 6).T)
        *indices, numbers = np.array(summands).reshape(-1, 6).T
        self.summands = Summands(*(one.astype(int) for one in indices), numbers)  # type: ignore[call-arg]
        self.is_stored = self.strips.is_identity[self.summands.strips] == 0

    def _summands(
        self, inner: BlockTable, graph: LayerGraph, levels: Levels
    ) -> dict[int, dict[int, list[tuple[int, int, int, float]]]]:
        """By the block and the bra's edge: the ket's edge, the source, the entry and its number."""
        bras, _, kets = inner.sectors
        leaving: list[dict[tuple[int, int], list[tuple[int, int]]]] = []
        for edges in self.edges:
            leaving.append(defaultdict(list))
            triples = zip(
                edges.sources.tolist(), edges.through.tolist(), edges.targets.tolist(), strict=True
            )
            for edge, (a, s, m) in enumerate(triples):
                leaving[-1][a, s].append((edge, m))
        by_channel = defaultdict(list)
        for source, (bra, w, ket) in enumerate(inner.blocks):
            by_channel[w].append((source, bra, ket))

        found: dict[int, dict[int, list[tuple[int, int, int, float]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        index, (fused_bras, _, fused_kets) = self.table.index, self.table.sectors
        has_spin = any(level[-1] for level in levels)
        for n, (w, bra_level, ket_level, v, rank) in enumerate(graph.entries):
            ranks = graph.before[w][-1], rank, graph.after[v][-1]
            for source, bra, ket in by_channel[w]:
                for (row, p), (column, m) in itertools.product(
                    leaving[0][bra, bra_level], leaving[1][ket, ket_level]
                ):
                    if (block := index.get((p, v, m))) is None:
                        continue
                    number = 1.0
                    if has_spin:
                        of_ket = kets[ket][-1], levels[ket_level][-1], fused_kets[m][-1]
                        of_bra = bras[bra][-1], levels[bra_level][-1], fused_bras[p][-1]
                        number = recoupling(of_ket, ranks, of_bra)
                    if abs(number) > 1e-14:
                        found[block][row].append((column, source, n, number))
        return found


enlargement_of = lru_cache(maxsize=KEPT)(Enlargement)


class Meeting:
    """The blocks of two sides that make a singlet together, and the number on each pair."""

    def __init__(self, near: BlockTable, far: BlockTable) -> None:
        dual, (bras, _, kets) = near.group.dual, near.sectors
        facing = (
            (n, far.by_sectors.get((dual(bra), w, dual(ket))))
            for (bra, w, ket), n in near.by_sectors.items()
        )
        self.nears, self.fars = (
            np.array([(n, m) for n, m in facing if m is not None], dtype=int).reshape(-1, 2).T
        )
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
        pair_of = np.full(len(side.table.blocks), -1)
        pair_of[blocks] = np.arange(len(blocks))
        strips = np.flatnonzero(pair_of[side.strips.blocks] >= 0)
        return strips, pair_of[side.strips.blocks[strips]]


pair_pattern_of = lru_cache(maxsize=KEPT)(PairPattern)
