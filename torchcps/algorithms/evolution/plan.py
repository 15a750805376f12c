"""Which trial steps next, and what is reported at each time.

The two best trials go forward together. When the error bar passes the accuracy, a larger shape
catches up from the start. The plan reads nothing but the trials' tables, and counts the work that
they record. So after a resume it is played again from the start, and makes the same choices as a
run that had this accuracy and this budget all along.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

from torchcps.algorithms.budget import Clock
from torchcps.algorithms.evolution.automatic.catalogue import Catalogue
from torchcps.algorithms.evolution.automatic.shapes import Family, Shape
from torchcps.algorithms.evolution.error_bars import (
    CLEARLY_POORER,
    error_bar,
    lost_from,
)
from torchcps.algorithms.evolution.goal import Goal
from torchcps.algorithms.evolution.probes import largest_difference
from torchcps.algorithms.evolution.projection_error import INTEGRAL
from torchcps.algorithms.evolution.trial import Trial
from torchcps.algorithms.history import History, Row
from torchcps.errors import ConvergenceError
from torchcps.states.measure.observables import error_column

FAVOUR = 4  # how much dearer the next shape of the best family may be than that of another
CATCHING_UP = 0.7  # of the work that the prices give, since a bond is not full from the start
FINISH = 0.3  # of the budget: what the times may cost that are left when it has run out
LAST_SECONDS = 0.2  # of the budget: how much later still the clock may then run
SHORTEST = 2.0  # a smaller budget has as long as this one to reach the last time
SMALLEST_GAIN = 0.8  # a tighter tolerance that leaves more of I than this has met a floor


class _OutOfTime(Exception):
    pass


class Pair:
    """The best trial, and a poorer one if there is one. It gives their rows in turn."""

    def __init__(self, best: Trial, poorer: Trial | None, goal: Goal, initial: float) -> None:
        self.best, self.poorer, self.goal, self.initial = best, poorer, goal, initial
        self.differences: dict[str, float] = {}
        self.probed = 0.0

    def row(self, report: int) -> Row:
        if (goal := self.goal).accuracy is None:  # its few samples give error bars only at the end
            return self.best.evolution.history.row(report)
        row = self.best.row(report)
        drift = self.best.drift(report, row, self.initial)
        other = self.poorer.row(report) if self.poorer else {}
        poorer = self.poorer.integral(report) if self.poorer else 0.0
        if self.poorer and drift.is_finite:
            notes = self.poorer.evolution.notes.row(report)
            self.probed = max(self.probed, largest_difference(drift.notes, notes))
        norms = goal.probe.norms_at(row)
        for name in list(filter(goal.is_measured, row)):
            if math.isfinite(difference := abs(row[name] - other.get(name, math.nan))):
                self.differences[name] = max(difference, self.differences.get(name, 0.0))
            seen = self.differences.get(name, 0.0), poorer, self.probed
            row[error_column(name)] = error_bar(name, row, drift, norms, *seen)
        return row | {INTEGRAL: drift.integral}


@dataclass(eq=False)
class TrialPlan:
    """It fills the `history`. `shortfall` says why the accuracy was given up."""

    families: Sequence[Family]
    catalogue: Catalogue
    goal: Goal
    times: Sequence[float]
    initial_error: float
    clock: Clock
    history: History
    trial_of: Callable[[Shape], Trial]

    def __post_init__(self) -> None:
        self.reached: dict[Trial, int] = {}  # the last report that the plan has asked of each
        self.family_of: dict[Trial, Family] = {}
        self.sources: dict[int, Trial] = {}  # of each row of the history
        self.shortfall: str | None = None
        self.is_finishing = False
        self.skipped = 0  # the last times, which not even the smallest shape could afford
        self.pair = self._paired(self._enter(self.families[0], self.families[0].first))

    @property
    def _lost(self) -> float:
        return lost_from(self.catalogue.request.layout.is_finite)

    def _paired(self, best: Trial, poorer: Trial | None = None) -> Pair:
        return Pair(best, poorer, self.goal, self.initial_error)

    def price(self, shape: Shape) -> float:
        return self.catalogue.price(shape, self.goal)

    def _enter(self, family: Family, shape: Shape) -> Trial:
        trial = self.trial_of(shape)
        self.reached[trial], self.family_of[trial] = -1, family
        return trial

    @property
    def spent(self) -> float:
        return sum(trial.work_until(report) for trial, report in self.reached.items())

    def steps(self) -> Iterator[Trial]:
        for report in range(len(self.times)):
            try:
                row = yield from self._go_on(report)
                while self.shortfall is None and self.goal.wants_more(row, self.initial_error):
                    row = (yield from self._refine(report)) or row
            except _OutOfTime:
                self._skip(self.times[report:])
                return
            self.history.add_columns(row)
            self.history.append(row)
            self.sources[report] = self.pair.best

    def _skip(self, times: Sequence[float]) -> None:
        names = filter(self.goal.is_measured, self.history.columns)
        errors = {error_column(name): [math.inf] * len(times) for name in names}
        self.history.extend({"time": times} | errors)
        self.shortfall, self.skipped = "budget", len(times)

    def _reach(self, trial: Trial, report: int) -> Generator[Trial, None, bool]:
        """Whether the trial gets there before it fails, and within the budget."""
        work, clock = self.goal.budget.work, self.clock
        left = math.inf if self.is_finishing else work - self.spent
        limit = trial.work_until(self.reached[trial]) + left
        while len(trial) <= report and trial.failure is None and trial.work <= limit:
            if self.is_finishing and clock.outlasts(max(work, SHORTEST), -LAST_SECONDS * work):
                raise _OutOfTime
            if not self.is_finishing and clock.outlasts(work):
                limit = -math.inf
                break
            yield trial
        if len(trial) > report and trial.work_until(report) <= limit:
            self.reached[trial] = report
            return True
        if trial.work > limit:
            self.shortfall, self.is_finishing = self.shortfall or "budget", True
        return False

    def _go_on(self, report: int) -> Generator[Trial, None, Row]:
        """The row of the present pair, or of the best that can still be had."""
        pair, was_finishing = self.pair, self.is_finishing
        has_arrived = yield from self._reach(pair.best, report)
        if has_arrived and pair.poorer:
            is_useful = pair.poorer.integral(report - 1) < self._lost
            if not (is_useful and (yield from self._reach(pair.poorer, report))):
                pair.poorer, pair.differences, pair.probed = None, {}, 0.0
        if has_arrived and self.is_finishing == was_finishing:
            return pair.row(report)
        return (yield from self._replace_best(report))

    def _replace_best(self, report: int) -> Generator[Trial, None, Row]:
        """The best trial has failed, or is too dear to take to the end."""
        while True:
            sound = [one for one in self.reached if one.failure is None or len(one) > report]
            if self.is_finishing and sound:
                trial = self._for_the_rest(sound, report)
            elif choice := self._next_shape(report):
                trial = self._enter(*choice)
            elif sound:
                trial = min(sound, key=self._rank)
            else:
                raise ConvergenceError(next(iter(self.reached)).failure)
            if (yield from self._reach(trial, report)):
                has_both = self.pair.poorer and self.reached[self.pair.poorer] == report
                if not (trial is self.pair.best and has_both):
                    self.pair = self._paired(trial)
                return self.pair.row(report)

    def _rank(self, trial: Trial) -> tuple[int, float, float]:
        """A trial was dropped at the report at which another was better."""
        report = self.reached[trial]
        return -report, trial.integral(report) if report >= 0 else math.inf, trial.shape.tol

    def _for_the_rest(self, trials: list[Trial], report: int) -> Trial:
        def cost(trial: Trial) -> float:
            last = self.reached[trial]
            first = (2 * last) // 3 if last > 0 else -1  # the later steps are the dearer ones
            since = self.times[first] if first >= 0 else trial.evolution.problem.start
            if last < 0 or self.times[last] == since:
                return math.inf
            pace = (trial.work_until(last) - trial.work_until(first)) / (self.times[last] - since)
            return pace * (self.times[-1] - self.times[last])

        allowed, clock = FINISH * self.goal.budget.work, self.clock
        if clock.outlasts(self.goal.budget.work):  # the steps are slower than they count
            allowed *= self.spent / clock.seconds / 2
        affordable = [trial for trial in trials if cost(trial) <= allowed]
        if affordable:
            return min(affordable, key=self._rank)
        return min(trials, key=lambda trial: (cost(trial), self.price(trial.shape)))

    def _following(self, family: Family) -> Shape | None:
        tried = [trial for trial in self.reached if self.family_of[trial] is family]
        if not tried:
            return family.first
        last, report = tried[-1], self.reached[tried[-1]]
        has_spare_bond = report >= 0 and last.has_spare_bond(report)
        if len(tried) > 1 and tried[-2].shape.tol > last.shape.tol and has_spare_bond:
            common = min(report, self.reached[tried[-2]])
            if common >= 0 and last.integral(common) > SMALLEST_GAIN * tried[-2].integral(common):
                return None
        is_tol_fixed = self.catalogue.request.options.tol is not None
        return family.after(last.shape, has_spare_bond, is_tol_fixed)

    def _next_shape(self, report: int) -> tuple[Family, Shape] | None:
        """The cheapest, with a favour for the family that leads. Else `shortfall` says why not."""
        best = self.pair.best
        has_failed = any(trial.failure for trial in self.reached)
        awake = [one for one in self.families if has_failed or not one.is_reserve]
        choices = [(one, shape) for one in awake if (shape := self._following(one))]
        fitting = [choice for choice in choices if self.catalogue.fits(choice[1], self.goal)]
        done = self.reached[best]
        evaluations = best.row(done)["evaluations"] if done >= 0 else 0
        left = self.goal.budget.work - self.spent
        # A run that could not even catch up with the best one would be wasted.
        scaled = evaluations / 2
        if best.shape.layout.takes_long_steps:
            scaled = CATCHING_UP * best.work_until(done) / self.price(best.shape)
        affordable = [one for one in fitting if scaled * self.price(one[1]) <= left]
        if not affordable:
            is_fixed = all(family.grows is None for family in awake)
            stuck = "fixed-shape" if is_fixed else "stalled"
            self.shortfall = self.shortfall or (
                "budget" if fitting else "memory" if choices else stuck
            )
            return None

        def weight(choice: tuple[Family, Shape]) -> float:
            family, shape = choice
            return self.price(shape) / (FAVOUR if family is self.family_of[best] else 1)

        return min(affordable, key=weight)

    def _refine(self, report: int) -> Generator[Trial, None, Row | None]:
        """Try one more shape. If it joins the pair, it also improves the earlier rows."""
        if (choice := self._next_shape(report)) is None:
            return None
        trial = self._enter(*choice)
        if not (yield from self._reach(trial, report)):
            return (yield from self._replace_best(report)) if self.is_finishing else None

        here = sorted((one for one in self.reached if self.reached[one] == report), key=self._rank)
        best, least = here[0], CLEARLY_POORER * here[0].integral(report)
        telling = (one for one in here[1:] if least < one.integral(report) < self._lost)
        poorer = next(telling, here[1] if len(here) > 1 else None)
        if (best, poorer) == (self.pair.best, self.pair.poorer):
            return None
        self.pair = self._paired(best, poorer)
        for earlier in range(report):
            row, old = self.pair.row(earlier), self.history.row(earlier)
            allowed = max(self.goal.accuracy or 0.0, self.goal.largest_error(old))
            if self.goal.largest_error(row) <= allowed:
                self.history.revise(earlier, row)
                self.sources[earlier] = best
        return self.pair.row(report)
