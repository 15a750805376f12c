"""Minimisers that take their gradient from autograd and their step from a torch optimiser."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, LineSearch, Method, Objective
from torchcps.algorithms.ground.methods.imaginary_time import EulerMemory, euler_step, next_length
from torchcps.algorithms.natural_gradient import NaturalGradient, natural_direction
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import environment_of
from torchcps.formats.records import stored
from torchcps.states.cps import mark_cell
from torchcps.states.measure import expectation

ADAM_RATE = 0.02


def _differentiate(
    objective: Objective, tensor: Tensor, solver: SolverState
) -> tuple[Point, Tensor]:
    """The point that a tensor in any gauge stands for, and the energy's gradient in the tensor."""
    tensor = tensor.detach().requires_grad_()
    with torch.enable_grad():
        environment = environment_of(objective.layout, tensor)
        energy = expectation.average(environment, objective.engine.schedule.terms()).real
        (gradient,) = torch.autograd.grad(energy, tensor)
    metric, natural = natural_direction(environment, gradient)
    solver = replace(
        solver,
        evaluations=solver.evaluations + 1,
        iterations=solver.iterations + environment.solver.iterations,
    )
    tangent = natural * (objective.layout.stride / 2)
    return Point(metric, tangent, energy.item(), solver), gradient


def _parameter(tensor: Tensor, gradient: Tensor) -> torch.nn.Parameter:
    parameter = torch.nn.Parameter(tensor.clone())
    parameter.grad = gradient
    return parameter


class _NaturalSearch(LineSearch):
    """Its trials are steps of `NaturalGradient`. `gradient` is that of the latest."""

    def evaluate(self, move: Tensor, length: float) -> Point:
        descent = self.descent
        parameter = _parameter(descent.point.correlator, descent.memory.gradient)
        mark_cell(parameter, self.objective.layout)
        NaturalGradient([parameter], lr=length * self.objective.layout.stride / 2).step()
        point, self.gradient = _differentiate(self.objective, parameter, self.solver)
        return point


@dataclass(frozen=True)
class NaturalDescent(Method):
    """`NaturalGradient`, with its learning rate set and guarded as imaginary time's step is."""

    name = "natural-gradient"
    memory_task = "autograd"
    uses_autograd = True

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, None]:
        point, gradient = _differentiate(objective, tensor, solver)
        return point, EulerMemory(gradient=gradient), None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        search = _NaturalSearch(objective, descent)
        if (step := euler_step(search)) is None:
            return search.failed()
        return search.taken(step, EulerMemory(next_length(search, step), search.gradient))


@stored("adam")
@dataclass(frozen=True)
class AdamMemory:
    """`parameter` is not canonical. `moments` is the optimiser's own state for it."""

    parameter: Tensor
    gradient: Tensor
    moments: dict[str, Tensor]


@dataclass(frozen=True)
class Adam(Method):
    """Plain Adam on the entries of C: a baseline that knows no metric. Its energy may rise."""

    name = "adam"
    memory_task = "autograd"
    uses_autograd = True

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, None]:
        point, gradient = _differentiate(objective, tensor, solver)
        return point, AdamMemory(tensor, gradient, {}), None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        layout, memory = objective.layout, descent.memory
        rate = ADAM_RATE / (layout.block * layout.bond) ** 0.5  # the size of a unit row's entry
        parameter = _parameter(memory.parameter, memory.gradient)
        optimizer = torch.optim.Adam([parameter], lr=rate, eps=1e-8 * objective.scale)
        if moments := {name: moment.clone() for name, moment in memory.moments.items()}:
            optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: moments}})
        optimizer.step()
        point, gradient = _differentiate(objective, parameter, descent.point.solver)
        memory = AdamMemory(parameter.detach(), gradient, dict(optimizer.state[parameter]))
        moved = descent.at(point, objective)
        return replace(moved, steps=descent.steps + 1, step_size=rate, memory=memory)
