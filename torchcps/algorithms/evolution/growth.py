"""Real time with a bond that grows as the projection error calls for it."""

import math
from dataclasses import dataclass, replace

from torchcps.algorithms.evolution.integrator import Evolved, Integrator, Interval
from torchcps.engines.backend import Engines
from torchcps.formats.state import StateRecord
from torchcps.states.construction import tilt
from torchcps.states.enlarge import most_bond

GROWTH_FACTOR = 1.5  # each growth prepares an engine, and shortens the next steps
WHILE_FILLING = 20  # times the threshold, as long as some bond states are empty
OVERSHOOT = 4  # a step that ends this far above the threshold is taken again, shorter
MAX_RETRIES = 12  # each a third as long, after which the bond must grow instead
SMALLEST_THRESHOLD = 1e-6  # rounding puts a floor under the projection error


@dataclass(frozen=True)
class GrowingTDVP:
    """`bond` is the limit. A state that is at it takes plain steps."""

    method: Integrator
    engines: Engines
    bond: int

    @property
    def relative_threshold(self) -> float:
        """Its square is the weight that is dropped in unit time, so it goes with √tol."""
        return max(0.1 * math.sqrt(self.method.tol), SMALLEST_THRESHOLD)

    def threshold(self, evolved: Evolved) -> float:
        threshold = self.relative_threshold * self.method.scale
        # TDVP barely moves states that are still filling. More of them would not cure that error.
        threshold *= WHILE_FILLING if evolved.point.environment.has_empty_states else 1
        return math.hypot(threshold, self.engines.of(evolved.point.layout).lost_error(evolved.time))

    def begin(self, initial: StateRecord, time: float) -> Evolved:
        engine = self.engines.of(initial.layout)
        tensor = tilt(initial.correlator, initial.layout)
        return self._large_enough(self.method.begin(engine, tensor, time))

    def step(self, evolved: Evolved, interval: Interval) -> Evolved:
        engine = self.engines.of(evolved.point.layout)
        if evolved.point.layout.least_bond < self.bond:
            moved = self._watched_step(evolved, interval)
        else:
            moved = self.method.step(engine, evolved, interval)
        if moved.time > interval.latest:  # H has jumped
            point = engine.evaluate(moved.point.correlator, moved.time, moved.point.solver)
            moved = replace(moved, point=point, projection_error=None)
        return self._large_enough(moved)

    def _large_enough(self, evolved: Evolved) -> Evolved:
        """The same state, with as many new bond states as bring its error below the threshold."""
        while evolved.point.layout.least_bond < self.bond:
            error = self.projection_error(evolved)
            if error <= self.threshold(evolved):
                return replace(evolved, projection_error=error)
            evolved = self._grown(evolved)
        return evolved

    def projection_error(self, evolved: Evolved) -> float:
        if evolved.projection_error is not None:
            return evolved.projection_error
        return self.engines.of(evolved.point.layout).projection_error(evolved.point, evolved.time)

    def _watched_step(self, evolved: Evolved, interval: Interval) -> Evolved:
        """The integrator cannot see what the state misses, and would step far into it."""
        engine = self.engines.of(evolved.point.layout)
        for _ in range(MAX_RETRIES):
            moved = self.method.step(engine, evolved, interval)
            error = engine.projection_error(moved.point, min(moved.time, interval.latest))
            if error <= OVERSHOOT * self.threshold(evolved):
                break
            shorter = (moved.time - evolved.time) / 3
            evolved = replace(
                evolved, point=evolved.point.with_solver(moved.point.solver), step_size=shorter
            )
        return replace(moved, projection_error=error)

    def _grown(self, evolved: Evolved) -> Evolved:
        point, layout = evolved.point, evolved.point.layout
        bond = min(self.bond, math.ceil(GROWTH_FACTOR * layout.least_bond), most_bond(layout))
        engine = self.engines.of(layout)
        larger = engine.expanded(point.environment, evolved.time, self.method.scale, bond)
        solver = point.solver.cold(self.method.accuracy(larger.layout))
        point = self.engines.of(larger.layout).evaluate(larger.correlator, evolved.time, solver)
        return replace(evolved, point=point, projection_error=None)
