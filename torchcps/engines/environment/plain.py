"""The environment of a plain state. P = |C|² is a Markov chain, and ρ its stationary weights π."""

from typing import Self

import torch
from torch import Tensor

from torchcps.engines.environment import sparse
from torchcps.engines.environment.base import (
    RARE,
    ROW_CAP,
    SMALLEST_WEIGHT,
    RegularEnvironment,
)
from torchcps.engines.environment.plain_gauge import ScalarGauge, canonical_modulus, is_canonical
from torchcps.engines.environment.sparse import by_column, by_row, row_overlaps, scale_rows
from torchcps.engines.environment.transfer import ScalarBra, ScalarTransfer, Transfer
from torchcps.formats.records import stored
from torchcps.linalg.buffers import room_for
from torchcps.models.layout import Layout


@stored("plain environment")
class PlainEnvironment(RegularEnvironment):
    bra_type = ScalarBra
    gauge: ScalarGauge | None

    @classmethod
    def fix_gauge(cls, layout: Layout, tensor: Tensor, guess: Tensor | None) -> Self:
        if is_canonical(tensor):
            return cls.solved(layout, tensor, guess)
        environment, phases, gauge = canonical_modulus(cls, layout, tensor, guess)
        environment.correlator = phases * environment.correlator  # P stays as it is
        environment.gauge = gauge
        return environment

    @staticmethod
    def normalise(layout: Layout, tensor: Tensor) -> Tensor:
        return sparse.normalise_rows(tensor)

    @staticmethod
    def transfer_of(layout: Layout, correlator: Tensor) -> Transfer:
        return ScalarTransfer(layout, sparse.squared_modulus(correlator))

    @staticmethod
    def identity_of(layout: Layout, like: Tensor) -> Tensor:
        return like.new_ones(layout.nodes)

    @staticmethod
    def _polish(transfer: Transfer, density: Tensor) -> Tensor:
        weights = transfer.act(density.clamp_min(0), transfer.layout.blocks, left=True)
        return (weights / weights.sum()).clamp_min_(SMALLEST_WEIGHT)

    @property
    def weights(self) -> Tensor:
        return self.density

    def trace(self, left: Tensor) -> Tensor:
        return left.sum(-1)

    def adjoint(self, vector: Tensor) -> Tensor:
        return vector.conj()

    def on_support(self, vector: Tensor, left: bool) -> Tensor:
        return vector * (self.density.detach() > RARE)

    def times_metric(self, vector: Tensor) -> Tensor:
        return scale_rows(vector, self.density)

    def over_metric(self, vector: Tensor) -> Tensor:
        return scale_rows(vector, self.density.reciprocal())

    def project(self, vector: Tensor) -> Tensor:
        correlator = self.correlator
        along = by_row(row_overlaps(correlator, vector), correlator)
        return torch.addcmul(vector, correlator, along, value=-1, out=room_for(vector, correlator))

    def limit(self, move: Tensor) -> Tensor:
        squared = sparse.squared_lengths(move).clamp_min_(ROW_CAP**2)
        return scale_rows(move, squared.rsqrt_().mul_(ROW_CAP))

    def tangent(self, gradient: Tensor, h_right: Tensor) -> Tensor:
        correlator = self.correlator
        vector = gradient.mul_(by_row(self.density.reciprocal(), gradient))
        vector.addcmul_(correlator, by_column(h_right, vector))
        along = row_overlaps(correlator, vector)
        return vector.addcmul_(correlator, by_row(along, vector), value=-1)

    def source_gradient(self, natural: Tensor) -> Tensor:
        """The plain gradient in `source` of a gauge-invariant function, from its natural one.

        Invariance means that as much flows into each node as out of it, which fixes the part
        along each row.
        """
        weighted = self.times_metric(natural)
        inflow = sparse.column_sums(self.correlator.conj() * weighted)
        along = self.solve(inflow, left=True)
        gradient = weighted.addcmul_(self.correlator, by_row(along, natural))
        return gradient if self.gauge is None else self.gauge.apply(gradient)

    def to_right_gauge(self, vector: Tensor) -> Tensor:
        """The vector in the right tangent gauge that changes the state as `vector` does."""
        potential = self.solve(row_overlaps(self.correlator, vector))
        return self.project(vector + self.correlator * by_column(potential, vector))

    def _absorb_root(self, tensor: Tensor, right: Tensor) -> Tensor:
        return tensor * by_column(right.sqrt(), tensor)

    def single_layer(self) -> Transfer:
        return ScalarTransfer(self.layout, self.correlator)

    def times_root(self, vectors: Tensor) -> Tensor:
        return vectors * self.density.sqrt()

    def squared_norms(self, vectors: Tensor) -> Tensor:
        return sparse.squared_modulus(vectors) @ self.density
