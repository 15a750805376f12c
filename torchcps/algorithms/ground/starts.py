"""Several starts, of which the lowest wins. A plan says where each begins."""

import functools
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from torchcps.algorithms.ground.growth import Growth
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.engines.engine import SolverState
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Basis

SAME_ENERGY = 1e-13  # in units of the largest coupling


@stored("start")
@dataclass(frozen=True)
class Start:
    """How one start ended."""

    energy: float
    converged: bool
    status: str
    gradient_norm: float
    steps: int
    basis: Basis


@stored("ending")
@dataclass(frozen=True)
class Ending:
    """The state in which a start ended, and its steps in the final layout."""

    index: int
    state: StateRecord
    steps: int


@stored("starts")
@dataclass(frozen=True)
class Progress:
    """`descent` belongs to the start `index`, and is None at the end. `solver` then holds the work.

    `paused` are the starts that ran out of steps. `planning` holds until each has had a turn.
    """

    finished: tuple[Start, ...] = ()
    best: Ending | None = None
    paused: tuple[Ending, ...] = ()
    index: int = 0
    planning: bool = True
    descent: Descent | None = None
    solver: SolverState = field(default_factory=SolverState)

    @property
    def work(self) -> SolverState:
        return self.descent.point.solver if self.descent else self.solver


class StartPlan(Protocol):
    def next_start(self, progress: Progress, seed: int) -> StateRecord | None:
        """Where the start after the finished ones begins, or None if there is no more."""


@functools.lru_cache(maxsize=16)
def seed_of(seed: int, index: int) -> int:
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0])


@dataclass(frozen=True)
class SeveralStarts:
    """The random numbers of each start follow from `seed` and its index alone."""

    growth: Growth
    plan: StartPlan
    seed: int

    def step(self, progress: Progress) -> Progress:
        assert progress.descent is not None
        return replace(progress, descent=self.growth.step(progress.descent))

    def settled(self, progress: Progress) -> Progress:
        """Ready for the next step: grown if its stage has ended, or else on to the next start."""
        if (descent := progress.descent) is not None:
            if (status := self.growth.status(descent)) is None:
                grown = self.growth.grown(descent, seed_of(self.seed, progress.index))
                return progress if grown is descent else replace(progress, descent=grown)
            progress = self._with_ending(progress, descent, status)
        if progress.planning:
            index = len(progress.finished)
            if (state := self.plan.next_start(progress, seed_of(self.seed, index))) is not None:
                return replace(
                    progress, index=index, descent=self.growth.begin(state, progress.work)
                )
        return self._with_paused_start(replace(progress, planning=False))

    def _with_ending(self, progress: Progress, descent: Descent, status: str) -> Progress:
        index, layout = progress.index, descent.point.layout
        start = Start(
            energy=descent.energy,
            converged=status == "converged",
            status=status,
            gradient_norm=descent.gradient_norm,
            steps=descent.earlier_steps + descent.steps,
            basis=layout.frame.basis,
        )
        ending = Ending(index, StateRecord(layout, descent.point.correlator.cpu()), descent.steps)
        best = progress.best
        if best is None or best.index == index or self._beats(start, progress.finished[best.index]):
            best = ending
        return replace(
            progress,
            finished=(*progress.finished[:index], start, *progress.finished[index + 1 :]),
            best=best,
            paused=(*progress.paused, ending) if status == "max-steps" else progress.paused,
            descent=None,
            solver=descent.point.solver.cold(descent.point.solver.accuracy),
        )

    def _beats(self, new: Start, old: Start) -> bool:
        if abs(new.energy - old.energy) < SAME_ENERGY * self.growth.problem.scale:
            return new.converged and not old.converged
        return new.energy < old.energy

    def _with_paused_start(self, progress: Progress) -> Progress:
        """Take up a start that ran out of steps, if the search has since been given more."""
        most = self.growth.problem.max_steps
        ending = next((ending for ending in progress.paused if ending.steps < most), None)
        if ending is None:
            return progress
        earlier_steps = progress.finished[ending.index].steps - ending.steps
        descent = self.growth.begin(ending.state, progress.work)
        return replace(
            progress,
            paused=tuple(other for other in progress.paused if other is not ending),
            index=ending.index,
            descent=replace(descent, steps=ending.steps, earlier_steps=earlier_steps),
        )
