"""The energy variance, by running the graph of H in the bra and in the ket together."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcps.engines.einsum.grouped import TermGroup, split_groups
from torchcps.engines.einsum.stacked import StackedKets
from torchcps.engines.einsum.sweep import Vectors, accumulate, sweep_from_left, sweep_from_right
from torchcps.engines.environment import Environment
from torchcps.engines.environment.base import regular
from torchcps.engines.graph import END, START, Edge, Graph, build_graph
from torchcps.engines.memory import require_bytes
from torchcps.linalg.implicit import implicit
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum


class Variance:
    """Σ_x ⟨(h_0 − e)† (h_x − e)⟩ per stride, for correlators with the type and device of `like`.

    With B the terms inside a block and O the others, it is Var B + Re Cov(O, O + 2B).
    """

    def __init__(self, opsum: OpSum, layout: Layout, like: Tensor) -> None:
        self.groups: list[TermGroup] = []
        others = opsum
        if layout.is_papers_shape and layout.nodes >= THRESHOLDS.block_variance:
            self.groups, others = split_groups(opsum, layout, like)
        self.bra = self.ket = build_graph(others, layout, like.device)
        if self.groups:
            doubled = {word: value * (1 if word in others else 2) for word, value in opsum.items()}
            self.ket = build_graph(doubled, layout, like.device)

    def __call__(self, environment: Environment) -> Tensor:
        correlator = environment.correlator
        require_bytes(
            8 * self.ket.channels * len(environment.density) * correlator.element_size(),
            "The variance",
            correlator.device,
            "Switch it off: --no-variance, or --trust-every 0.",
        )
        total = _covariance(self.bra, self.ket, environment).real
        return total + _block_variance(self.groups, environment) if self.groups else total


def _centred(graph: Graph, environment: Environment) -> tuple[Graph, Vectors]:
    """The graph without its mean, so that no large numbers cancel later, and its right vectors."""
    correlator = environment.correlator
    right = sweep_from_right(graph, regular(environment).bra_type(correlator), correlator)
    mean = environment.mean(right[START])
    shift = Edge(START, END, (), -mean.reshape(1, 1))
    ends = {START: environment.centred(right[START]), END: environment.identity.to(mean.dtype)}
    return replace(graph, edges=(shift, *graph.edges)), right | ends


def _covariance(bra: Graph, ket: Graph, environment: Environment) -> Tensor:
    """The pairs of terms whose runs overlap, and a solve for those that lie apart."""
    correlator, is_same = environment.correlator, bra is ket
    ket, right = _centred(ket, environment)
    bra, bra_right = (ket, right) if is_same else _centred(bra, environment)
    left = sweep_from_left(
        ket, regular(environment).bra_type(correlator), correlator, environment.density
    )

    # pairs[n][m] is the left vector with the bra at channel n and the ket at channel m.
    # A ket may wait at START for its turn, and at END for the bra to finish.
    waiting = (Edge(START, START, (), 1.0), Edge(END, END, (), 1.0))
    advance = _KetStep(replace(ket, edges=(*ket.edges, *waiting)), environment)
    pairs = {
        START: torch.stack([left[channel] * (channel != END) for channel in range(ket.channels)])
    }
    for edge in bra.edges:
        moved = advance(pairs[edge.source], edge.apply(correlator, bra.layout.levels))
        accumulate(pairs, edge.target, moved)
        if bra.last_edge_from[edge.source] is edge:
            del pairs[edge.source]

    later_kets = _sum_to_the_right(environment, right[START])
    later_bras = later_kets if is_same else _sum_to_the_right(environment, bra_right[START])
    closing = torch.stack([later_kets if n == START else right[n] for n in range(ket.channels)])
    return (pairs[END] * closing).sum() + (left[END] * environment.adjoint(later_bras)).sum()


def _block_variance(groups: list[TermGroup], environment: Environment) -> Tensor:
    """The variance of a sum of one Hermitian matrix B on every block."""
    ket = environment.correlator[:, 0]
    left = ket.mH @ (environment.density[:, None] * ket)
    right = ket.conj() @ ket.T

    def times_block(matrix: Tensor) -> Tensor:
        total = torch.zeros_like(matrix)
        for group in groups:
            by_group = matrix.view(group.before, len(group.matrix), -1)
            total += (group.matrix @ by_group).view(matrix.shape)
        return total

    block = times_block(torch.eye(len(ket), dtype=ket.dtype, device=ket.device))
    mean = (left * block * right).sum().real
    block = block - torch.diag(mean.expand(len(ket)))
    same_block = (left * (times_block(block) - mean * block) * right).sum()
    behind = (left * block) @ ket
    ahead = ket @ (right * block).T
    next_block = (behind.conj() * ahead).sum()
    later = _sum_to_the_right(environment, (ket.conj() * ahead).sum(1))
    further = (ket.conj() * behind).sum(0) @ later
    return (same_block + 2 * (next_block + further)).real


def _sum_to_the_right(environment: Environment, h: Tensor) -> Tensor:
    """u = Σ_n Eⁿ h for an h of mean zero."""
    with torch.no_grad():
        summed = environment.solve(h)
    if not (h.requires_grad and torch.is_grad_enabled()):
        return summed

    def residual(u: Tensor, correlator: Tensor, density: Tensor, h: Tensor) -> Tensor:
        moved = environment.transfer_of(environment.layout, correlator).act(u)
        return u - moved + (density * u).sum() * environment.identity - h

    inputs = (environment.correlator, environment.density, h)
    return implicit(summed, residual, environment.jacobian_solve(), *inputs)


class _KetStep:
    """Moves the ket along all its edges while the bra takes one."""

    def __init__(self, graph: Graph, environment: Environment) -> None:
        self.graph, self.environment = graph, environment
        self.stack = None
        correlator = environment.correlator
        is_small = len(graph.edges) * correlator.numel() <= THRESHOLDS.stacked_variance
        if graph.layout.is_plain and is_small:
            self.stack = StackedKets(graph, correlator)
            self.kets = self.stack(correlator)

    def __call__(self, vectors: Tensor, bra_tensor: Tensor) -> Tensor:
        bra, moved = regular(self.environment).bra_type(bra_tensor), torch.zeros_like(vectors)
        if self.stack is not None:
            incoming = vectors.index_select(0, self.stack.sources).view(*self.kets.shape[:3], 1)
            outgoing = (self.kets * bra.conjugate).mul_(incoming).sum(1).flatten(1)
            return moved.index_add_(0, self.stack.targets, outgoing)
        for edge in self.graph.edges:
            ket = edge.apply(self.environment.correlator, self.graph.layout.levels)
            moved[edge.target] += bra.carry_left(vectors[edge.source], ket)
        return moved
