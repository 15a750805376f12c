"""What all minimisers share: the objective, the state of a descent, and the line search."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.graph import Graph, build_graph
from torchcps.engines.space import as_doubles
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored, with_fields
from torchcps.linalg.buffers import room_for
from torchcps.models.opsum import table

MAX_BACKTRACKS = 25  # they shorten a step to rounding
SOUND = 10  # times the size of H, which √ρ T cannot exceed
ROUGHEST_ACCURACY = 1e-6  # of the solves, whose square is then lost in the energy
PATIENCE = 500  # steps without a lower energy or gradient, after which rounding has taken over


class Objective:
    """The energy of a constant H on one layout. `scale` is the size of H."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.layout, self.scale = engine, engine.layout, engine.schedule.scale
        self.space = engine.space

    def evaluate(self, tensor: Tensor, solver: SolverState) -> Point:
        """Slow modes of an idle bond can make a rough ρ indefinite, and T = ρ⁻¹ G explode.

        Then ρ is solved for in full. A point that even this does not mend has the energy NaN.
        """
        point = self.engine.evaluate(tensor, None, solver)
        if self.layout.bond == 1 or self._is_sound(point):
            return point
        point = self.engine.evaluate(tensor, None, point.solver.cold(ACCURACY))
        return point if self._is_sound(point) else with_fields(point, energy=math.nan)

    def _is_sound(self, point: Point) -> bool:
        """√ρ T is of the size of H, and the metric has no weight below the solves' accuracy."""
        largest = as_doubles(point.tangent).abs().max().item()
        return largest * math.sqrt(point.environment.accuracy) < SOUND * self.scale

    @cached_property
    def graph(self) -> Graph:
        return build_graph(self.engine.schedule.opsum(), self.layout, self.engine.like.device)

    @cached_property
    def inverse_diagonal(self) -> Tensor:
        """A guess at the inverse Hessian's diagonal: entries of high diagonal energy relax fast.

        It is 1 / (1 + the entry's energy above the lowest, in units of width × scale / 2).
        """
        layout, device = self.layout, self.engine.like.device
        if layout.is_cell:
            return torch.ones(1, dtype=torch.float64, device=device)
        energies = torch.zeros(layout.entries, dtype=torch.float64, device=device)
        for word, value in self.engine.schedule.opsum().items():
            first, last = word[0][0], word[-1][0]
            if last >= layout.width or any(factor.shift for _, factor in word):
                continue
            values = table([(word, value)], range(first, last + 1), layout.levels)
            column = torch.tensor(values.real.reshape(-1, 1), device=device)
            for origin in range(0, layout.width - last, layout.stride):
                energies.view(layout.levels ** (origin + first), len(column), -1).add_(column)
        above = energies.sub_(energies.min()).div_(layout.width * self.scale / 2)
        axes = layout.dimensions if layout.is_plain else (layout.nodes, layout.block, 1, 1)
        return above.add_(1).reciprocal_().view(axes)


@stored("descent")
@dataclass(frozen=True)
class Descent:
    """Where a minimiser stands. `memory` is its method's own, and passes on to the next step.

    `idle` counts the steps since the lowest energy or the lowest gradient.
    """

    point: Point
    energy: float
    gradient_norm: float
    tol: float
    step_size: float
    steps: int = 0
    stalled: bool = False
    lowest_energy: float = math.inf
    lowest_gradient: float = math.inf
    idle: int = 0
    memory: Any = None

    def status(self, max_steps: int) -> str | None:
        """None while it runs, and then "converged", "stalled" or "max-steps"."""
        if self.gradient_norm <= self.tol:
            return "converged"
        if self.stalled or self.idle > PATIENCE:
            return "stalled"
        return "max-steps" if self.steps >= max_steps else None

    def resolution(self, scale: float) -> float:
        """The smallest change of the energy that its solves can be trusted with."""
        return 4 * (ACCURACY + 10 * self.point.solver.accuracy**2) * (scale + abs(self.energy))

    def at(
        self, point: Point, objective: Objective, gradient_norm: float | None = None
    ) -> "Descent":
        """The descent moved to a point. By default the gradient is the point's own."""
        energy, scale = point.energy, objective.scale
        if gradient_norm is None:
            squared = objective.space.dot(point.environment, point.tangent, point.tangent)
            gradient_norm = math.sqrt(abs(squared) / point.layout.stride)
        if not math.isfinite(energy + gradient_norm):
            raise ConvergenceError(
                "The energy or its gradient is not finite. Try another seed, or smaller couplings."
            )
        # The error of a solve enters T once and the energy squared, so it may be a small part of T.
        accuracy = min(ROUGHEST_ACCURACY, max(ACCURACY, 1e-4 * gradient_norm / scale))
        point = point.with_solver(with_fields(point.solver, accuracy=accuracy))
        moved = with_fields(self, point=point, energy=energy, gradient_norm=gradient_norm)
        is_lower = energy < self.lowest_energy - moved.resolution(scale)
        if not (is_lower or gradient_norm < 0.99 * self.lowest_gradient):
            return with_fields(moved, idle=self.idle + 1)
        return with_fields(
            moved,
            idle=0,
            lowest_energy=min(energy, self.lowest_energy),
            lowest_gradient=min(gradient_norm, self.lowest_gradient),
        )


