"""A quench on the plane. Plaquettes of successive sides run side by side, and give the error bars.

It can be saved between any two steps.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from torchcps.algorithms.budget import Budget, Clock
from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.evolution.trajectory import DIAGNOSTICS, Trajectory
from torchcps.algorithms.history import History, Row, Table
from torchcps.algorithms.identity import identity_of, refuse, require_same_state
from torchcps.algorithms.loop import Report
from torchcps.algorithms.plane.descent import LEVELS
from torchcps.algorithms.plane.drive import PlaneDrive
from torchcps.algorithms.plane.errors import drift_of_a_quench
from torchcps.algorithms.plane.flow import Flow, Stepping
from torchcps.algorithms.plane.observables import PlaneObservables
from torchcps.algorithms.plane.problem import USUAL_SIDE, read_shape, require_on_the_plane
from torchcps.algorithms.plane.trajectory import trajectory_of
from torchcps.engines.plane.corners import Boundary
from torchcps.engines.plane.plaquettes import STRIDES, plaquettes, widened
from torchcps.engines.plane.tangent import narrowed
from torchcps.errors import ConvergenceError, InputError, one_of, positive_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.linalg.runge_kutta import TABLEAUX
from torchcps.models.plane import lacking
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import error_column
from torchcps.states.plane.state import PlaneCPS

USUAL_TOL = 1e-4
FIRST_STEP = 0.3  # in units of the inverse norm of H
BOOKS = ("time", "width", "bond", *DIAGNOSTICS)


@stored("plane quench")
@dataclass(frozen=True)
class PlaneQuenchSnapshot:
    initial: StateRecord
    history: Table
    flows: tuple[Flow, ...]
    drive: np.ndarray | None


class PlaneQuench:
    def __init__(self, request: Request) -> None:
        options = request.options
        if options.differentiable:
            raise lacking("gradients through a quench")
        self.request, self.device, self.times = request, request.device, request.times
        self.side = read_shape(options, None)
        self.accuracy = (
            None if options.accuracy is None else positive_number("accuracy", options.accuracy)
        )
        self.budget, self.clock, self.start_name = (
            Budget.read(options.budget, options.max_memory),
            Clock(),
            "",
        )
        self.tol = (
            min(USUAL_TOL, (self.accuracy or 1) / 10)
            if options.tol is None
            else positive_number("tol", options.tol)
        )
        self.tableau = TABLEAUX[one_of("integrator", options.integrator or "dopri5", TABLEAUX)]
        self.longest = (
            math.inf if options.max_step is None else positive_number("max_step", options.max_step)
        )
        self.drive = PlaneDrive(request.hamiltonian, options.start, self.times[-1], self.side)
        self.drive.look_ahead(self.tol, self.longest / 2)
        self.schedule = self.drive.schedule
        self.observables = PlaneObservables(request.observe, BOOKS)
        self.targets = tuple(options.targets or self.observables.names or ["energy"])
        self.history = History([*BOOKS, "energy", error_column("energy")])
        self.flows: tuple[Flow, ...] = ()

    def begin(self, state: object) -> None:
        state = require_on_the_plane(state)
        read_shape(self.request.options, state)
        given = PlaneCPS.of(state.theta, state.bases, state.phase).to(self.device)
        self.initial = given.record()
        self._first, self._initial_error = self.drive.in_a_good_basis(given, 10 * self.tol)
        self.drive.begin(self._first)
        sides = range(2, 1 + max(state.width, self.side or 0, USUAL_SIDE))
        self.flows = tuple(map(self._flow_of, sides))

    def _stepping(self, side: int) -> Stepping:
        shape, hamiltonian = (
            plaquettes(side, self.drive.motions, self.device),
            partial(self.drive.tables, side),
        )
        return Stepping(
            shape,
            hamiltonian,
            self.tableau,
            self.tol,
            self.request.options.precondition,
            self.budget.memory,
        )

    @torch.no_grad()
    def _flow_of(self, side: int) -> Flow:
        shape, table = self._stepping(side).shape, self._first.theta.detach()
        theta = (
            narrowed(table, self._first.phase, shape, LEVELS[1])
            if side < self._first.width
            else shape.tied(widened(table, side))
        )
        boundary = Boundary.leaning(self._first.phase, shape.directions)
        return Flow(
            side, theta, self.request.options.start, FIRST_STEP / self.drive.scale, boundary
        )

    @property
    def shown(self) -> Flow:
        """The one whose values are reported. A side that is still catching up does not count."""
        reported = self.history["time"][-1] if len(self.history) else -math.inf
        able = [
            one
            for one in self.flows
            if one.side <= max(USUAL_SIDE, self.initial.layout.width)
            or (one.time > reported and not one.failure)
        ]
        return self.flows[self.side - 2] if self.side else able[-1]

    @property
    def time(self) -> float:
        return self.shown.time

    @property
    def work(self) -> float:
        return sum(one.spent.work for one in self.flows)

    @property
    def shortfall(self) -> str | None:
        """Why the run ends before its last time."""
        if len(self.history) == len(self.times):
            return None
        is_spent = self.work >= self.budget.work or self.clock.outlasts(self.budget.work)
        return self.shown.failure or ("budget" if is_spent else None)

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times) or self.shortfall is not None

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        """A step of the flow that is furthest behind, or the report once all have arrived."""
        end = self.times[len(self.history)]
        with self.clock:
            if not (behind := [one for one in self.flows if one.time < end and not one.failure]):
                self._report(end)
                return
            flow = min(behind, key=lambda one: one.time)
            capped = replace(flow, step_size=min(flow.step_size, self.longest))
            moved = self._stepping(flow.side).step(capped, self.drive.piece(flow.time, end))
            self.flows = tuple(moved if one is flow else one for one in self.flows)

    def _state_of(self, flow: Flow) -> PlaneCPS:
        table = self._stepping(flow.side).shape.table(flow.theta)
        phase = flow.boundary.phase if flow.steps else self._first.phase
        return PlaneCPS.of(table, self._first.bases, phase).requires_grad_(False)

    def _measured(self, flow: Flow) -> tuple[Row, np.ndarray]:
        state = self._state_of(flow)
        energy = state.of_terms(self.schedule.whole_terms(flow.time)).real.item()
        return {"energy": energy} | self.observables.of_the_plane(
            state, flow.time
        ), state.block_probabilities()

    def _report(self, time: float) -> None:
        shown, measured = self.shown, {}
        for flow in (one for one in self.flows if not one.failure):
            try:
                measured[flow.side] = self._measured(flow)
            except ConvergenceError:
                failed = replace(flow, failure="its contraction does not converge")
                self.flows = tuple(failed if one is flow else one for one in self.flows)
                return
        values = measured[shown.side][0]
        norms = self.observables.norms([time]) | {"energy": self.drive.scale}
        stepping = self.tol * math.sqrt(shown.steps) + self._initial_error
        errors = drift_of_a_quench(measured, shown.side, norms, stepping)
        before = self.history.row(-1) if len(self.history) else {}
        if before.get("width") == shown.side:  # two curves that cross are no closer to the truth
            errors = {
                name: max(one, before.get(error_column(name), 0.0)) for name, one in errors.items()
            }
        may_grow = self.accuracy and not self.side and self.flows[-1].side < max(STRIDES)
        if may_grow and max(one for name, one in errors.items() if self.is_a_target(name)) > (
            self.accuracy or 0
        ):
            self.flows += (self._flow_of(self.flows[-1].side + 1),)
            return
        row = (
            values | {error_column(name): one for name, one in errors.items()} | self._books(shown)
        )
        self.history.add_columns(row)
        self.history.append(row)

    def is_a_target(self, column: str) -> bool:
        return (self.observables.owner(column) or column) in self.targets

    def _books(self, shown: Flow) -> Row:
        return {
            "time": shown.time,
            "width": shown.side,
            "bond": shown.boundary.bond,
            "steps": shown.steps,
            "step_size": shown.step_size,
            "evaluations": sum(one.spent.evaluations for one in self.flows),
            "solver_iterations": sum(one.spent.iterations for one in self.flows),
            "gram_residual": shown.spent.residual,
        }

    def report(self) -> Report:
        start = self.request.options.start
        return Report(
            "quench", self.time - start, self.times[-1] - start, f"side {self.flows[-1].side}"
        )

    def latest(self) -> StateRecord:
        return self._state_of(self.shown).record()

    def result(self) -> Trajectory[PlaneCPS]:
        hamiltonian = self.schedule.hamiltonian
        title = " → ".join(
            filter(
                None,
                [self.start_name, "a drive" if callable(hamiltonian) else hamiltonian.describe()],
            )
        )
        return trajectory_of(self, self._state_of(self.shown).requires_grad_(), title)

    def identity(self) -> Identity:
        start = self.request.options.start
        return identity_of(
            f"plane, side {self.side}",
            self.schedule,
            self.observables,
            start,
            start=start,
            is_timed=self.schedule.is_timed,
        )

    def snapshot(self) -> PlaneQuenchSnapshot:
        survey, reached = self.drive.survey, max(one.time for one in self.flows)
        return PlaneQuenchSnapshot(
            self.initial, self.history.table(), self.flows, survey.past(reached) if survey else None
        )

    def restore(self, snapshot: PlaneQuenchSnapshot) -> None:
        """With later times or a larger budget, a quench that ended goes on."""
        if self.flows:
            require_same_state(self.initial, snapshot.initial)
        if (
            self.drive.survey
            and snapshot.drive is not None
            and not self.drive.survey.had_past(snapshot.drive)
        ):
            refuse("drive")
        self.begin(CPS.from_record(snapshot.initial))
        if len(self.flows[0].theta) != len(snapshot.flows[0].theta):
            raise InputError(
                "The longer drive has less symmetry than the run so far. Start a new run."
            )
        self.history.restore(snapshot.history)
        self.flows, self.clock = (
            snapshot.flows,
            Clock(sum(one.spent.work for one in snapshot.flows)),
        )
        reported, reached = self.history["time"].tolist(), max(one.time for one in self.flows)
        self.times = reported + [
            one for one in self.request.times if one >= reached and one not in reported
        ]
