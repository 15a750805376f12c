"""The automatic quench as a stepper, which can be saved between any two steps."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from torchcps.algorithms.budget import (
    GRACE,
    SKETCH,
    USUAL_ITERATIONS,
    Budget,
    Clock,
    Prices,
    remedy,
)
from torchcps.algorithms.couplings import diagonal_reach
from torchcps.algorithms.evolution.automatic.plan import Goal, TrialPlan
from torchcps.algorithms.evolution.automatic.shapes import Family, Shape, first_layouts, tolerance
from torchcps.algorithms.evolution.automatic.start import (
    as_a_cell_if_cheaper,
    fitting_layout,
    sampled_terms,
    strongest_terms,
)
from torchcps.algorithms.evolution.automatic.trial import Trial, TrialSnapshot
from torchcps.algorithms.evolution.drive import Survey
from torchcps.algorithms.evolution.options import QuenchOptions
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.stepper import BaseQuench
from torchcps.algorithms.evolution.trajectory import Trajectory, read_times
from torchcps.algorithms.evolution.trust import INTEGRAL, TRUST, time_of_doubt
from torchcps.algorithms.history import History
from torchcps.algorithms.loop import Report
from torchcps.defaults import DEFAULT_QUENCH_ACCURACY
from torchcps.engines.environment import canonical_correlator
from torchcps.engines.graph import build_graph
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError, finite_number, positive_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.flips import per_stride
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator
from torchcps.models.tails import reaches_far, shortened
from torchcps.models.terms import without_constant
from torchcps.states.cps import CPS
from torchcps.states.enlarge import at_bond_of, enlarge, require_larger
from torchcps.states.measure.entanglement import Tail
from torchcps.states.measure.observables import Observe, error_column

TAIL_SHARE = 1e-4  # of the accuracy, for the Schmidt weight that the entropy leaves out
ENTROPY_WORK = 0.1  # from which its rank is not doubled again, and its error bar takes the rest
FIRST_SAMPLE = 0.2  # of the budget
FINER_TRUST = 5  # the error bars rest on the projection error, so it is sampled more often


@stored("automatic quench")
@dataclass(frozen=True)
class AutomaticSnapshot:
    initial: StateRecord
    trials: tuple[TrialSnapshot, ...]


class AutomaticQuench(BaseQuench):
    """`layout` is that of the initial state. Its `options.targets` must meet the accuracy."""

    kind: ClassVar[type[Quench]] = Quench

    def __init__(
        self,
        layout: Layout,
        device: torch.device,
        hamiltonian: Operator | str | Drive,
        times: Any,
        observe: Observe,
        options: QuenchOptions,
    ) -> None:
        self.clock = Clock()
        with self.clock:
            self._prepare(layout, device, hamiltonian, times, observe, options)

    def _prepare(
        self,
        layout: Layout,
        device: torch.device,
        hamiltonian: Operator | str | Drive,
        times: Any,
        observe: Observe,
        options: QuenchOptions,
    ) -> None:
        if options.trust_every == 0:
            raise InputError("An accuracy needs the projection error. Leave trust_every out.")
        if options.gram == "bicgstab":
            raise InputError("gram='bicgstab' needs an overlap, and does not go with an accuracy.")
        self.accuracy = DEFAULT_QUENCH_ACCURACY
        if options.accuracy is not None:
            self.accuracy = positive_number("accuracy", options.accuracy)
        self.budget = Budget.read(options.budget, options.max_memory)
        self.given, self.device, self.options = layout, device, options
        self.hamiltonian, self.observe = hamiltonian, observe
        start = finite_number("start", options.start)
        self.times = read_times(times, start)

        samples = sampled_terms(hamiltonian, layout.system, start, self.times[-1])
        terms = without_constant(strongest_terms(samples))
        self._regular = self.layout = fitting_layout(layout, samples)
        if options.width in (None, self.layout.stride):
            self.layout = as_a_cell_if_cheaper(layout, self.layout, terms)
        self._reaches_far = reaches_far(terms)
        terms = shortened(terms) if self.layout.is_cell else terms
        self._flips = per_stride(terms, layout.frame, self.layout.stride)
        self._edges: dict[int, int] = {}

        # One quench in the smallest shape checks the arguments, and surveys a drive for all.
        self.survey: Survey | None = None
        probe = self._quench_in(Shape(self.layout, options.tol or tolerance(self.accuracy, layout)))
        self.problem, self.observables = probe.problem, probe.observables
        self.survey = probe.problem.survey
        self._channels = probe.problem.channels
        self.norms, self.norms_at = probe.norms, probe.norms_at
        self.targets = list(options.targets or self.observables.names)
        columns = [name for name in probe.history.columns if name != "bond"]
        errors = [error_column(name) for name in columns if self._is_measured(name)]
        self._columns = [*columns, "width", "bond", *errors]
        self.history = History(self._columns)
        self.families = self._families()
        self.trials: dict[Shape, Trial] = {}
        self._next: Trial | None = None

    def _is_measured(self, column: str) -> bool:
        return column == "energy" or self.observables.owner(column) is not None

    def _is_target(self, column: str) -> bool:
        return (self.observables.owner(column) or column) in self.targets

    def _unit(self, column: str) -> float:
        return self.options.energy_unit if column in ("energy", "free_energy") else 1.0

    def _families(self) -> list[Family]:
        options = self.options
        strongest = max(
            [
                1.0,
                *(
                    norm / self._unit(name)
                    for name, norm in self.norms.items()
                    if self._is_target(name)
                ),
            ]
        )
        families = []
        reach = 0 if self._reaches_far else diagonal_reach(self._flips)
        wide = at_bond_of(self.given, self._regular.fused())
        for layout, grows in first_layouts(self.layout, wide, reach, options.width, options.bond):
            Layout.read(None, layout.width, layout.stride, layout.bond)
            least = at_bond_of(self.given, layout).bond
            if layout.bond < least:
                raise InputError(f"The state has the bond {least}, which cannot shrink.")
            require_larger(self.given, layout)
            tol = options.tol or tolerance(self.accuracy / strongest, layout)
            families.append(Family(Shape(layout, tol), grows))
        fitting = [family for family in families if self._fits(family.first)]
        fitting = fitting or [min(families, key=lambda family: family.first.layout.size)]
        return self._affordable(fitting)

    def _affordable(self, families: list[Family]) -> list[Family]:
        """The first projection error cannot be cut short, and is dear where H reaches very far."""
        samples = [self._prices(family.first.layout).variance for family in families]
        least, work = min(samples), self.budget.work
        if least > work + GRACE:
            raise InputError(
                f"One error bar for this Hamiltonian and state takes the work {least:.2g}, and the "
                f"budget is {work:g}. Raise budget (--budget), or shorten the range of H."
            )
        most = max(FIRST_SAMPLE * work, least, GRACE)
        return [family for family, cost in zip(families, samples, strict=True) if cost <= most]

    def _fits(self, shape: Shape) -> bool:
        return self.budget.holds(shape.layout, "evolve", self.device, channels=self._channels)

    def _price(self, shape: Shape) -> float:
        return self._prices(shape.layout).total(1, USUAL_ITERATIONS)

    def _prices(self, layout: Layout) -> Prices:
        if layout.is_cell:
            return Prices.of(layout, self._channels)
        if layout.width not in self._edges:
            self._edges[layout.width] = len(build_graph(self._flips, layout, self.device).edges)
        return Prices.of(layout, self._edges[layout.width], in_one_call=True)

    def _quench_in(self, shape: Shape) -> Quench:
        options = replace(self.options, bond=shape.layout.bond, tol=shape.tol)
        first = at_bond_of(self.given, shape.layout)
        arguments = first, self.device, self.hamiltonian, self.times, self.observe, options
        quench = self.kind(*arguments, self.survey)
        size = shape.layout.memories * shape.layout.edge_bond
        quench.tail = Tail(TAIL_SHARE * self.accuracy, math.sqrt(ENTROPY_WORK / SKETCH / size))
        if options.trust_every is None:
            quench.trust.every = math.ceil(quench.trust.every / FINER_TRUST)
        return quench

    def _trial_of(self, shape: Shape) -> Trial:
        if shape not in self.trials:
            trial = self.trials[shape] = Trial(shape, self._quench_in(shape))
            first = trial.quench.problem.layout
            tensor = enlarge(self.initial.correlator, self.initial.layout, first)
            trial.quench.begin(CPS.of(first, tensor))
            trial.note_reports()
        return self.trials[shape]

    @torch.no_grad()
    def begin(self, state: CPS) -> None:
        correlator = canonical_correlator(state.layout, state.followed_correlator())
        self.initial = StateRecord(
            state.layout, correlator.to(self.device, copy=True), state.uncertainty
        )
        with self.clock:
            self._replay()

    @torch.no_grad()
    def _replay(self) -> None:
        goal = Goal(
            self.accuracy,
            self.budget.work,
            self._is_target,
            self._is_measured,
            self.norms_at,
            self._unit,
            self.initial.uncertainty or 0.0,
            is_tol_fixed=self.options.tol is not None,
            clock=self.clock,
        )
        self.history = History(self._columns)
        arguments = self._trial_of, self._price, self._fits
        self.plan = TrialPlan(self.families, self.times, goal, self.history, *arguments)
        self._steps = self.plan.steps()
        self._next = next(self._steps, None)

    def __getstate__(self) -> dict[str, Any]:
        """A generator cannot be copied, and the plan can be played again."""
        return {name: value for name, value in vars(self).items() if name not in ("plan", "_steps")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.trials:
            self._replay()

    @property
    def time(self) -> float:
        return self.plan.pair.best.quench.flow.time

    @torch.no_grad()
    def step(self) -> None:
        assert self._next is not None
        with self.clock:
            self._next.step()
            self._next = next(self._steps, None)

    def report(self) -> Report:
        trial = self._next or self.plan.pair.best
        layout = trial.quench.flow.point.layout
        remark = f"width {layout.width}, bond {layout.bond}"
        return Report(self.label, trial.quench.flow.time, self.times[-1], remark)

    def latest(self) -> StateRecord:
        best = self.plan.pair.best.quench
        strayed = best.trust.extrapolated(best.time) if len(best.trust.samples) else 0.0
        return replace(best.latest(), uncertainty=(self.initial.uncertainty or 0.0) + strayed)

    def result(self) -> Trajectory[CPS]:
        history, times, plan = self.history, self.history["time"], self.plan
        reached = len(times) - plan.skipped
        largest = np.array([plan.goal.largest_error(history.row(n)) for n in range(reached)])
        largest = np.append(largest, [math.inf] * plan.skipped)
        missed = np.flatnonzero(largest > self.accuracy)
        held = times[: missed[0]] if len(missed) else times
        until = float(held[-1]) if len(held) else None
        warnings = [self._shortfall(until, largest[:reached])] if len(missed) else []
        integrals, best = history[INTEGRAL], plan.pair.best
        values = self.values()
        for name in TRUST:  # it is sampled only every few steps
            known = ~np.isnan(history[name])
            series = (times[known], history[name][known]) if known.any() else ([0], [math.nan])
            values[name] = np.interp(times, *series)
            values[name][reached:] = math.nan
        return Trajectory(
            times=times,
            state=CPS.from_record(self.latest()),
            values=values,
            steps=best.quench.flow.steps,
            evaluations=sum(
                int(trial.row(n)["evaluations"]) for trial, n in plan.reached.items() if n >= 0
            ),
            doubtful_from=time_of_doubt(times[:reached], integrals[:reached])
            if len(missed)
            else None,
            drive_resolution=self.survey.resolution if self.survey else None,
            warnings=warnings + best.quench.cautions() + self.lattice_cautions(False),
            converged=not len(missed),
            errors=self.gathered_errors(
                {
                    name: history[error_column(name)]
                    for name in history.columns
                    if self._is_measured(name)
                }
            ),
            accuracy=self.accuracy,
            accurate_until=until,
            description=self.description(),
        )

    def _shortfall(self, until: float | None, errors: np.ndarray) -> str:
        variable = self.variable
        verdict = (
            "was not reached:"
            if until is None
            else f"held up to {variable} = {until:g}. After that"
        )
        faults = []
        if errors.max(initial=0.0) > self.accuracy:
            faults.append(f"the error bars reach {errors.max():.1e}")
        if self.plan.skipped:
            first = self.times[-self.plan.skipped]
            faults.append(f"the run ends, so the values from {variable} = {first:g} on are NaN")
        advice = remedy(self.plan.shortfall or "initial-state")
        return f"The accuracy {self.accuracy:g} {verdict} {', and '.join(faults)}. {advice}"

    def identity(self) -> Identity:
        options = self.options
        return self.identity_with(f"automatic, width {options.width}, bond {options.bond}")

    def snapshot(self) -> AutomaticSnapshot:
        trials = tuple(trial.snapshot() for trial in self.plan.reached)
        return AutomaticSnapshot(self.initial, trials)

    @torch.no_grad()
    def restore(self, snapshot: AutomaticSnapshot) -> None:
        """The accuracy and the budget may differ, and the times may go on past the saved ones."""
        now = max(trial.quench.flow.time for trial in snapshot.trials)
        self.require_not_past(now)
        reported = max(
            (trial.quench.history["time"].tolist() for trial in snapshot.trials), key=len
        )
        self.times = reported + [t for t in self.times if t >= now and t not in reported[-1:]]
        correlator = snapshot.initial.correlator.to(self.device)
        self.initial, self.trials = replace(snapshot.initial, correlator=correlator), {}
        for saved in snapshot.trials:
            self.trials[saved.shape] = Trial(saved.shape, self._quench_in(saved.shape))
            self.trials[saved.shape].restore(saved)
        self.clock = Clock(min(self.budget.work, sum(saved.work for saved in snapshot.trials)))
        self._replay()
