"""The mixed gauge, and the effective Hamiltonians of its centre and its bond."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcps.engines.einsum.sweep import Vectors, sweep_from_left, sweep_from_right
from torchcps.engines.environment import matrices
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import isometry, times_source, times_target
from torchcps.engines.environment.solver import TransferSolver
from torchcps.engines.environment.transfer import MatrixBra, MatrixTransfer
from torchcps.engines.graph import END, START, Graph, shift_sites


@dataclass(frozen=True)
class MixedGauge:
    """A_L, whose columns are orthonormal, the bond matrices c, and A_R, whose rows are."""

    left: Tensor
    bond: Tensor
    right: Tensor

    @classmethod
    def nearest(cls, centre: Tensor, bond: Tensor) -> Self:
        """With A_L c ≈ A_C ≈ c A_R. Where they hold, both sides have the same triangular factor."""
        block = centre.shape[1]
        left = isometry(matrices.columns(centre)) @ isometry(bond).mH
        right = isometry(bond.mH) @ isometry(matrices.rows(centre).mH).mH
        return cls(matrices.from_columns(left, block), bond, matrices.from_rows(right, block))

    @cached_property
    def centre(self) -> Tensor:
        return times_source(self.bond, self.right)

    @cached_property
    def density(self) -> Tensor:
        """c†c: the left fixed point of A_R, once the gauge is consistent."""
        return (self.bond.mH @ self.bond).reshape(-1)

    def mismatch(self) -> float:
        return torch.linalg.vector_norm(times_target(self.left, self.bond) - self.centre).item()


class EffectiveHamiltonian:
    """H between the states on the left and on the right of one plaquette, or of one bond.

    `h_left` and `h_right` sum the terms that lie wholly on either side, up to a constant.
    """

    def __init__(self, graph: Graph, gauge: MixedGauge, h_left: Tensor, h_right: Tensor) -> None:
        self.graph, self.gauge, self.h_left, self.h_right = graph, gauge, h_left, h_right
        self.identity = BondedEnvironment.identity_of(graph.layout, gauge.bond)
        self.iterations = 0
        self._lefts = sweep_from_left(graph, MatrixBra(gauge.left), gauge.left, self.identity)
        self._rights = sweep_from_right(graph, MatrixBra(gauge.right), gauge.right)
        self.left_matrices = self._as_matrices(self._lefts)
        self.right_matrices = {n: r.mT for n, r in self._as_matrices(self._rights).items()}

    def _as_matrices(self, vectors: Vectors) -> Vectors:
        return {channel: vector.view(self.gauge.bond.shape) for channel, vector in vectors.items()}

    @classmethod
    def solved(
        cls,
        graph: Graph,
        gauge: MixedGauge,
        h_left: Tensor | None,
        h_right: Tensor | None,
        accuracy: float,
    ) -> Self:
        """The given sums are only warm starts."""
        self = cls(graph, gauge, gauge.density, gauge.density)
        layout, identity = graph.layout, self.identity
        right_density = (gauge.bond.conj() @ gauge.bond.mT).reshape(-1)

        finished = self._lefts[END]
        transfer = MatrixTransfer(layout, gauge.left, gauge.left)
        from_left = TransferSolver(transfer, identity, right_density, accuracy)
        self.h_left = from_left.solve(
            finished - (finished @ right_density) * identity, h_left, True
        )

        beginning = self._rights[START]
        transfer = MatrixTransfer(layout, gauge.right, gauge.right)
        from_right = TransferSolver(transfer, gauge.density, identity, accuracy)
        self.h_right = from_right.solve(beginning - (gauge.density @ beginning) * identity, h_right)
        self.iterations = from_left.iterations + from_right.iterations
        return self

    def energy(self) -> Tensor:
        """Of A_R, per stride. With u in it, only the product of the errors of ρ and u is left."""
        right = self.gauge.right
        h = self._rights[START] + MatrixBra(right).carry_right(self.h_right, right) - self.h_right
        return (self.gauge.density @ h).real

    def on_centre(self, centre: Tensor) -> Tensor:
        square = self.gauge.bond.shape
        total = times_source(self.h_left.view(square), centre)
        total += times_target(centre, self.h_right.view(square).mT)
        for edge in self.graph.edges:
            image = edge.apply(centre, self.graph.layout.levels)
            if edge.source != START:
                image = times_source(self.left_matrices[edge.source], image)
            if edge.target != END:
                image = times_target(image, self.right_matrices[edge.target])
            total += image
        return total

    def on_bond(self, bond: Tensor) -> Tensor:
        total = self.h_left.view(bond.shape) @ bond
        total.baddbmm_(bond, self.h_right.view(bond.shape).mT)
        for channel, shifts in self.graph.carried_shifts.items():
            ket = shift_sites(bond, shifts, self.graph.layout.levels)
            total.baddbmm_(self.left_matrices[channel] @ ket, self.right_matrices[channel])
        return total

    def gradient(self) -> Tensor:
        """c T: the part of H A_C that no change of c can give."""
        return matrices.project_rows(self.gauge.right, self.on_centre(self.gauge.centre))
