"""A sum of terms as paths through a graph, one edge for each plaquette that a term touches.

Terms share the edges on which they agree, so a diagonal coupling costs two edges for each distance, and all diagonal
terms that fit in a plaquette are a single edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.kernels.shape import Shape
from torchcps.linalg.buffers import room_for
from torchcps.models.flips import Flips, Word, is_real, table

START, END = 0, 1
CONCATENATED_ENTRIES = 2**14  # from here on, swapping two halves beats torch.flip

Shifts = tuple[tuple[int, int], ...]  # (position in the plaquette, shift)


@dataclass(frozen=True)
class Edge:
    """K = factor ∘ (C with `shifts` applied). The factor is a number, or a table over sites from `first` on."""

    source: int
    target: int
    shifts: Shifts
    factor: Tensor | complex
    first: int

    def apply(self, correlator: Tensor, levels: int) -> Tensor:
        """K as a new tensor, which the caller may overwrite."""
        shifted = shift_sites(correlator, self.shifts, levels)
        if isinstance(self.factor, Tensor):
            view = shifted.reshape(levels**self.first, len(self.factor), -1)
            return torch.mul(view, self.factor, out=room_for(view, self.factor)).view(
                correlator.shape
            )
        return shifted if self.shifts and self.factor == 1 else shifted * self.factor


@dataclass(frozen=True)
class Automaton:
    """Every edge into a node comes before every edge out of it."""

    shape: Shape
    nodes: int
    edges: tuple[Edge, ...]
    real: bool


def shift_sites(tensor: Tensor, shifts: Shifts, levels: int) -> Tensor:
    """result[…, n, …] = tensor[…, (n + shift) % levels, …] at each of the given positions."""
    shifts = tuple(entry for entry in shifts if entry[1])
    if not shifts:
        return tensor
    if levels > 2 or (tensor.numel() >= CONCATENATED_ENTRIES and len(shifts) <= 2):
        for position, shift in shifts:
            view = tensor.reshape(levels**position, levels, -1)
            tensor = torch.cat([view[:, shift:], view[:, :shift]], 1, out=room_for(view)).view(
                tensor.shape
            )
        return tensor
    sizes, done = [], 0
    for position, _ in shifts:
        sizes += [levels ** (position - done), levels]
        done = position + 1
    return tensor.reshape(*sizes, -1).flip(list(range(1, 2 * len(shifts), 2))).reshape(tensor.shape)


def first_plaquette(site: int, shape: Shape) -> int:
    """The first plaquette that covers a site. Plaquette p begins at site p · stride."""
    return site // shape.stride - shape.blocks + 1


def _run(word: Word, shape: Shape) -> range:
    """The shortest run of plaquettes that covers each site of a word, and holds every copy of a flipped site."""
    if not word:
        return range(1)
    flipped = [site for site, factor in word if factor.shift]
    begin = min(
        [word[0][0] // shape.stride] + [first_plaquette(site, shape) for site in flipped[:1]]
    )
    end = max(
        [begin, first_plaquette(word[-1][0], shape)]
        + [site // shape.stride for site in flipped[-1:]]
    )
    return range(begin, end + 1)


def shifts_in(word: Word, plaquette: int, shape: Shape) -> Shifts:
    origin = plaquette * shape.stride
    return tuple(
        (site - origin, f.shift)
        for site, f in word
        if f.shift and origin <= site < origin + shape.width
    )


def _diagonal_in(word: Word, origin: int, length: int) -> Word:
    return tuple(
        (site - origin, f) for site, f in word if not f.uniform and origin <= site < origin + length
    )


def build_automaton(
    flips: Flips, shape: Shape, device: torch.device, run: range | None = None
) -> Automaton:
    """With `run` given, every path covers exactly those plaquettes."""
    heads: dict[tuple[int, Shifts, Word], int] = {}
    tails: dict[tuple[int, Shifts], int] = {}
    pivots: dict[tuple[int, int, Shifts], list[tuple[Word, complex]]] = {}
    for word, value in flips.items():
        plaquettes = run or _run(word, shape)
        # The coefficient sits on the first plaquette that sees the last diagonal factor. Earlier factors act as they leave.
        pivot = max(
            [plaquettes[0]] + [first_plaquette(site, shape) for site, f in word if not f.uniform]
        )
        source, target = START, END
        for p in range(plaquettes[0], pivot):
            label = (
                source,
                shifts_in(word, p, shape),
                _diagonal_in(word, p * shape.stride, shape.stride),
            )
            source = heads.setdefault(label, 2 + len(heads) + len(tails))
        for p in range(plaquettes[-1], pivot, -1):
            target = tails.setdefault(
                (target, shifts_in(word, p, shape)), 2 + len(heads) + len(tails)
            )
        seen = _diagonal_in(word, pivot * shape.stride, shape.width)
        pivots.setdefault((source, target, shifts_in(word, pivot, shape)), []).append((seen, value))

    real = is_real(flips)

    def edge(
        source: int, target: int, shifts: Shifts, words: Sequence[tuple[Word, complex]]
    ) -> Edge:
        positions = [position for word, _ in words for position, _ in word]
        if not positions:
            total = sum(value for _, value in words)
            return Edge(source, target, shifts, total.real if real else total, 0)
        values = table(words, range(min(positions), max(positions) + 1), shape.levels).reshape(
            -1, 1
        )
        return Edge(
            source,
            target,
            shifts,
            torch.tensor(values.real if real else values, device=device),
            min(positions),
        )

    edges = [
        edge(source, node, shifts, [(word, 1)]) for (source, shifts, word), node in heads.items()
    ]
    edges += [edge(*label, words) for label, words in pivots.items()]
    edges += [
        edge(node, target, shifts, [((), 1)]) for (target, shifts), node in reversed(tails.items())
    ]
    # With the edges out of a node side by side, a sweep can drop that node's vectors early.
    rank = {node: n for n, node in enumerate([START, *heads.values(), *reversed(tails.values())])}
    edges.sort(key=lambda edge: rank[edge.source])
    return Automaton(shape, 2 + len(heads) + len(tails), tuple(edges), real)
