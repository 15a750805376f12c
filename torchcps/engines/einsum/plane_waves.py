"""H on the plane waves Σ_n e^(ipn) |… A_L B_n A_R …⟩ (Haegeman et al., arXiv:1103.2286).

With the rows of B orthogonal to those of A_R, these states are orthonormal, however rare the
nodes that B sits on. So every level is variational, and nothing is divided by a small weight.
B then marks where an excitation ends, and more states in A_L let it begin further to the left.
If A_L and A_R belong to two ground states, it is a domain wall. Here n counts plaquettes, and p is
the momentum for each.
"""

import cmath
import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcps.engines.einsum.half_chains import Background, LeftHalf, padded
from torchcps.engines.einsum.sweep import Vectors, accumulate
from torchcps.engines.environment import matrices
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import times_source, times_target
from torchcps.engines.environment.solver import iteration_limit
from torchcps.engines.environment.transfer import MatrixTransfer, Transfer
from torchcps.engines.graph import END, START, Graph, build_graph, run_of
from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.opsum import OpSum

DISTANT_WEIGHT = 1e-3  # of a term that skips a plaquette, and so has no part on two neighbours


class GeometricSum:
    """Σ_n (phase × E)ⁿ v without the part along E's fixed point |mode)(measure|, if it has one."""

    def __init__(
        self,
        transfer: Transfer,
        left: bool,
        phase: complex,
        fixed_point: tuple[Tensor, Tensor] | None,
        accuracy: float,
    ) -> None:
        self.transfer, self.left, self.phase, self.accuracy = transfer, left, phase, accuracy
        self.mode = self.measure = transfer.like.new_zeros(transfer.size)
        if fixed_point is not None:
            self.mode, measure = fixed_point
            self.measure = measure / (measure @ self.mode)
        self.iterations = 0
        self._inverse: Tensor | None = None
        if transfer.size <= THRESHOLDS.dense_sum:
            dense = transfer.dense().T if left else transfer.dense()
            matrix = -phase * (dense - torch.outer(self.mode, self.measure))
            matrix.diagonal().add_(1 + 1e-14)
            self._inverse = torch.linalg.inv(matrix)

    def _apply(self, x: Tensor) -> Tensor:
        moved = self.transfer.act(x, left=self.left).sub_((self.measure @ x) * self.mode)
        return torch.add(x, moved, alpha=-self.phase)

    def __call__(self, vector: Tensor) -> Tensor:
        vector = vector - (self.measure @ vector) * self.mode
        if self._inverse is not None:
            return self._inverse @ vector
        limit = 3 * iteration_limit(self.transfer.layout)
        solution = bicgstab(self._apply, vector, rtol=self.accuracy, max_iterations=limit)
        self.iterations += solution.iterations
        if not solution.converged:
            raise ConvergenceError(
                "A sum over the chain diverges at this momentum: the state is a superposition of "
                "ordered patterns. Use a stride that fits their period."
            )
        return solution.x


class Residual(NamedTuple):
    """The norm of (H − E) on a wave, and columns that show which states A_L lacks for it."""

    norm: float
    wanted: Any


