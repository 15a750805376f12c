"""What an engine of a finite system does beyond the TDVP vector: it takes exponential steps."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment

Shares = Mapping[float | None, float]  # Σ share × H(time)

# Two exponentials of H at the Gauss points make a step of fourth order (Blanes and Moan, 2006).
GAUSS = math.sqrt(3) / 6
KRYLOV_SHARE = 0.03  # of tol, for each exponential. Those of neighbouring sites err alike
NEAR, FAR = 0.5 + 2 * GAUSS, 0.5 - 2 * GAUSS


def magnus_shares(time: float, length: float) -> tuple[Shares, Shares]:
    """For the first and the second half of a step."""
    early, late = time + (0.5 - GAUSS) * length, time + (0.5 + GAUSS) * length
    if early == late:
        return {early: 1.0}, {late: 1.0}
    return {early: NEAR, late: FAR}, {early: FAR, late: NEAR}


class Advanced(NamedTuple):
    """A unit state, with the logarithm of the norm that a step has given it.

    Gates also know the amplitude that they have `missed` in unit time.
    """

    environment: Environment
    log_norm: float
    solver: SolverState
    missed: float = 0.0


class FiniteEngine(Engine):
    @abstractmethod
    def advanced(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        """One step of dψ/dt = factor × H ψ. Its exponentials add less than `tol` on each site."""

    @abstractmethod
    def distance(self, first: Environment, second: Environment) -> float:
        """Between two states that are close, where it is largest."""

    @abstractmethod
    def arrived(self, state: Advanced, time: float, tol: float) -> tuple[Point, float]:
        """With its energy, and its projection error where that is largest."""

    def is_injective(self, correlator: Tensor) -> bool:
        return True
