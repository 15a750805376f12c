"""H on the plane waves Σ_n e^(ipn) |… A_L B_n A_R …⟩ (Haegeman et al., arXiv:1103.2286).

With the rows of B orthogonal to those of A_R, these states are orthonormal, however rare the
memories that B sits on. So every level is variational, and nothing is divided by a small weight.
Here n counts plaquettes, and p is the momentum for each.
"""

import cmath
from collections.abc import Iterable

import torch
from torch import Tensor

from torchcps.engines.einsum.mixed_gauge import EffectiveHamiltonian, MixedGauge
from torchcps.engines.einsum.sweep import Vectors, accumulate
from torchcps.engines.environment import Environment, matrices
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import times_source, times_target
from torchcps.engines.environment.solver import ACCURACY, iteration_limit
from torchcps.engines.environment.transfer import MatrixBra, MatrixTransfer
from torchcps.engines.graph import END, START, Edge, Graph, build_graph, run_of
from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.flips import Flips

GAUGE_STEPS = 100
GAUGE_ERROR = 1e-13


def mixed_gauge_of(environment: BondedEnvironment) -> MixedGauge:
    """√ρ has only half the digits of ρ. Repeated QR decompositions of c A_R restore them."""
    right, block = environment.correlator, environment.layout.block
    bond = matrices.hermitian_power(environment.unflatten(environment.density), 0.5)
    for _ in range(GAUGE_STEPS):
        columns = matrices.columns(times_source(bond, right))
        left = matrices.isometry(columns)
        before, bond = bond, left.mH @ columns
        if torch.linalg.vector_norm(bond - before) < GAUGE_ERROR:
            break
    return MixedGauge(matrices.from_columns(left, block), bond, right)


class GeometricSum:
    """Σ_n (phase × E)ⁿ v without the part along E's fixed point, which is |mode)(measure|."""

    def __init__(
        self,
        transfer: MatrixTransfer,
        left: bool,
        phase: complex,
        mode: Tensor,
        measure: Tensor,
        accuracy: float,
    ) -> None:
        self.accuracy = accuracy
        self.transfer, self.left, self.phase = transfer, left, phase
        self.mode, self.measure = mode, measure / (measure @ mode)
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
        if not solution.converged:
            raise ConvergenceError(
                "A sum over the chain diverges at this momentum: the state is a superposition of "
                "ordered patterns. Use a stride that fits their period."
            )
        return solution.x


class Background:
    """A ground state in the mixed gauge, with the sweeps of H that no momentum changes."""

    def __init__(self, environment: Environment, flips: Flips) -> None:
        self.layout = layout = environment.layout
        self.gauge = gauge = mixed_gauge_of(BondedEnvironment.like(environment))
        self.graph = build_graph(flips, layout, gauge.right.device)
        self.effective = EffectiveHamiltonian.solved(self.graph, gauge, None, None, ACCURACY)
        self.offset = torch.vdot(
            gauge.centre.reshape(-1), self.effective.on_centre(gauge.centre).reshape(-1)
        ).real.item()
        self.bra_left, self.bra_right = MatrixBra(gauge.left), MatrixBra(gauge.right)
        self.dimension = layout.size - layout.size // layout.block

    def gradient_norm(self) -> float:
        return torch.linalg.vector_norm(self.effective.gradient()).item() / self.layout.stride**0.5

    def project(self, vector: Tensor) -> Tensor:
        right = self.gauge.right
        return matrices.project_rows(right, vector.view(right.shape)).view(-1)

    def kets(self, edges: Iterable[Edge], tensor: Tensor) -> list[Tensor]:
        return [edge.apply(tensor, self.layout.levels) for edge in edges]

    def square(self, vector: Tensor) -> Tensor:
        return vector.view(self.gauge.bond.shape)


