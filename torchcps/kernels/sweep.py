"""The general kernel, for every shape: sweep the automaton of a Hamiltonian both ways.

A kernel maps a canonical C and its π to (G, h). G[a→b] = Σ l[a] K[a→b] r[b] over the edges is π times the local
part of Y, and h is the energy of the terms that begin at a memory.
"""

import torch
from torch import Tensor

from torchcps.kernels.automaton import END, START, Automaton, shift_sites
from torchcps.kernels.transfer import by_column, by_row, column_sums, row_overlaps, row_sums
from torchcps.linalg.buffers import conjugate, empty_like, slices


def _accumulate(vectors: dict[int, Tensor], node: int, vector: Tensor) -> None:
    vectors[node] = vectors[node] + vector if node in vectors else vector


def sweep_from_left(automaton: Automaton, correlator: Tensor, left: Tensor) -> dict[int, Tensor]:
    """l at each node, from l[START] = left. With left = π, the sum of l[END] is the expectation value. Differentiable."""
    bra, vectors = conjugate(correlator), {START: left}
    for edge in automaton.edges:
        weights = edge.apply(correlator, automaton.shape.levels) * bra
        _accumulate(vectors, edge.target, column_sums(weights * by_row(vectors[edge.source], bra)))
    return {END: torch.zeros_like(left)} | vectors


def sweep_from_right(automaton: Automaton, correlator: Tensor) -> dict[int, Tensor]:
    """r at each node, from r[END] = 1. Differentiable."""
    bra = conjugate(correlator)
    vectors = {END: correlator.new_ones(automaton.shape.memories)}
    for edge in reversed(automaton.edges):
        weights = edge.apply(correlator, automaton.shape.levels).mul_(bra)
        if edge.target != END:
            weights.mul_(by_column(vectors[edge.target], bra))
        _accumulate(vectors, edge.source, row_sums(weights))
    return {START: torch.zeros_like(vectors[END])} | vectors


class SweepKernel:
    """Edge by edge, with one temporary of the size of C."""

    def __init__(self, automaton: Automaton) -> None:
        self.automaton = automaton
        self.last_use = {edge.source: edge for edge in automaton.edges}

    def __call__(self, correlator: Tensor, stationary: Tensor) -> tuple[Tensor, Tensor]:
        edges, levels = self.automaton.edges, self.automaton.shape.levels
        if (
            len(edges) == 1
        ):  # the table of diagonal terms is often all that the grouped kernel leaves
            ket = edges[0].apply(correlator, levels)
            energy = row_overlaps(correlator, ket)
            return ket.mul_(by_row(stationary, ket)), energy
        right = sweep_from_right(self.automaton, correlator)
        left = {START: stationary.to(correlator.dtype)}
        bra, gradient = conjugate(correlator), empty_like(correlator).zero_()
        for edge in edges:
            ket = edge.apply(correlator, levels).mul_(by_row(left[edge.source], bra))
            if edge.target == END:
                gradient.add_(ket)
            else:
                gradient.addcmul_(ket, by_column(right[edge.target], bra))
                _accumulate(left, edge.target, column_sums(ket.mul_(bra)))
            if self.last_use[edge.source] is edge:
                del left[edge.source]
        return gradient, right[START]


class StackedKets:
    """K for all edges at once, by one gather."""

    def __init__(self, automaton: Automaton, dtype: torch.dtype, device: torch.device) -> None:
        shape, edges = automaton.shape, automaton.edges
        order = torch.arange(shape.entries, device=device)
        ones = torch.ones(shape.dimensions, dtype=dtype, device=device)
        self.index = torch.cat([shift_sites(order, edge.shifts, shape.levels) for edge in edges])
        self.factors = torch.stack([edge.apply(ones, shape.levels) for edge in edges])
        self.sources = torch.tensor([edge.source for edge in edges], device=device)
        self.targets = torch.tensor([edge.target for edge in edges], device=device)

    def __call__(self, correlator: Tensor, out: Tensor | None = None) -> Tensor:
        return (
            torch.index_select(correlator.reshape(-1), 0, self.index, out=out)
            .view_as(self.factors)
            .mul_(self.factors)
        )


class StackedKernel:
    """The same sweep for small C, where calls into torch cost more than arithmetic: two calls for each edge."""

    def __init__(self, automaton: Automaton, dtype: torch.dtype, device: torch.device) -> None:
        d, middle, _ = automaton.shape.dimensions
        self.kets = StackedKets(automaton, dtype, device)
        self.weights = torch.empty_like(self.kets.factors)
        self.gathered = self.weights.new_empty(self.weights.numel())
        self.vectors = self.weights.new_empty(2, automaton.nodes, d * middle)
        self.left, self.right = slices(self.vectors)
        matrices = slices(self.weights.permute(0, 2, 1, 3))
        left_in = slices(self.left.view(-1, d, middle, 1).permute(0, 2, 3, 1))
        left_out = slices(self.left.view(-1, middle, 1, d))
        right_in = slices(self.right.view(-1, middle, d, 1))
        right_out = slices(self.right.view(-1, d, middle, 1).transpose(1, 2))
        pairs = list(zip(automaton.edges, matrices, strict=True))
        self.products = [
            (left_out[e.target], left_in[e.source], matrix)
            for e, matrix in pairs
            if e.target != END
        ]
        self.products += [
            (right_out[e.source], matrix, right_in[e.target]) for e, matrix in reversed(pairs)
        ]

    def __call__(self, correlator: Tensor, stationary: Tensor) -> tuple[Tensor, Tensor]:
        d, middle, _ = correlator.shape
        kets = self.kets(correlator, self.gathered)
        torch.mul(kets, correlator.conj(), out=self.weights)
        self.vectors.zero_()
        self.left[START] = stationary
        self.right[END] = 1
        for total, first, second in self.products:
            total.baddbmm_(first, second)
        kets.mul_(self.left.index_select(0, self.kets.sources).view(-1, d, middle, 1))
        kets.mul_(self.right.index_select(0, self.kets.targets).view(-1, 1, middle, d))
        return kets.sum(0), self.right[START].clone()
