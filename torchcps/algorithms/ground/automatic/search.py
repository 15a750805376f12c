"""The automatic search as a stepper, which can be saved between any two steps."""

import math
from dataclasses import replace

import torch

from torchcps.algorithms.budget import Account, Budget, Clock, Prices
from torchcps.algorithms.ground.automatic.branch import ROUNDING, Branch, Round
from torchcps.algorithms.ground.automatic.moves import next_layouts
from torchcps.algorithms.ground.automatic.origins import (
    FREE,
    BranchOrigin,
    Fixed,
    choose_origins,
    frame_problem,
)
from torchcps.algorithms.ground.automatic.race import Race
from torchcps.algorithms.ground.automatic.standing import Attempt, RaceSnapshot, Standing
from torchcps.algorithms.ground.automatic.state_error import StateError
from torchcps.algorithms.ground.growth import in_type_of, with_larger_bond
from torchcps.algorithms.ground.mean_field import MARGIN
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.plans import holds_two_copies
from torchcps.algorithms.ground.search import BaseSearch, read_seed
from torchcps.algorithms.ground.stability import (
    Check,
    Probe,
    check_stability,
    is_worth_a_check,
    may_be_unstable,
)
from torchcps.algorithms.ground.starts import seed_of
from torchcps.algorithms.history import Row
from torchcps.algorithms.identity import require_same_state
from torchcps.errors import ConvergenceError, positive_number, whole_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import without_autograd
from torchcps.models.layout import SMALL_BLOCK, Layout, can_be_fused
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.terms import has_couplings, norm
from torchcps.states.cps import require_state
from torchcps.states.enlarge import enlarge, fused_state
from torchcps.states.measure.expectation import average
from torchcps.states.measure.observables import Observe

DEFAULT_ACCURACY = 1e-6  # of the weaker of the two couplings that compete
ERROR_COLUMN = "energy_error"

GRADIENT_SHARE = 0.02  # of the √variance, at which a descent has given what its layout can
UNSETTLED = 0.1  # the same, at which it was given up too soon to be believed
QUICK_ROUND = 4  # sweeps, whose gains have fallen too fast to hide a creep
COMPRESSION = 0.03  # of the last √variance, for the singular values that an MPO drops
USUAL_FALL = 0.2  # of the variance from one round to the next
CHECK_WORK = 2.0  # the most for a check of stability, beyond the work of its branch
MOST_SEEDINGS = 2
UNINTERRUPTED = 0.5  # of a round
LOOK_EVERY = 40
ROUND_COST = 3  # growing a state, in variances
ROUND_CALLS = 4e-3  # and the work of preparing its engine
SETTLED = 0.003  # of the error: a smaller gain between two looks ends a round


