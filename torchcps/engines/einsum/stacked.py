"""The sweep for a small plain C, where calls into torch cost more than arithmetic."""

import torch
from torch import Tensor

from torchcps.engines.graph import END, START, Graph, shift_sites
from torchcps.linalg.buffers import slices


class StackedKets:
    """K for all edges at once, by one gather."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        layout, edges, device = graph.layout, graph.edges, like.device
        order = torch.arange(layout.entries, device=device)
        ones = like.new_ones(layout.dimensions)
        self.index = torch.cat([shift_sites(order, edge.shifts, layout.levels) for edge in edges])
        self.factors = torch.stack([edge.apply(ones, layout.levels) for edge in edges])
        self.sources = torch.tensor([edge.source for edge in edges], device=device)
        self.targets = torch.tensor([edge.target for edge in edges], device=device)

    def __call__(self, correlator: Tensor, out: Tensor | None = None) -> Tensor:
        shifted = torch.index_select(correlator.reshape(-1), 0, self.index, out=out)
        return shifted.view_as(self.factors).mul_(self.factors)


class StackedKernel:
    """Two calls for each edge, on views of fixed buffers that are laid out once."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        d, middle, _ = graph.layout.dimensions
        self.kets = StackedKets(graph, like)
        self.weights = torch.empty_like(self.kets.factors)  # conj(C) ∘ K of each edge
        self.gathered = self.weights.new_empty(self.weights.numel())
        self.vectors = self.weights.new_empty(2, graph.channels, d * middle)
        self.left, self.right = slices(self.vectors)

        # Each edge is a batch of d×d matrices, one for each m.
        matrices = slices(self.weights.permute(0, 2, 1, 3))
        left_in = slices(self.left.view(-1, d, middle, 1).permute(0, 2, 3, 1))
        left_out = slices(self.left.view(-1, middle, 1, d))
        right_in = slices(self.right.view(-1, middle, d, 1))
        right_out = slices(self.right.view(-1, d, middle, 1).transpose(1, 2))
        pairs = list(zip(graph.edges, matrices, strict=True))
        self.products = []  # (total, first factor, second factor)
        for edge, matrix in pairs:
            if edge.target != END:
                self.products.append((left_out[edge.target], left_in[edge.source], matrix))
        for edge, matrix in reversed(pairs):
            self.products.append((right_out[edge.source], matrix, right_in[edge.target]))

    def __call__(self, correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        d, middle, _ = correlator.shape
        kets = self.kets(correlator, self.gathered)
        torch.mul(kets, correlator.conj(), out=self.weights)
        self.vectors.zero_()
        self.left[START] = density
        self.right[END] = 1
        for total, first, second in self.products:
            total.baddbmm_(first, second)
        kets.mul_(self.left.index_select(0, self.kets.sources).view(-1, d, middle, 1))
        kets.mul_(self.right.index_select(0, self.kets.targets).view(-1, 1, middle, d))
        return kets.sum(0), self.right[START].clone()
