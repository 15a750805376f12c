"""Minimising the energy of the plane, with plaquettes of one side.

Both methods remember their last steps, as L-BFGS does. They differ in the metric that this memory
corrects: the Gram matrix for the natural gradient, and only its diagonal for "lbfgs".
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchcps.algorithms.plane.costs import NO_COSTS, Costs
from torchcps.engines.plane.contraction import Precision
from torchcps.engines.plane.corners import Boundary
from torchcps.engines.plane.faces import MOTIONS
from torchcps.engines.plane.plaquettes import FROZEN, Plaquettes, plaquettes
from torchcps.engines.plane.tangent import SITES, Evaluation
from torchcps.engines.plane.windows import Tables
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored
from torchcps.linalg.bicgstab import Solution
from torchcps.linalg.conjugate_gradient import real_dot
from torchcps.states.plane.state import PlaneCPS

# A descent takes the next of these when the error of its force begins to matter.
LEVELS = (
    Precision(1e-3, 1e-5, 1e-1, cheap_bond=2, most_layers=60),
    Precision(1e-5, 1e-8, 3e-3, cheap_bond=3, most_layers=150),
    Precision(1e-6, 1e-9, 3e-4),
    Precision(1e-7, 1e-11, 1e-5),
)


@stored("plane descent")
@dataclass(frozen=True)
class PlaneDescent:
    """`gain` is the energy per site that the step along `direction` is expected to gain.

    A descent is first converged roughly, at the lowest `level` of precision that gets it there.
    If it ends up as the result, it `is_final` and goes on. Its `status` is None while it runs.
    """

    start: int
    side: int
    bases: np.ndarray
    motions: tuple[int, ...]  # by their place in `MOTIONS`
    theta: Tensor
    boundary: Boundary | None = None
    energy: float = math.inf
    force: Tensor | None = None
    direction: Tensor | None = None
    gradient_norm: float = math.inf
    gain: float = math.inf
    moves: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()
    level: int = 0
    is_final: bool = False
    steps: int = 0
    status: str | None = None
    spent: Costs = NO_COSTS

    @property
    def shape(self) -> Plaquettes:
        return plaquettes(self.side, tuple(MOTIONS[n] for n in self.motions), self.theta.device)

    @property
    def table(self) -> Tensor:
        return self.shape.table(self.theta)

    def state(self) -> PlaneCPS:
        return PlaneCPS.of(self.table, self.bases, self.boundary.phase if self.boundary else None)

    def leaning_to(self, phase: Tensor) -> "PlaneDescent":
        return replace(
            self, boundary=Boundary.leaning(phase.to(self.theta.device), self.shape.directions)
        )


@dataclass(frozen=True)
class Minimiser:
    """`scale` is the norm of H on a site. The other energies here are in that unit."""

    hamiltonian: Tables
    scale: float
    is_natural: bool
    solves: bool  # with the Gram matrix itself, and not only with Kikuchi's inverse
    is_preconditioned: bool
    memory: float

    history = 12
    first_step = 0.3
    longest_move = 0.7  # of any θ. The force on a rare configuration is far from linear.

    def _at(self, descent: PlaneDescent, theta: Tensor) -> Evaluation:
        precision = replace(LEVELS[descent.level], memory=self.memory)
        return Evaluation(descent.shape, theta, self.hamiltonian, precision, descent.boundary)

    def begun(self, descent: PlaneDescent) -> PlaneDescent:
        return self._aimed(descent, self._at(descent, descent.theta))

    def step(self, descent: PlaneDescent, least_gain: float, enough: float) -> PlaneDescent:
        """It has converged when neither this step nor the next one gains `least_gain`, or when a
        step fails that would not have gained `enough`.
        """
        descent, trial = self._line_search(replace(descent, steps=descent.steps + 1))
        if trial is None:
            return self._after_a_failure(descent, enough)
        assert descent.force is not None
        gained, (move, change) = (
            descent.energy - trial.energy,
            (trial.theta - descent.theta, trial.force - descent.force),
        )
        if real_dot(move, change) > 0:
            kept = slice(-self.history, None)
            descent = replace(
                descent,
                moves=(*descent.moves, move)[kept],
                changes=(*descent.changes, change)[kept],
            )
        descent = self._aimed(descent, trial)
        return replace(
            descent, status="converged" if max(gained, descent.gain) < least_gain else None
        )

    def _line_search(self, descent: PlaneDescent) -> tuple[PlaneDescent, Evaluation | None]:
        assert descent.direction is not None
        for length in (1.0, 0.3) if descent.moves else (1.0, 0.3, 0.05, 0.005):
            move = length * descent.direction
            move = move / (1 + (move.abs() / self.longest_move) ** 4) ** 0.25
            try:
                trial = self._at(descent, descent.theta + move)
            except ConvergenceError:  # a shorter step may stay clear of a critical point
                continue
            if trial.energy < descent.energy:
                return descent, trial
            descent = replace(descent, spent=descent.spent.after(trial))
        return descent, None

    def _after_a_failure(self, descent: PlaneDescent, enough: float) -> PlaneDescent:
        """The memory or the contraction may have misled it."""
        if descent.gain < enough:
            return replace(descent, status="converged")
        if descent.level + 1 < (len(LEVELS) if descent.is_final else 2):
            return self.begun(replace(descent, level=descent.level + 1))
        if descent.moves:
            return self.begun(replace(descent, moves=(), changes=()))
        return replace(descent, status="stalled")

    def _aimed(self, descent: PlaneDescent, at: Evaluation) -> PlaneDescent:
        """With the direction of its next step, by the two loops of L-BFGS."""
        pairs = [
            (s, y, 1 / real_dot(s, y)) for s, y in zip(descent.moves, descent.changes, strict=True)
        ]
        rest, shares = at.force, []
        for s, y, rho in reversed(pairs):
            shares.append(rho * real_dot(s, rest))
            rest = rest - shares[-1] * y
        direction, solution = self._raised(at, rest)
        curvature = (
            real_dot(pairs[-1][1], self._roughly_raised(at, pairs[-1][1])) * pairs[-1][2]
            if pairs
            else 0
        )
        direction = direction * (1 / curvature if curvature > 0 else self.first_step / self.scale)
        for (s, y, rho), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + (share - rho * real_dot(y, direction)) * s
        if real_dot(at.force, direction) < 0:  # Kikuchi's inverse need not be positive
            direction = (
                at.force
                / (at.probabilities + FROZEN)
                * self.first_step
                / self.scale
                / descent.side**2
            )
        return replace(
            descent,
            theta=at.theta,
            boundary=at.boundary,
            energy=at.energy,
            force=at.force,
            direction=-direction,
            gradient_norm=math.sqrt(abs(real_dot(at.force, at.precondition(at.force))) / SITES),
            gain=real_dot(at.force, direction) / SITES,
            spent=descent.spent.after(at, solution),
        )

    def _roughly_raised(self, at: Evaluation, dual: Tensor) -> Tensor:
        return (
            at.precondition(dual)
            if self.is_natural
            else dual / (at.probabilities + FROZEN) / at.shape.side**2
        )

    def _raised(self, at: Evaluation, dual: Tensor) -> tuple[Tensor, Solution | None]:
        """From a force to a move."""
        if not self.solves:
            return self._roughly_raised(at, dual), None
        solution = at.solve(dual, 0.1, 3 if self.is_preconditioned else 30, self.is_preconditioned)
        return solution.x, solution
