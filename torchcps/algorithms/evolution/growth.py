"""Real time with a bond that grows as the projection error calls for it."""

import math
from dataclasses import dataclass, replace

from torchcps.algorithms.evolution.real_time import Flow, Leg, RealTime
from torchcps.engines.route import Engines
from torchcps.formats.state import StateRecord
from torchcps.states.construction import tilt
from torchcps.states.enlarge import most_bond

GROWTH_FACTOR = 1.5
PATIENCE = 20
OVERSHOOT = 4  # a step that ends this far above the threshold is taken again, shorter
MAX_RETRIES = 12
SMALLEST_THRESHOLD = 1e-6  # rounding puts a floor under the projection error


@dataclass(frozen=True)
class GrowingFlow:
    """`bond` is the limit. A flow that is at it takes plain steps."""

    method: RealTime
    engines: Engines
    bond: int

    @property
    def relative_threshold(self) -> float:
        """Its square is the weight that is dropped in unit time, so it goes with √tol."""
        return max(0.1 * math.sqrt(self.method.tol), SMALLEST_THRESHOLD)

    def threshold(self, flow: Flow) -> float:
        threshold = self.relative_threshold * self.method.scale
        # TDVP barely moves states that are still filling. More of them would not cure that error.
        threshold *= PATIENCE if flow.point.environment.has_empty_states else 1
        return math.hypot(threshold, self.engines.of(flow.point.layout).lost_error(flow.time))

    def begin(self, initial: StateRecord, time: float) -> Flow:
        engine = self.engines.of(initial.layout)
        tensor = tilt(initial.correlator, initial.layout)
        return self._large_enough(self.method.begin(engine, tensor, time))

    def step(self, flow: Flow, leg: Leg) -> Flow:
        engine = self.engines.of(flow.point.layout)
        if flow.point.layout.least_bond < self.bond:
            moved = self._watched_step(flow, leg)
        else:
            moved = self.method.step(engine, flow, leg)
        if moved.time > leg.latest:  # H has jumped
            point = engine.evaluate(moved.point.correlator, moved.time, moved.point.solver)
            moved = replace(moved, point=point, projection_error=None)
        return self._large_enough(moved)

    def _large_enough(self, flow: Flow) -> Flow:
        """The same state, with as many new bond states as bring its error below the threshold."""
        while flow.point.layout.least_bond < self.bond:
            error = self.projection_error(flow)
            if error <= self.threshold(flow):
                return replace(flow, projection_error=error)
            flow = self._grown(flow)
        return flow

    def projection_error(self, flow: Flow) -> float:
        if flow.projection_error is not None:
            return flow.projection_error
        return self.engines.of(flow.point.layout).projection_error(flow.point, flow.time)

    def _watched_step(self, flow: Flow, leg: Leg) -> Flow:
        """The integrator cannot see what the state misses, and would step far into it."""
        engine = self.engines.of(flow.point.layout)
        for _ in range(MAX_RETRIES):
            moved = self.method.step(engine, flow, leg)
            error = engine.projection_error(moved.point, min(moved.time, leg.latest))
            if error <= OVERSHOOT * self.threshold(flow):
                break
            shorter = (moved.time - flow.time) / 3
            flow = replace(
                flow, point=flow.point.with_solver(moved.point.solver), step_size=shorter
            )
        return replace(moved, projection_error=error)

    def _grown(self, flow: Flow) -> Flow:
        point, layout = flow.point, flow.point.layout
        bond = min(self.bond, math.ceil(GROWTH_FACTOR * layout.least_bond), most_bond(layout))
        engine = self.engines.of(layout)
        larger = engine.expanded(point.environment, flow.time, self.method.scale, bond)
        solver = point.solver.cold(self.method.accuracy(larger.layout))
        point = self.engines.of(larger.layout).evaluate(larger.correlator, flow.time, solver)
        return replace(flow, point=point, projection_error=None)
