"""What a checkpoint keeps of an automatic search."""

import math
from dataclasses import dataclass, field

from torchcps.algorithms.ground.automatic.branch import Branch
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.ground.stability import (
    Check,
)
from torchcps.algorithms.history import Table
from torchcps.engines.engine import SolverState
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord


@stored("attempt")
@dataclass(frozen=True)
class Attempt:
    """The round that is under way. `mark` is its energy at the last look."""

    branch: int
    descent: Descent
    before: SolverState
    variances: int = 0
    mark: float = math.inf


@stored("race")
@dataclass(frozen=True)
class Standing:
    """`solver` counts the evaluations of all rounds that have ended, and `lost` the work of those
    that failed.
    """

    branches: tuple[Branch, ...]
    attempt: Attempt | None = None
    solver: SolverState = field(default_factory=SolverState)
    lost: float = 0.0
    checks: tuple[Check, ...] = ()


@stored("automatic search")
@dataclass(frozen=True)
class RaceSnapshot:
    seed: int
    history: Table
    initial: StateRecord | None
    standing: Standing
