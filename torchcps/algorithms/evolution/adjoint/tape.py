"""A quench that keeps about √steps checkpoints, from which any stretch can be played again."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import torch

from torchcps.algorithms.evolution.evolution import Evolution, EvolvedStates
from torchcps.algorithms.evolution.return_rate import Rate
from torchcps.algorithms.history import Row
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.linalg.captured import Captured
from torchcps.linalg.devices import without_autograd

REPLAYED = 1e-9  # the largest difference of an energy from its first value, in units of H
CHANGED = (
    "The Hamiltonian has changed between evolve and backward. A drive must give the same values "
    "again: no dropout, and no variable that has moved on."
)


class Reported(NamedTuple):
    """A row of the history was written after `steps`. Its rate may have come from the halves."""

    steps: int
    is_two_sided: bool


class Stretch(NamedTuple):
    """`evolved_states` are those after `first` steps, and after each of the next ones."""

    first: int
    evolved_states: list[EvolvedStates]


class WatchedEvolution(Evolution):
    """It notes the tensors that its drive and its observables read, and the length of its steps."""

    captured: Captured

    def begin(self, canonical: StateRecord) -> None:
        assert self.problem.captured is not None
        self.captured = self.problem.captured
        self._step_ends: list[float] = []
        self._step_sizes: list[float] = []
        super().begin(canonical)

    def step(self) -> None:
        before = self.evolved
        super().step()
        if steps := self.evolved.steps - before.steps:
            self._step_ends.append(self.time)
            self._step_sizes.append(max(before.step_size, (self.time - before.time) / steps))
        if self.problem.schedule.is_timed:
            with torch.no_grad(), self.captured.watching():
                self.problem.schedule.read_couplings((before.time + self.time) / 2)

    def step_before(self, time: float) -> float:
        return self._step_sizes[bisect.bisect_left(self._step_ends, time)]

    def _measure(self) -> Row:
        row = super()._measure()
        if self.observables.may_read_tensors:
            with self.captured.watching():
                self.observables.read_tensors(self.evolved.point.environment, self.evolved.time)
        return row


class TapedEvolution(WatchedEvolution):
    """`steps` counts those of all evolved states."""

    def begin(self, canonical: StateRecord) -> None:
        self.steps, self.spacing = 0, 1
        self.reports: list[Reported] = []
        self.halves_from: int | None = None
        self.checkpoints: dict[int, EvolvedStates] = {}
        super().begin(canonical)
        self._keep()

    def step(self) -> None:
        self.steps += 1
        super().step()
        self._keep()

    def _judge(self, rate: Rate | None) -> Row:
        is_two_sided = rate is not None and rate.reached != self.evolved.time
        self.reports.append(Reported(self.steps, is_two_sided))
        return super()._judge(rate)

    def _keep(self) -> None:
        """The length is not known in advance, so the spacing doubles as the run goes on."""
        if self.halves and self.halves_from is None:
            self.halves_from = self.steps
        if self.steps % self.spacing == 0:
            self.checkpoints[self.steps] = self.evolved_states
        if len(self.checkpoints) > 2 * self.spacing:
            self.spacing *= 2
            self.checkpoints = {n: f for n, f in self.checkpoints.items() if n % self.spacing == 0}

    def stretches(self, last: int) -> Iterator[Stretch]:
        """From the one that ends after `last` steps back to the first."""
        for first in sorted((n for n in self.checkpoints if n < last), reverse=True):
            yield self._played(first, last)
            last = first

    def _played(self, first: int, last: int) -> Stretch:
        played = [self.checkpoints[first]]
        report = sum(reported.steps <= first for reported in self.reports)
        with without_autograd(self.device):
            for steps in range(first + 1, last + 1):
                evolved_states = self.advanced(played[-1], self.times[report])
                if self.rates and steps == self.halves_from:
                    evolved_states += self.rates.first_halves()
                played.append(evolved_states)
                report += self.reports[report].steps == steps
        if known := self.evolved_states if last == self.steps else self.checkpoints.get(last):
            for again, evolved in zip(played[-1], known, strict=True):
                drift = abs(again.point.energy - evolved.point.energy)
                if again.time != evolved.time or not drift <= REPLAYED * self.problem.scale:
                    raise InputError(CHANGED)
        return Stretch(first, played)