class PlaneWaves:
    """H − E at one momentum p. B is a flat vector, and `accuracy` is that of the solves."""

    def __init__(self, background: Background, momentum: float, accuracy: float) -> None:
        self.background, self.accuracy = background, accuracy
        self.phase = phase = cmath.exp(1j * momentum)
        gauge, layout = background.gauge, background.layout
        self.left_kets = background.kets(background.graph.edges, gauge.left)
        self.right_kets = background.kets(background.graph.edges, gauge.right)

        # A_L c = c A_R, so c is the fixed point between the two gauges.
        c, turned = gauge.bond.reshape(-1), gauge.bond.mT.reshape(-1)
        behind = MatrixTransfer(layout, gauge.left, gauge.right)
        self.sum_behind = GeometricSum(behind, True, 1 / phase, c, c.conj_physical(), accuracy)
        ahead = MatrixTransfer(layout, gauge.right, gauge.left)
        self.sum_ahead = GeometricSum(ahead, False, phase, turned, turned.conj_physical(), accuracy)

    def __call__(self, vector: Tensor) -> Tensor:
        background = self.background
        tensor = vector.view(background.gauge.right.shape)
        kets = background.kets(background.graph.edges, tensor)
        total = background.effective.on_centre(tensor).sub_(tensor, alpha=background.offset)
        total.add_(self._from_behind(tensor, kets), alpha=1 / self.phase)
        total.add_(self._from_ahead(tensor, kets), alpha=self.phase)
        return background.project(total)

    def _from_behind(self, tensor: Tensor, kets: list[Tensor]) -> Tensor:
        """B stands anywhere on the left, with A_R after it."""
        background, effective = self.background, self.background.effective
        bra, square = background.bra_left, background.square
        with_b = {START: self.sum_behind(bra.carry_left(effective.identity, tensor))}
        later = times_target(background.gauge.right, square(effective.h_right).mT)
        total = times_source(square(with_b[START]), later)
        for edge, ket, plain in zip(background.graph.edges, kets, self.right_kets, strict=True):
            l_ket = times_source(square(with_b[edge.source]), plain)
            if edge.target == END:  # what has ended further left is along A_R, and drops out
                total += l_ket
                continue
            total += times_target(l_ket, effective.right_matrices[edge.target])
            new = times_source(effective.left_matrices[edge.source], ket)
            accumulate(with_b, edge.target, bra.close_left(new.add_(l_ket, alpha=1 / self.phase)))
        return total

    def _from_ahead(self, tensor: Tensor, kets: list[Tensor]) -> Tensor:
        """B stands anywhere on the right, with A_L before it. Alone it is orthogonal to A_R."""
        background, effective = self.background, self.background.effective
        bra, square = background.bra_right, background.square
        with_b: Vectors = {START: bra.carry_right(effective.h_right, tensor)}
        total = torch.zeros_like(tensor)
        steps = zip(background.graph.edges, kets, self.left_kets, strict=True)
        for edge, ket, plain in reversed(list(steps)):
            if edge.target != END:
                plain_r = times_target(plain, square(with_b[edge.target]).mT)
                total += times_source(effective.left_matrices[edge.source], plain_r)
                ket = times_target(ket, effective.right_matrices[edge.target])
                ket.add_(plain_r, alpha=self.phase)
            accumulate(with_b, edge.source, bra.carry_right(None, ket))
        summed = self.sum_ahead(with_b[START])
        return total.add_(times_target(background.gauge.left, square(summed).mT))

    def image_of(self, flips: Flips) -> Tensor:
        """The B nearest to Σ_n e^(ipn) O_n |ψ⟩, where O_n is the words moved by n plaquettes."""
        background, layout = self.background, self.background.layout
        gauge, square, identity = background.gauge, background.square, background.effective.identity
        # Each word's phase counts from its first plaquette.
        shifted = {
            word: value * self.phase ** -run_of(word, layout)[0] for word, value in flips.items()
        }
        graph = build_graph(shifted, layout, gauge.right.device)
        lefts, rights = self._sweeps(graph)

        transfer = MatrixTransfer(layout, gauge.right, gauge.right)
        summed = GeometricSum(transfer, False, self.phase, identity, gauge.density, self.accuracy)
        later = summed(rights[START])
        total = times_target(gauge.centre, square(later).mT) * self.phase
        for edge, ket in zip(graph.edges, background.kets(graph.edges, gauge.centre), strict=True):
            l_ket = times_source(square(lefts[edge.source]), ket)
            total += times_target(l_ket, square(rights[edge.target]).mT)
        return background.project(total)

    def _sweeps(self, graph: Graph) -> tuple[Vectors, Vectors]:
        background = self.background
        gauge, identity = background.gauge, background.effective.identity
        lefts, rights = {START: identity}, {END: identity, START: torch.zeros_like(identity)}
        for edge, ket in zip(graph.edges, background.kets(graph.edges, gauge.left), strict=True):
            moved = background.bra_left.carry_left(lefts[edge.source], ket)
            accumulate(lefts, edge.target, moved / self.phase)
        for edge in reversed(graph.edges):
            ket = edge.apply(gauge.right, background.layout.levels)
            accumulate(
                rights, edge.source, background.bra_right.carry_right(rights[edge.target], ket)
            )
        return lefts, rights