class AutomaticSearch(BaseSearch):
    """`status` is None while it runs, and then "converged" or the reason why it stopped short."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, hamiltonian: Operator | str, options: SearchOptions, observe: Observe = ()
    ) -> None:
        self.clock = Clock()
        with self.clock:
            self._prepare(hamiltonian, options, observe)

    def _prepare(
        self, hamiltonian: Operator | str, options: SearchOptions, observe: Observe
    ) -> None:
        initial = None if options.initial is None else require_state("initial", options.initial)
        hamiltonian = as_hamiltonian(hamiltonian, initial.layout.system if initial else None)
        self.fixed = Fixed.read(options, hamiltonian.system.cell, hamiltonian.cell)
        problem = frame_problem(hamiltonian, options, self.fixed)
        super().__init__(problem, observe, ["stride", "bond", ERROR_COLUMN])
        margin = problem.in_frame(problem.layout.frame).minima[0].margin
        self.weakest = margin / MARGIN or problem.scale
        self.accuracy = DEFAULT_ACCURACY * self.weakest
        if options.accuracy is not None:
            self.accuracy = positive_number("accuracy", options.accuracy)
        self._bandwidth = 2 * problem.layout.levels * norm(problem.schedule.terms())
        self.state_accuracy = options.state_accuracy or math.inf
        self.budget = Budget.read(options.budget, options.max_memory)
        # A gradient through the ground state needs a true minimum.
        self.polishes = options.tol is not None or has_couplings(problem.hamiltonian.terms)

        self.seed = read_seed(options.seed)
        starts = None if options.starts is None else whole_number("starts", options.starts)
        self.origins = self._first_origins = choose_origins(problem, self.fixed, starts)
        self._needs_checks = may_be_unstable(problem)
        self.layout = self.origins[0].layout
        least = replace(self.layout, bond=self.fixed.bond or self.layout.bond)
        self._compress(None)
        problem.require_memory(least)
        self._take(Standing((Branch(),) * len(self.origins)))

    def _take(self, standing: Standing) -> None:
        self.standing = standing
        is_free = self.fixed == FREE and self.problem.initial is None
        self.origins = self._first_origins + [
            BranchOrigin(seed.state.layout, answers=is_free, is_costly=n > 0, seed=seed)
            for n, seed in enumerate(seed for check in standing.checks for seed in check.seeds)
        ]
        sizes = self.fixed, self.problem.scale, self.weakest
        self.race = Race(self.origins, standing.branches, standing.checks, *sizes)
        self._state_error: StateError | None = None
        self._plan()

    def _plan(self) -> None:
        """Decide what the next step does, or that there is none."""
        race, attempt = self.race, self.standing.attempt
        self.status: str | None = None
        self._next: tuple[int, Layout] | None = None
        self._to_check: int | None = None
        has_result = race.leader is not None
        if attempt is not None:
            if has_result and not self._can_afford(0.0):
                self.status = "converged" if self._is_met() else "budget"
            return
        index = race.duty()
        if index is None and (unchecked := self._unchecked()) is not None:
            self._to_check = unchecked
            self.status = None if self._can_afford(0.0) else "budget"
        elif index is None and has_result and self._is_accurate():
            self.status = "converged"
        elif (index := race.best_move() if index is None else index) is None:
            if not has_result:
                raise ConvergenceError("The solves failed in every shape. Try another seed.")
            is_free = all(origin.answers for origin in self.origins)
            self.status = "stalled" if is_free or self.problem.initial else "fixed-shape"
        elif has_result and not self._can_afford(race.expected_work(index)):
            self.status = "budget"
        elif layout := self._layout_for(index, is_needed=not has_result):
            self._next = index, layout
        else:
            self.status = "memory"
        if self.status in ("budget", "memory") and self._is_met():
            self.status = "converged"

    def _is_late(self) -> bool:
        return self.clock.outlasts(self.budget.work)

    def _can_afford(self, work: float) -> bool:
        """A round can be cut short, but not before it has grown its state."""
        seconds = UNINTERRUPTED * work * self.clock.seconds / max(self.work, 1.0)
        return self.work + work <= self.budget.work and not self.clock.outlasts(
            self.budget.work, seconds
        )

    def _unchecked(self) -> int | None:
        return self.race.to_check(self.error <= self.accuracy) if self._needs_checks else None

    def _is_accurate(self) -> bool:
        is_asked = self.state_accuracy < math.inf
        return self.error <= self.accuracy and not (
            is_asked and self.state_error.whole > self.state_accuracy
        )

    @property
    def state_error(self) -> StateError:
        if self._state_error is None:
            self._state_error = StateError(self.problem, self.race, self.error)
        return self._state_error

    def _is_met(self) -> bool:
        """Also where a rival had to go without its turn, as long as each has had its first."""
        duty = self.race.duty()
        is_checked = self._unchecked() is None or bool(self.standing.checks)
        is_fair = duty is None or self._has_had_turn(duty)
        return self.error <= self.accuracy and is_fair and is_checked

    def _has_had_turn(self, index: int) -> bool:
        is_judged = self.standing.branches[index].is_judged(self.problem.scale)
        return is_judged or self.origins[index].is_costly

    def _layout_for(self, index: int, is_needed: bool) -> Layout | None:
        branch, problem = self.standing.branches[index], self.problem
        layouts = [self.origins[index].layout]
        if branch.rounds:
            layouts = next_layouts(branch, self.race.limits(index))
        layout = layouts[0]
        self._compress(branch)
        task, is_real = problem.method_for(layout).memory_task, problem.is_real_in(layout)
        arguments = layout, task, self.device, is_real, problem.channels(layout)
        return layout if is_needed or self.budget.holds(*arguments) else None

    def _compress(self, branch: Branch | None) -> None:
        """Far couplings may lose what the variance of the branch's next round would hide."""
        variance = branch.last.variance if branch and branch.rounds else self.problem.scale**2
        self.problem.schedule.tolerance = COMPRESSION * math.sqrt(variance)

    @property
    def done(self) -> bool:
        return self.status is not None

    @property
    def error(self) -> float:
        if self.race.leader is None:
            return math.inf
        return min(self.race.bound(self.race.leader), self._bandwidth)

    @property
    def best(self) -> Branch:
        assert self.race.leader is not None
        return self.standing.branches[self.race.leader]

    @property
    def work(self) -> float:
        standing = self.standing
        ended = standing.lost + sum(branch.work for branch in standing.branches)
        ended += sum(check.work for check in standing.checks)
        return ended + (self._work_of(standing.attempt) if standing.attempt else 0.0)

    def _work_of(self, attempt: Attempt) -> float:
        point, before = attempt.descent.point, attempt.before
        self._compress(self.standing.branches[attempt.branch])
        edges = self.problem.objective(point.layout).engine.edges(None)
        is_real = self.problem.is_real_in(point.layout)
        return ROUND_CALLS + Prices.of(point.layout, edges, is_real).total(
            point.solver.evaluations - before.evaluations,
            point.solver.iterations - before.iterations,
            attempt.variances + (0 if point.layout.is_cell else ROUND_COST),
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        """A check, or one step of the present round with its row of the history."""
        with self.clock:
            if self._to_check is None:
                self._descend()
                return
            with without_autograd(self.device):
                self._check(self._to_check)

    def _descend(self) -> None:
        attempt = self.standing.attempt
        index = attempt.branch if attempt else self._next[0]  # type: ignore[index]
        self._compress(self.standing.branches[index])
        try:
            with self.arithmetic():
                attempt = self._advanced(attempt or self._begin(*self._next))  # type: ignore[misc]
                attempt, ending = self._looked_at(attempt)
        except ConvergenceError:  # a superposition of phases. Other branches may do better
            self._give_up(index)
            return
        row = self.row_of(attempt.descent, index, has_ended=ending is not None)
        if ending is None:
            self.standing = replace(self.standing, attempt=attempt)
            self._plan()
        else:
            self._end(attempt, ending)
            row[ERROR_COLUMN] = self.error if math.isfinite(self.error) else math.nan
        self.history.append(row)

    def _check(self, index: int) -> None:
        """Seeds come from each unstable state that lies clearly below the last one."""
        standing, branch = self.standing, self.standing.branches[index]
        state, last = branch.states[-1], branch.last
        seeded = [one.energy - one.deficit / 2 for one in standing.checks if one.seeds]
        wants_seeds = len(seeded) < MOST_SEEDINGS and last.energy < min(seeded, default=math.inf)
        account = Account(CHECK_WORK + branch.work, self._is_late)
        if not is_worth_a_check(self.problem, state.layout, last.variance):
            skipped = Check(index, len(branch.rounds), last.energy, 0.0, False, (), 0.0)
            self._take(replace(standing, checks=(*standing.checks, skipped)))
            return
        probe = Probe(
            self.problem, StateRecord(state.layout, state.correlator), last.variance, account
        )
        try:
            deficit, is_conclusive, seeds = check_stability(
                probe, last.energy if wants_seeds else None
            )
        except ConvergenceError:  # a superposition, which has its own warning
            deficit, is_conclusive, seeds = 0.0, False, ()
        found = deficit, is_conclusive, seeds, probe.solver.account.spent
        check = Check(index, len(branch.rounds), last.energy, *found)
        branches = standing.branches + (Branch(),) * len(seeds)
        self._take(replace(standing, branches=branches, checks=(*standing.checks, check)))

    def _with_branch(self, index: int, branch: Branch) -> Standing:
        branches = list(self.standing.branches)
        branches[index] = branch
        return replace(self.standing, branches=tuple(branches), attempt=None)

    def _give_up(self, index: int) -> None:
        attempt, failed = self.standing.attempt, self.standing.branches[index]
        lost = self.standing.lost + (self._work_of(attempt) if attempt else 0.0)
        self._take(replace(self._with_branch(index, replace(failed, has_failed=True)), lost=lost))

    def _end(self, attempt: Attempt, ending: Round) -> None:
        point = attempt.descent.point
        branch = self.standing.branches[attempt.branch].with_round(ending, point.environment.bare())
        standing = self._with_branch(attempt.branch, branch)
        self._take(replace(standing, solver=point.solver.cold(point.solver.accuracy)))

    def _begin(self, index: int, layout: Layout) -> Attempt:
        branch, problem = self.standing.branches[index], self.problem
        seed = seed_of(self.seed, 1000 * index + len(branch.rounds))
        variance = problem.scale**2
        if not branch.rounds:
            state = self.origins[index].first_state(problem, seed)
        else:
            old, variance = branch.states[-1], branch.last.variance
            if layout.bond > old.layout.bond:
                state = with_larger_bond(problem, old, layout.bond, seed)
            else:
                state = StateRecord(layout, enlarge(old.correlator, old.layout, layout))
        objective, work = problem.objective(state.layout), self.standing.solver
        tensor = in_type_of(objective.engine.like, state.correlator)
        tol = self._tol(USUAL_FALL * variance)
        descent = problem.method_for(layout).begin(objective, tensor, tol, work)
        return Attempt(index, descent, work)

    def _tol(self, variance: float) -> float:
        tol = self.problem.tol
        return tol if self.polishes else max(tol, GRADIENT_SHARE * math.sqrt(variance))

    def _advanced(self, attempt: Attempt) -> Attempt:
        descent, problem = attempt.descent, self.problem
        if descent.status(problem.max_steps) is not None:
            return attempt
        layout = descent.point.layout
        moved = problem.method_for(layout).step(problem.objective(layout), descent)
        return replace(attempt, descent=moved)

    def _slope(self, index: int) -> float:
        """The energy that a branch gains for each unit of variance."""
        return self.standing.branches[index].slope(self.problem.scale, self.weakest)

    def _looked_at(self, attempt: Attempt) -> tuple[Attempt, Round | None]:
        """The round as it ended, if it has. Its tolerance follows its variance down."""
        descent, problem = attempt.descent, self.problem
        status = descent.status(problem.max_steps)
        point = descent.point
        is_spent = not self.polishes and problem.method_for(point.layout).wants_growth(descent)
        if status is None and not is_spent and (self.polishes or descent.steps % LOOK_EVERY):
            return attempt, None
        engine = problem.objective(point.layout).engine
        variance = max(engine.variance_per_site(point, None), ROUNDING * problem.scale**2)
        gain = attempt.mark - descent.energy
        attempt = replace(attempt, variances=attempt.variances + 1, mark=descent.energy)
        is_rough = descent.gradient_norm > 1.5 * self._tol(variance)
        is_creeping = status is None and gain < SETTLED * variance * self._slope(attempt.branch)
        if status in (None, "converged") and is_rough and not (is_creeping or is_spent):
            return replace(attempt, descent=replace(descent, tol=self._tol(variance))), None

        is_superposed = point.layout.bond > 1 and not engine.forgets(point.correlator)
        is_superposed = is_superposed and holds_two_copies(
            StateRecord(point.layout, point.correlator)
        )
        energy = descent.energy
        is_settled = descent.gradient_norm < max(UNSETTLED * math.sqrt(variance), problem.tol)
        if is_spent:  # the gradient of a sweep is that of the state before it
            has_little_left = descent.memory.last_gain < variance * self._slope(attempt.branch)
            is_settled = descent.steps <= QUICK_ROUND or has_little_left
        if point.layout.is_cell and problem.schedule.mpo().error:
            energy = average(point.environment.refined(), problem.schedule.terms()).item()
        ending = Round(
            point.layout,
            energy,
            variance,
            descent.gradient_norm,
            descent.steps,
            self._work_of(attempt),
            is_superposed,
            is_settled,
        )
        return attempt, ending

    def _remark(self, row: Row) -> str:
        return f"error {self.error:.0e}, bond {row['bond']:.0f}"

    def latest(self) -> StateRecord:
        """The best state so far, or before there is one the present state."""
        attempt = self.standing.attempt
        if self.race.leader is not None:
            state = self.best.states[-1]
        elif attempt is not None:
            state = attempt.descent.point.environment
        else:
            return self.origins[0].first_state(self.problem, seed_of(self.seed, 0))
        uncertainty = self.state_error.whole if self.done else 1.0
        return self.as_given_out(StateRecord(state.layout, state.correlator, uncertainty))

    def as_given_out(self, state: StateRecord) -> StateRecord:
        """A short cell is a way to search, and users get its product, as they do a given width."""
        layout = state.layout
        is_given = self.fixed.width and can_be_fused(layout.stride, layout.levels, layout.bond)
        return (
            fused_state(state)
            if layout.is_cell and (layout.block <= SMALL_BLOCK or is_given)
            else state
        )

    def identity(self) -> Identity:
        return self.identity_with(f"automatic, {self.fixed}, {len(self._first_origins)} branches")

    def snapshot(self) -> RaceSnapshot:
        return RaceSnapshot(self.seed, self.history.table(), self.problem.initial, self.standing)

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(self, snapshot: RaceSnapshot) -> None:
        """With a tighter accuracy or a larger budget, the race goes on."""
        if self.problem.initial is not None and snapshot.initial is not None:
            require_same_state(self.problem.initial, snapshot.initial)
            self.problem.initial = snapshot.initial
        self.history.restore(snapshot.history)
        self.seed = snapshot.seed
        self.standing = snapshot.standing
        self.clock = Clock(self.work)
        self._take(snapshot.standing)
