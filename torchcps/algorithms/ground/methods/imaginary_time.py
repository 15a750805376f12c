"""Imaginary-time TDVP."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcps.algorithms.ground.methods.descent import (
    Descent,
    LineSearch,
    LineStep,
    Method,
    Objective,
)
from torchcps.engines.engine import Point, SolverState
from torchcps.formats.records import stored

LONGEST_STEP = 1e3  # in units of the inverse coupling


@stored("imaginary time")
@dataclass(frozen=True)
class EulerMemory:
    """The length to try next, and autograd's gradient if the step is to be made from that."""

    proposal: float = 0.0
    gradient: Tensor | None = None


@dataclass(frozen=True)
class ImaginaryTime(Method):
    """Euler steps of dC/dτ = −T, each as long as the curvature along the last one allows."""

    name = "tdvp"
    memory_task = "descent"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, None]:
        return objective.evaluate(tensor, solver), EulerMemory(), None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        search = LineSearch(objective, descent)
        if (step := euler_step(search)) is None:
            return search.failed()
        return search.taken(step, EulerMemory(next_length(search, step)))


def euler_step(search: LineSearch) -> LineStep | None:
    descent = search.descent
    return search.along(-descent.point.tangent, descent.memory.proposal or descent.step_size)


def next_length(search: LineSearch, step: LineStep) -> float:
    """Barzilai and Borwein's."""
    change = search.change_of_tangent(step.point)
    dot, environment = search.objective.space.dot, step.point.environment
    curvature = dot(environment, step.move, change)
    length = curvature / dot(environment, change, change) if curvature > 0 else 2 * step.length
    return min(length, LONGEST_STEP / search.objective.scale)
