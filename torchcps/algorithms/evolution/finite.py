"""Real or imaginary time on a finite system, by exponential steps with a bond that grows."""

import math
from dataclasses import dataclass, replace

from torchcps.algorithms.evolution.growth import GROWTH_FACTOR, OVERSHOOT, GrowingTDVP
from torchcps.algorithms.evolution.integrator import COOLING, MAX_REJECTIONS, Evolved, Interval
from torchcps.engines.cells.expansion import expanded, needed_cuts
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment, environment_type
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.finite import Advanced, FiniteEngine
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import blas_threads
from torchcps.models.layout import Layout

LONGEST_STEP = 2.0  # over the size of H. A longer one could pass a feature between two checks


@dataclass(frozen=True)
class FiniteTDVP(GrowingTDVP):
    """Every few steps, two of them are held against one of twice the length.

    Two steps differ from the long one by `doubling` times the error of each, at the lowest order.
    An error bar counts that error with a `margin`. Where the bond misses something anyway, a step
    may add the `missed_share` of that.

    The threshold of growth lets the projection error add up to `missed_in_all` times tol over the
    `duration`, and to `missed_at_once` times tol in one unit of time. Up to `first_bond` a step
    costs little but its calls. A bond that cannot grow looks at its error every `blind_steps`.
    """

    duration: float = 1.0
    doubling: float = 6.0
    margin: float = 1.0
    missed_share: float = 0.1
    missed_in_all: float = 100.0
    missed_at_once: float = 6.0
    first_bond: int = 20
    first_step: float = 0.1  # over the size of H
    unchecked_steps: int = 6
    blind_steps: int = 3
    most_growth: float = 4.0  # of the step, from one check to the next

    @property
    def relative_threshold(self) -> float:
        turns = self.method.scale * self.duration
        return self.method.tol * min(self.missed_at_once, self.missed_in_all / max(turns, 1.0))

    def threshold(self, evolved: Evolved) -> float:
        lost = self.engines.of(evolved.point.layout).lost_error(evolved.time)
        return math.hypot(self.relative_threshold * self.method.scale, lost)

    def engine(self, layout: Layout) -> FiniteEngine:
        engine = self.engines.of(layout)
        assert isinstance(engine, FiniteEngine)
        return engine

    def begin(self, initial: StateRecord, time: float) -> Evolved:
        state = environment_type(initial.layout).solved(initial.layout, initial.correlator)
        state = self.filled(state, time, min(self.bond, self.first_bond))
        point, error = self.arrived(Advanced(state, 0.0, SolverState()), time)
        return Evolved(point, time, self.first_step / self.method.scale, projection_error=error)

    def filled(self, state: Environment, time: float, bond: int) -> Environment:
        while state.layout.is_cell and state.layout.least_bond < bond:
            state = self._expanded(cell(state), time, [bond] * state.layout.stride)
        return state

    def arrived(self, state: Advanced, time: float) -> tuple[Point, float]:
        return self.engine(state.environment.layout).arrived(state, time, self.method.tol)

    def distance(self, first: Environment, second: Environment) -> float:
        return self.engine(first.layout).distance(first, second)

    def _is_exact(self, layout: Layout) -> bool:
        return layout.is_complete and not self.engines.schedule.is_timed

    def _tol(self, evolved: Evolved, length: float) -> float:
        missed = abs(self.method.factor) * self.projection_error(evolved) * length
        return max(self.method.tol, self.missed_share * missed)

    def advanced(self, start: Advanced, time: float, length: float, tol: float) -> Advanced:
        engine = self.engine(start.environment.layout)
        return engine.advanced(start, time, length, self.method.factor, tol)

    def step(self, evolved: Evolved, interval: Interval) -> Evolved:
        """A step that has outrun its bond is taken again with a larger one."""
        if (
            self.projection_error(evolved) > self.threshold(evolved)
            and evolved.steps
            and not evolved.is_stale
        ):
            evolved = self._larger(evolved) or evolved
        while True:
            moved = self._controlled_step(evolved, interval)
            is_full = moved.point.layout.bond >= self.bond  # its smaller cuts catch up next time
            if is_full or self.projection_error(moved) <= OVERSHOOT * self.threshold(evolved):
                return moved
            counted = replace(evolved, point=evolved.point.with_solver(moved.point.solver))
            if (larger := self._larger(counted, moved.point.environment)) is None:
                return moved
            evolved = larger

    def _larger(self, evolved: Evolved, guide: Environment | None = None) -> Evolved | None:
        """The Schmidt values of the `guide` tell which cuts need more. None if none can grow."""
        state, layout = evolved.point.environment, evolved.point.layout
        if layout.is_complete or layout.least_bond >= self.bond:
            return None
        bond = min(self.bond, math.ceil(GROWTH_FACTOR * layout.bond))
        cuts = list(map(max, needed_cuts(cell(guide or state), bond), layout.cuts))
        if cuts == list(layout.cuts):
            return None
        larger = self._expanded(cell(state), evolved.time, cuts)
        if larger.layout == layout:
            return None
        return replace(evolved, point=replace(evolved.point, environment=larger))

    def _expanded(self, state: CellEnvironment, time: float, cuts: list[int]) -> CellEnvironment:
        """A drive often begins at zero, so H is read a little later."""
        later = time + min(self.first_step / self.method.scale, self.duration) * (not time)
        with blas_threads(max(cuts)):
            larger = expanded(state, self.engines.schedule.mpo(later), cuts)
        return CellEnvironment.solved(larger.layout, larger.correlator)

    def _controlled_step(self, evolved: Evolved, interval: Interval) -> Evolved:
        layout, remaining = evolved.point.layout, interval.target - evolved.time
        start = Advanced(evolved.point.environment, 0.0, evolved.point.solver)
        is_exact = self._is_exact(layout)
        step_size = min(math.inf if is_exact else evolved.step_size, interval.max_step)
        for _ in range(MAX_REJECTIONS):
            pieces = max(1, math.ceil(remaining / step_size - 1e-9))  # equal, with no sliver
            if is_exact or evolved.unchecked > 0:
                length = remaining / pieces
                reached = self.advanced(start, evolved.time, length, self._tol(evolved, length))
                kept = replace(evolved, steps=evolved.steps + 1, unchecked=evolved.unchecked - 1)
                return self._after(kept, reached, interval, 1 / pieces)
            share = min(2 / pieces, 1.0)
            reached, ratio = self._doubled(evolved, start, share * remaining)
            factor = min(self.most_growth, max(0.2, 0.9 * max(ratio, 1e-9) ** (-1 / 3)))
            is_free = factor == self.most_growth
            # A step that was cut short by a target says little about how long the next may be.
            step_size = max(factor * share * remaining / 2, step_size if is_free else 0.0)
            if ratio <= 1:
                kept = replace(
                    evolved,
                    step_size=min(step_size, interval.max_step),
                    steps=evolved.steps + 2,
                    unchecked=0
                    if is_free and pieces > 2 and step_size < interval.max_step
                    else self.unchecked_steps,
                )
                return self._after(kept, reached, interval, share)
            start = start._replace(solver=reached.solver)
        raise ConvergenceError(
            f"The step shrank to {step_size:.1e} at t = {evolved.time:.6g}. Give a larger tol."
        )

    def _doubled(self, evolved: Evolved, start: Advanced, length: float) -> tuple[Advanced, float]:
        """Two half steps, and the error of each over what is allowed."""
        time, tol = evolved.time, self._tol(evolved, length / 2)
        whole = self.advanced(start, time, length, tol)
        half = self.advanced(start._replace(solver=whole.solver), time, length / 2, tol)
        both = self.advanced(half, time + length / 2, length / 2, tol)
        distance = self.distance(both.environment, whole.environment)
        return both, distance / self.doubling / tol

    def _after(
        self, evolved: Evolved, reached: Advanced, interval: Interval, share: float
    ) -> Evolved:
        """It has come this `share` of the way to the target."""
        time = (
            interval.target
            if share == 1
            else evolved.time + share * (interval.target - evolved.time)
        )
        is_full = reached.environment.layout.bond >= self.bond and self.projection_error(
            evolved
        ) > OVERSHOOT * self.threshold(evolved)
        if is_full and share < 1 and evolved.unchecked % self.blind_steps:
            point = replace(evolved.point, environment=reached.environment, solver=reached.solver)
            evolved = replace(evolved, point=point, time=time, is_stale=True)
        else:
            point, error = self.arrived(reached, time)
            evolved = replace(
                evolved, point=point, time=time, projection_error=error, is_stale=False
            )
        if self.method.factor == COOLING:  # the squared norm falls with the energy
            gained = -2 * reached.log_norm / point.layout.stride
            evolved = replace(evolved, energy_integral=evolved.energy_integral + gained)
        return replace(evolved, unchecked=0) if share == 1 and interval.is_a_cut else evolved
