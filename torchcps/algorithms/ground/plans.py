"""Where the starts of a search begin."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchcps.algorithms.ground.growth import Growth
from torchcps.algorithms.ground.mean_field import ProductMinimum, close_rivals, random_spinors
from torchcps.algorithms.ground.problem import InFrame, SearchProblem
from torchcps.algorithms.ground.signs import Signs
from torchcps.algorithms.ground.starts import Progress, StartPlan
from torchcps.cautions import is_superposition
from torchcps.engines.environment import environment_of, normalise
from torchcps.errors import ConvergenceError, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.states.construction import KICK, kick, noise, product_correlator
from torchcps.states.measure.spectrum import correlation_length

MAX_RIVALS = 4
SEVERAL_STARTS_ENTRIES = 2**12
SMALLEST_AMPLITUDE = 0.08  # a level that is nearly empty would take many steps to fill


def _generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(seed)


def _far_from_the_best(minima: list[ProductMinimum]) -> ProductMinimum | None:
    """The lowest state unlike the first. In a turned basis its mirror image is a new branch."""
    best = minima[0].spinors
    for minimum in minima:
        sites = np.arange(math.lcm(len(best), minimum.period))
        overlaps = (best[sites % len(best)].conj() * minimum.spinors[sites % minimum.period]).sum(1)
        if np.abs(overlaps).min() ** 2 < 0.5:
            return minimum
    return None


def rivals_of(in_frame: InFrame, progress: Progress) -> list[ProductMinimum]:
    """The product states that may still end below the first start."""
    if not progress.finished:
        return []
    return close_rivals(in_frame.fitting_minima, progress.finished[0].energy)[1 : 1 + MAX_RIVALS]


def minima_in_turn(in_frame: InFrame, rivals: list[ProductMinimum]) -> list[ProductMinimum]:
    """Where the first starts begin. Later ones are random."""
    far = _far_from_the_best(in_frame.fitting_minima)
    is_new = far is not None and not any(far is rival for rival in rivals)
    return [in_frame.fitting_minima[0], *rivals, *([far] if far and is_new else [])]


def noisy_product(
    growth: Growth, frame: Frame, turn: int, rivals: list[ProductMinimum], seed: int
) -> StateRecord:
    """Being polarised, it falls into one ordered state and not into a superposition of two."""
    in_frame = growth.problem.in_frame(frame)
    layout = growth.smallest(in_frame.layout)
    minima = minima_in_turn(in_frame, rivals) if turn else in_frame.fitting_minima[:1]
    is_random = turn >= len(minima)
    if is_random:
        rng = np.random.default_rng(seed)
        period = rng.choice([n for n in range(1, layout.stride + 1) if layout.stride % n == 0])
        spinors = random_spinors(rng, period, layout.levels)
    else:
        spinors = minima[turn].spinors
    if len(spinors) == 1 and not layout.is_cell:
        layout = growth.smallest_uniform(in_frame.layout)
    return noisy_state(layout, spinors, in_frame.signs, seed, is_random)


def noisy_state(
    layout: Layout, spinors: np.ndarray, signs: Signs | None, seed: int, is_random: bool
) -> StateRecord:
    """A product state with noise, which is real and has the `signs` if they are known."""
    generator = _generator(seed)
    if signs is None:
        if layout.is_cell:  # it may be taken for real, so each site begins with a real phase
            largest = np.take_along_axis(spinors, np.abs(spinors).argmax(1)[:, None], 1)
            spinors = spinors * np.abs(largest) / largest
        product = product_correlator(list(spinors), layout)
        return StateRecord(layout, kick(product, layout, generator, 1.0 if is_random else 0.3))

    moduli = np.maximum(np.abs(spinors), SMALLEST_AMPLITUDE / math.sqrt(layout.levels - 1))
    level = np.arange(layout.levels)
    signed = [moduli[x % len(moduli)] * signs[x % 2] ** level for x in range(layout.stride)]
    factors = noise(layout, generator, real=True).mul_(0.3 if is_random else 0.01).exp_()
    return StateRecord(layout, normalise(layout, product_correlator(signed, layout) * factors))


@dataclass(frozen=True)
class FromProducts:
    """`count` starts from product states. If `follows_rivals`, each close rival adds one."""

    growth: Growth
    count: int
    follows_rivals: bool

    def next_start(self, progress: Progress, seed: int) -> StateRecord | None:
        problem, turn = self.growth.problem, len(progress.finished)
        if turn >= self.count and not self.follows_rivals:
            return None
        rivals = rivals_of(problem.in_frame(problem.layout.frame), progress)
        if turn >= self.count + len(rivals):
            return None
        return noisy_product(self.growth, problem.layout.frame, turn, rivals, seed)


@dataclass(frozen=True)
class FromInitial:
    """The first start is the given state, barely disturbed. Later ones are disturbed more."""

    problem: SearchProblem
    count: int

    def next_start(self, progress: Progress, seed: int) -> StateRecord | None:
        initial, turn = self.problem.initial, len(progress.finished)
        if initial is None or turn >= self.count:
            return None
        size = 0.3 if turn else KICK
        return replace(
            initial, correlator=kick(initial.correlator, initial.layout, _generator(seed), size)
        )


@dataclass(frozen=True)
class OverBases:
    """`count` starts at each angle of a grid, and then a search along the best branch."""

    growth: Growth
    count: int

    def next_start(self, progress: Progress, seed: int) -> StateRecord | None:
        from torchcps.algorithms.ground.basis import next_angle  # scipy.optimize is slow to import

        problem = self.growth.problem
        planned = next_angle([start.energy for start in progress.finished], self.count)
        if planned is None:
            return None
        angle, continues = planned
        frame = problem.frame_at(angle, problem.layout.stride)
        if continues and progress.best and progress.best.state.layout.frame.twist == frame.twist:
            layout = replace(problem.layout, frame=frame)
            return StateRecord(
                layout, kick(progress.best.state.correlator, layout, _generator(seed))
            )
        return noisy_product(self.growth, frame, len(progress.finished) % self.count, [], seed)


def holds_two_copies(state: StateRecord) -> bool:
    """Whether a bond is spent on two states that alternate or never meet.

    Either gives the transfer matrix a second eigenvalue of modulus 1.
    """
    try:
        length = correlation_length(environment_of(state.layout, state.correlator), rtol=1e-7)
    except ConvergenceError:  # a crowd of slow modes, as at a critical point
        return False
    return is_superposition(length.item(), state.layout.width, state.layout.bond)


@dataclass(frozen=True)
class WithRepair:
    """If a plan ends in two copies of a smaller state, one more start grows from a single state."""

    plan: StartPlan
    growth: Growth

    def next_start(self, progress: Progress, seed: int) -> StateRecord | None:
        if (state := self.plan.next_start(progress, seed)) is not None:
            return state
        # If the plan had already ended before the last start, that one was the repair.
        earlier = replace(progress, finished=progress.finished[:-1])
        if progress.best is None or self.plan.next_start(earlier, seed) is None:
            return None
        best = progress.best.state
        engine = self.growth.problem.objective(best.layout).engine
        if engine.forgets(best.correlator) or not holds_two_copies(best):
            return None
        return noisy_product(self.growth, best.layout.frame, 0, [], seed)


def choose_plan(growth: Growth, starts: int | None) -> StartPlan:
    problem = growth.problem
    count = _default_starts(problem) if starts is None else whole_number("starts", starts)
    plan: StartPlan = FromProducts(growth, count, follows_rivals=starts is None)
    if problem.initial is not None:
        plan = FromInitial(problem, count)
    if problem.searches_basis:
        return OverBases(growth, count)
    return WithRepair(plan, growth) if problem.layout.bond > 1 else plan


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
