"""How far a search has come, which is all that a checkpoint keeps of it."""

import math
from dataclasses import dataclass, field, replace

from torchcps.algorithms.ground.branch import Branch
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.history import Table
from torchcps.engines.engine import SolverState
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord


@stored("seed")
@dataclass(frozen=True)
class Seed:
    """`mismatch` is the energy that it loses because its momentum is not quite the best one.

    It fills one valley of the band. If there are more, all together give the energy `expected`.
    """

    state: StateRecord
    mismatch: float
    expected: float


@stored("check")
@dataclass(frozen=True)
class Check:
    """What the excitations of a branch showed after so many `rounds`, at this `energy`.

    `deficit` is how far the ground state lies lower, and `seeds` are states that do lie lower. A
    check that found neither a deficit nor a clear gap is not conclusive.

    One that `is_of_sectors` has looked at the densities instead, and its seeds have more symmetry.
    """

    branch: int
    rounds: int
    energy: float
    deficit: float
    is_conclusive: bool
    seeds: tuple[Seed, ...]
    work: float
    is_of_sectors: bool = False


@stored("attempt")
@dataclass(frozen=True)
class Attempt:
    """The round that is under way. `mark` is its energy when its variance was last measured."""

    branch: int
    descent: Descent
    before: SolverState
    variances: int = 0
    mark: float = math.inf


@stored("progress")
@dataclass(frozen=True)
class Progress:
    """`solver` counts the evaluations of all rounds that have ended, and `lost` the work of those
    that failed. Once it `is_closed`, no new branch begins.
    """

    branches: tuple[Branch, ...] = ()
    attempt: Attempt | None = None
    solver: SolverState = field(default_factory=SolverState)
    lost: float = 0.0
    checks: tuple[Check, ...] = ()
    is_closed: bool = False

    @property
    def evaluations(self) -> int:
        return (self.attempt.descent.point.solver if self.attempt else self.solver).evaluations

    @property
    def work(self) -> float:
        """Of all that has ended."""
        rounds = sum(branch.work for branch in self.branches)
        return self.lost + rounds + sum(check.work for check in self.checks)

    def branch(self, index: int) -> Branch:
        return self.branches[index] if index < len(self.branches) else Branch()

    def with_branch(self, index: int, branch: Branch) -> "Progress":
        """After the round that was under way."""
        branches = (*self.branches[:index], branch, *self.branches[index + 1 :])
        return replace(self, branches=branches, attempt=None)


@stored("search")
@dataclass(frozen=True)
class SearchSnapshot:
    seed: int
    history: Table
    initial: StateRecord | None
    progress: Progress
