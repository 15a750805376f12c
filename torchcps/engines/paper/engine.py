"""T by the paper's algorithm, turned to the right gauge so that it equals the closed form."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcps.engines.einsum.dense import DenseKernel
from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.environment.plain import PlainEnvironment
from torchcps.engines.paper.eigenbasis import left_gauge_tangent, require_solved
from torchcps.engines.schedule import Schedule
from torchcps.models.layout import Layout


class PaperEngine(Engine):
    def __init__(
        self, schedule: Schedule, layout: Layout, like: Tensor, precondition: bool
    ) -> None:
        super().__init__(schedule, layout, like.new_empty(0, dtype=torch.complex128))
        self.precondition = precondition
        self._constant_kernel = None if schedule.is_timed else self._kernel(None)

    def _kernel(self, time: float | None) -> DenseKernel:
        return DenseKernel(self.schedule.opsum(time), self.layout, self.like)

    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        assert isinstance(environment, PlainEnvironment)
        kernel, correlator = self._constant_kernel or self._kernel(time), environment.correlator
        left_gauge, solution = left_gauge_tangent(kernel, correlator, self.precondition)
        require_solved(solution)
        energy = environment.mean(kernel(correlator, environment.density)[1]).real
        solver = replace(
            solver,
            evaluations=solver.evaluations + 1,
            iterations=solver.iterations + solution.iterations,
            residual=solution.residual,
        )
        tangent = environment.to_right_gauge(left_gauge)
        return Point(environment.bare(), tangent, energy.item() / self.layout.stride, solver)
