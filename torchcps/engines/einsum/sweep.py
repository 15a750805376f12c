"""The general kernels, for every layout: sweep the graph of a Hamiltonian both ways."""

import torch
from torch import Tensor

from torchcps.engines.environment.matrices import by_target, times_source, times_target
from torchcps.engines.environment.sparse import by_column, by_row, column_sums, row_overlaps
from torchcps.engines.environment.transfer import Bra, MatrixBra, ScalarBra
from torchcps.engines.graph import END, START, Graph
from torchcps.linalg.buffers import empty_like

Vectors = dict[int, Tensor]  # by channel


def accumulate(vectors: Vectors, channel: int, vector: Tensor) -> None:
    vectors[channel] = vectors[channel] + vector if channel in vectors else vector


def sweep_from_left(graph: Graph, bra: Bra, correlator: Tensor, start: Tensor) -> Vectors:
    """l at each channel. From start = ρ, the trace of l[END] is the expectation value."""
    vectors = {START: start.to(correlator.dtype)}
    for edge in graph.edges:
        ket = edge.apply(correlator, graph.layout.levels)
        accumulate(vectors, edge.target, bra.carry_left(vectors[edge.source], ket))
    return {END: torch.zeros_like(vectors[START])} | vectors


def sweep_from_right(graph: Graph, bra: Bra, correlator: Tensor) -> Vectors:
    """r at each channel but END, where it is the identity."""
    vectors: Vectors = {}
    for edge in reversed(graph.edges):
        ket = edge.apply(correlator, graph.layout.levels)
        accumulate(vectors, edge.source, bra.carry_right(vectors.get(edge.target), ket))
    return vectors or {START: correlator.new_zeros(graph.layout.size // graph.layout.block)}


class SweepKernel:
    """Edge by edge, with one temporary of the size of C."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        graph, levels = self.graph, self.graph.layout.levels
        if len(graph.edges) == 1:  # the grouped kernel often leaves just the diagonal terms
            ket = graph.edges[0].apply(correlator, levels)
            h = row_overlaps(correlator, ket)
            return ket.mul_(by_row(density, ket)), h

        bra = ScalarBra(correlator)
        right = sweep_from_right(graph, bra, correlator)
        left = {START: density.to(correlator.dtype)}
        gradient = empty_like(correlator).zero_()
        for edge in graph.edges:
            l_ket = edge.apply(correlator, levels).mul_(by_row(left[edge.source], correlator))
            if edge.target == END:
                gradient.add_(l_ket)
            else:
                gradient.addcmul_(l_ket, by_column(right[edge.target], correlator))
                accumulate(left, edge.target, column_sums(l_ket.mul_(bra.conjugate)))
            if graph.last_edge_from[edge.source] is edge:
                del left[edge.source]
        return gradient, right[START]


class BondKernel:
    """The same with matrices for numbers: five products of size χ for each edge and entry."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        graph, layout = self.graph, self.graph.layout
        square = (layout.nodes, layout.bond, layout.bond)
        bra = MatrixBra(correlator)
        right = sweep_from_right(graph, bra, correlator)
        left = {START: density.view(square)}
        gradient = torch.zeros_like(correlator)
        for edge in graph.edges:
            l_ket = times_source(left[edge.source], edge.apply(correlator, layout.levels))
            if edge.target == END:
                gradient += l_ket
            else:
                gradient += times_target(l_ket, right[edge.target].view(square).mT)
                accumulate(left, edge.target, by_target(bra.conjugate.mT @ l_ket).sum(0))
            if graph.last_edge_from[edge.source] is edge:
                del left[edge.source]
        return gradient, right[START]
