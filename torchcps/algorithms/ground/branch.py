"""A branch is one state that grows round by round. Its rounds tell how good it is."""

import itertools
import math
from dataclasses import dataclass

from torchcps.engines.environment import Environment
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout

SLOPE_MARGIN = 3.0  # the slope rises as a state nears its limit
STEADY, STEADY_MARGIN = 1.4, 2.0  # the spread of three slopes which shows that it hardly does
LONE_MARGIN = 2.0  # on top of that for the first slope, which cannot show how fast it rises
FIRST_ROUNDS = 3  # before which a branch has no slope to judge it by
SMALLEST_SLOPE = 0.02  # over the largest coupling
JUMP = 1e5  # a slope, over the weakest coupling, that no single phase has
SLOW = 20  # the rounds that a creeping branch may still need
KEPT_STATES = 3  # two changes give the ratio with which a measurement converges
ROUNDING = 1e-14  # of an energy, and of a variance, in units of the largest coupling
SMALLEST_FALL = 0.2  # of the variance in one round, below which its slope is only a bound


@stored("round")
@dataclass(frozen=True)
class Round:
    """How the descent in one layout ended. `work` is that of this round alone.

    One that is not settled crept along a valley, and was given up with a large gradient. A given
    shape needs no `variance` on its way, and leaves it infinite. More sweeps would gain `to_come`.
    """

    layout: Layout
    energy: float
    variance: float
    gradient_norm: float
    steps: int
    status: str
    work: float = 0.0
    is_superposed: bool = False
    is_settled: bool = True
    to_come: float = 0.0


@stored("branch")
@dataclass(frozen=True)
class Branch:
    """`states` are those of the last few rounds. A branch whose solves failed grows no more."""

    rounds: tuple[Round, ...] = ()
    states: tuple[Environment, ...] = ()
    has_failed: bool = False

    @property
    def last(self) -> Round:
        return self.rounds[-1]

    @property
    def state(self) -> StateRecord:
        return StateRecord(self.states[-1].layout, self.states[-1].correlator)

    @property
    def work(self) -> float:
        return sum(one.work for one in self.rounds)

    def with_round(self, one: Round, state: Environment) -> "Branch":
        return Branch((*self.rounds, one), (*self.states, state)[-KEPT_STATES:])

    def is_exact(self, scale: float) -> bool:
        return bool(self.rounds) and self.last.variance <= 10 * ROUNDING * scale**2

    def is_judged(self, scale: float) -> bool:
        return len(self.rounds) >= FIRST_ROUNDS or self.is_exact(scale)

    def unmeasured_spread(self, scale: float) -> float:
        """The √variance after a single round, which shows no trend. Else 0."""
        has_no_trend = len(self.rounds) == 1 and not self.is_exact(scale)
        return math.sqrt(self.last.variance) if has_no_trend else 0.0

    def slope(self, scale: float, weakest: float) -> float:
        """The excess of the energy over the variance, to which it is close to proportional.

        Until the rounds have measured it, the `weakest` coupling that matters stands for the energy
        of what is missing.
        """
        recent = self.rounds[-4:]
        for n in reversed(range(1, len(recent))):  # a jump to another phase tells of no slope
            before, after = recent[n - 1 : n + 1]
            if before.energy - after.energy > JUMP * before.variance / weakest:
                recent = recent[n:]
                break
        slopes = [
            (before.energy - after.energy)
            / max(before.variance - after.variance, SMALLEST_FALL * before.variance)
            for before, after in itertools.combinations(recent, 2)
        ]
        if len(slopes) == 1:
            slopes[0] *= LONE_MARGIN
        if len(recent) < FIRST_ROUNDS or recent[-1].variance > recent[0].variance / 3:
            slopes.append(1 / weakest)
        return max([*slopes, SMALLEST_SLOPE / scale])

    def _has_a_steady_slope(self) -> bool:
        """Two-site sweeps end each round in the same way, so their slopes can be compared."""
        recent = self.rounds[-4:]
        falls = [
            (a.energy - b.energy, a.variance - b.variance) for a, b in itertools.pairwise(recent)
        ]
        if len(recent) < 4 or not self.last.layout.sectors or min(map(min, falls)) <= 0:
            return False
        slopes = [energy / variance for energy, variance in falls]
        return max(slopes) < STEADY * min(slopes)

    def error(self, scale: float, weakest: float) -> float:
        """How far its energy may lie above that of the eigenstate which it approaches.

        A small change of the energy would prove nothing, since growth can stall.
        """
        rounding = ROUNDING * (scale + abs(self.last.energy))
        margin = STEADY_MARGIN if self._has_a_steady_slope() else SLOPE_MARGIN
        excess = self.slope(scale, weakest) * self.last.variance + self.last.to_come
        error = margin * excess + rounding
        if len(self.rounds) < 2 or (self.last.is_settled and not self.last.is_superposed):
            return error
        # Soft modes hold much energy in little variance. Only a real gain then lowers the error.
        earlier = Branch(self.rounds[:-1]).error(scale, weakest)
        gain = self.rounds[-2].energy - self.last.energy
        return error if gain > earlier / (2 * SLOPE_MARGIN) else max(error, earlier, SLOW * gain)
