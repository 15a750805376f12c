"""A search that is given an accuracy: a race of branches, within a budget."""

import contextlib
import math
from dataclasses import replace

import torch

from torchcps.algorithms.budget import Account, Budget, Clock
from torchcps.algorithms.ground.automatic.moves import next_layouts
from torchcps.algorithms.ground.automatic.origins import (
    FREE,
    BranchOrigin,
    Fixed,
    choose_origins,
    frame_problem,
)
from torchcps.algorithms.ground.automatic.race import Race
from torchcps.algorithms.ground.automatic.rounds import Rounds
from torchcps.algorithms.ground.automatic.sectors import SectorChoice, sector_of
from torchcps.algorithms.ground.automatic.state_error import StateError
from torchcps.algorithms.ground.branch import Branch, Round
from torchcps.algorithms.ground.methods.descent import Descent, Objective
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.progress import Attempt, Check, Progress, Seed
from torchcps.algorithms.ground.stability import (
    Probe,
    check_stability,
    is_worth_a_check,
    may_be_unstable,
)
from torchcps.algorithms.ground.starts import seed_of
from torchcps.algorithms.ground.strategy import Move, Strategy, read_seed
from torchcps.algorithms.ground.tunnelling import Tunnelling, seeds_of
from torchcps.algorithms.history import Row
from torchcps.engines.environment import Environment
from torchcps.errors import ConvergenceError, positive_number, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.layout import SMALL_BLOCK, Layout, can_be_fused
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.terms import has_couplings, norm
from torchcps.states import sectors
from torchcps.states.cps import CPS, require_state
from torchcps.states.enlarge import fused_state

DEFAULT_ACCURACY = 1e-6  # of the weaker of the two couplings that compete
ERROR_COLUMN = "energy_error"

COSTLY_ROUND = (
    0.015  # the work from which a symmetry pays for its scouts, for each √site of the cell
)
PLACING_BOND = 64  # from which a scout has put each particle into its valley
FIRST_BOND = 8  # of a branch with sectors
CHECK_WORK = 2.0  # the most for a check of stability, beyond the work of its branch
MOST_SEEDINGS = 2  # each brings several branches of a long period
MOST_FUSED = 2**20  # numbers in the product of a short cell, above which it would only waste memory
UNINTERRUPTED = 0.5  # of a round: growing its state, which the clock cannot cut short


