"""The lowest plane waves at one momentum, in a space that grows along their residuals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcps.algorithms.budget import Account
from torchcps.algorithms.spectrum.unfolding import Unfolding
from torchcps.engines.waves import LeftHalf, PlaneWaves
from torchcps.errors import ConvergenceError
from torchcps.linalg.block_lanczos import Eigenpairs, lowest_eigenpairs

MOST_LEVELS = 256  # that are searched for those of one momentum
TIE = 0.02  # in units of the largest coupling
SAFETY = 5.0  # the residual misses what lies further than a plaquette from B
STATE_ERROR = 10.0  # a level feels the ground state's variance on about this many sites
FEW_STATES = 6  # a smaller bond, times its nodes, may hold no pair of particles at all
COMPLETED_STATES, PRODUCT_STATES = 18, 64  # a product state is cheap, and may hide wide triples
USUAL_PRODUCTS, USUAL_STEPS = 30, 20  # of a round of growth, and of the solves in each
POOR = 0.1  # a residual, over the largest coupling, at which an empty account is worth a warning
MOST_STATES = 96  # on the left of a small state

# The work of torch's plane waves: the calls for an edge and for a step of a solve, and a product.
EDGE_CALLS, STEP_CALLS, PRODUCT = 1.2e-4, 2.5e-4, 6e-10


class Wave(NamedTuple):
    energy: float
    vector: Tensor
    residual: float

    def excess(self, room: float) -> float:
        """How far it may lie above its level, with the continuum `room` above: Temple's bound."""
        return min(SAFETY * self.residual**2 / max(room, 1e-300), 2 * self.residual)


class SolvedWaves(NamedTuple):
    """`wanted` has the columns of the residual of each wave."""

    space: PlaneWaves
    waves: list[Wave]
    wanted: list[Any]


def price(space: PlaneWaves, steps: float = 0.0) -> float:
    """Of one product with H, whose solves take this many steps."""
    product = PRODUCT * space.size * (space.left.states + space.right.states)
    sites = len(space.layout.cuts) or 1  # a cell makes these calls on each
    edges = (space.edges + 5) * (sites * EDGE_CALLS + 2 * product)
    return edges + steps * (STEP_CALLS + (sites - 1) * EDGE_CALLS / 5 + 2 * product)


def with_room_for_pairs(left: LeftHalf) -> LeftHalf:
    """A wave that is an exact level has no residual, and would never ask for a bound state.

    So a small state gets all the states of a few more plaquettes.
    """
    layout = left.layout
    if (
        layout.nodes * left.states > FEW_STATES
        or layout.nodes * layout.branching * left.states > MOST_STATES
    ):
        return left
    most = PRODUCT_STATES if layout.nodes * left.states == 1 else COMPLETED_STATES
    left = left.completed()
    while layout.nodes * layout.branching * left.states <= most:
        left = left.completed()
    return left


