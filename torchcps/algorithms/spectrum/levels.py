"""The lowest levels at one momentum of the user's frame, with their error bars."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcps.algorithms.budget import Account
from torchcps.algorithms.spectrum.unfolding import Unfolding, image_of, random_probes
from torchcps.algorithms.spectrum.waves import (
    FINE,
    MOST_LEVELS,
    ROUGH,
    STATE_ERROR,
    Effort,
    SolvedWaves,
    Wave,
    WaveSolver,
    price,
    refined,
    with_room_for_pairs,
)
from torchcps.engines.cells.charged_waves import ChargedBackground
from torchcps.engines.environment.cell import cell
from torchcps.engines.memory import require_bytes
from torchcps.engines.mpo.operator import DROPPED_NORM
from torchcps.engines.waves import (
    Background,
    PlaneWaves,
    backgrounds_of,
    schedule_for_waves,
    waves_between,
)
from torchcps.errors import InputError
from torchcps.linalg.block_lanczos import SMALLEST_BASIS, spectral_weights
from torchcps.models import terms as algebra
from torchcps.models.charges import Change
from torchcps.models.operator import Hamiltonian
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.measure.fermions import without_string
from torchcps.states.partners import broken_symmetries, local_states, true_period

DEPTH = 120  # of the Lanczos run for the dynamical structure factor
SOLVE_SHARE = 0.01  # of the residual
SHARP = 0.1  # the residual of a particle, over its height in the continuum
# Two particles in a box lie at least this much higher than a bound state that the box would hide.
HIDDEN_BINDING = 0.4

FOLDED = 3  # cells of the lattice


class ContinuumEdge(NamedTuple):
    """Where the continuum begins. One of domain walls has every symmetry, so all can decay."""

    energy: float
    error: float
    is_of_walls: bool = False


@dataclass(frozen=True)
class Levels:
    """`weights` are those of the operator. Its `poles` and `residues` cover all plane waves."""

    energies: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    poles: np.ndarray
    residues: np.ndarray
    converged: bool = True


class Level(NamedTuple):
    energy: float
    error: float
    weight: float


class Solver:
    """A momentum is the phase for each `unit` of sites, which is the cell of the lattice.

    A state whose shape the user gave reports the plane waves of that shape. A larger space then
    only serves their error bars.
    """

    def __init__(
        self,
        state: CPS,
        hamiltonian: Hamiltonian,
        operator: Terms | None,
        change: Change | None = None,
    ) -> None:
        self.layout = layout = state.layout
        self.unit, self.device = layout.system.cell, state.device
        self.is_charged = bool(change and any(change.sector))
        self.is_given = state.uncertainty is None
        schedule, environment = schedule_for_waves(hamiltonian, layout), state.environment()
        self.scale = schedule.scale
        self.background: Background
        if change:
            penalty = algebra.norm(schedule.terms())
            self.background = ChargedBackground(cell(environment), schedule.mpo(), change, penalty)
        else:
            (self.background,) = backgrounds_of([environment], schedule)
        self.variance = max(state.variance(hamiltonian).item(), 0.0)
        self.state_error = STATE_ERROR * self.variance / self.scale + 1e-13 * self.scale
        if layout.is_cell:
            self.state_error += DROPPED_NORM * schedule.mpo().error
        if change:  # its sums have no fixed point to take out, and converge only just
            self.state_error += SOLVE_SHARE * FINE.residual * self.scale
        self.local = local_states(environment)
        self.period = true_period(self.local, hamiltonian.cell)
        self.operator = None if operator is None else algebra.without_constant(operator)
        # A continuum of its own parts, or of walls, may lie just below such a level.
        self.lacks_room = bool(
            change and (change.is_composite or broken_symmetries(self.local, hamiltonian))
        )
        if self.operator and hamiltonian.cell % algebra.cell_of(self.operator):
            raise InputError(
                "The couplings of the operator must repeat as those of H do. For a staggered one, "
                "give its uniform form, and add π to the momentum."
            )
        # Above a long cell of H the band is surveyed over its zone, which is this much narrower.
        self.fold = hamiltonian.cell // self.unit if hamiltonian.cell > FOLDED * self.unit else 1
        self._probes = random_probes(layout, self.period) if self.period < layout.period else []

    @cached_property
    def _roomy(self) -> Any:
        """A left half of the same kind as the background's."""
        return with_room_for_pairs(self.background.left)

    @cached_property
    def _some_waves(self) -> PlaneWaves:
        return waves_between(self.background, self.background, 1.0, 1.0, self._roomy)

    @property
    def has_levels(self) -> bool:
        return self._some_waves.dimension > 0

    @property
    def product_price(self) -> float:
        return price(self._some_waves)

    def require_room(self, count: int) -> None:
        layout = self.layout
        size = layout.size * (1 if self.is_given else self._roomy.states // layout.bond)
        capacity = (size - size // layout.branching) * self.period // layout.stride
        if count > capacity:
            raise InputError(
                f"count is {count}, and a state at {layout} holds no more than "
                f"{capacity} at each momentum. Ask for fewer levels, or use a larger state."
            )
        vectors = 2 * max(SMALLEST_BASIS, 8 * count) + 8 * self._some_waves.edges
        vectors += DEPTH if self.operator else 0
        require_bytes(16 * vectors * size, f"Finding {count} levels", self.device)

    def _sectors(self, momentum: float, effort: Effort) -> list[PlaneWaves]:
        """With a twist, the momentum of each plaquette may also be half a turn on."""
        each, state = momentum * self.layout.stride / self.unit, self.background
        turns, accuracy = self.layout.period // self.layout.stride, SOLVE_SHARE * effort.residual
        return [waves_between(state, state, each + n * math.pi, accuracy) for n in range(turns)]

    def _solved(
        self,
        momentum: float,
        count: int,
        effort: Effort,
        edge: ContinuumEdge | None,
        account: Account,
    ) -> tuple[list[SolvedWaves], list[SolvedWaves]]:
        """For each sector: the plane waves of the state's own shape, and the best ones."""
        unfold = partial(Unfolding, probes=self._probes, period=self.period, momentum=momentum)
        solver = WaveSolver(count, self.scale, account, unfold if self._probes else None)
        plain, best = [], []
        for space in self._sectors(momentum, effort):
            plain.append(solution := solver.solve(space, effort.residual))
            if self._roomy is not space.left:
                solution = solver.solve(space.with_left(self._roomy), max(effort.residual, 1e-3))
            if solution.waves and solution.waves[0].energy < solver.below + self.scale:
                limit = None if edge is None else edge.energy
                solution = refined(solver, solution, effort, self.state_error, limit)
            best.append(solution)
            if len(energies := sorted(w.energy for one in plain for w in one.waves)) >= count:
                solver.below = energies[count - 1]
        return plain, best

    @torch.no_grad()
    def lowest(self, momentum: float, account: Account) -> Levels:
        """A rough level for the survey of the band, before its continuum is known."""
        waves = [w for one in self._solved(momentum, 1, ROUGH, None, account)[1] for w in one.waves]
        self._require_enough(len(waves), 1, momentum)
        wave = min(waves, key=lambda wave: wave.energy)
        error = min(wave.excess(abs(wave.energy)), abs(wave.energy)) + self.state_error
        nothing = np.zeros(0)
        energies, errors, weights = np.array([[wave.energy], [error], [0.0]])
        return Levels(energies, errors, weights, nothing, nothing, not account.was_short)

    @torch.no_grad()
    def at(
        self,
        momentum: float,
        count: int,
        edge: ContinuumEdge,
        account: Account,
        weighs: bool = True,
    ) -> Levels:
        plain, best = self._solved(momentum, count, FINE, edge, account)
        own, refined_ones = (self._weighed(each, momentum, weighs) for each in (plain, best))
        self._require_enough(len(own if self.is_given else refined_ones), count, momentum)
        levels = self._with_continuum(refined_ones[:count], own, edge)
        if self.is_given:
            levels = [
                Level(wave.energy, abs(wave.energy - true.energy) + true.error, weight)
                for (wave, weight), true in zip(own, levels, strict=False)
            ]
        poles, residues = [np.zeros(0)], [np.zeros(0)]
        for one in (plain if self.is_given else best) if self.operator and weighs else ():
            apply = WaveSolver(count, self.scale, account).paid(one.space)
            image, depth = self._image(one.space, momentum), min(DEPTH, one.space.dimension)
            more = spectral_weights(apply, one.space.project, image, depth, account.allows)
            poles.append(more[0])
            residues.append(more[1])
        energies, errors, weights = np.array(levels).T
        joined = np.concatenate(poles), np.concatenate(residues)
        return Levels(energies, errors, weights, *joined, not account.was_short)

    def _require_enough(self, found: int, count: int, momentum: float) -> None:
        if not found and isinstance(self.background, ChargedBackground):
            raise InputError(
                "No level of a few neighbouring sites has this charge above this state."
            )
        if found < count:
            raise InputError(
                f"Only {found} levels of momentum {momentum:g} were found among the lowest "
                f"{MOST_LEVELS} at {self.layout}. Ask for fewer, or use a shorter stride."
            )

    def _image(self, space: PlaneWaves, momentum: float) -> torch.Tensor:
        assert self.operator is not None
        placed = [
            without_string(self.operator, self.layout.frame, x) for x in range(self.layout.period)
        ]
        return image_of(space, placed, momentum)

    def _weighed(
        self, solutions: list[SolvedWaves], momentum: float, weighs: bool
    ) -> list[tuple[Wave, float]]:
        """The waves of all sectors from the lowest up, each with its weight."""
        found = []
        for space, waves, _ in solutions:
            image = self._image(space, momentum) if self.operator and weighs else None
            for wave in waves:
                overlap = 0 if image is None else torch.vdot(wave.vector, image).item()
                found.append((wave, abs(overlap) ** 2))
        return sorted(found, key=lambda pair: pair[0].energy)

    def _with_continuum(
        self, best: list[tuple[Wave, float]], plain: list[tuple[Wave, float]], edge: ContinuumEdge
    ) -> list[Level]:
        """Above the last bound level the true ones all lie at the edge, and have no weight.

        But a wave of the state's own shape that is sharp up there is a particle that cannot decay,
        and is worth more to the user than one more copy of the edge.
        """
        levels: list[Level] = []
        above = [pair for pair in plain if pair[0].energy > edge.energy + edge.error]
        for wave, weight in best:
            height = wave.energy - edge.energy
            if math.isinf(wave.residual):
                levels.append(Level(wave.energy, math.inf, weight))
                continue
            if height <= edge.error:
                error = wave.excess(0.0 if self.lacks_room else -height)
                error = (error if self.is_charged else min(error, abs(wave.energy))) + max(
                    height, 0.0
                )
                levels.append(Level(wave.energy, error + self.state_error, weight))
                continue
            own, weight = above.pop(0) if above else (wave, weight)
            is_past_the_edge = bool(levels) and levels[-1].energy > edge.energy + edge.error
            if not edge.is_of_walls and own.residual < SHARP * (own.energy - edge.energy):
                levels.append(Level(own.energy, 2 * own.residual + self.state_error, weight))
            elif is_past_the_edge:
                levels.append(Level(own.energy, own.energy - edge.energy + edge.error, weight))
            else:
                levels.append(Level(edge.energy, edge.error + HIDDEN_BINDING * height, 0.0))
        return sorted(levels)