class GivenAccuracy(Strategy):
    """Its `status` is "converged", or the reason why it stopped short."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, hamiltonian: Operator | str, options: SearchOptions) -> None:
        self.clock = Clock()
        with self.clock:
            self._prepare(hamiltonian, options)

    def _prepare(self, hamiltonian: Operator | str, options: SearchOptions) -> None:
        initial = None if options.initial is None else require_state("initial", options.initial)
        hamiltonian = as_hamiltonian(hamiltonian, initial.layout.system if initial else None)
        self.fixed = Fixed.read(options, hamiltonian)
        self.problem = problem = frame_problem(hamiltonian, options, self.fixed)
        self.columns = ["stride", "bond", ERROR_COLUMN]
        self.accuracy = DEFAULT_ACCURACY * problem.weakest
        if options.accuracy is not None:
            self.accuracy = positive_number("accuracy", options.accuracy)
        self._bandwidth = 2 * problem.layout.levels * norm(problem.schedule.terms())
        self.state_accuracy = options.state_accuracy or math.inf
        self.budget = Budget.read(options.budget, options.max_memory)
        # A gradient through the ground state needs a true minimum, unless it is a finite one.
        has_gradient = has_couplings(problem.hamiltonian.terms) and not problem.layout.is_finite
        polishes = options.tol is not None or has_gradient
        self.rounds = Rounds(problem, polishes)

        self.seed = read_seed(options.seed)
        starts = None if options.starts is None else whole_number("starts", options.starts)
        self.density = options.density
        self.sectors = SectorChoice(problem, options, self.fixed != FREE)
        if self.sectors.is_needed:
            self.fixed = Fixed(None, None, self.fixed.bond)
        # The first branch that has all of the symmetry, if the user's state is one.
        self._given_symmetric = [0] if self.sectors.is_needed and initial else []
        self._first_origins = self._origins_at_first(initial, starts)
        self.origins = self._first_origins
        self.shape, self.starts = f"automatic, {self.fixed}", len(self.origins)
        if self.sectors.is_needed:
            self.shape += (
                f", {self.sectors.named}, {list(map(str, self.sectors.fillings.values()))}"
            )
        self._needs_checks = problem.layout.is_finite or may_be_unstable(problem)
        self.layout = self.origins[0].layout
        least = replace(self.layout, bond=self.fixed.bond or self.layout.bond)
        problem.require_memory(least, mpo_tolerance=self.rounds.mpo_tolerance(Branch()))
        self.progress = Progress()
        self.take(Progress((Branch(),) * len(self.origins)))

    def _origins_at_first(self, initial: CPS | None, starts: int | None) -> list[BranchOrigin]:
        choice = self.sectors
        if not choice.is_needed:
            return choose_origins(self.problem, self.fixed, starts)
        if initial is None and not choice.fillings:
            return [
                replace(one, is_scout=True) for one in choose_origins(self.problem, FREE, starts)
            ]
        states = [choice.first_state(initial)] if initial else choice.scouts()
        return [self._origin_of(Seed(state, 0.0, math.inf)) for state in states]

    def _origin_of(self, seed: Seed) -> BranchOrigin:
        """Of a branch with sectors."""
        own = seed.state.layout
        assert own.sectors is not None
        bond = max(FIRST_BOND * (1 + own.sectors.total_spin // 2), own.bond)
        layout = replace(seed.state.layout, bond=min(bond, self.fixed.bond or bond))
        return BranchOrigin(layout, seed=replace(seed, state=replace(seed.state, layout=layout)))

    def resumed(self, progress: Progress) -> Progress:
        """An earlier release may have begun other branches. They go on, and the rest join."""
        first = progress.branches[
            : len(progress.branches) - sum(len(one.seeds) for one in progress.checks)
        ]
        for branch in first[len(self._first_origins) :]:
            layout = branch.last.layout if branch.rounds else self.layout
            self._first_origins = [
                *self._first_origins,
                BranchOrigin(layout, answers=self.fixed == FREE),
            ]
        lacking = len(self._first_origins) - len(first)
        return replace(progress, branches=progress.branches + (Branch(),) * lacking)

    def take(self, progress: Progress) -> None:
        has_changed = progress.branches is not self.progress.branches
        has_changed |= progress.checks is not self.progress.checks
        self.progress = progress
        if has_changed:
            self.origins = self._all_origins()
            self.race = self._race()
            if self._has_lost_to_the_scouts():
                self.origins = self._all_origins(scouts_answer=True)
                self.race = self._race()
            self._state_error: StateError | None = None
        self._plan()

    def _race(self) -> Race:
        sizes = self.fixed, self.problem.scale, self.problem.weakest
        return Race(self.origins, self.progress.branches, self.progress.checks, *sizes)

    def _all_origins(self, scouts_answer: bool = False) -> list[BranchOrigin]:
        """The first ones, and those of all seeds. Once a branch with a symmetry has begun, either
        it or its scouts give the answer.
        """
        is_free = self.fixed == FREE and self.problem.initial is None
        origins, self._symmetric = list(self._first_origins), list(self._given_symmetric)
        for check in self.progress.checks:
            for seed in check.seeds:
                if check.is_of_sectors:
                    self._symmetric.append(len(origins))
                    origins.append(self._origin_of(seed))
                    continue
                is_costly = len(origins) > len(self._first_origins)
                if (
                    self.layout.is_finite
                ):  # its seed is the purer state, even if the energy cannot tell
                    origins = [replace(one, answers=False) for one in origins]
                origins.append(
                    BranchOrigin(seed.state.layout, answers=is_free, is_costly=is_costly, seed=seed)
                )
        if scouts_answer:
            silent = set(self._symmetric)
        elif any(self.progress.branch(n).rounds for n in self._symmetric):
            silent = set(range(len(origins))) - set(self._symmetric)
        else:
            silent = set()
        return [
            replace(one, answers=False) if n in silent else one for n, one in enumerate(origins)
        ]

    def _has_lost_to_the_scouts(self) -> bool:
        """Whether the ground state has less symmetry than they suggested."""
        race, branches = self.race, self.progress.branches
        scouts = [race.energies[n] for n in race.begun if n not in self._symmetric]
        if not (self._symmetric and scouts) or self._unvisited():
            return False

        def is_beaten(n: int) -> bool:
            """A discrete symmetry that the ground state breaks makes it a sum of ordered states."""
            if branches[n].has_failed or not branches[n].is_judged(self.problem.scale):
                return branches[n].has_failed
            is_a_cat = branches[n].last.is_superposed and not self.sectors.fillings
            return is_a_cat or race.energies[n] - race.errors[n] > min(scouts)

        return all(map(is_beaten, self._symmetric))

    def _unvisited(self) -> bool:
        """Whether the sectors beside the lowest one of a finite system have yet to be begun."""
        begun = [n for n in self._symmetric if n in self.race.energies]
        if not (begun and self.layout.is_finite):
            return False
        lowest = min(begun, key=self.race.energies.__getitem__)
        return all(check.branch != lowest for check in self.progress.checks)

    def _sector_move(self) -> int | None:
        """The branch from which those with a symmetry, or in more sectors, are now to begin."""
        race, leader = self.race, self.race.leader
        if not self.sectors.is_open or leader is None:
            return None
        if self._unvisited():
            return min(
                (n for n in self._symmetric if n in race.energies), key=race.energies.__getitem__
            )
        # A longer cell may have to be better by far to lead, but it knows the densities best.
        lowest = min(race.begun, key=race.energies.__getitem__)
        looks = [one for one in self.progress.checks if one.is_of_sectors]
        rounds = len(self.progress.branches[lowest].rounds)
        if self._symmetric or any(one.branch == lowest and one.rounds >= rounds for one in looks):
            return None
        is_placed = self.best.last.layout.bond >= PLACING_BOND or self._is_accurate()
        if self.sectors.can_trap and race.can_grow(leader) and not is_placed:
            return None
        if self.sectors.is_named:
            return lowest
        is_costly = race.can_grow(leader) and race.expected_work(leader) > COSTLY_ROUND * math.sqrt(
            self.layout.stride
        )
        is_due = self.sectors.fillings or is_costly
        return lowest if is_due and not (self._is_accurate() or race.flaws[leader]) else None

    def _of_sectors(self, index: int) -> Progress:
        progress, branch = self.progress, self.progress.branches[index]
        if index in self._symmetric:
            known = {sector_of(self.origins[n].layout) for n in self._symmetric}
            states = self.sectors.beside(branch.states[-1], known)
        else:
            is_stable = (
                self.sectors.is_named or any(one.is_conclusive for one in self.race.checks.values())
            ) and not self.race.flaws[index]
            states = self.sectors.after(branch.states[-1], is_stable)
        seeds = tuple(Seed(state, 0.0, math.inf) for state in states)
        check = Check(
            index,
            len(branch.rounds),
            branch.last.energy,
            0.0,
            False,
            seeds,
            0.0,
            is_of_sectors=True,
        )
        branches = progress.branches + (Branch(),) * len(seeds)
        return replace(progress, branches=branches, checks=(*progress.checks, check))

    def _plan(self) -> None:
        race, attempt = self.race, self.progress.attempt
        self.status, self.move, has_result = None, None, race.leader is not None
        if attempt is not None:
            self.move = Move(attempt.branch, attempt.descent.point.layout)
            if has_result and not self._can_afford(0.0):
                self.status = "converged" if self._is_met() else "budget"
            return
        index = race.due_branch()
        if index is None and (unchecked := self._unchecked()) is not None:
            self.move = Move(unchecked, None)
            self.status = None if self._can_afford(0.0) else "budget"
        elif index is None and (scout := self._sector_move()) is not None:
            self.move = Move(scout, None)
        elif index is None and has_result and self._is_accurate():
            self.status = "converged"
        elif (index := race.best_move() if index is None else index) is None:
            if not has_result:
                raise ConvergenceError("The solves failed in every shape. Try another seed.")
            is_free = all(origin.answers for origin in self._first_origins)
            self.status = "stalled" if is_free or self.problem.initial else "fixed-shape"
        elif has_result and not self._can_afford(race.expected_work(index)):
            self.status = "budget"
        elif layout := self._layout_for(index, is_needed=not has_result):
            self.move = Move(index, layout)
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
        due = self.race.due_branch()
        is_checked = self._unchecked() is None or bool(self.progress.checks)
        is_fair = due is None or self._has_had_turn(due)
        return self.error <= self.accuracy and is_fair and is_checked and not self._unvisited()

    def _has_had_turn(self, index: int) -> bool:
        is_judged = self.progress.branches[index].is_judged(self.problem.scale)
        return is_judged or self.origins[index].is_costly

    def _layout_for(self, index: int, is_needed: bool) -> Layout | None:
        branch, problem = self.progress.branches[index], self.problem
        layouts = [self.origins[index].layout]
        if branch.rounds:
            layouts = next_layouts(
                branch,
                self.race.limits(index),
                self.race.errors[index] / self.accuracy if index == self.race.leader else math.inf,
            )
        layout = layouts[0]
        task, is_real = problem.method_for(layout).memory_task, problem.is_real_in(layout)
        channels = problem.channels(layout, self.rounds.mpo_tolerance(branch))
        fits = is_needed or self.budget.holds(layout, task, problem.device, is_real, channels)
        return layout if fits else None

    @property
    def error(self) -> float:
        if self.race.leader is None:
            return math.inf
        # Until a slope is measured, a gapless state may lie as far off as H is uncertain.
        spread = self.best.unmeasured_spread(self.problem.scale)
        return min(max(self.race.bound(self.race.leader), spread), self._bandwidth)

    @property
    def best(self) -> Branch:
        assert self.race.leader is not None
        return self.progress.branches[self.race.leader]

    @property
    def work(self) -> float:
        return self.progress.work + self._work_under_way()

    def _work_under_way(self) -> float:
        attempt = self.progress.attempt
        return self.rounds.work(self.progress.branch(attempt.branch), attempt) if attempt else 0.0

    def first_state(self, index: int) -> StateRecord:
        return self.origins[index].first_state(self.problem, seed_of(self.seed, index))

    def objective(self, branch: Branch, layout: Layout) -> Objective:
        return self.rounds.objective(branch, layout)

    def first_tol(self, branch: Branch, descent: Descent) -> float:
        return self.rounds.first_tol(branch)

    def looked_at(self, attempt: Attempt) -> tuple[Attempt, Round | None]:
        return self.rounds.looked_at(self.progress.branch(attempt.branch), attempt)

    def after_round(self) -> Row:
        return {ERROR_COLUMN: self.error if math.isfinite(self.error) else math.nan}

    def without(self, index: int, error: ConvergenceError) -> Progress:
        """It fell into a superposition of phases. Other branches may do better."""
        progress, lost = self.progress, self.progress.lost + self._work_under_way()
        failed = replace(progress.branches[index], has_failed=True)
        return replace(progress.with_branch(index, failed), lost=lost)

    def check(self, index: int) -> Progress:
        """Seeds come from each unstable state that lies clearly below the last one."""
        if self._unchecked() is None:
            return self._of_sectors(index)
        progress, branch = self.progress, self.progress.branches[index]
        last = branch.last
        check = Check(index, len(branch.rounds), last.energy, 0.0, False, (), 0.0)
        channels = self.problem.channels(last.layout, self.rounds.mpo_tolerance(branch))
        if last.layout.is_finite:
            check = self._of_tunnelling(check)
        elif is_worth_a_check(last.layout, channels, last.variance / self.problem.scale**2):
            seeded = [one.energy - one.deficit / 2 for one in progress.checks if one.seeds]
            is_new = len(seeded) < MOST_SEEDINGS and last.energy < min(seeded, default=math.inf)
            account = Account(CHECK_WORK + branch.work, self._is_late)
            probe = Probe(self.problem, branch.state, last.variance, account)
            with contextlib.suppress(ConvergenceError):  # a superposition has its own warning
                deficit, is_sure, seeds = check_stability(probe, last.energy if is_new else None)
                check = replace(check, deficit=deficit, is_conclusive=is_sure, seeds=seeds)
            check = replace(check, work=account.spent)
        branches = progress.branches + (Branch(),) * len(check.seeds)
        return replace(progress, branches=branches, checks=(*progress.checks, check))

    def _of_tunnelling(self, check: Check) -> Check:
        problem, branch = self.problem, self.progress.branches[check.branch]
        state, sites = branch.states[-1], self.layout.stride
        mpo = self.objective(branch, state.layout).engine.schedule.mpo()
        account = Account(CHECK_WORK + branch.work, self._is_late)
        seeds = seeds_of(state, self.rivals(), problem.frozen, mpo)
        # A compressed H has levels of its own.
        error = sites * (self.error + math.sqrt(mpo.lost_variance))
        test = Tunnelling(state, sites * check.energy, error, mpo, problem.scale)
        deficit, better = test.verdict(seeds, account)
        check = replace(check, is_conclusive=not account.was_short, work=account.spent)
        is_free = self.fixed == FREE and problem.initial is None
        if (
            better
            and is_free
            and sum(len(one.seeds) for one in self.progress.checks) < MOST_SEEDINGS
        ):
            return replace(check, seeds=(Seed(better, 0.0, math.inf),))
        return replace(check, deficit=deficit)

    def rivals(self) -> list[Environment]:
        """The states of the other branches that may still be as low as the leader."""
        race = self.race
        others = (n for n in race.begun if n != race.leader)
        hopeful = (n for n in others if race.energies[n] - race.errors[n] <= self.best.last.energy)
        return [
            race.branches[n].states[-1] for n in hopeful if not race.branches[n].last.layout.sectors
        ]

    def remark(self, row: Row) -> str:
        return f"error {self.error:.0e}, bond {row['bond']:.0f}"

    def latest(self) -> StateRecord:
        """The best state so far, or before there is one the present state."""
        attempt = self.progress.attempt
        if self.race.leader is not None:
            state = self.best.states[-1]
        elif attempt is not None:
            state = attempt.descent.point.environment
        else:
            return self.first_state(0)
        uncertainty = self.state_error.whole if self.status else 1.0
        return self.as_given_out(StateRecord(state.layout, state.correlator, uncertainty))

    def as_given_out(self, state: StateRecord) -> StateRecord:
        """A short cell is a way to search, and users get its product, as they do a given width."""
        state = sectors.as_given_out(state, self.sectors.is_needed)
        if (layout := state.layout).is_finite or layout.sectors:
            return state
        is_given = self.fixed.width and can_be_fused(layout.stride, layout.levels, layout.bond)
        is_small = layout.block <= SMALL_BLOCK and layout.block * layout.bond**2 <= MOST_FUSED
        return fused_state(state) if layout.is_cell and (is_small or is_given) else state
