"""The Lanczos method as the minimiser of a state vector."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.vector import VectorEngine, vector_environment
from torchcps.linalg.arrays import fastest
from torchcps.linalg.lanczos import lowest_eigenvector

ROUNDING = 1e-13  # the residual, over the largest coupling, that a step aims at


@dataclass(frozen=True)
class Lanczos(Method):
    """Each step begins anew, and takes up to `depth` products with H."""

    depth: int = 300

    name = "vumps"
    memory_task = "sweeps"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float | None]:
        return objective.evaluate(tensor, solver), None, None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        engine, point = objective.engine, descent.point
        assert isinstance(engine, VectorEngine)
        start, target = fastest(point.correlator).reshape(-1), ROUNDING * objective.scale
        lowest = lowest_eigenvector(engine.operator({None: 1.0}), start, target, self.depth)
        solver = replace(point.solver, iterations=point.solver.iterations + lowest.products)
        reached = engine.at(vector_environment(point.layout, lowest.vector), None, solver)
        return replace(descent.at(reached, objective), steps=descent.steps + 1)
