"""Two methods in a chain: the second takes over if the first stops making progress."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.algorithms.ground.methods.lbfgs import LBFGS, CurvaturePairs
from torchcps.algorithms.ground.methods.vumps import VUMPS
from torchcps.engines.engine import Point, SolverState


@dataclass(frozen=True)
class GuardedVUMPS(Method):
    """VUMPS need not lower the energy, and circles for ever if the state wants a longer period.

    It also crawls where the bond cuts a multiplet. After `patience` steps that do not halve its
    gradient, L-BFGS goes on from where it stands.
    """

    patience: int = 40

    name = VUMPS.name
    memory_task = VUMPS.memory_task

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float]:
        return VUMPS().first(objective, tensor, solver)

    def step(self, objective: Objective, descent: Descent) -> Descent:
        if isinstance(descent.memory, CurvaturePairs):
            return LBFGS().step(objective, descent)
        if descent.steps - descent.memory.halved_at < self.patience:
            return VUMPS().step(objective, descent)
        point = descent.point
        fresh = LBFGS().begin(objective, point.correlator, descent.tol, point.solver)
        return replace(fresh, steps=descent.steps + 1)
