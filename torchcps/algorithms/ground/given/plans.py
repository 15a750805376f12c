"""Where the starts of a search begin."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from torchcps.algorithms.ground.given.stages import Stages
from torchcps.algorithms.ground.mean_field import ProductMinimum, close_rivals, random_spinors
from torchcps.algorithms.ground.problem import InFrame, SearchProblem
from torchcps.algorithms.ground.starts import Start, holds_two_copies, noisy_state
from torchcps.errors import whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.states.construction import KICK, kick, make_generator

MAX_RIVALS = 4  # each costs a whole start
SEVERAL_STARTS_ENTRIES = 2**12  # up to which a start takes a fraction of a second


class Finished(NamedTuple):
    """The starts that have ended, and the state of the best."""

    starts: tuple[Start, ...]
    best: StateRecord | None


class StartPlan(Protocol):
    def next_start(self, finished: Finished, seed: int) -> StateRecord | None:
        """Where the next one begins, or None if there is no more."""


def _far_from_the_best(minima: list[ProductMinimum]) -> ProductMinimum | None:
    """The lowest state unlike the first. In a turned basis its mirror image is a new branch."""
    best = minima[0].spinors
    for minimum in minima:
        sites = np.arange(math.lcm(len(best), minimum.period))
        overlaps = (best[sites % len(best)].conj() * minimum.spinors[sites % minimum.period]).sum(1)
        if np.abs(overlaps).min() ** 2 < 0.5:
            return minimum
    return None


def rivals_of(in_frame: InFrame, finished: Finished) -> list[ProductMinimum]:
    """The product states that may still end below the first start."""
    if not finished.starts:
        return []
    return close_rivals(in_frame.fitting_minima, finished.starts[0].energy)[1 : 1 + MAX_RIVALS]


def minima_in_turn(in_frame: InFrame, rivals: list[ProductMinimum]) -> list[ProductMinimum]:
    """Where the first starts begin. Later ones are random."""
    far = _far_from_the_best(in_frame.fitting_minima)
    is_new = far is not None and not any(far is rival for rival in rivals)
    return [in_frame.fitting_minima[0], *rivals, *([far] if far and is_new else [])]


def noisy_product(
    stages: Stages, frame: Frame, turn: int, rivals: list[ProductMinimum], seed: int
) -> StateRecord:
    """Being polarised, it falls into one ordered state and not into a superposition of two."""
    in_frame = stages.problem.in_frame(frame)
    layout = stages.smallest(in_frame.layout)
    minima = minima_in_turn(in_frame, rivals) if turn else in_frame.fitting_minima[:1]
    is_random = turn >= len(minima)
    if is_random:
        rng = np.random.default_rng(seed)
        period = rng.choice([n for n in range(1, layout.stride + 1) if layout.stride % n == 0])
        spinors = random_spinors(rng, period, layout.levels)
    else:
        spinors = minima[turn].spinors
    if len(spinors) == 1 and not layout.is_cell:
        layout = stages.smallest_uniform(in_frame.layout)
    return noisy_state(layout, spinors, in_frame.signs, seed, is_random)


@dataclass(frozen=True)
class FromProducts:
    """`count` starts from product states. If `follows_rivals`, each close rival adds one."""

    stages: Stages
    count: int
    follows_rivals: bool

    def next_start(self, finished: Finished, seed: int) -> StateRecord | None:
        problem, turn = self.stages.problem, len(finished.starts)
        if turn >= self.count and not self.follows_rivals:
            return None
        rivals = rivals_of(problem.in_frame(problem.layout.frame), finished)
        if turn >= self.count + len(rivals):
            return None
        return noisy_product(self.stages, problem.layout.frame, turn, rivals, seed)


@dataclass(frozen=True)
class FromInitial:
    """The first start is the given state, barely disturbed. Later ones are disturbed more."""

    problem: SearchProblem
    count: int

    def next_start(self, finished: Finished, seed: int) -> StateRecord | None:
        initial, turn = self.problem.initial, len(finished.starts)
        if initial is None or turn >= self.count:
            return None
        size = 0.3 if turn else KICK
        return replace(
            initial, correlator=kick(initial.correlator, initial.layout, make_generator(seed), size)
        )


@dataclass(frozen=True)
class OverBases:
    """`count` starts at each angle of a grid, and then a search along the best branch."""

    stages: Stages
    count: int

    def next_start(self, finished: Finished, seed: int) -> StateRecord | None:
        from torchcps.algorithms.ground.given.basis import (
            next_angle,
        )  # scipy.optimize is slow to import

        problem = self.stages.problem
        planned = next_angle([start.energy for start in finished.starts], self.count)
        if planned is None:
            return None
        angle, continues = planned
        frame = problem.frame_at(angle, problem.layout.stride)
        if continues and finished.best and finished.best.layout.frame.twist == frame.twist:
            layout = replace(problem.layout, frame=frame)
            return StateRecord(layout, kick(finished.best.correlator, layout, make_generator(seed)))
        return noisy_product(self.stages, frame, len(finished.starts) % self.count, [], seed)


@dataclass(frozen=True)
class WithRepair:
    """If a plan ends in two copies of a smaller state, one more start grows from a single state."""

    plan: StartPlan
    stages: Stages

    def next_start(self, finished: Finished, seed: int) -> StateRecord | None:
        if (state := self.plan.next_start(finished, seed)) is not None:
            return state
        # If the plan had already ended before the last start, that one was the repair.
        earlier = finished._replace(starts=finished.starts[:-1])
        if finished.best is None or self.plan.next_start(earlier, seed) is None:
            return None
        best = finished.best
        engine = self.stages.problem.objective(best.layout).engine
        if engine.is_injective(best.correlator) or not holds_two_copies(best):
            return None
        return noisy_product(self.stages, best.layout.frame, 0, [], seed)


def choose_plan(stages: Stages, starts: int | None) -> StartPlan:
    problem = stages.problem
    count = _default_starts(problem) if starts is None else whole_number("starts", starts)
    plan: StartPlan = FromProducts(stages, count, follows_rivals=starts is None)
    if problem.initial is not None:
        plan = FromInitial(problem, count)
    if problem.searches_basis:
        return OverBases(stages, count)
    return WithRepair(plan, stages) if problem.layout.bond > 1 else plan


def _default_starts(problem: SearchProblem) -> int:
    """Local minima are common where signs must be found or the basis is turned.

    At small sizes they are cheap to avoid.
    """
    layout = problem.layout
    if problem.searches_basis:
        return 2
    if problem.initial is not None:
        return 1
    has_signs = problem.in_frame(layout.frame).signs is not None
    if layout.bond > 1:
        return 1 if has_signs or layout.size > SEVERAL_STARTS_ENTRIES else 2
    is_turned = abs(math.sin(2 * layout.frame.direction[0])) > 1e-12
    if layout.entries > SEVERAL_STARTS_ENTRIES:
        return 2 if is_turned else 1
    return 4 if is_turned or not has_signs else 1
