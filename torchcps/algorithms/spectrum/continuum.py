"""The gap and the edge of the continuum, from a survey of the band and from domain walls."""

import math
from collections.abc import Mapping

import numpy as np
import torch

from torchcps.algorithms.budget import Account
from torchcps.algorithms.spectrum.band import FLAT, SURVEY, Band, wrapped
from torchcps.algorithms.spectrum.levels import ContinuumEdge, Level, Levels, Solver
from torchcps.algorithms.spectrum.true_period import fresh_mps
from torchcps.algorithms.spectrum.walls import WallPair, partners_of, wall_pairs
from torchcps.algorithms.spectrum.waves import STATE_ERROR
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.models.operator import Hamiltonian
from torchcps.states.cps import CPS
from torchcps.states.partners import broken_symmetries

INTERPOLATED = 0.005  # the error of the continuum's edge between two momenta, relative to it
WALL_BOND = 16  # an ordered state is gapped, and needs few states
THIN = 3  # the circumference from which a wall is long and costly


def walls_of(
    state: CPS, solver: Solver, hamiltonian: Hamiltonian, account: Account
) -> list[WallPair] | None:
    """None if the state breaks a symmetry, and its walls could not be found."""
    lattice = state.layout.frame.lattice
    is_thin = lattice is None or lattice.circumference < THIN
    if not (broken := is_thin and broken_symmetries(solver.local, hamiltonian)):
        return []
    # Only with its true period for a stride do its partners fit.
    mps = fresh_mps(state, hamiltonian, solver.local, WALL_BOND)
    excess = abs((mps.energy(hamiltonian) - state.energy(hamiltonian)).item())
    floor = STATE_ERROR * (max(mps.variance(hamiltonian).item(), 0.0) / solver.scale + excess)
    own = StateRecord(mps.layout, mps.environment().correlator)
    try:
        states = partners_of(own, hamiltonian, broken)
        return list(wall_pairs(states, solver.scale, floor, SURVEY, account)) or None
    except ConvergenceError:  # a faint order among a crowd of slow modes
        return None


class Continuum:
    """Two particles of the lowest band, or a pair of domain walls.

    A charged particle takes its second from the band of its `partners`.
    """

    @torch.no_grad()
    def __init__(
        self,
        solver: Solver,
        band: Band,
        survey: Mapping[float, Levels],
        walls: list[WallPair] | None,
        account: Account,
        partners: Band | None,
    ) -> None:
        self.fold, self.partners = solver.fold, partners
        self.band, self.walls, self.lacks_walls = band, walls or [], walls is None
        lowest = min(survey.values(), key=lambda levels: levels.energies[0])
        self._particle_error = float(lowest.errors[0])
        found: dict[float, Level] = {}

        def solve(momentum: float) -> float:
            own = momentum / self.fold
            levels = solver.at(own, 1, self.edge(own), account, weighs=False)
            found[wrapped(momentum)] = Level(levels.energies[0], levels.errors[0], 0.0)
            return levels.energies[0]

        if walls:
            solve(self.lightest_walls.momentum * self.fold)
        if not walls or lowest.energies[0] - lowest.errors[0] < self.lightest_walls.energy:
            band.minimum(solve, account.allows)
        best = min(found, key=lambda q: (round(found[q].energy, 12), -q))
        best = abs(best) if band.is_even else best
        gap = min(found.values())
        # The survey may have seen a lower level than the budget then allowed to find.
        missed = max(0.0, gap.energy - lowest.energies[0] - lowest.errors[0])
        unresolved = band.unresolved if band.least >= gap.energy - gap.error and not walls else 0.0
        if not (band.is_even and best in (0, math.pi)):  # no symmetry pins the valley
            unresolved += 3 * FLAT * (max(band.lowest.values()) - band.least)
        self.gap = gap._replace(error=gap.error + missed + unresolved)
        self.gap_momentum = (math.pi if best == wrapped(math.pi) else best + 0.0) / self.fold
        self._particle_error = min(self._particle_error, self.gap.error)
        self.converged = not account.was_short and all(one.converged for one in survey.values())

    @property
    def lightest_walls(self) -> WallPair:
        return min(self.walls, key=lambda pair: pair.energy)

    def edge(self, momentum: float) -> ContinuumEdge:
        if self.partners is None:
            return ContinuumEdge(math.inf, 0.0)
        at = np.array([momentum])
        kinds = [
            (
                self.band.continuum(at * self.fold, self.partners)[0],
                self.band.least + self.partners.least,
                2 * self._particle_error,
            )
        ]
        kinds += [(pair.continuum(at)[0], pair.energy, pair.error) for pair in self.walls]
        energy, least, error = lowest = min(kinds)
        # Where both lie in their valleys, nothing is interpolated.
        error += min(INTERPOLATED * abs(energy), energy - least)
        return ContinuumEdge(float(energy), float(error), is_of_walls=lowest is not kinds[0])
