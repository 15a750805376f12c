"""Domain walls between a state and its partners, which local operators make in pairs."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from torchcps.algorithms.budget import Account
from torchcps.algorithms.spectrum.band import TURN, Band
from torchcps.algorithms.spectrum.waves import FINE, ROUGH, Effort, WaveSolver, refined
from torchcps.engines.environment import environment_of
from torchcps.engines.waves import (
    Background,
    backgrounds_of,
    schedule_for_waves,
    waves_between,
)
from torchcps.formats.state import StateRecord
from torchcps.models.operator import Hamiltonian
from torchcps.models.symmetries import Symmetry
from torchcps.states.measure.spectrum import return_rate
from torchcps.states.partners import image, in_stride_for

MOST_PARTNERS = 5  # each kind of wall costs a band
DISTINCT = 1e-3  # the return rate per site between two states that count as different


def partners_of(
    state: StateRecord, hamiltonian: Hamiltonian, broken: Sequence[Symmetry]
) -> list[Background]:
    """The state first, and then its distinct images, all in one stride."""
    states = [first := in_stride_for(state, broken)]
    for partner in (image(first, symmetry) for symmetry in broken):
        is_new = partner and all(return_rate(known, partner) > DISTINCT for known in states)
        if partner and is_new and len(states) <= MOST_PARTNERS:
            states.append(partner)
    schedule = schedule_for_waves(hamiltonian, first.layout)
    return backgrounds_of([environment_of(one.layout, one.correlator) for one in states], schedule)


class Wall:
    """The band of one kind of wall, over the momentum for each plaquette.

    It is known up to a shift in momentum and in energy, which cancel in a pair.
    """

    def __init__(
        self, before: Background, after: Background, solver: WaveSolver, floor: float, size: int
    ) -> None:
        self.before, self.after, self.solver, self.floor = before, after, solver, floor
        self.errors: dict[float, float] = {}
        survey = {p: self._energy(p, ROUGH) for p in (TURN * np.arange(size) / size).tolist()}
        self.band = Band(survey, False, size)
        self.least, self.momentum = self.band.minimum(
            partial(self._energy, effort=FINE), solver.account.allows
        )
        nearest = min(self.errors, key=lambda p: abs(math.remainder(p - self.momentum, TURN)))
        self.error = self.errors[nearest] + self.band.unresolved

    def _energy(self, momentum: float, effort: Effort) -> float:
        space = waves_between(self.before, self.after, momentum, effort.residual / 100)
        first = self.solver.solve(space, effort.residual)
        (wave,) = refined(self.solver, first, effort, self.floor).waves
        if effort is FINE:
            self.errors[momentum] = wave.excess(abs(wave.energy)) + self.floor
        return wave.energy


class WallPair(NamedTuple):
    """A wall into a partner, and one back."""

    there: Wall
    back: Wall

    @property
    def energy(self) -> float:
        return self.there.least + self.back.least

    @property
    def error(self) -> float:
        return self.there.error + self.back.error

    @property
    def cells(self) -> float:
        """Of the lattice, in a plaquette's stride."""
        layout = self.there.before.left.layout
        return layout.stride / layout.system.cell

    @property
    def momentum(self) -> float:
        """For each cell of the lattice, and as near to 0 as the folded zone allows."""
        return math.remainder(self.there.momentum + self.back.momentum, TURN) / self.cells

    def continuum(self, momenta: np.ndarray) -> np.ndarray:
        return self.there.band.continuum(momenta * self.cells, self.back.band)


def wall_pairs(
    states: Sequence[Background], scale: float, floor: float, size: int, account: Account
) -> Iterator[WallPair]:
    """Between the first state and each other. `floor` is the error that the states bring."""
    first, solver = states[0], WaveSolver(1, scale, account)
    for other in states[1:]:
        yield WallPair(
            Wall(first, other, solver, floor, size), Wall(other, first, solver, floor, size)
        )
