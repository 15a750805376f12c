"""The driver of every quench and every cooling: it plays a plan over trials of several shapes.

A given shape is the plan with one trial. The driver can be saved between any two steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from torchcps.algorithms.budget import SKETCH, Budget, Clock, refuse_limits
from torchcps.algorithms.evolution.automatic.catalogue import Catalogue
from torchcps.algorithms.evolution.automatic.shapes import Shape, tolerance
from torchcps.algorithms.evolution.automatic.symmetry import Symmetric, SymmetryChoice
from torchcps.algorithms.evolution.evolution import Evolution
from torchcps.algorithms.evolution.goal import Goal
from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.evolution.outcome import trajectory_of
from torchcps.algorithms.evolution.plan import TrialPlan
from torchcps.algorithms.evolution.probes import Probes
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.evolution.trial import Trial, TrialSnapshot
from torchcps.algorithms.history import History
from torchcps.algorithms.identity import identity_of
from torchcps.algorithms.loop import Report
from torchcps.defaults import DEFAULT_QUENCH_ACCURACY
from torchcps.engines.environment import canonical_correlator
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError, positive_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.operator import Operator
from torchcps.states.cps import CPS
from torchcps.states.enlarge import at_bond_of, enlarge
from torchcps.states.measure.entanglement import Tail
from torchcps.states.measure.observables import error_column
from torchcps.states.sectors import as_given_out

TAIL_SHARE = 1e-4  # of the accuracy, for the Schmidt weight that the entropy leaves out
ENTROPY_WORK = 0.1  # from which its rank is not doubled again, and its error bar takes the rest
FINER_SAMPLES = 5  # the error bars rest on the projection error, so it is sampled more often


@stored("quench")
@dataclass(frozen=True)
class QuenchSnapshot:
    initial: StateRecord
    trials: tuple[TrialSnapshot, ...]


def _read_accuracy(request: Request) -> float | None:
    options = request.options
    if not request.is_automatic:
        refuse_limits(options.budget, options.max_memory)
        return None
    if options.trust_every == 0:
        raise InputError("An accuracy needs the projection error. Leave trust_every out.")
    if options.gram == "bicgstab":
        raise InputError("gram='bicgstab' needs an overlap, and does not go with an accuracy.")
    if options.accuracy is None:
        return DEFAULT_QUENCH_ACCURACY
    return positive_number("accuracy", options.accuracy)


class Quench:
    """Its request is checked at once. `begin` gives the state, which may take long to find.

    Each trial is an evolution of this `kind`.
    """

    initial: StateRecord
    start_name = ""

    def __init__(self, request: Request, kind: type[Evolution] = Evolution) -> None:
        self.request, self.kind, self.clock = request, kind, Clock()
        self.device, self.times, options = request.device, request.times, request.options
        with self.clock:
            accuracy, budget = _read_accuracy(request), Budget(math.inf, math.inf)
            self.catalogue = Catalogue(request)
            if accuracy:
                budget, tol = Budget.read(options.budget, options.max_memory), options.tol
                smallest = Shape(
                    self.catalogue.smallest, tol or tolerance(accuracy, request.layout)
                )
                request = self._request_in(smallest)
            # One evolution in the smallest shape checks the arguments, and surveys a drive for all.
            probe = kind(request)
            self.problem, self.observables = probe.problem, probe.observables
            targets = tuple(options.targets or self.observables.names) if accuracy else ()
            self.goal = Goal(accuracy, budget, targets, options.energy_unit, probe)
            self.families = self._dense_families = self.catalogue.families(self.goal)
            self.symmetry = SymmetryChoice(
                self.request, accuracy, "rate" in self.observables.quantities
            )
        self.symmetric: Symmetric | None = None
        self._columns = list(probe.history.columns)
        if accuracy:
            columns = [name for name in self._columns if name != "bond"]
            errors = map(error_column, filter(self.goal.is_measured, columns))
            self._columns = [*columns, "width", "bond", *errors]
        self.history = History(self._columns)
        self.trials: dict[Shape, Trial] = {}
        self._next: Trial | None = None

    def _request_in(self, shape: Shape) -> Request:
        request = self.request
        options = replace(request.options, bond=shape.layout.bond, tol=shape.tol)
        first = shape.layout if shape.layout.sectors else at_bond_of(request.layout, shape.layout)
        return replace(request, layout=first, times=self.times, options=options)

    def _new_trial(self, shape: Shape) -> Trial:
        if (accuracy := self.goal.accuracy) is None:
            return Trial(shape, self.goal.probe, is_counted=False)
        evolution = self.kind(self._request_in(shape), self.problem.survey)
        size = shape.layout.nodes * shape.layout.edge_bond
        evolution.tail = Tail(TAIL_SHARE * accuracy, math.sqrt(ENTROPY_WORK / SKETCH / size))
        evolution.probes = self._probes
        if self.request.options.trust_every is None:
            evolution.projection.every = math.ceil(evolution.projection.every / FINER_SAMPLES)
        return Trial(shape, evolution)

    @cached_property
    def _probes(self) -> Probes | None:
        layout = self.families[0].first.layout
        return Probes(layout.stride) if layout.is_finite and not layout.is_vector else None

    def _trial_of(self, shape: Shape) -> Trial:
        if shape not in self.trials:
            trial = self.trials[shape] = self._new_trial(shape)
            first, layout = self.initial, trial.evolution.problem.layout
            if layout.sectors:
                assert self.symmetric is not None
                first = self.symmetric.state
            elif trial.is_counted:
                tensor = enlarge(first.correlator, first.layout, layout)
                first = StateRecord(layout, canonical_correlator(layout, tensor))
            trial.begin(first)
        return self.trials[shape]

    @torch.no_grad()
    def begin(self, state: CPS) -> None:
        state = state.without_sectors()
        correlator = canonical_correlator(state.layout, state.followed_correlator())
        correlator = correlator.to(self.device, copy=True)
        self.initial = StateRecord(state.layout, correlator, state.uncertainty)
        with self.clock:
            self._choose_symmetry()
            self._replay()

    def _choose_symmetry(self) -> None:
        self.symmetric, self.families = self.symmetry.of(self.initial), self._dense_families
        if self.symmetric:
            self.families = self.catalogue.with_symmetry(self.families, self.symmetric, self.goal)

    @torch.no_grad()
    def _replay(self) -> None:
        self.history = History(self._columns)
        self.plan = TrialPlan(
            families=self.families,
            catalogue=self.catalogue,
            goal=self.goal,
            times=self.times,
            initial_error=self.initial.uncertainty or 0.0,
            clock=self.clock,
            history=self.history,
            trial_of=self._trial_of,
        )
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
    def accuracy(self) -> float | None:
        return self.goal.accuracy

    @property
    def best(self) -> Evolution:
        return self.plan.pair.best.evolution

    @property
    def time(self) -> float:
        return self.best.time

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times)

    @torch.no_grad()
    def step(self) -> None:
        assert self._next is not None
        with self.clock:
            self._next.step()
            self._next = next(self._steps, None)

    def report(self) -> Report:
        evolution, end = self._next.evolution if self._next else self.best, self.times[-1]
        layout = evolution.evolved.point.layout
        remark = f"width {layout.width}, bond {layout.bond}" if self.goal.accuracy else ""
        return Report(self.kind.label, min(evolution.time, end), end, remark)

    @property
    def schedule(self) -> Schedule:
        return self.problem.schedule

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(self.goal.targets)

    def latest(self) -> StateRecord:
        """A shape that torchcps chose comes with its uncertainty."""
        best = self.best
        if self.goal.accuracy is None:
            return best.latest()
        strayed = best.projection.extrapolated(best.time)
        state = best.latest()
        if state.layout.sectors:
            state = as_given_out(state, self.symmetry.is_named, self.request.layout.frame)
        return replace(state, uncertainty=(self.initial.uncertainty or 0.0) + strayed)

    def result(self) -> Trajectory[CPS]:
        hamiltonian = self.problem.schedule.hamiltonian
        model = hamiltonian.describe() if isinstance(hamiltonian, Operator) else "H(t)"
        description = f"{self.start_name or 'a given state'} → {model}"
        return trajectory_of(self.plan, self.latest(), description)

    def identity(self) -> Identity:
        """What a checkpoint must share with the quench that takes it up."""
        start, schedule, options = self.problem.start, self.problem.schedule, self.request.options
        shape = str(self.problem.largest)
        if self.goal.accuracy:
            shape = f"automatic, width {options.width}, bond {options.bond}"
            shape += f", {options.symmetry}" * (options.symmetry != "auto")
        return identity_of(
            shape, schedule, self.observables, start, start=start, is_timed=schedule.is_timed
        )

    def snapshot(self) -> QuenchSnapshot:
        return QuenchSnapshot(self.initial, tuple(trial.snapshot() for trial in self.plan.reached))

    @torch.no_grad()
    def restore(self, snapshot: QuenchSnapshot) -> None:
        """The accuracy and the budget may differ, and the times may go on past the saved ones.

        Those that were reported stand.
        """
        now = max(trial.evolution.evolved.time for trial in snapshot.trials)
        if self.times[-1] < now:
            raise InputError(
                f"The run has already reached {self.kind.variable} = {now:g}, past the end at "
                f"{self.times[-1]:g}."
            )
        columns = (trial.evolution.history["time"].tolist() for trial in snapshot.trials)
        reported = max(columns, key=len)
        self.times = reported + [t for t in self.times if t >= now and t not in reported[-1:]]
        correlator = snapshot.initial.correlator.to(self.device)
        self.initial, self.trials = replace(snapshot.initial, correlator=correlator), {}
        # The trials of an earlier release have no sectors, and go on without them.
        if self.goal.accuracy and snapshot.trials[0].shape.layout.takes_long_steps:
            self._choose_symmetry()
        for saved in snapshot.trials:
            shape = saved.shape if self.goal.accuracy else self.families[0].first
            self.trials[shape] = self._new_trial(shape)
            self.trials[shape].restore(saved, self.times)
        self.clock = Clock(min(self.goal.budget.work, sum(one.work for one in snapshot.trials)))
        self._replay()
