"""The return rate along a quench, by the route that TDVP's errors disturb least.

TDVP controls each row of C by its weight, but ⟨ψ(0)|ψ(t)⟩ can rest on rows that have become very
rare. For a constant H it equals ⟨ψ(−t/2)|ψ(t/2)⟩, whose states have had half the time to stray.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcps.algorithms.real_time import RealTime
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.field import Point
from torchcps.states.spectrum import rate_and_sensitivity

SENSITIVE = 30  # from this sensitivity on, the direct rate is worth a second route
RARE = 3  # and from this rarity on, since rare rows stray more than the projection error shows
HALF_TIME_GAIN = 4  # the integral of the projection error grows at least as t²
# Against wider states, the rate is off by 1 to 20 times this share of sensitivity × that integral.
ERROR_SHARE = 0.01
DELICATE_ERROR_SHARE = 0.05
UNKNOWN_INTEGRAL = 0.005  # assumed where the projection error is switched off


@dataclass(frozen=True)
class Rate:
    """`reached` is the time up to which its states were evolved.

    `rarity` is 1 / Σ √(π π'), which grows as the two states cease to visit the same memories.
    """

    value: float
    sensitivity: float
    rarity: float
    reached: float

    @property
    def delicate(self) -> bool:
        return self.sensitivity > SENSITIVE or self.rarity > RARE

    def noise(self, tol: float, integral: float | None) -> float:
        share = DELICATE_ERROR_SHARE if self.delicate else ERROR_SHARE
        strayed = tol + share * (UNKNOWN_INTEGRAL if integral is None else integral)
        return max(0.0, self.sensitivity - 1) * strayed


class ReturnRate:
    """`make_flow(sign)` begins a new flow from the initial state, forwards or backwards in time.

    It is None for a drive. With `real`, H and ψ(0) are real, and ψ(−t) is the conjugate of ψ(t).
    """

    def __init__(
        self,
        initial: Tensor,
        stride: int,
        start: float,
        make_flow: Callable[[int], RealTime] | None,
        real: bool,
    ) -> None:
        self.initial, self.stride, self.start = initial, stride, start
        self.make_flow, self.signs = make_flow, (1,) if real else (1, -1)
        self.initial_weights = MarkovChain(initial).stationary
        self.halves: list[RealTime] = []
        self._direct: Rate | None = None

    def _between(self, bra: Tensor, bra_weights: Tensor, ket: Point, reached: float) -> Rate:
        value, sensitivity = rate_and_sensitivity(bra, ket.tensor, ket.metric, self.stride)
        # A branch that the ket has all but lost cannot show in the eigenvectors.
        rarity = 1 / (bra_weights.sqrt() @ ket.metric.sqrt()).item()
        return Rate(value, max(sensitivity, rarity), rarity, reached)

    def at(self, point: Point, time: float) -> Rate | None:
        """The rate of the state `point`. None asks to be called again: each call takes at most one step."""
        if self._direct is None or self._direct.reached != time:
            self._direct = self._between(self.initial, self.initial_weights, point, time)
        if self.make_flow and not self.halves and self._direct.delicate:
            self.halves = [self.make_flow(sign) for sign in self.signs]
        if not self.halves:
            return self._direct

        half = (self.start + time) / 2
        if behind := next((flow for flow in self.halves if flow.time < half), None):
            behind.step(half)
            return None
        later, earlier = self.halves[0].point, self.halves[-1].point
        if len(self.halves) == 1:
            both = self._between(later.tensor.conj(), later.metric, later, half)
        else:
            pairs = ((earlier, later), (later, earlier))
            rates = (self._between(bra.tensor, bra.metric, ket, half) for bra, ket in pairs)
            both = max(rates, key=lambda rate: rate.sensitivity)
        return (
            both if both.sensitivity < HALF_TIME_GAIN * self._direct.sensitivity else self._direct
        )

    def state_dict(self) -> list[dict[str, Any]]:
        return [flow.state_dict() for flow in self.halves]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        self.halves = (
            [self.make_flow(sign) for sign in self.signs] if state and self.make_flow else []
        )
        for flow, saved in zip(self.halves, state, strict=True):
            flow.load_state_dict(saved)
