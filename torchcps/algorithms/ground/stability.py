"""Is a state the lowest? A small variance marks any eigenstate, so its excitations must tell.

If some have negative energy, they condense. In one dimension a dilute gas of them is one of free
fermions, so the ground state lies lower by the integral of their band over where it is negative.
"""

import math
from collections.abc import Iterator

import numpy as np

from torchcps.algorithms.budget import Account
from torchcps.algorithms.ground.condensate import ZONE, Gas, Species, seeds_of
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Seed
from torchcps.algorithms.ground.signs import connects_all
from torchcps.algorithms.spectrum.band import TURN, Band, survey_momenta, survey_size
from torchcps.algorithms.spectrum.true_period import in_true_period
from torchcps.algorithms.spectrum.walls import partners_of
from torchcps.algorithms.spectrum.waves import (
    STATE_ERROR,
    Effort,
    Wave,
    WaveSolver,
    refined,
    with_room_for_pairs,
)
from torchcps.engines.waves import Background, LeftHalf, waves_between
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.models.tails import shortened
from torchcps.states.cps import CPS
from torchcps.states.partners import (
    breaks_a_continuous_symmetry,
    broken_symmetries,
    local_states,
)

SURVEY = Effort(error=math.inf, residual=3e-2, rounds=0)
NEAR_ZERO = Effort(error=1e-5, residual=1e-3, rounds=3)
SPARSER = 2 / 3  # than the survey of a spectrum, since only a level near zero matters
NEARLY_A_PRODUCT = 2  # a larger bond holds bound pairs by itself
CONFINED = 2.0  # two walls in one wave lie up to this many of its residuals above two free ones
MOST_PARTNERS = 2  # each kind of wall costs two bands
FERMI_ROUNDS, MOST_FERMI_POINTS = 2, 4
EXACT = 1e-9  # of the largest coupling: the error of a state that is exact
BLURRED = 0.2  # of the largest coupling: a level with this error has no sign
MOST_PRODUCTS = 3e6  # in one product of H with a cell
SETUP = 0.01  # the work of preparing a state


class Excited:
    """The lowest band between two backgrounds, over the momentum for each plaquette."""

    def __init__(
        self, before: Background, after: Background, probe: "Probe", is_even: bool, left: LeftHalf
    ) -> None:
        self.before, self.after, self.probe, self.left = before, after, probe, left
        layout = left.layout
        self.waves: dict[float, Wave] = {}
        size = probe.survey_size(layout.stride)
        survey = {p: self._energy(p, SURVEY) for p in survey_momenta(is_even, size)}
        self.band = Band(survey, is_even, size)
        self.lowest = min(self.waves.values(), key=lambda wave: wave.energy)

    def _energy(self, momentum: float, effort: Effort) -> float:
        self.waves[momentum] = self.species(momentum, effort).wave
        return self.waves[momentum].energy

    def species(self, momentum: float, effort: Effort = NEAR_ZERO) -> Species:
        solver = self.probe.solver
        space = waves_between(self.before, self.after, momentum, effort.residual / 100, self.left)
        solution = solver.solve(space, effort.residual)
        if (wave := solution.waves[0]).energy > -wave.excess(solver.scale):  # its sign is open
            solution = refined(solver, solution, effort, self.probe.floor)
        return Species(solution.space, solution.waves[0])

    def sharpen(self) -> None:
        """Find the bottom of the band, which may lie between the momenta of the survey."""
        if self.probe.is_real:
            self.band.add(bottom := self.band.bottom, self._energy(bottom, NEAR_ZERO))
        else:
            self.band.minimum(
                lambda p: self._energy(p, NEAR_ZERO), self.probe.solver.account.allows
            )
        self.lowest = min(self.waves.values(), key=lambda wave: wave.energy)

    def find_fermi_points(self, level: float) -> None:
        """Add the momenta at which the band crosses this level, since they bound the gas."""
        for _ in range(FERMI_ROUNDS):
            is_filled = self.band(ZONE) < level
            for momentum in ZONE[is_filled != np.roll(is_filled, 1)][:MOST_FERMI_POINTS].tolist():
                if min(abs(math.remainder(momentum - p, TURN)) for p in self.band.lowest) > 0.01:
                    self.band.add(momentum, self._energy(momentum, NEAR_ZERO))

    @property
    def doubt(self) -> float:
        """How far the true bottom may lie below the lowest energy that the band shows."""
        return self.lowest.excess(self.probe.solver.scale) + self.probe.floor


