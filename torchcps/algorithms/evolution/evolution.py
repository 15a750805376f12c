"""One state that evolves in one shape, and is measured at the times that were asked for."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.cutoff import CUT_OFF, beyond_the_cutoff, cutoff_caution, has_cutoff
from torchcps.algorithms.evolution.drive import Survey
from torchcps.algorithms.evolution.error_bars import (
    CUTOFF,
    FARTHEST,
    LENGTH,
    LENGTH_BIAS,
    NOTES,
    RATE_NOISE,
    TAIL,
)
from torchcps.algorithms.evolution.integrator import Evolved
from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.evolution.probes import Probes
from torchcps.algorithms.evolution.problem import QuenchProblem
from torchcps.algorithms.evolution.projection_error import (
    PROJECTION_COLUMNS,
    ProjectionErrors,
    default_spacing,
)
from torchcps.algorithms.evolution.return_rate import Halves, Rate, ReturnRate
from torchcps.algorithms.evolution.trajectory import DIAGNOSTICS
from torchcps.algorithms.history import History, Row, Table
from torchcps.algorithms.identity import refuse
from torchcps.engines.environment import Environment
from torchcps.errors import ConvergenceError, InputError, whole_number
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import without_autograd
from torchcps.models import terms as algebra
from torchcps.states.measure.entanglement import WHOLE
from torchcps.states.measure.observables import Observables
from torchcps.states.measure.spectrum import bias_of_length, correlation_length

if TYPE_CHECKING:  # numba is slow to import
    from torchcps.engines.compiled.meter import Meter

ROUGH_LENGTH = 1e-2  # the residual of a correlation length that only an error bar needs

EvolvedStates = tuple[Evolved, ...]  # the state's own, and then the halves


@stored("evolution")
@dataclass(frozen=True)
class EvolutionSnapshot:
    """`drive` holds samples of a time-dependent H, by which the snapshot knows it."""

    initial: StateRecord
    evolved: Evolved
    halves: Halves
    history: Table
    projection: Table
    drive: Tensor | None
    notes: Table


class Evolution:
    """`survey` spares that of a drive, if one is known."""

    label: ClassVar[str] = "quench"
    variable: ClassVar[str] = "t"

    evolved: Evolved

    def __init__(self, request: Request, survey: Survey | None = None) -> None:
        layout, options = request.layout, request.options
        has_bond = not layout.is_plain or options.bond not in (None, 1)
        diagnostics = [*DIAGNOSTICS, *(["bond"] if has_bond else [])]
        self.system = layout.system
        reserved = ["time", RATE_NOISE, *diagnostics]
        self.observables = self._read_observables(request, reserved)
        asked = self.observables.quantities
        measuring = options.trust_every != 0 or "entropy" in asked
        self.problem = problem = QuenchProblem(request, measuring, survey)
        self.device, self.times = request.device, request.times

        engine, every = problem.tdvp.engines.of(layout), options.trust_every
        if every is None:
            every = default_spacing(engine, problem.start, len(problem.tdvp.method.tableau.weights))
        self.projection = ProjectionErrors(whole_number("trust_every", every, 0))
        if not every and set(PROJECTION_COLUMNS) & set(asked):
            raise InputError("The projection error cannot be observed with trust_every=0.")

        rate, noise = (["rate"], [RATE_NOISE]) if "rate" in asked else ([], [])
        measured = [
            *rate,
            *self.observables.supplied,
            *self.observables.of_a_state,
            *self.observables.columns,
            *noise,
        ]
        self.history = History(
            ["time", "energy", *measured, *(PROJECTION_COLUMNS if every else ()), *diagnostics]
        )
        self.halves: Halves = ()
        self.tail = WHOLE
        self.probes: Probes | None = None
        self.notes = History(("time", *NOTES))  # for the error bars, with a row for each report

    def _read_observables(self, request: Request, reserved: list[str]) -> Observables:
        return Observables(request.observe, self.system, reserved)

    def _supply(self) -> Row:
        """What the run knows beyond its present state."""
        return {}

    def norms_at(self, row: Row) -> dict[str, float]:
        return self.norms

    def _hold(self, initial: StateRecord) -> None:
        self.initial = replace(initial, correlator=initial.correlator.to(self.device))
        self.problem.soften_for(self.initial)
        self.rates = None
        if "rate" in self.observables.quantities:
            problem = self.problem
            self.rates = ReturnRate(self.initial, problem.start, problem.tdvp, problem.is_taped)

    @torch.no_grad()
    def begin(self, canonical: StateRecord) -> None:
        self._hold(canonical)
        self.evolved = self.problem.tdvp.begin(self.initial, self.problem.start)
        self._arrive()

    @property
    def time(self) -> float:
        return self.evolved.time

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times)

    @property
    def evolved_states(self) -> EvolvedStates:
        return self.evolved, *self.halves

    def advanced(self, evolved_states: EvolvedStates, report: float) -> EvolvedStates:
        """After one step of the first state that has not reached its time for this report."""
        problem, evolved, halves = self.problem, evolved_states[0], evolved_states[1:]
        if evolved.time < report:
            evolved = problem.tdvp.step(evolved, problem.interval(evolved.time, report))
        elif self.rates and self.rates.are_behind(halves, report):
            halves = self.rates.step(halves, report, problem.longest_step(problem.scale))
        return evolved, *halves

    def step(self) -> None:
        """One step of a state, and a row of the history once all have reached the next report."""
        with without_autograd(self.device):
            evolved_states = self.advanced(self.evolved_states, self.times[len(self.history)])
            self.evolved, self.halves = evolved_states[0], evolved_states[1:]
            self._arrive()

    def _arrive(self) -> None:
        evolved, rate = self.evolved, None
        if evolved.time < self.times[len(self.history)]:
            self._sample_projection(self.projection.is_due(evolved, reported=False))
            return
        if self.rates:
            if self.rates.are_behind(self.halves, evolved.time):
                return
            direct = self.rates.direct(evolved)
            if direct.delicate and not self.halves:
                self.halves = self.rates.first_halves()
                if self.rates.are_behind(self.halves, evolved.time):
                    return
            rate = self.rates.best(direct, self.halves)
        measured = self._measure()
        self.history.add_columns(measured)
        self.history.append(measured | self._judge(rate) | self._diagnostics())

    def _sample_projection(self, is_due: bool) -> Row:
        if not (is_due and self.projection.every):
            return {}
        tdvp = self.problem.tdvp
        sample = self.projection.add(
            self.evolved, abs(tdvp.method.factor) * tdvp.projection_error(self.evolved)
        )
        for name, value in self._watched().items():
            self.projection.samples.add_columns([name])
            self.projection.samples.columns[name][-1] = value
        return sample

    def _watched(self) -> Row:
        """What is sampled between the reports too, since its largest value so far counts."""
        state = self.evolved.point.environment
        return {CUTOFF: beyond_the_cutoff(state)} if has_cutoff(self.system) else {}

    def _most(self, name: str) -> float:
        return float(np.nanmax([0.0, *self.projection.samples.columns.get(name, ())]))

    def _measure(self) -> Row:
        point, time = self.evolved.point, self.evolved.time
        energy = self.problem.tdvp.engines.of(point.layout).exact_energy(point, time)
        row = {"time": time, "energy": energy + self.problem.tdvp.engines.schedule.constant(time)}
        notes = {"time": time}
        if self._needs_state:
            meter = self.problem.tdvp.engines.of(point.layout).meter
            rough = self.problem.true_state(point.environment)
            refined = meter.solved(rough.correlator, rough.density) if meter else rough.refined()
            row |= self._observe(refined, meter, notes)
        if self.probes:
            notes |= self.probes(point.environment)
            self.notes.add_columns(notes)
        self.notes.append(notes)
        row |= self._supply()
        if any(map(math.isnan, row.values())):
            raise ConvergenceError(f"A measurement at t = {time:g} is not a number.")
        return row

    @property
    def _needs_state(self) -> bool:
        return self.observables.needs_state or has_cutoff(self.system)

    def _observe(self, state: Environment, meter: "Meter | None", notes: Row) -> Row:
        """The observables. What their error bars need beside them goes into the `notes`."""
        observables = self.observables
        row = observables.measure(state, self.evolved.time, meter, self.tail)
        notes[TAIL] = observables.last_entropy.error
        if observables.functions and not state.layout.is_finite:
            with contextlib.suppress(ConvergenceError):  # a crowd of slow modes
                notes[LENGTH] = FARTHEST
                notes[LENGTH] = correlation_length(state, rtol=ROUGH_LENGTH).item()
        if "correlation_length" in row and not state.layout.frame.is_purified:
            missed = (self.projection.integral(self.evolved.time) or 0.0) + (
                self.initial.uncertainty or 0.0
            )
            length, variance = row["correlation_length"], (self.problem.tol + missed) ** 2
            notes[LENGTH_BIAS] = bias_of_length(length, state.layout, variance)
        if has_cutoff(self.system):
            notes[CUTOFF] = max(beyond_the_cutoff(state), self._most(CUTOFF))
        return row

    def cautions(self) -> list[str]:
        """Those that hold whether or not the shape was given."""
        beyond = np.nan_to_num(self.notes[CUTOFF])
        if not (beyond > CUT_OFF).any():
            return []
        first, last = self.notes["time"][beyond > CUT_OFF][[0, -1]]
        when = f" at {self.variable} = {first:g}" + f" to {last:g}" * bool(last > first)
        return cutoff_caution(beyond.max(), self.system, when)

    def _judge(self, rate: Rate | None) -> Row:
        """The projection error if it is due, and the rate with the noise that follows from it."""
        evolved = self.evolved
        is_needed = rate is not None and rate.delicate and rate.reached == evolved.time
        is_last = evolved.time == self.times[-1]
        row = self._sample_projection(
            is_needed or is_last or self.projection.is_due(evolved, reported=True)
        )
        if rate is not None:
            noise = rate.noise(self.problem.tol, self.projection.integral(rate.reached))
            row |= {"rate": rate.value, RATE_NOISE: noise}
        return row

    def _diagnostics(self) -> Row:
        evolved, solver = self.evolved, self.evolved.point.solver
        return {
            "steps": evolved.steps,
            "step_size": evolved.step_size,
            "evaluations": solver.evaluations,
            "solver_iterations": solver.iterations,
            "gram_residual": solver.residual,
            "bond": evolved.point.layout.dense().bond,
        }

    @cached_property
    def norms(self) -> dict[str, float]:
        """Of H and of the observed operators, by their columns."""
        times = np.linspace(self.problem.start, self.times[-1], 5).tolist()
        schedule = self.problem.schedule
        sampled = times if schedule.is_timed else [None]
        energy = max(algebra.norm(schedule.terms(time)) for time in sampled)
        return self.observables.norms(times) | {"energy": energy}

    def latest(self) -> StateRecord:
        state = self.problem.true_state(self.evolved.point.environment)
        return StateRecord(state.layout, state.correlator)

    def snapshot(self) -> EvolutionSnapshot:
        survey = self.problem.survey
        drive = torch.from_numpy(survey.past(self.evolved.time)) if survey else None
        tables = self.history.table(), self.projection.samples.table()
        return EvolutionSnapshot(
            self.initial, self.evolved, self.halves, *tables, drive, self.notes.table()
        )

    @torch.no_grad()
    def restore(self, snapshot: EvolutionSnapshot, times: list[float]) -> None:
        survey, self.times = self.problem.survey, times
        if (
            survey
            and snapshot.drive is not None
            and not survey.had_past(snapshot.drive.cpu().numpy())
        ):
            refuse("drive")
        owner, functions = self.observables.owner, self.observables.functions
        saved, mine = (
            [name for name in columns if owner(name) not in functions]
            for columns in (snapshot.history, self.history.columns)
        )
        if saved != mine:
            names = ", ".join(snapshot.history)
            raise InputError(f"The checkpoint records other observables: {names}.")
        self._hold(snapshot.initial)
        self.evolved, self.halves = snapshot.evolved, snapshot.halves
        self.history.restore(snapshot.history)
        self.projection.samples.restore(snapshot.projection)
        self.notes.restore(snapshot.notes)
        self.notes.add_columns(NOTES)