class Method(ABC):
    """A minimiser. It is frozen, and all that changes from step to step is in a `Descent`."""

    name: ClassVar[str]
    memory_task: ClassVar[str]  # its row in the table of memory needs
    uses_autograd: ClassVar[bool] = False

    def begin(self, objective: Objective, tensor: Tensor, tol: float, work: SolverState) -> Descent:
        point, memory, gradient_norm = self.first(objective, tensor, work.cold(ROUGHEST_ACCURACY))
        blank = Descent(point, math.nan, math.nan, tol, 0.1 / objective.scale, memory=memory)
        return blank.at(point, objective, gradient_norm)

    @abstractmethod
    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float | None]:
        """The first point, the method's memory, and the gradient norm if it is not the point's."""

    @abstractmethod
    def step(self, objective: Objective, descent: Descent) -> Descent: ...

    def wants_growth(self, descent: Descent) -> bool:
        """Whether a larger shape would gain more than further steps, whatever the gradient."""
        return False


class LineStep(NamedTuple):
    point: Point
    move: Tensor
    length: float


class LineSearch:
    """The trials of one step. `solver` passes from each to the next."""

    def __init__(self, objective: Objective, descent: Descent) -> None:
        self.objective, self.descent, self.solver = objective, descent, descent.point.solver

    def evaluate(self, move: Tensor, length: float) -> Point:
        tensor = torch.add(self.descent.point.correlator, move, out=room_for(move))
        return self.objective.evaluate(tensor, self.solver)

    def along(self, direction: Tensor, length: float) -> LineStep | None:
        """The first of ever shorter steps that lowers the energy."""
        descent, start = self.descent, self.descent.point
        for _ in range(MAX_BACKTRACKS):
            move = self.objective.space.limited(start.environment, direction, length)
            slope, shrink = self._slope(start, move), 0.25
            if slope < 0:
                point = self.evaluate(move, length)
                self.solver = point.solver
                change = point.energy - descent.energy
                if abs(change) < descent.resolution(self.objective.scale):
                    change = (slope + self._slope(point, move)) / 2  # the slopes still resolve it
                if change <= 1e-4 * slope:
                    return LineStep(point, move, length)
                if math.isfinite(change):  # towards the minimum of a parabola
                    shrink = min(0.5, max(0.1, slope / (2 * (slope - change))))
                del point
            length *= shrink
        return None

    def change_of_tangent(self, point: Point) -> Tensor:
        """How T changed from the start to this point, as a tangent vector there."""
        change = torch.sub(point.tangent, self.descent.point.tangent, out=room_for(point.tangent))
        return self.objective.space.project(point.environment, change)

    def taken(self, step: LineStep, memory: Any) -> Descent:
        moved = self.descent.at(step.point, self.objective)
        return with_fields(moved, steps=moved.steps + 1, step_size=step.length, memory=memory)

    def failed(self) -> Descent:
        return with_fields(
            self.descent, point=self.descent.point.with_solver(self.solver), stalled=True
        )

    def _slope(self, point: Point, move: Tensor) -> float:
        overlap = self.objective.space.dot(point.environment, point.tangent, move)
        return 2 * overlap / point.layout.stride
