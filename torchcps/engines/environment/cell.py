"""The environment of a cell, with a right isometry B[x] for each site and a ρ[x] to its left."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import rows, times_left, times_right
from torchcps.engines.environment import cell_gauge
from torchcps.engines.environment.base import ROW_CAP, Environment
from torchcps.engines.environment.cell_transfer import CellTransfer, flattened, site_tensors
from torchcps.engines.environment.matrix_vectors import REGULARISATION, MatrixVectors
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.environment.transfer import Transfer
from torchcps.formats.records import stored
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, fastest, library
from torchcps.models.layout import Layout


@stored("cell environment")
class CellEnvironment(MatrixVectors):
    """Its vectors, and its `density`, live on the cut between two cells."""

    @classmethod
    def solved(
        cls,
        layout: Layout,
        correlator: Tensor,
        guess: Tensor | None = None,
        accuracy: float = ACCURACY,
    ) -> Self:
        if layout.is_finite:
            return cls(layout, correlator, correlator.new_ones(1), ACCURACY)
        return super().solved(layout, correlator, guess, accuracy)

    @classmethod
    def fix_gauge(cls, layout: Layout, tensor: Tensor, guess: Tensor | None) -> Self:
        if cell_gauge.is_canonical(layout, tensor):
            return cls.solved(layout, tensor, guess)
        correlator, gauge = cell_gauge.canonical_form(layout, tensor)
        environment = cls.solved(layout, correlator, guess)
        environment.gauge = gauge
        return environment

    @staticmethod
    def normalise(layout: Layout, tensor: Tensor) -> Tensor:
        tensors = site_tensors(layout, fastest(tensor))
        return flattened([contractions.right_orthonormal(one)[1] for one in tensors])

    @staticmethod
    def transfer_of(layout: Layout, correlator: Tensor) -> Transfer:
        return CellTransfer(layout, correlator, layout, correlator)

    @cached_property
    def tensors(self) -> list[Array]:
        """B[x], in the fastest library. A traced environment stays in torch."""
        flat = self.correlator
        with torch.enable_grad():
            return site_tensors(self.layout, fastest(flat))

    @cached_property
    def densities(self) -> list[Array]:
        """ρ[x], in the library of the `tensors`."""
        with torch.enable_grad():
            densities = [arrays.like(self.unflatten(self.density)[0], self.tensors[0])]
            for tensor in self.tensors[:-1]:
                densities.append(contractions.carry_left(densities[-1], tensor, tensor))
        return densities

    def by_site(
        self, function: Callable[..., Array], vector: Tensor, *more: Sequence[Array]
    ) -> Tensor:
        """Map the part of a tangent vector on each site, with the entry of each further list."""
        parts = site_tensors(self.layout, arrays.like(vector, self.tensors[0]))
        return flattened([function(*entries) for entries in zip(parts, *more, strict=True)])

    @cached_property
    def metrics(self) -> list[Array]:
        shift = REGULARISATION * self.accuracy
        return [rho + shift * arrays.identity(len(rho), rho) for rho in self.densities]

    @cached_property
    def _inverse_metrics(self) -> list[Array]:
        return [library(metric).linalg.inv(metric) for metric in self.metrics]

    @property
    def has_empty_states(self) -> bool:
        smallest = min(float(library(rho).linalg.eigvalsh(rho)[0]) for rho in self.densities)
        return smallest < 100 * REGULARISATION * self.accuracy

    def times_metric(self, vector: Tensor) -> Tensor:
        return self.by_site(lambda x, metric: times_left(metric, x), vector, self.metrics)

    def over_metric(self, vector: Tensor) -> Tensor:
        return self.by_site(
            lambda x, inverse: times_left(inverse, x), vector, self._inverse_metrics
        )

    def project(self, vector: Tensor) -> Tensor:
        return self.by_site(
            lambda x, b: contractions.off_the_rows(rows(x), b), vector, self.tensors
        )

    def limit(self, move: Tensor) -> Tensor:
        def shortened(part: Array) -> Array:
            if arrays.norm(part) <= ROW_CAP:
                return part
            values, vectors = arrays.falling_eigenpairs(rows(part) @ dagger(rows(part)))
            factors = ROW_CAP * values.clip(ROW_CAP**2, None) ** -0.5
            return times_left((vectors * factors) @ dagger(vectors), part)

        return self.by_site(shortened, move)

    def diagonalised(self, cuts: int | None = None) -> tuple[Self, list[Array]]:
        """In the Schmidt basis of so many cuts, by default all, and the unitaries to that basis."""
        values, turns = zip(*map(arrays.falling_eigenpairs, self.densities[:cuts]), strict=True)
        turns += tuple(arrays.identity(len(rho), rho) for rho in self.densities[len(turns) :])
        density = arrays.as_tensor(library(values[0]).diag(values[0])).to(self.density)
        correlator = self.turned(self.correlator, turns)
        return replace(self, correlator=correlator, density=density.reshape(-1)), list(turns)

    def turned(self, tensor: Tensor, turns: Sequence[Array]) -> Tensor:
        def turn(part: Array, left: Array, right: Array) -> Array:
            return times_left(dagger(left), times_right(part, right))

        return self.by_site(turn, tensor, turns, [*turns[1:], turns[0]])

    def single_layer(self) -> Transfer:
        unbonded = replace(self.layout, bond=1)
        ones = self.correlator.new_ones(unbonded.size)
        return CellTransfer(unbonded, ones, self.layout, self.correlator)

    def _absorb_root(self, tensor: Tensor, right: Tensor) -> Tensor:
        root, tensors = torch.linalg.cholesky(self.unflatten(right)[0].mT), []
        for site in reversed(site_tensors(self.layout, tensor)):
            root, isometry = contractions.right_orthonormal(times_right(site, root))
            tensors.append(isometry)
        return flattened(tensors[::-1])


def cell(environment: Environment) -> CellEnvironment:
    assert isinstance(environment, CellEnvironment)
    return environment
