"""The environment of a state with a hidden bond, where ρ[a] is a χ×χ matrix for each node."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcps.engines.environment import matrices
from torchcps.engines.environment.base import (
    ROW_CAP,
    Environment,
    RegularEnvironment,
)
from torchcps.engines.environment.bonded_gauge import canonical_form, is_canonical
from torchcps.engines.environment.matrices import times_source, times_target
from torchcps.engines.environment.matrix_vectors import REGULARISATION, MatrixVectors
from torchcps.engines.environment.transfer import MatrixBra, MatrixTransfer, Transfer
from torchcps.formats.records import stored
from torchcps.models.layout import Layout


@stored("bonded environment")
class BondedEnvironment(MatrixVectors, RegularEnvironment):
    bra_type = MatrixBra

    @classmethod
    def like(cls, environment: Environment) -> Self:
        """Any environment in this form. A plain one has matrices of size 1."""
        layout, correlator = environment.layout, environment.correlator
        density = environment.density.to(correlator.dtype)
        return cls(layout, correlator.view(layout.matrix_dimensions), density, environment.accuracy)

    @classmethod
    def fix_gauge(cls, layout: Layout, tensor: Tensor, guess: Tensor | None) -> Self:
        if is_canonical(tensor):
            return cls.solved(layout, tensor, guess)
        correlator, gauge = canonical_form(layout, tensor)
        environment = cls.solved(layout, correlator, guess)
        environment.gauge = gauge
        return environment

    @staticmethod
    def normalise(layout: Layout, tensor: Tensor) -> Tensor:
        """Each row yields to those before it, so a wild rare row cannot spoil an important one."""
        if not tensor.requires_grad:
            orthonormal = matrices.isometry(matrices.rows(tensor).mT).mT
            return matrices.from_rows(orthonormal, tensor.shape[1])
        lower = torch.linalg.cholesky(matrices.row_overlaps(tensor, tensor))
        return torch.linalg.solve_triangular(lower.unsqueeze(1), tensor, upper=False).contiguous()

    @staticmethod
    def transfer_of(layout: Layout, correlator: Tensor) -> Transfer:
        return MatrixTransfer(layout, correlator, correlator)

    @cached_property
    def relative_metric(self) -> Tensor:
        """The metric of each node over its weight."""
        relative = self.unflatten(self.density) / self.weights.view(-1, 1, 1)
        return relative + REGULARISATION * self.accuracy * self.unflatten(self.identity)

    @cached_property
    def _metric(self) -> Tensor:
        return self.relative_metric * self.weights.view(-1, 1, 1)

    @cached_property
    def _inverse_metric(self) -> Tensor:
        return torch.linalg.inv_ex(self.relative_metric).inverse

    @property
    def has_empty_states(self) -> bool:
        smallest = torch.linalg.eigvalsh(self.unflatten(self.density))[:, 0].sum().item()
        return smallest < 100 * REGULARISATION * self.accuracy

    def diagonalised(self) -> tuple[Self, Tensor]:
        """In the basis where each ρ[a] is diagonal and falls, and the unitaries to that basis."""
        weights = self.weights.view(-1, 1, 1)
        values, vectors = torch.linalg.eigh(self.unflatten(self.density) / -weights)
        density = (torch.diag_embed(values) * -weights).to(vectors.dtype).view(-1)
        correlator = matrices.change_basis(self.correlator, vectors)
        return replace(self, correlator=correlator, density=density), vectors

    def times_metric(self, vector: Tensor) -> Tensor:
        return times_source(self._metric, vector)

    def over_metric(self, vector: Tensor) -> Tensor:
        return times_source(self._inverse_metric, vector / self.weights.view(-1, 1, 1, 1))

    def project(self, vector: Tensor) -> Tensor:
        return matrices.project_rows(self.correlator, vector)

    def limit(self, move: Tensor) -> Tensor:
        squares = matrices.row_overlaps(move, move)
        if not matrices.traces(squares).real.max() > ROW_CAP**2:
            return move
        values, vectors = torch.linalg.eigh(squares)
        factors = ROW_CAP * values.clamp_min(ROW_CAP**2).rsqrt()
        return times_source((vectors * factors.unsqueeze(1)) @ vectors.mH, move)

    def tangent(self, gradient: Tensor, h_right: Tensor) -> Tensor:
        # C u goes through the metric too. T is then an exact gradient, and conserves the energy.
        later = times_target(self.correlator, self.unflatten(h_right).mT)
        total = gradient.add_(times_source(self.unflatten(self.density), later))
        return self.over_metric(self.project(total))

    def _absorb_root(self, tensor: Tensor, right: Tensor) -> Tensor:
        return times_target(tensor, torch.linalg.cholesky(self.unflatten(right).mT))

    def single_layer(self) -> Transfer:
        ones = self.correlator.new_ones(self.layout.nodes, self.layout.block, 1, 1)
        return MatrixTransfer(self.layout, ones, self.correlator)
