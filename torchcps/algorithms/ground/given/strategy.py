"""A given shape leaves nothing to choose: each start grows into it in turn, and the lowest wins."""

import itertools
import math
from dataclasses import replace

import torch

from torchcps.algorithms.budget import Clock, refuse_limits
from torchcps.algorithms.ground.branch import Branch, Round
from torchcps.algorithms.ground.given.plans import Finished, choose_plan
from torchcps.algorithms.ground.given.stages import Stages
from torchcps.algorithms.ground.methods.descent import Descent, Method
from torchcps.algorithms.ground.methods.lbfgs import LBFGS
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Attempt, Progress
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.ground.starts import Start, seed_of
from torchcps.algorithms.ground.strategy import Move, Strategy, read_seed
from torchcps.algorithms.history import Row
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator

SAME_ENERGY = 1e-13  # in units of the largest coupling: rounding


class GivenShape(Strategy):
    """`finished` holds the starts that have reached the shape, and `leader` is the best of them."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, hamiltonian: Operator | str, options: SearchOptions, measuring: bool = False
    ) -> None:
        refuse_limits(options.budget, options.max_memory)
        self.problem = problem = SearchProblem(hamiltonian, options)
        self.layout, self.shape = problem.layout, str(problem.layout)
        problem.require_memory(self.layout, measuring)
        self.columns = ["bond"] if self.layout.bond > 1 else []
        self.seed, self.clock, self.stages = read_seed(options.seed), Clock(), Stages(problem)
        self.plan = choose_plan(self.stages, options.starts)
        self._first_state: StateRecord | None = None
        self.take(Progress())

    def take(self, progress: Progress) -> None:
        self.progress, self.status, self._first_state = progress, None, None
        if attempt := progress.attempt:
            self.move = Move(attempt.branch, attempt.descent.point.layout)
            return
        branches = progress.branches
        if branches and branches[-1].states and not self.stages.is_final(branches[-1].last.layout):
            self.move = Move(len(branches) - 1, self.stages.after(branches[-1].last.layout))
            self.progress = self._without_idle_states(progress, len(branches) - 1)
            return
        self._rank()
        self.progress = self._without_idle_states(progress)
        self.move = self._new_start() or self._paused_start()
        if self.move is None:
            self.status = self.finished.starts[self.leader].status

    def _rank(self) -> None:
        branches = self.progress.branches
        starts = tuple(map(Start.of, branches))
        self.leader, *others = [n for n, branch in enumerate(branches) if branch.states] or [0]
        for n in others:
            self.leader = n if self._beats(starts[n], starts[self.leader]) else self.leader
        self.finished = Finished(starts, branches[self.leader].state if branches else None)

    def _beats(self, new: Start, old: Start) -> bool:
        if abs(new.energy - old.energy) < SAME_ENERGY * self.problem.scale:
            return new.converged and not old.converged
        return new.energy < old.energy

    def _without_idle_states(self, progress: Progress, growing: int | None = None) -> Progress:
        """A state may fill much of the memory, so only those stay from which something follows."""

        def kept(n: int, branch: Branch) -> Branch:
            is_needed = growing is not None or n == self.leader or branch.last.status == "max-steps"
            return replace(branch, states=branch.states[-1:] if is_needed else ())

        return replace(
            progress, branches=tuple(itertools.starmap(kept, enumerate(progress.branches)))
        )

    def _new_start(self) -> Move | None:
        index = len(self.progress.branches)
        if not self.progress.is_closed:
            self._first_state = self.plan.next_start(self.finished, seed_of(self.seed, index))
        if self._first_state is None:
            self.progress = replace(self.progress, is_closed=True)
            return None
        return Move(index, self._first_state.layout)

    def _paused_start(self) -> Move | None:
        """One that ran out of steps, if the search has since been given more."""
        for n, branch in enumerate(self.progress.branches):
            is_paused = branch.states and branch.last.status == "max-steps"
            if is_paused and self.most_steps(branch, branch.last.layout) > 0:
                return Move(n, branch.last.layout)
        return None

    def first_state(self, index: int) -> StateRecord:
        assert self._first_state is not None
        return self._first_state

    def method(self, layout: Layout) -> Method:
        """VUMPS needs no exact ρ, which helps with a bond and only slows a plain state."""
        method = self.problem.method_for(layout)
        is_plain_stage = not layout.is_cell and layout.bond < min(2, self.layout.bond)
        return LBFGS() if is_plain_stage and method.name == "vumps" else method

    def first_tol(self, branch: Branch, descent: Descent) -> float:
        return self.stages.tol(descent)

    def most_steps(self, branch: Branch, layout: Layout) -> int:
        if not self.stages.is_final(layout):
            return self.stages.most_steps(layout)
        paused = (one for one in branch.rounds if one.status == "max-steps")
        return self.problem.max_steps - sum(one.steps for one in paused if one.layout == layout)

    def looked_at(self, attempt: Attempt) -> tuple[Attempt, Round | None]:
        descent, layout = attempt.descent, attempt.descent.point.layout
        status = descent.status(self.most_steps(self.progress.branch(attempt.branch), layout))
        is_passing = layout.bond > 1 and not self.stages.is_final(layout)
        if is_passing and self.method(layout).wants_growth(descent):
            status = "converged"
        if status is None:
            return attempt, None
        ending = Round(
            layout, descent.energy, math.inf, descent.gradient_norm, descent.steps, status
        )
        return attempt, ending

    def latest(self) -> StateRecord:
        """The best state if the search has ended, and the present one if not."""
        if attempt := self.progress.attempt:
            return StateRecord(attempt.descent.point.layout, attempt.descent.point.correlator)
        index = self.leader if self.move is None else self.move.branch
        return self._first_state or self.progress.branches[index].state

    def remark(self, row: Row) -> str:
        return f"gradient {row['gradient_norm']:.1e}"


def search_in_shape(hamiltonian: Operator | str, options: SearchOptions) -> Search:
    return Search(GivenShape(hamiltonian, options))
