"""DMRG sweeps as the minimiser of a cell."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.algorithms.ground.methods.lbfgs import LBFGS
from torchcps.engines.cells.environments import (
    ROUGH,
    SINGLE,
    Environments,
    environments,
    from_the_right,
)
from torchcps.engines.cells.sweep import Sweep
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.mpo import MPO
from torchcps.formats.records import TRANSIENT, stored
from torchcps.linalg.arrays import Array, blas_threads
from torchcps.models.layout import Layout

SINGLE_ROUNDING = 1e-7
CREEPING, SLOWEST = 0.5, 0.98  # of the gain of one sweep, that of the next


def gain_to_come(layout: Layout, gain: float, gain_before: float) -> float:
    """The rest of the geometric series, if the gains of a finite system hardly fall.

    Then a particle is on its way through it. That soft mode holds much energy in little variance.
    """
    if not (layout.is_finite and gain > CREEPING * gain_before > 0):
        return 0.0
    ratio = min(gain / gain_before, SLOWEST)
    return gain * ratio / (1 - ratio)


@stored("sweeps")
@dataclass(frozen=True)
class SweepMemory:
    """The energy that all sweeps have gained, and the last one. `retries` have raised it.

    `rights` are the right environments of the point, which a resume finds again to `accuracy`.
    A finite system that creeps has energy `to_come`.
    """

    gained: float = 0.0
    last_gain: float = math.inf
    retries: int = 0
    accuracy: float = 0.0
    to_come: float = 0.0
    rights: list[Array] | None = field(default=None, metadata=TRANSIENT)


@dataclass(frozen=True)
class Sweeps(Method):
    """A sweep that raises the energy is taken back, and all later ones solve more deeply. After
    `most_retries` L-BFGS goes on, which is slower and cannot rise.

    Single precision doubles the speed from `single_bond` on, and resolves a gradient down to
    `single_gradient` of the largest coupling. A sweep that adds less than the `last_share` to the
    gain of the others leaves more to be had from a larger bond. The sums over the half
    chains only steer, and may err by the `sum_share` of the gradient. The few sites of a short cell
    hold the slow modes of the chain, and share `cell_depth` Lanczos steps.

    More bond would not hasten a finite system that creeps, so its sweeps go on until one adds less
    than the share `crept`.
    """

    single_bond: int = 32
    single_gradient: float = 1e-4
    last_share: float = 0.15
    most_retries: int = 2
    sum_share: float = 3e-3
    cell_depth: int = 40
    crept: float = 1e-3

    name = "vumps"
    memory_task = "sweeps"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float]:
        correlator = CellEnvironment.normalise(objective.layout, tensor)
        with blas_threads(objective.layout.bond):
            point, rights = _arrive(objective, correlator, None, objective.scale, solver, 0.0)
        return point, SweepMemory(rights=rights), objective.scale

    def _accuracy(self, objective: Objective, gradient_norm: float) -> float:
        """Of the environments. From `SINGLE` on they are in single precision, as is the energy."""
        most = ROUGH if objective.layout.bond >= self.single_bond else SINGLE / 2
        return min(most, self.sum_share * gradient_norm / objective.scale)

    def step(self, objective: Objective, descent: Descent) -> Descent:
        memory, state = descent.memory, cell(descent.point.environment)
        if not isinstance(memory, SweepMemory):
            return LBFGS().step(objective, descent)
        if memory.retries > self.most_retries:
            fresh = LBFGS().begin(objective, state.correlator, descent.tol, descent.point.solver)
            return replace(fresh, steps=descent.steps + 1)
        is_rough = descent.gradient_norm > self.single_gradient * objective.scale
        is_single = is_rough and state.layout.bond >= self.single_bond and not memory.retries
        deeper = 2**memory.retries
        accuracy = 0.0 if memory.retries else memory.accuracy
        sweep = Sweep(
            site_depth=deeper * max(Sweep.site_depth, self.cell_depth // state.layout.stride),
            gain=Sweep.gain / deeper**2,
            is_single=is_single,
            accuracy=accuracy,
        )
        with blas_threads(state.layout.bond):
            mpo = objective.engine.schedule.mpo()
            rights = memory.rights or _rights(state, mpo, accuracy).by_site
            swept = sweep(state, mpo, rights)
            accuracy = 0.0 if memory.retries else self._accuracy(objective, swept.gradient_norm)
            point, rights = _arrive(objective, *swept, descent.point.solver, accuracy)

        gain, steps = descent.energy - point.energy, descent.steps + 1
        rounding = SINGLE_ROUNDING if max(accuracy, memory.accuracy) >= SINGLE else state.accuracy
        if not gain > -10 * rounding * (objective.scale + abs(point.energy)):
            return replace(
                descent,
                point=descent.point.with_solver(point.solver),
                steps=steps,
                memory=replace(memory, retries=memory.retries + 1, rights=None),
            )
        to_come = gain_to_come(state.layout, gain, memory.last_gain)
        memory = SweepMemory(memory.gained + gain, gain, memory.retries, accuracy, to_come, rights)
        moved = descent.at(point, objective, swept.gradient_norm)
        return replace(moved, steps=steps, memory=memory)

    def wants_growth(self, descent: Descent) -> bool:
        memory = descent.memory
        if not isinstance(memory, SweepMemory):
            return False
        share = self.crept if memory.to_come else self.last_share
        return descent.steps > 1 and memory.last_gain <= share * memory.gained


def _rights(state: CellEnvironment, mpo: MPO, accuracy: float) -> Environments:
    half = from_the_right(state, mpo).rough(accuracy)
    return environments(half, state.layout).mirrored()


def _arrive(
    objective: Objective,
    correlator: Tensor,
    density: Tensor | None,
    gradient_norm: float,
    solver: SolverState,
    sum_accuracy: float,
) -> tuple[Point, list[Array]]:
    """The Schmidt weights that matter lie below the square of the gradient, so the solves must."""
    layout = objective.layout
    accuracy = min(1e-9, max(ACCURACY, 1e-4 * (gradient_norm / objective.scale) ** 2))
    solved = CellEnvironment.solved(layout, correlator, density, accuracy)
    state = solved.diagonalised(cuts=1)[0]
    rights = _rights(state, objective.engine.schedule.mpo(), sum_accuracy)
    iterations = solver.iterations + solved.solver.iterations + 2 * rights.iterations
    solver = replace(solver, evaluations=solver.evaluations + 1, iterations=iterations)
    energy = float(rights.energy) / layout.stride
    return Point(state.bare(), correlator.new_empty(0), energy, solver), rights.by_site