class PlaneWaves:
    """H − E at one momentum p, between the left half of one state and the right half of another.

    B is a flat vector, and `accuracy` is that of the solves. `left` may replace the left half by
    one with more states.
    """

    def __init__(
        self,
        before: Background,
        after: Background,
        momentum: float,
        accuracy: float,
        left: LeftHalf | None = None,
    ) -> None:
        self.before, self.after, self.momentum, self.accuracy = before, after, momentum, accuracy
        self.left = left = left or before.left
        self.right = right = after.right
        self.graph, self.layout = left.graph, left.graph.layout
        self.shape = (*left.tensor.shape[:3], right.states)
        self.size = self.shape[0] * self.shape[1] * left.states * right.states
        self.dimension = self.size - self.size // self.layout.block
        self.offset = (before.offset + after.offset) / 2
        self.phase = cmath.exp(1j * momentum)
        self.like, self.edges = right.tensor, len(self.graph.edges)
        self._later = {channel: right.outside(half) for channel, half in right.opened.items()}

        # In one state A_L c = c A_R, so c is the fixed point between the two gauges.
        def fixed_point(c: Tensor) -> tuple[Tensor, Tensor] | None:
            return (c.reshape(-1), c.reshape(-1).conj_physical()) if before is after else None

        behind = MatrixTransfer(self.layout, left.tensor, right.tensor)
        ahead = MatrixTransfer(self.layout, right.tensor, left.tensor)
        self.sums = (
            GeometricSum(behind, True, 1 / self.phase, fixed_point(left.bond), accuracy),
            GeometricSum(ahead, False, self.phase, fixed_point(left.bond.mT), accuracy),
        )

    def with_left(self, left: LeftHalf) -> "PlaneWaves":
        return PlaneWaves(self.before, self.after, self.momentum, self.accuracy, left)

    def embedded(self, smaller: "PlaneWaves", vector: Tensor) -> Tensor:
        """A vector of a space with fewer states on the left."""
        return padded(vector.view(smaller.shape), self.left.states).view(-1)

    def project(self, vector: Tensor) -> Tensor:
        return self.right.outside(vector.view(self.shape)).view(-1)

    def __call__(self, vector: Tensor) -> Tensor:
        tensor = vector.view(self.shape)
        return self._closed(tensor, *self._halves(tensor)[1:])

    def _closed(self, tensor: Tensor, behind: Vectors, ahead: Vectors) -> Tensor:
        total = ahead[START] - self.offset * tensor
        for channel, half in ahead.items():
            if channel != START:
                total += times_source(self.left.at_channels[channel], half)
        for channel, matrix in behind.items():
            total.add_(times_source(matrix, self._later[channel]), alpha=1 / self.phase)
        return self.project(total)

    def _halves(self, tensor: Tensor) -> tuple[Vectors, Vectors, Vectors]:
        """By channel: all with the ket's B on the left, before and after the bra closes it, and all
        with B on the right, where the bra's B is to stand.
        """
        left, right, levels = self.left, self.right, self.layout.levels
        kets = [edge.apply(tensor, levels) for edge in self.graph.edges]
        square = (-1, left.states, right.states)

        behind = {START: self.sums[0](left.bra.close_left(tensor)).view(square)}
        opened = {START: tensor + times_source(behind[START], right.tensor) / self.phase}
        for edge, ket, plain in zip(self.graph.edges, kets, right.kets, strict=True):
            if edge.source not in behind:
                behind[edge.source] = left.bra.close_left(opened[edge.source]).view(square)
            if edge.target != END:  # what has ended on the left is along A_R, and drops out
                new = times_source(left.at_channels[edge.source], ket)
                new.add_(times_source(behind[edge.source], plain), alpha=1 / self.phase)
                accumulate(opened, edge.target, new)

        ahead = {END: tensor, START: times_target(tensor, right.at_channels[START])}
        closed: Vectors = {}
        for edge, ket, plain in reversed(list(zip(self.graph.edges, kets, left.kets, strict=True))):
            if edge.target != END:  # B alone is orthogonal to A_R
                if edge.target not in closed:
                    closed[edge.target] = matrices.row_overlaps(right.tensor, ahead[edge.target])
                ket = times_target(ket, right.at_channels[edge.target])
                ket.add_(times_target(plain, closed[edge.target]), alpha=self.phase)
            accumulate(ahead, edge.source, ket)
        summed = self.sums[1](matrices.row_overlaps(right.tensor, ahead[START]).mT.reshape(-1))
        later = times_target(left.tensor, summed.view(-1, right.states, left.states).mT)
        ahead[START] = torch.add(ahead[START], later, alpha=self.phase)
        return opened, behind, ahead

    def residual(self, vector: Tensor) -> Residual:
        """Of the wave with this B, as far as it shows on B's plaquette and the one before."""
        opened, behind, ahead = self._halves(vector.view(self.shape))
        image = self._closed(vector.view(self.shape), behind, ahead)
        inside = torch.linalg.vector_norm(image - torch.vdot(vector, image) * vector).item()
        pairs = [(half / self.phase, self._later[channel]) for channel, half in opened.items()]
        pairs += [(half, self.right.outside(ahead[n])) for n, half in self.left.opened.items()]
        lefts = [self.left.outside(half) for half, _ in pairs]
        rights = torch.cat([matrices.rows(half) for _, half in pairs], 1)
        # Only the triangle of the right half matters, and it is smaller where d is large.
        if rights.shape[1] < rights.shape[2]:
            rights = torch.linalg.qr(rights.mH, mode="r").R.mH
        both = torch.cat(lefts, 2) @ rights
        norm = torch.linalg.vector_norm(both).item()
        scale = DISTANT_WEIGHT * max(norm, 1e-6 * torch.linalg.vector_norm(rights).item())
        wanted = torch.cat([both, *(scale * half for half in lefts[: len(opened)])], 2)
        return Residual(math.hypot(norm, inside), wanted)

    def image_of(self, opsum: OpSum) -> Tensor:
        """The B nearest to Σ_n e^(ipn) O_n |ψ⟩, where O_n is the words moved by n plaquettes."""
        layout, left, right = self.layout, self.left, self.right.tensor
        # Each word's phase counts from its first plaquette.
        shifted = {
            word: value * self.phase ** -run_of(word, layout)[0] for word, value in opsum.items()
        }
        graph = build_graph(shifted, layout, right.device)
        lefts, rights = self._sweeps(graph)
        later = self._sum_on_the_right(rights[START])
        centre, square = times_source(left.bond, right), (-1, *right.shape[2:])
        total = times_target(centre, later.view(square).mT) * self.phase
        for edge in graph.edges:
            on_the_left = lefts[edge.source].view(-1, left.states, left.states)
            l_ket = times_source(on_the_left, edge.apply(centre, layout.levels))
            total += times_target(l_ket, rights[edge.target].view(square).mT)
        return self.project(total)

    @cached_property
    def _sum_on_the_right(self) -> GeometricSum:
        right = self.right.tensor
        fixed_point = BondedEnvironment.identity_of(self.layout, right), self.after.gauge.density
        transfer = MatrixTransfer(self.layout, right, right)
        return GeometricSum(transfer, False, self.phase, fixed_point, self.accuracy)

    def _sweeps(self, graph: Graph) -> tuple[Vectors, Vectors]:
        left, right, levels = self.left, self.right, self.layout.levels
        identity = BondedEnvironment.identity_of(self.layout, right.tensor)
        lefts = {START: left.at_channels[START].reshape(-1)}
        rights = {END: identity, START: torch.zeros_like(identity)}
        for edge in graph.edges:
            moved = left.bra.carry_left(lefts[edge.source], edge.apply(left.tensor, levels))
            accumulate(lefts, edge.target, moved / self.phase)
        for edge in reversed(graph.edges):
            ket = edge.apply(right.tensor, levels)
            accumulate(rights, edge.source, right.bra.carry_right(rights[edge.target], ket))
        return lefts, rights