class Probe:
    """The excitations of one state, whose variance limits how well they can be known."""

    def __init__(
        self, problem: SearchProblem, state: StateRecord, variance: float, account: Account
    ) -> None:
        self.problem, self.is_real, self.scale = problem, problem.is_real, problem.scale
        self.state = CPS.from_record(state).to(problem.device)
        if not (self.is_real or state.layout.is_cell):
            self.state = in_true_period(self.state, problem.frozen)
        self.environment = self.state.environment()
        local = local_states(self.environment, pairs=False)
        self.is_superfluid = breaks_a_continuous_symmetry(local, problem.frozen)
        self.floor = STATE_ERROR * variance / self.scale + 1e-12 * self.scale
        self.solver = WaveSolver(1, self.scale, account)
        self.solver.account.spent += SETUP

    def survey_size(self, stride: int) -> int:
        """Where H has signs that make the ground state positive, so are its lowest waves."""
        size = SPARSER * survey_size(shortened(self.problem.schedule.terms()), stride)
        return 2 if self.is_real else round(size)

    def bands(self) -> Iterator[list[Excited]]:
        """A particle, a bound pair, and each pair of domain walls that could lie lower."""
        model, environment = self.problem.frozen, self.environment
        record = StateRecord(environment.layout, environment.correlator)
        (own,) = partners_of(record, model, [])
        is_real = self.problem.in_frame(record.layout.frame).schedule.is_real
        is_even = self.is_real or (is_real and not environment.correlator.imag.any())
        yield [particle := Excited(own, own, self, is_even, own.left)]
        # Above an unstable state, a wave with more room would only hold more of the same particles.
        is_stable = particle.band.least > -self.floor
        if is_stable and record.layout.nodes * record.layout.bond <= NEARLY_A_PRODUCT:
            yield [particle := Excited(own, own, self, is_even, with_room_for_pairs(own.left))]
        if particle.lowest.energy > CONFINED * particle.lowest.residual + self.floor:
            return
        if not self.is_superfluid:
            first, *others = partners_of(
                record, model, broken_symmetries(local_states(environment), model)
            )
            for other in others[:MOST_PARTNERS]:
                ways = (first, other), (other, first)
                yield [Excited(a, b, self, self.is_real, a.left) for a, b in ways]


def may_be_unstable(problem: SearchProblem) -> bool:
    in_frame = problem.in_frame(problem.layout.frame)
    return in_frame.signs is None or not connects_all(in_frame.opsum, problem.layout)


def is_worth_a_check(layout: Layout, channels: int, relative_variance: float) -> bool:
    """The waves of a cell are dear, and tell nothing while the state's own error hides them."""
    is_sharp = STATE_ERROR * relative_variance < BLURRED
    return not layout.is_cell or (
        is_sharp and layout.size * layout.bond * channels <= MOST_PRODUCTS
    )


def check_stability(probe: Probe, energy: float | None) -> tuple[float, bool, tuple[Seed, ...]]:
    """The deficit, whether the check is conclusive, and with the state's `energy` the seeds."""
    # The density of a superfluid follows the descent. An exact one is a ferromagnet, with none.
    if probe.is_real and probe.is_superfluid and probe.floor > EXACT * probe.scale:
        return 0.0, True, ()
    gases: list[Gas] = []
    is_conclusive = True
    for bands in probe.bands():
        if sum(one.band.valley_floor - 2 * one.doubt for one in bands) > 0:
            continue
        for one in bands:
            one.sharpen()
        least = sum(one.band.least for one in bands)
        is_conclusive &= least > sum(one.doubt for one in bands)
        if least < -probe.floor:
            for one in bands:
                one.find_fermi_points(one.band.least - least / len(bands))
            gases.append(Gas([one.band for one in bands], [one.species for one in bands]))
    if not gases:
        return 0.0, is_conclusive and not probe.solver.account.was_short, ()
    # Two free walls lie below any wave that holds both.
    gas = max(gases, key=lambda gas: (len(gas.bands), gas.deficit))
    seeds = () if energy is None else tuple(seeds_of(gas, probe.problem, energy))
    return gas.deficit, True, seeds
