"""The lowest levels of a finite chain, by sweeps for all of them at once."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from torchcps.algorithms.budget import Account, Prices
from torchcps.algorithms.ground.branch import Branch, Round
from torchcps.algorithms.ground.mean_field import classical_levels
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.ground.starts import with_real_phases
from torchcps.algorithms.ground.tunnelling import level_state, seeds_of
from torchcps.algorithms.loop import Report
from torchcps.engines.cells.chain import ChainEngine
from torchcps.engines.cells.targets import swept, targets_of
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.memory import require_memory
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError
from torchcps.linalg.arrays import blas_threads, is_complex, like
from torchcps.models.frame import Frame
from torchcps.states.enlarge import cell_environment


@dataclass(frozen=True)
class LevelSweeps:
    """Each round has a larger bond, and sweeps until a sweep gains less than the share `settled`
    of the errors. The `spare` levels above those that count keep a multiplet whole.

    A level that has just come in from above has a small variance and no history. So its error is
    at least the share `unseen` of its last change.
    """

    spare: int = 2
    first_bond: int = 12
    bond_factor: float = 1.5
    settled: float = 0.2
    most_sweeps: int = 6
    unseen: float = 0.25
    compression: float = 0.03  # of the accuracy for each site, for far couplings


class LevelRounds(ABC):
    """`energies` are those of the ground state and `count` levels, without the constant of H."""

    def __init__(
        self, ground: GroundState, frame: Frame, count: int, accuracy: float, account: Account
    ) -> None:
        self.count, self.accuracy, self.account = count + 1, accuracy, account
        self.method, self.sites = LevelSweeps(), ground.state.stride
        schedule = Schedule(ground.hamiltonian(), frame, self.sites)
        self.schedule = schedule.compressed(self.method.compression * accuracy / self.sites)
        self.mpo, self.fullest = self.schedule.mpo(), max(ground.state.layout.fullest_cuts)
        self.bond = max(self.method.first_bond, 2 * (self.count + self.method.spare))
        self.branches = [Branch()] * self.count
        self.energies, self.errors = np.full((2, self.count), math.inf)
        self.states: list[Environment] = []
        self.sweeps, self.done = 0, False

    @abstractmethod
    def _sweep(self) -> np.ndarray | None:
        """The energies after it, if the budget has allowed it."""

    @abstractmethod
    def _judged(self, n: int) -> tuple[Environment, float, float]:
        """A level with its energy and its variance, per site."""

    def step(self) -> None:
        """One round."""
        settled = self.method.settled * max(
            self.accuracy, self.errors.max() / 10 if len(self.branches[0].rounds) > 1 else 0.0
        )
        earlier = None
        for _ in range(self.method.most_sweeps):
            if (energies := self._sweep()) is None:
                break
            is_whole = earlier is not None and len(earlier) == self.count
            if is_whole and np.abs(energies - earlier).max() < max(settled, self._fall(energies)):
                earlier = energies
                break
            earlier = energies
        if earlier is not None and len(earlier) == self.count:
            self._judge()
        if self.account.was_short and not self.states:
            raise InputError("The budget does not allow one sweep for these levels. Raise it.")
        is_complete = self.bond >= self.count * self.fullest
        self.done = self.account.was_short or is_complete or self.errors.max() <= self.accuracy
        self.bond = math.ceil(self.method.bond_factor * self.bond)

    def _fall(self, energies: np.ndarray) -> float:
        """A sweep that adds less than this to the gain of its round is the last."""
        return self.method.settled * np.abs(self.energies - energies).max() if self.states else 0.0

    def _judge(self) -> None:
        sites, scale, judged = (
            self.sites,
            self.schedule.scale,
            list(map(self._judged, range(self.count))),
        )
        self.states = [state for state, _, _ in judged]
        energies, errors = np.zeros((2, self.count))
        for n, (state, energy, variance) in enumerate(judged):
            ending = Round(
                state.layout, energy, max(variance, 1e-28 * scale**2), 0.0, 0, "converged"
            )
            self.branches[n] = Branch((*self.branches[n].rounds, ending))
            energies[n], errors[n] = sites * energy, sites * self.branches[n].error(scale, scale)
        self.errors = np.maximum(errors, self.method.unseen * np.abs(energies - self.energies))
        self.energies = energies

    def report(self) -> Report:
        return Report("sweeps", self.sweeps, None, f"error {self.errors.max():.0e}")


class ChainLevels(LevelRounds):
    """In all sectors at once."""

    def __init__(self, ground: GroundState, count: int, accuracy: float, account: Account) -> None:
        self.ground = cell_environment(ground.state.environment())
        frame = self.ground.layout.frame
        super().__init__(ground, frame, count, accuracy, account)
        seeds = seeds_of(self.ground, ground.rivals(), ground.hamiltonian(), self.mpo)
        # No sweep finds a low level that differs from the others on many sites.
        patterns = classical_levels(self.schedule.terms(), frame, self.count + self.method.spare)
        for spinors in map(with_real_phases, patterns):
            typed = spinors if is_complex(seeds[0][0]) else spinors.real
            seeds.append([like(one.reshape(1, -1, 1), seeds[0][0]) for one in typed])
        self.targets = targets_of(seeds)

    def _sweep(self) -> np.ndarray | None:
        layout, count = self.ground.layout, self.count + self.method.spare
        shape = layout.with_cuts([self.bond] * layout.stride)
        require_memory(shape, "sweeps", self.ground.correlator.device, channels=self.mpo.width)
        price = count * Prices.of(shape, self.mpo.width, self.mpo.is_real).evaluation
        if not self.account.pays(price):
            return None
        self.sweeps += 1
        with blas_threads(self.bond):
            scale = self.schedule.scale
            self.targets = swept(self.targets, self.mpo, count, self.bond, scale, self.sweeps)
        return self.targets.energies[: self.count]

    def _judged(self, n: int) -> tuple[Environment, float, float]:
        state = level_state(self.ground, self.targets.state(n))
        engine = ChainEngine(self.schedule, state.layout, state.correlator)
        point = Point(state, state.correlator.new_empty(0), 0.0, SolverState())
        return state, *engine.energy_and_variance(point)
