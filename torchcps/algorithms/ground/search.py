"""The driver of every search: branches grow round by round, and each round is a descent.

It can be saved between any two steps. Its strategy is that of an accuracy or of a given shape.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Self

import torch

from torchcps.algorithms.budget import Clock
from torchcps.algorithms.ground.branch import Round
from torchcps.algorithms.ground.growth import grown, in_type_of
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.ground.methods.pair_sweeps import PairSweeps
from torchcps.algorithms.ground.progress import Attempt, Progress, SearchSnapshot
from torchcps.algorithms.ground.starts import seed_of
from torchcps.algorithms.ground.strategy import Strategy
from torchcps.algorithms.history import History, Row
from torchcps.algorithms.identity import identity_of, require_same_state
from torchcps.algorithms.loop import Report, run
from torchcps.errors import ConvergenceError
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import with_fields
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import without_autograd
from torchcps.models.layout import Layout
from torchcps.states.measure.entanglement import ROUGH, WHOLE
from torchcps.states.measure.observables import Observables, Observe
from torchcps.states.sectors import any_environment

COLUMNS = (
    *("step", "start", "width", "energy", "gradient_norm", "step_size"),
    *("evaluations", "solver_iterations", "gram_residual"),
)
WATCH_EVERY = 20  # steps, since the observables can cost more than one


class Search:
    """`observe` names what to record every few steps."""

    def __init__(self, strategy: Strategy, observe: Observe = ()) -> None:
        self.strategy, self.problem = strategy, strategy.problem
        self.layout, self.device = strategy.layout, self.problem.device
        columns = [*COLUMNS, *strategy.columns]
        self.observables = Observables(observe, self.layout.system, columns, evolving=False)
        self.history = History([*columns, *self.observables.quantities, *self.observables.columns])

    @property
    def progress(self) -> Progress:
        return self.strategy.progress

    @property
    def accuracy(self) -> float | None:
        return getattr(self.strategy, "accuracy", None)

    @property
    def status(self) -> str | None:
        return self.strategy.status

    @property
    def done(self) -> bool:
        return self.status is not None

    def run(self, progress: bool = False) -> Self:
        run(self, progress)
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        """One step of the present round with its row of the history, or a check of stability."""
        strategy = self.strategy
        assert strategy.move is not None
        index, layout = strategy.move
        with strategy.clock:
            if layout is not None:
                self._descend(index, layout)
                return
            with without_autograd(self.device):
                strategy.take(strategy.check(index))

    def _descend(self, index: int, layout: Layout) -> None:
        strategy = self.strategy
        try:
            with self._arithmetic():
                attempt = self._advanced(self.progress.attempt or self._begun(index, layout))
                attempt, ending = strategy.looked_at(attempt)
        except ConvergenceError as error:
            strategy.take(strategy.without(index, error))
            return
        row = self._row(attempt.descent, index, has_ended=ending is not None)
        if ending is None:
            strategy.take(with_fields(self.progress, attempt=attempt))
            self.history.append(row)
            return
        progress, steps = self._after(attempt, ending), attempt.descent.steps
        del attempt  # its memory is freed before the next start takes its own
        strategy.take(progress)
        if (more := strategy.after_round()) or steps:
            self.history.append(row | more)

    def _arithmetic(self) -> AbstractContextManager[object]:
        """Some methods need autograd, whatever mode the caller is in."""
        uses_autograd = self.problem.method.uses_autograd
        return nullcontext() if uses_autograd else without_autograd(self.device)

    def _begun(self, index: int, layout: Layout) -> Attempt:
        strategy, branch, work = self.strategy, self.progress.branch(index), self.progress.solver
        if branch.rounds and isinstance(method := strategy.method(layout), PairSweeps):
            objective, last = strategy.objective(branch, layout), branch.last
            return Attempt(
                index,
                method.going_on(objective, branch.states[-1], last.energy, last.variance, work),
                work,
            )
        if branch.rounds:
            seed = seed_of(strategy.seed, index, len(branch.rounds))
            objective_of = partial(strategy.objective, branch)
            state = grown(self.problem, objective_of, branch.states[-1], layout, seed)
        else:
            state = strategy.first_state(index)
        objective = strategy.objective(branch, state.layout)
        tensor = in_type_of(objective.engine.like, state.correlator)
        descent = strategy.method(state.layout).begin(objective, tensor, self.problem.tol, work)
        return Attempt(index, with_fields(descent, tol=strategy.first_tol(branch, descent)), work)

    def _advanced(self, attempt: Attempt) -> Attempt:
        strategy, branch = self.strategy, self.progress.branch(attempt.branch)
        descent, layout = attempt.descent, attempt.descent.point.layout
        if descent.status(strategy.most_steps(branch, layout)) is not None:
            return attempt
        moved = strategy.method(layout).step(strategy.objective(branch, layout), descent)
        return with_fields(attempt, descent=moved)

    def _after(self, attempt: Attempt, ending: Round) -> Progress:
        point = attempt.descent.point
        branch = self.progress.branch(attempt.branch).with_round(ending, point.environment.bare())
        progress = self.progress.with_branch(attempt.branch, branch)
        return with_fields(progress, solver=point.solver.cold(point.solver.accuracy))

    def _row(self, descent: Descent, start: int, has_ended: bool) -> Row:
        layout, solver = descent.point.layout, descent.point.solver
        return {
            "step": len(self.history) + 1,
            "start": start,
            "width": layout.width,
            "stride": layout.stride,
            "bond": layout.bond,
            "energy": descent.energy + self.problem.constant,
            "gradient_norm": descent.gradient_norm,
            "step_size": descent.step_size,
            "evaluations": solver.evaluations,
            "solver_iterations": solver.iterations,
            "gram_residual": solver.residual,
        } | self._watch(descent, has_ended)

    def _watch(self, descent: Descent, has_ended: bool) -> Row:
        is_due = descent.steps % WATCH_EVERY == 0 or has_ended
        if not (self.observables.needs_state and is_due):
            return {}
        point = descent.point
        density = point.environment.density
        guess = density if point.layout.is_plain else density.to(torch.complex128)
        tensor = point.correlator.to(torch.complex128)
        environment = any_environment(point.layout, tensor, guess)
        return self.observables.measure(environment, tail=WHOLE if has_ended else ROUGH)

    def report(self) -> Report:
        remark = ""
        if len(self.history):
            row = self.history.row(-1)
            remark = f"energy {row['energy']:.11g}, {self.strategy.remark(row)}"
        return Report("search", len(self.history), None, remark)

    def latest(self) -> StateRecord:
        return self.strategy.latest()

    def identity(self) -> Identity:
        """What a checkpoint must share with the search that takes it up."""
        problem = self.problem
        polar, azimuth = self.layout.frame.direction
        return identity_of(
            self.strategy.shape,
            problem.schedule,
            self.observables,
            None,
            method=problem.method.name,
            gram=problem.backend.gram,
            basis="auto" if problem.searches_basis else polar + 10 * azimuth,
            starts=self.strategy.starts,
            is_fresh=problem.initial is None,
        )

    def snapshot(self) -> SearchSnapshot:
        table = self.history.table()
        return SearchSnapshot(self.strategy.seed, table, self.problem.initial, self.progress)

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(self, snapshot: SearchSnapshot) -> None:
        """With more steps, a tighter accuracy or a larger budget, a search that ended goes on."""
        if self.problem.initial is not None and snapshot.initial is not None:
            require_same_state(self.problem.initial, snapshot.initial)
            self.problem.initial = snapshot.initial
        self.history.restore(snapshot.history)
        self.strategy.seed = snapshot.seed
        self.strategy.clock = Clock(snapshot.progress.work)
        self.strategy.take(self.strategy.resumed(snapshot.progress))
