"""The return rate along a quench, by the route that TDVP's errors disturb least.

TDVP controls each row of C by its weight, but ⟨ψ(0)|ψ(t)⟩ can rest on rows that have become very
rare. For a constant H it equals ⟨ψ(−t/2)|ψ(t/2)⟩, whose states have had half the time to stray.
"""

import math
from dataclasses import dataclass, replace

import torch

from torchcps.algorithms.evolution.growth import GrowingTDVP
from torchcps.algorithms.evolution.integrator import BACKWARDS, Evolved, Interval
from torchcps.engines.environment import Environment, environment_of
from torchcps.engines.ragged.state import dense, dense_state
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.states.measure import finite
from torchcps.states.measure.spectrum import rate_and_sensitivity

SENSITIVE = 30  # from this sensitivity on, the direct rate is worth a second route
RARE = 3  # and from this rarity on, since rare rows stray more than the projection error shows
HALF_TIME_GAIN = 4  # the integral of the projection error grows at least as t²

# Against wider states, the rate is off by 1 to 20 times this share of sensitivity × that integral.
ERROR_SHARE = 0.01
DELICATE_ERROR_SHARE = 0.05
UNKNOWN_INTEGRAL = 0.005  # assumed where the projection error is switched off

Halves = tuple[Evolved, ...]  # ψ(t/2), and ψ(−t/2) unless that is its conjugate


@dataclass(frozen=True)
class Rate:
    """`reached` is the time up to which its states were evolved.

    `rarity` is 1 / Σ √(π π'), which grows as the two states cease to visit the same nodes.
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


def _dense(state: StateRecord) -> tuple[Layout, torch.Tensor]:
    if state.layout.sectors is None:
        return state.layout, state.correlator
    return dense_state(state.layout, state.correlator + 0j)


class ReturnRate:
    """The rates of one quench, which `forwards` takes from `initial` at the time `start`.

    One that `is_taped` follows both halves, since a gradient may lead away from a real H.
    """

    def __init__(
        self, initial: StateRecord, start: float, forwards: GrowingTDVP, is_taped: bool
    ) -> None:
        self.initial, self.start, self.engines = initial, start, forwards.engines
        if meter := self.engines.of(initial.layout).meter:
            self.bra = meter.solved(initial.correlator, None)
        else:
            self.bra = environment_of(*_dense(initial)).bare()
        schedule = forwards.engines.schedule
        self.directions = [] if schedule.is_timed or initial.layout.sectors else [forwards]
        if self.directions and (is_taped or initial.correlator.imag.any() or not schedule.is_real):
            self.directions.append(
                replace(forwards, method=replace(forwards.method, factor=BACKWARDS))
            )

    def _between(self, bra: Environment, ket: Environment, reached: float) -> Rate:
        is_regular = bra.layout == ket.layout and not ket.layout.is_cell
        meter = self.engines.of(ket.layout).meter if is_regular else None
        found = meter.rate_and_sensitivity(bra.correlator, ket) if meter else None
        value, sensitivity = found or rate_and_sensitivity(
            StateRecord(bra.layout, bra.correlator), ket
        )
        if ket.layout.is_finite:  # all its sites share the error of one overlap
            value = finite.return_rate(bra, ket).item()
            return Rate(value, max(1.0, sensitivity / math.sqrt(ket.layout.stride)), 1.0, reached)
        # A branch that the ket has all but lost cannot show in the eigenvectors.
        rarity = 1 / torch.dot(bra.weights.sqrt(), ket.weights.sqrt()).item()
        return Rate(value, max(sensitivity, rarity), rarity, reached)

    def direct(self, evolved: Evolved) -> Rate:
        return self._between(self.bra, dense(evolved.point.environment), evolved.time)

    def first_halves(self) -> Halves:
        """There are none for a drive."""
        return tuple(direction.begin(self.initial, self.start) for direction in self.directions)

    def are_behind(self, halves: Halves, time: float) -> bool:
        return any(evolved.time < (self.start + time) / 2 for evolved in halves)

    def step(self, halves: Halves, time: float, max_step: float) -> Halves:
        """One step of a state that has not reached half of `time`."""
        half = (self.start + time) / 2
        n = next(n for n, evolved in enumerate(halves) if evolved.time < half)
        moved = self.directions[n].step(halves[n], Interval(half, half, max_step))
        return (*halves[:n], moved, *halves[n + 1 :])

    def best(self, direct: Rate, halves: Halves) -> Rate:
        if not halves:
            return direct
        later, half = halves[0].point.environment, halves[0].time
        if len(halves) == 1:
            both = self._between(replace(later, correlator=later.correlator.conj()), later, half)
        else:
            earlier = halves[1].point.environment
            rates = self._between(earlier, later, half), self._between(later, earlier, half)
            both = max(rates, key=lambda rate: rate.sensitivity)
        return both if both.sensitivity < HALF_TIME_GAIN * direct.sensitivity else direct
