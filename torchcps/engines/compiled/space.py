"""The arithmetic on tangent vectors, with one pass over memory for each call."""

import numpy as np
from torch import Tensor

from torchcps.engines.compiled import vectors
from torchcps.engines.compiled.job import Job
from torchcps.engines.compiled.program import address
from torchcps.engines.compiled.team import CACHE_LINE
from torchcps.engines.environment import Environment
from torchcps.engines.environment.bonded import REGULARISATION
from torchcps.engines.space import TangentSpace
from torchcps.models.layout import Layout


class CompiledSpace(TangentSpace):
    def __init__(self, layout: Layout, is_complex: bool) -> None:
        self._job = Job(layout, is_complex, passes=1 / 8)
        self._is_plain = layout.is_plain

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self._job.layout, self._job.parts == 2)

    def _metric(self, environment: Environment) -> Tensor:
        if self._is_plain:
            return environment.density.contiguous()
        self._job.set(regularisation=REGULARISATION * environment.accuracy)
        density = environment.density
        is_ready = density.dtype == self._job.dtype and not density.is_conj()
        return (density if is_ready else density.to(self._job.dtype).resolve_conj()).contiguous()

    def dot(self, environment: Environment, x: Tensor, y: Tensor) -> float:
        job, density = self._job, self._metric(environment)
        x, y = job.readable(x), job.readable(y)
        return job.run(job.kind.weighted_dot, density.data_ptr(), x.data_ptr(), y.data_ptr())

    def overlaps(
        self, environment: Environment, rows: Tensor, count: int, factor: float, x: Tensor
    ) -> np.ndarray:
        job, density = self._job, self._metric(environment)
        x, sums = job.readable(x), np.zeros((job.team, count + CACHE_LINE))
        overlaps = vectors.overlaps if self._is_plain else vectors.bonded_overlaps
        job.run(overlaps, density.data_ptr(), rows.data_ptr(), count, x.data_ptr(), address(sums))
        return factor * sums[0, :count]

    def combine(
        self,
        factor: float,
        x: Tensor,
        weights: np.ndarray,
        rows: Tensor,
        diagonal: Tensor | None = None,
    ) -> Tensor:
        job = self._job
        x, out = job.readable(x), job.new_tensor()
        terms = factor, x.data_ptr(), address(weights), len(weights), rows.data_ptr()
        job.run(
            vectors.combine, out.data_ptr(), *terms, 0 if diagonal is None else diagonal.data_ptr()
        )
        return out

    def keep(self, rows: Tensor, row: int, factor: float, x: Tensor) -> None:
        x = self._job.readable(x)
        self._job.run(vectors.keep, rows.data_ptr(), row, factor, x.data_ptr())

    def project(self, environment: Environment, x: Tensor) -> Tensor:
        x, correlator = self._job.readable(x), self._job.readable(environment.correlator)
        project = vectors.project if self._is_plain else vectors.bonded_project
        self._job.run(project, correlator.data_ptr(), x.data_ptr())
        return x

    def limited(self, environment: Environment, direction: Tensor, length: float) -> Tensor:
        direction = self._job.readable(direction)
        if not self._is_plain:
            if self._job.run(vectors.long_nodes, length, direction.data_ptr()):
                return super().limited(environment, direction, length)
            return direction if length == 1 else direction * length
        move = self._job.new_tensor()
        self._job.run(vectors.limit, move.data_ptr(), length, direction.data_ptr())
        return move