@dataclass
class WaveSolver:
    """Finds `count` waves, or all that lie `below`. `scale` is the largest coupling."""

    count: int
    scale: float
    account: Account
    unfold: Callable[[PlaneWaves, Callable[[int], bool]], Unfolding] | None = None
    below: float = math.inf

    def paid(self, space: PlaneWaves) -> Callable[[Tensor], Tensor]:
        """H, with each product charged to the account."""

        def apply(vector: Tensor) -> Tensor:
            before = sum(one.iterations for one in space.sums)
            image = space(vector)
            self.account.spent += price(space, sum(one.iterations for one in space.sums) - before)
            return image

        return apply

    def solve(
        self, space: PlaneWaves, tolerance: float, known: SolvedWaves | None = None
    ) -> SolvedWaves:
        """`known` are waves to start from, of a space with fewer states."""
        smaller: Any = known and known.space
        starts = [space.embedded(smaller, wave.vector) for wave in known.waves] if known else []
        levels, is_sorted = self._lowest(space, tolerance * self.scale, starts)
        residuals = [space.residual(vector) for _, vector in levels]
        self.account.spent += (2 + 2 * len(levels)) * price(space)
        norms = (one.norm if is_sorted else math.inf for one in residuals)
        waves = [Wave(*level, norm) for level, norm in zip(levels, norms, strict=True)]
        return SolvedWaves(space, waves, [one.wanted for one in residuals])

    def grown(self, solution: SolvedWaves, which: Sequence[int], tolerance: float) -> SolvedWaves:
        """With the states that these waves ask for."""
        space = solution.space
        most = max(space.right.states, space.left.states // 2, 2)
        left: Any = space.left.grown([solution.wanted[n] for n in which], most)
        return self.solve(space.with_left(left), tolerance, solution)

    def _eigenpairs(
        self, space: PlaneWaves, count: int, tolerance: float, starts: list[Tensor]
    ) -> Eigenpairs:
        generator, like = torch.Generator("cpu").manual_seed(count), space.like

        def guess() -> Tensor:
            if starts:
                return starts.pop()
            noise = torch.randn(space.size, dtype=like.dtype, generator=generator, device="cpu")
            return noise.to(like.device)

        arguments = self.paid(space), space.project, guess, count, space.dimension, tolerance
        found = lowest_eigenpairs(*arguments, self.account.allows)
        if found.residuals.max() > 10 * tolerance and not self.account.was_short:
            raise ConvergenceError(
                f"The levels did not converge (residual {found.residuals.max():.1e})."
            )
        return found

    def _lowest(
        self, space: PlaneWaves, tolerance: float, starts: list[Tensor]
    ) -> tuple[list[tuple[float, Tensor]], bool]:
        """And whether they are sure to have the right momentum, which a short account may deny."""
        count, tie = self.count, TIE * self.scale
        if not (searched := min(count, space.dimension)):
            return [], True
        unfolding = self.unfold and self.unfold(
            space, lambda n: self.account.pays(n * price(space))
        )
        while True:
            found = self._eigenpairs(space, searched, tolerance, starts)
            every = list(zip(found.values.tolist(), found.vectors, strict=True))
            if unfolding is None:
                return every, True
            levels = unfolding.levels(found, tie, is_whole=True)
            is_last = searched >= min(space.dimension, MOST_LEVELS) or self.account.was_short
            # A level that only its own probes create is complete, whatever lies above it.
            if not (is_last or (len(levels) >= count and unfolding.is_pure(levels[count - 1][1]))):
                levels = unfolding.levels(found, tie, is_whole=False)
            if self.account.was_short and len(levels) < count and found.values[-1] <= self.below:
                return every[:count], False
            if is_last or len(levels) >= count or found.values[-1] > self.below + tie:
                return levels[:count], True
            starts = [vector for _, vector in every]
            searched = min(2 * searched, space.dimension)


@dataclass(frozen=True)
class Effort:
    """The error to aim at and the residual of each solve, in units of the largest coupling."""

    error: float
    residual: float
    rounds: int


ROUGH, FINE = Effort(1e-2, 1e-2, 3), Effort(1e-4, 3e-5, 16)


def refined(
    solver: WaveSolver,
    solution: SolvedWaves,
    effort: Effort,
    floor: float,
    edge: float | None = None,
) -> SolvedWaves:
    """Grow until each wave is as good as asked, or as the ground state's error `floor` allows.

    A wave above the `edge` of the continuum only creeps towards it, and is soon given up.
    """
    target, gains = max(effort.error * solver.scale, floor), [math.inf] * len(solution.waves)

    def is_open(wave: Wave, gain: float) -> bool:
        room = max(abs(wave.energy), TIE * solver.scale) if edge is None else edge - wave.energy
        if math.isinf(wave.residual):
            return False
        if room < 0:
            return -room < min(3 * gain, wave.residual) and wave.residual > target
        return wave.excess(room) > target and gain > target

    for _ in range(effort.rounds):
        which = [
            n for n, pair in enumerate(zip(solution.waves, gains, strict=False)) if is_open(*pair)
        ]
        residuals = [solution.waves[n].residual / solver.scale for n in which]
        work = USUAL_PRODUCTS * len(solution.waves) * price(solution.space, USUAL_STEPS)
        is_full = solution.space.left.states >= max(MOST_STATES, 3 * solution.space.right.states)
        if not which or is_full or not solver.account.allows(work, is_needed=max(residuals) > POOR):
            break
        # Nothing is gained by solving far below what the space still lacks.
        larger = solver.grown(solution, which, max(effort.residual, min(residuals) / 10))
        if len(larger.waves) < len(solution.waves):
            break
        gains = [a.energy - b.energy for a, b in zip(solution.waves, larger.waves, strict=False)]
        solution = larger
    return solution
