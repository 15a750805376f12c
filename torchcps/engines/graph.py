"""A sum of terms as paths through a graph, with one edge for each plaquette that a term touches.

Terms share the edges on which they agree, so a diagonal coupling costs two edges for each distance,
and all diagonal terms that fit in a plaquette are a single edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcps.linalg.buffers import room_for
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, Word, is_real, table

START, END = 0, 1

Shifts = tuple[tuple[int, int], ...]  # (position in the plaquette, shift)
Words = Sequence[tuple[Word, complex]]


@dataclass(frozen=True)
class Edge:
    """K = factor ∘ (C with `shifts` applied).

    The factor is a number, or a table over the sites from the position `first` on.
    """

    source: int
    target: int
    shifts: Shifts
    factor: Tensor | complex
    first: int = 0

    def apply(self, correlator: Tensor, levels: int) -> Tensor:
        """K as a new tensor, which the caller may overwrite."""
        shifted = shift_sites(correlator, self.shifts, levels)
        if isinstance(self.factor, Tensor):
            view = shifted.reshape(levels**self.first, len(self.factor), -1)
            product = torch.mul(view, self.factor, out=room_for(view, self.factor))
            return product.view(correlator.shape)
        is_new = bool(self.shifts)
        return shifted if is_new and self.factor == 1 else shifted * self.factor


@dataclass(frozen=True)
class Graph:
    """Every edge into a channel comes before every edge out of it."""

    layout: Layout
    channels: int
    edges: tuple[Edge, ...]

    @cached_property
    def last_edge_from(self) -> dict[int, Edge]:
        """After it, a sweep from the left can drop the channel's vector."""
        return {edge.source: edge for edge in self.edges}

    @cached_property
    def carried_shifts(self) -> dict[int, Shifts]:
        """For each inner channel, how the ket's node differs from the bra's."""
        shared = self.layout.width - self.layout.stride
        return {
            channel: tuple(
                (position, shift) for position, shift in edge.shifts if position < shared
            )
            for channel, edge in self.last_edge_from.items()
            if channel != START
        }


def shift_sites(tensor: Tensor, shifts: Shifts, levels: int) -> Tensor:
    """result[…, n, …] = tensor[…, (n + shift) % levels, …] at each of the given positions."""
    shifts = tuple((position, shift) for position, shift in shifts if shift)
    if not shifts:
        return tensor
    if levels > 2 or (tensor.numel() >= THRESHOLDS.swapped_halves and len(shifts) <= 2):
        for position, shift in shifts:
            view = tensor.reshape(levels**position, levels, -1)
            halves = [view[:, shift:], view[:, :shift]]
            tensor = torch.cat(halves, 1, out=room_for(view)).view(tensor.shape)
        return tensor
    sizes, done = [], 0
    for position, _ in shifts:
        sizes += [levels ** (position - done), levels]
        done = position + 1
    flipped_axes = list(range(1, len(sizes), 2))
    return tensor.reshape(*sizes, -1).flip(flipped_axes).reshape(tensor.shape)


def first_plaquette(site: int, layout: Layout) -> int:
    """The first plaquette that covers a site. Plaquette p begins at the site p · stride."""
    return site // layout.stride - layout.blocks + 1


def run_of(word: Word, layout: Layout) -> range:
    """The shortest run of plaquettes that covers a word, and every copy of each flipped site."""
    if not word:
        return range(1)
    begin = word[0][0] // layout.stride
    end = first_plaquette(word[-1][0], layout)
    if flipped := [site for site, factor in word if factor.shift]:
        begin = min(begin, first_plaquette(flipped[0], layout))
        end = max(end, flipped[-1] // layout.stride)
    return range(begin, max(begin, end) + 1)


def _shifts_in(word: Word, plaquette: int, layout: Layout) -> Shifts:
    origin = plaquette * layout.stride
    inside = range(origin, origin + layout.width)
    return tuple((site - origin, f.shift) for site, f in word if f.shift and site in inside)


def _diagonal_in(word: Word, origin: int, length: int) -> Word:
    inside = range(origin, origin + length)
    return tuple((site - origin, f) for site, f in word if not f.uniform and site in inside)


class _Builder:
    """A path has a head, a pivot and a tail.

    The pivot is the first plaquette that sees the last diagonal factor, and it carries the
    coefficient. Before it, factors act as their sites leave. After it, only flips remain.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.heads: dict[tuple[int, Shifts, Word], int] = {}  # an edge's label → its target
        self.tails: dict[tuple[int, Shifts], int] = {}  # an edge's label → its source
        self.pivots: dict[tuple[int, int, Shifts], list[tuple[Word, complex]]] = {}

    @property
    def channels(self) -> int:
        return 2 + len(self.heads) + len(self.tails)

    def add(self, word: Word, coefficient: complex, run: range) -> None:
        layout = self.layout
        seeing = [first_plaquette(site, layout) for site, factor in word if not factor.uniform]
        pivot = max([run[0], *seeing])
        source, target = START, END
        touched = {site // layout.stride - n for site, _ in word for n in range(layout.blocks)}
        for p in range(run[0], pivot):
            head: tuple[int, Shifts, Word] = source, (), ()
            if p in touched:  # most plaquettes under a long term are not
                leaving = _diagonal_in(word, p * layout.stride, layout.stride)
                head = source, _shifts_in(word, p, layout), leaving
            source = self.heads.get(head) or self.heads.setdefault(head, self.channels)
        for p in range(run[-1], pivot, -1):
            target = self.tails.setdefault((target, _shifts_in(word, p, layout)), self.channels)
        seen = _diagonal_in(word, pivot * layout.stride, layout.width)
        label = (source, target, _shifts_in(word, pivot, layout))
        self.pivots.setdefault(label, []).append((seen, coefficient))

    def edges(self, real: bool, device: torch.device) -> tuple[Edge, ...]:
        def edge(source: int, target: int, shifts: Shifts, words: Words) -> Edge:
            positions = [position for word, _ in words for position, _ in word]
            if not positions:
                total = sum(value for _, value in words)
                return Edge(source, target, shifts, total.real if real else total)
            sites = range(min(positions), max(positions) + 1)
            values = table(words, sites, self.layout.levels).reshape(-1, 1)
            factor = torch.tensor(values.real if real else values, device=device)
            return Edge(source, target, shifts, factor, sites[0])

        edges = []
        for (source, shifts, leaving), channel in self.heads.items():
            edges.append(edge(source, channel, shifts, [(leaving, 1)]))
        edges += [edge(*label, words) for label, words in self.pivots.items()]
        for (target, shifts), channel in reversed(self.tails.items()):
            edges.append(Edge(channel, target, shifts, 1.0))
        # With the edges out of a channel side by side, a sweep can drop its vectors early.
        order = [START, *self.heads.values(), *reversed(self.tails.values())]
        rank = {channel: n for n, channel in enumerate(order)}
        return tuple(sorted(edges, key=lambda edge: rank[edge.source]))


def build_graph(
    opsum: OpSum, layout: Layout, device: torch.device, run: range | None = None
) -> Graph:
    """With `run` given, every path covers exactly those plaquettes."""
    builder = _Builder(layout)
    for word, coefficient in opsum.items():
        builder.add(word, coefficient, run or run_of(word, layout))
    return Graph(layout, builder.channels, builder.edges(is_real(opsum), device))
