"""The graph of a Hamiltonian as the tables that compiled sweeps read."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from torchcps.engines.compiled.records import EDGE, STEP
from torchcps.engines.graph import END, START, Edge, Shifts, build_graph
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

TILE = 256  # entries, which stay in the first cache
UNIT, MEAN, FIRST_PART = 0, 1, 2  # the weights: 1, minus the mean of H, and one for each part

Pass = tuple[
    int, int, object, object
]  # the bra's edge, the ket's, and the vectors read and written


def tile_of(layout: Layout) -> int:
    """Whole rows of a plain C, within one leaving block. With a bond, each entry is a tile."""
    if not layout.is_plain:
        return 1
    tile = layout.block
    while tile < layout.nodes and tile * layout.levels <= TILE:
        tile *= layout.levels
    return tile


def address(array: np.ndarray) -> int:
    return array.ctypes.data


def _shifted_indices(shifts: Shifts, sites: range, levels: int) -> np.ndarray:
    """For each configuration of some positions, the one that it reads."""
    indices = np.arange(levels ** len(sites), dtype=np.int64).reshape((levels,) * len(sites))
    for position, shift in shifts:
        if position in sites:
            indices = indices.take((np.arange(levels) + shift) % levels, position - sites.start)
    return indices.ravel()


class Program:
    """H = Σ weight × part. The graphs of the parts share only START and END."""

    def __init__(self, parts: Sequence[OpSum], layout: Layout) -> None:
        self.layout, self.tile, self.channels = layout, tile_of(layout), 2
        self.edges: list[Edge] = []
        weights = []
        for index, opsum in enumerate(parts):
            graph = build_graph(opsum or {(): 0j}, layout, torch.device("cpu"))
            names = [START, END, *range(self.channels, self.channels + graph.channels - 2)]
            for edge in graph.edges:
                self.edges.append(
                    replace(edge, source=names[edge.source], target=names[edge.target])
                )
                weights.append(FIRST_PART + index if edge.source == START else UNIT)
            self.channels += graph.channels - 2
        self.weight_count = FIRST_PART + len(parts)

        # More edges, which no sweep of H takes: the identity, minus the mean, and the number 2.
        self.identity, self.mean, self.twice = range(len(self.edges), len(self.edges) + 3)
        every = [*self.edges, *(Edge(START, END, (), factor) for factor in (1.0, 1.0, 2.0))]
        self._kept: list[np.ndarray] = []  # the arrays whose addresses the table holds
        rows = map(self._describe, every, [*weights, UNIT, MEAN, UNIT])
        self.table = np.array(list(rows), dtype=EDGE)

    def _keep(self, array: np.ndarray) -> int:
        self._kept.append(np.ascontiguousarray(array))
        return address(self._kept[-1])

    def _describe(self, edge: Edge, weight: int) -> tuple[int, ...]:
        layout, levels = self.layout, self.layout.levels
        outer = layout.width - round(math.log(self.tile, levels))
        tiles = self._keep(_shifted_indices(edge.shifts, range(outer), levels))
        order = 0
        if any(position >= outer for position, _ in edge.shifts):
            order = self._keep(_shifted_indices(edge.shifts, range(outer, layout.width), levels))
        flips = sum(1 << (layout.width - 1 - position) for position, _ in edge.shifts)

        factor, run = np.array([edge.factor]), layout.entries
        if isinstance(edge.factor, torch.Tensor):
            factor = edge.factor.numpy().ravel()
            run = layout.entries // levels**edge.first // len(factor)
        if run < self.tile:  # it changes within a tile, so each entry gets a number
            factor, run = np.repeat(factor, run), 1
            factor = np.tile(factor, max(1, self.tile // len(factor)))
        imaginary = self._keep(factor.imag) if np.iscomplexobj(factor) and factor.imag.any() else 0
        real = self._keep(factor.real.astype(float, copy=False))
        return tiles, order, real, imaginary, run, len(factor), weight, flips if levels == 2 else 0

    @cached_property
    def right_steps(self) -> np.ndarray:
        """From END backwards. Each channel is its own slot."""
        backwards = [(n, edge.target, edge.source) for n, edge in enumerate(self.edges)][::-1]
        waves = _waves([(self.identity, n, read, written) for n, read, written in backwards], END)
        return _steps(waves, {channel: channel for channel in range(self.channels)})

    @cached_property
    def left_steps(self) -> tuple[np.ndarray, int]:
        """From START on, and the slots that it needs. `bra` is the right vector's channel."""
        passes = [(e.target, n, e.source, e.target) for n, e in enumerate(self.edges)]
        waves = _waves(passes, START)
        slots = _shared_slots(waves, {START: START, END: END})
        return _steps(waves, slots), 1 + max(slots.values())

    @cached_property
    def pair_steps(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The steps of the variance, the slots that they need, and how their results end.

        A vector has the bra at one channel and the ket at another. The ket may wait at START for
        its turn, and at END for the bra to finish. Pairs in which it begins before the bra are the
        conjugates of those in which it begins later, so these count twice.
        """
        centred = [(self.mean, START, END)] + [
            (n, e.source, e.target) for n, e in enumerate(self.edges)
        ]
        kets = np.array([*centred, (self.twice, START, START), (self.identity, END, END)]).T
        last_from = {source: bra for bra, source, _ in centred}
        # For each channel of the bra, the slot of each of the ket, or −1 if it is not reached.
        slots = {START: np.where(np.arange(self.channels) == START, 0, -1)}
        free: list[int] = []
        count, blocks = 1, []
        for bra, bra_source, bra_target in centred:
            kets[0, -2] = self.twice if bra_source == START else self.identity
            ket, source, target = kets[:, slots[bra_source][kets[1]] >= 0]
            written = slots.setdefault(bra_target, np.full(self.channels, -1))
            targets, firsts = np.unique(target, return_index=True)
            is_new = written[targets] < 0
            missing = max(0, int(is_new.sum()) - len(free))
            free, count = [*free, *range(count, count + missing)], count + missing
            written[targets[is_new]], free = free[: is_new.sum()], free[is_new.sum() :]
            is_first = np.zeros(len(ket), dtype=int)
            is_first[firsts[is_new]] = 1
            blocks.append(
                [0 * ket + bra, ket, slots[bra_source][source], written[target], is_first]
            )
            if last_from[bra_source] == bra and bra_source != START:
                done = slots.pop(bra_source)
                free += done[done >= 0].tolist()
        columns = [np.concatenate(column) for column in zip(*blocks, strict=True)]
        steps = np.rec.fromarrays([*columns, 1 + np.arange(len(columns[0]))], dtype=STEP)
        ends = np.flatnonzero(slots[END] >= 0)
        return np.asarray(steps), count, np.stack([slots[END][ends], ends], 1).astype(np.int64)


def _waves(passes: Sequence[Pass], first: int) -> list[list[Pass]]:
    """Passes in an order that works, gathered by the longest path to the vector that they read."""
    depth: dict[object, int] = {first: 0}
    waves = defaultdict(list)
    for one in passes:
        *_, read, written = one
        depth[written] = max(depth.get(written, 0), depth[read] + 1)
        waves[depth[read]].append(one)
    return [waves[level] for level in sorted(waves)]


def _shared_slots(waves: list[list[Pass]], kept: dict[object, int]) -> dict[object, int]:
    """A slot for each vector. It is free again after the last wave that reads it, unless `kept`."""
    last_read = {read: n for n, wave in enumerate(waves) for *_, read, _ in wave}
    slots, free, fresh = dict(kept), list[int](), itertools.count(len(kept))
    for n, wave in enumerate(waves):
        for *_, written in wave:
            if written not in slots:
                slots[written] = free.pop() if free else next(fresh)
        done = dict.fromkeys(read for *_, read, _ in wave if last_read[read] == n)
        free += [slots[read] for read in done if read not in kept]
    return slots


def _steps(waves: list[list[Pass]], slots: dict[object, int]) -> np.ndarray:
    rows: list[tuple[int, ...]] = []
    begun = set()
    for wave in waves:
        wave_end = len(rows) + len(wave)
        for bra, ket, read, written in wave:
            rows.append((bra, ket, slots[read], slots[written], written not in begun, wave_end))
            begun.add(written)
    return np.array(rows, dtype=STEP)
