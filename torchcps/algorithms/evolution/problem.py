"""What a quench is to follow: its options, checked, and the integrator that follows from them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from torchcps.algorithms.evolution.adjoint.resolution import (
    NudgedSampler,
    captured_by,
    may_hide_features,
    relative_frequency,
)
from torchcps.algorithms.evolution.automatic.start import sampled_terms
from torchcps.algorithms.evolution.blockade import Atoms, Blockade
from torchcps.algorithms.evolution.drive import Sampler, Survey
from torchcps.algorithms.evolution.finite import LONGEST_STEP, FiniteTDVP
from torchcps.algorithms.evolution.growth import GrowingTDVP
from torchcps.algorithms.evolution.integrator import (
    COOLING,
    FORWARDS,
    Integrator,
    Interval,
    choose_integrator,
)
from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.evolution.sectors import SectorGates, SectorTDVP
from torchcps.algorithms.options import by_name
from torchcps.engines.backend import Backend, Engines
from torchcps.engines.environment import Environment, environment_type
from torchcps.engines.memory import require_memory
from torchcps.engines.schedule import Drive, Schedule
from torchcps.errors import InputError, positive_number
from torchcps.formats.state import StateRecord
from torchcps.linalg.runge_kutta import TABLEAUX, resolved_phase
from torchcps.models.layout import read_bond
from torchcps.models.operator import Hamiltonian, as_hamiltonian
from torchcps.models.terms import DECAY

DEFAULT_TOLERANCE = 1e-8  # below the error of all but the largest shapes
COMPRESSION = 0.005  # of √tol: far couplings then lose a fifth of what makes a bond grow
MOST_SAMPLES = 50  # times of a drive, at which its strongest fields are looked for
STIFF_DOUBLING = 1.5  # steps far longer than 1/V gain little from being halved
RESONANT_PHASE = 10.0  # short of two turns
UNSEEN_PAIR = 5.0  # times tol: an amplitude Ω/V that no resonance can make matter
GATE_DOUBLING = 15.0  # half of that of the fourth order
GATE_MARGIN = 4.0  # the errors of gates keep their sign, and those of a site's two bonds add up
UNPROBED_MISS = 10.0  # times tol, so that one run of an infinite chain can vouch for itself
FINITE_COMPRESSION = 4.0  # of tol over the whole run, since no rival run would show what is lost


def couples_neighbours_only(model: Hamiltonian | Drive) -> bool:
    """A function might give any term next."""
    strings = [string for _, string in model.terms] if isinstance(model, Hamiltonian) else None
    return strings is not None and all(
        site <= 1 and index < DECAY for one in strings for site, index in one
    )


class QuenchProblem:
    """`layout` is that of the initial state, and `largest` the one that it may grow to."""

    def __init__(self, request: Request, measuring: bool, survey: Survey | None = None) -> None:
        layout, options, device = request.layout, request.options, request.device
        hamiltonian = request.hamiltonian
        self.layout, self.start, self.times = layout, options.start, request.times
        self.tol = DEFAULT_TOLERANCE if options.tol is None else positive_number("tol", options.tol)
        self.max_step = options.max_step
        if self.max_step is not None:
            self.max_step = positive_number("max_step", self.max_step)
        self.largest = layout
        if options.bond is not None and not layout.is_vector:
            self.largest = replace(layout, bond=read_bond(options.bond))
        if layout.is_finite and options.integrator is not None:
            raise InputError("A finite system takes exponential steps. Leave integrator out.")
        if self.largest.bond < layout.bond:
            raise InputError(
                f"The state already has the bond {layout.bond}, and a bond cannot shrink to "
                f"{self.largest.bond}. Leave bond out, or give a larger one."
            )
        backend = by_name(Backend, vars(options))
        backend.require_fit(self.largest)
        if not callable(hamiltonian):
            hamiltonian = as_hamiltonian(hamiltonian, layout.system)
        require_memory(self.largest, "evolve", device, measuring=measuring)
        self.schedule = Schedule(hamiltonian, layout.frame, layout.stride)

        self.is_taped = options.differentiable
        self.captured = (
            captured_by(self.schedule, self.start, self.times[-1]) if self.is_taped else None
        )
        self.atoms = self._atoms()
        self.survey = (survey or self._survey()) if self.schedule.is_timed else None
        self.scale = self.atoms.fields if self.atoms else self._scale()
        self.blockade: Blockade | None = None
        name = choose_integrator(
            options.integrator, self.tol, [self.start, *self.times], self.scale
        )
        duration, lost = self.times[-1] - self.start, COMPRESSION * math.sqrt(self.tol)
        if layout.is_finite:
            lost = FINITE_COMPRESSION * self.tol / max(1.0, self.scale * duration)
        self.schedule = self.schedule.compressed(lost * self.scale)
        self.channels = self.schedule.mpo(self.start).width if layout.is_cell else 0
        self.model_error = 0.0  # in a value, since the steps do not take quite the true H
        if layout.is_finite and layout.is_cell:
            self.model_error = self.schedule.mpo(self.start + duration / 2).error * duration
        task = "evolve-dop853" if name == "dop853" else "evolve"
        require_memory(self.largest, task, device, measuring=measuring, channels=self.channels)
        like = torch.empty(0, dtype=torch.complex128, device=device)
        method = Integrator(
            TABLEAUX[name], self.tol, self.scale, COOLING if options.is_imaginary else FORWARDS
        )
        self.tdvp = self._stepper(method, Engines(backend, self.schedule, like))

    def _stepper(self, method: Integrator, engines: Engines) -> GrowingTDVP:
        bond, duration = self.largest.bond, self.times[-1] - self.start
        has_gates = couples_neighbours_only(self.schedule.hamiltonian)
        if self.layout.sectors and has_gates:
            gated = SectorGates(
                method, engines, bond, duration, doubling=GATE_DOUBLING, margin=GATE_MARGIN
            )
            return gated if self.layout.is_finite else replace(gated, missed_in_all=UNPROBED_MISS)
        if self.layout.sectors:
            return SectorTDVP(method, engines, bond, duration)
        if not self.layout.is_finite:
            return GrowingTDVP(method, engines, bond)
        if self.atoms:
            return FiniteTDVP(method, engines, bond, duration, doubling=STIFF_DOUBLING)
        if method.factor == COOLING or self.largest.is_complete or not has_gates:
            return FiniteTDVP(method, engines, bond, duration)
        gates = Engines(replace(engines.backend, takes_gates=True), self.schedule, engines.like)
        return FiniteTDVP(method, gates, bond, duration, doubling=GATE_DOUBLING, margin=GATE_MARGIN)

    def _atoms(self) -> Atoms | None:
        """If some of them are far closer than the blockade radius."""
        model, layout = self.schedule.hamiltonian, self.layout
        is_pure_along_z = layout.frame.has_basis("z") and not layout.frame.is_purified
        if layout.sectors or not (
            layout.is_finite and is_pure_along_z and isinstance(model, Hamiltonian)
        ):
            return None
        samples = sampled_terms(model, layout.system, self.start, self.times[-1])
        if Atoms.of(model, samples) is None:
            return None
        knots = sorted(Sampler(self.schedule).knots(np.array([self.start])))[:MOST_SAMPLES]
        times = [*knots, *np.linspace(self.start, self.times[-1], MOST_SAMPLES)[1:-1].tolist()]
        return Atoms.of(model, [*samples, *map(model.terms_at, times)])

    def soften_for(self, initial: StateRecord) -> None:
        """The steps then take a softer H. A gradient needs the true one."""
        model, duration = self.schedule.hamiltonian, self.times[-1] - self.start
        if self.atoms is None or self.is_taped or self.blockade:
            return
        assert isinstance(model, Hamiltonian)
        first = environment_type(initial.layout).solved(initial.layout, initial.correlator)
        if (blockade := Blockade(self.atoms, first, duration, self.tol)).shares:
            soft = Schedule(blockade.softened(model), self.layout.frame, self.layout.stride)
            engines = self.tdvp.engines
            engines = Engines(
                engines.backend, soft.compressed(self.schedule.tolerance), engines.like
            )
            self.blockade, self.tdvp = blockade, replace(self.tdvp, engines=engines)
            self.model_error += blockade.error

    def stepping_error(self, steps: float) -> float:
        """In a value, from the integrator and from the H that it takes."""
        margin = self.tdvp.margin if isinstance(self.tdvp, FiniteTDVP) else 1.0
        return margin * self.tol * math.sqrt(steps) / 2 + self.model_error + 1e-14

    def true_state(self, state: Environment) -> Environment:
        return self.blockade.true_state(state) if self.blockade else state

    def _survey(self) -> Survey:
        coarsest = math.inf if self.max_step is None else self.max_step / 2
        sampler = Sampler(self.schedule)
        if self.captured and may_hide_features(self.captured, sampler, self.start, self.times[-1]):
            sampler = NudgedSampler(self.schedule)
        sampler.ceiling = self.atoms.fields if self.atoms else math.inf
        return Survey(sampler, self.start, self.times[-1], self.tol, coarsest)

    def _scale(self) -> float:
        """The size of H. If it is zero, the length of the run is the only unit."""
        if self.survey:
            return self.survey.scale
        return (
            self.schedule.scale if self.schedule.terms() else 1 / (self.times[-1] - self.start or 1)
        )

    @cached_property
    def _resolved_step(self) -> float:
        """Times the size of H: the longest step that follows a small disturbance within tol."""
        hamiltonian, system = self.schedule.hamiltonian, self.layout.system
        samples = sampled_terms(hamiltonian, system, self.start, self.times[-1])
        phase = resolved_phase(self.tdvp.method.tableau, self.tol)
        return phase / max(map(relative_frequency, samples))

    @cached_property
    def _resonant_step(self) -> float:
        """Each step moves a drive in two jumps. In time with V they would excite a close pair."""
        if not (self.atoms and self.schedule.is_timed):
            return math.inf
        true = self.atoms.couplings
        soft = true.copy()
        for pair, share in self.blockade.shares.items() if self.blockade else ():
            soft[pair] *= share
        matters = np.triu(self.atoms.rabi > UNSEEN_PAIR * self.tol * true)
        return RESONANT_PHASE / soft[matters].max(initial=self.scale)

    def longest_step(self, scale: float) -> float:
        """A state at rest has no error estimate, so its steps would grow to amplify rounding.

        Its gradient is not at rest, and needs shorter ones still.
        """
        if self.layout.takes_long_steps:
            scale = min(scale, self.scale)
            longest = LONGEST_STEP / scale if scale else math.inf
            return min(self.max_step or math.inf, longest, self._resonant_step)
        resolved = self._resolved_step / scale if self.is_taped and scale else math.inf
        if self.max_step is not None:
            return min(self.max_step, resolved)
        sites = max(self.layout.width, 2 * self.layout.stride)
        return (
            min(self.tdvp.method.tableau.reach / (scale * sites), resolved) if scale else math.inf
        )

    def interval(self, time: float, report: float) -> Interval:
        """From `time` towards the next report, but not past the next cut of a drive."""
        if self.survey is None:
            return Interval(report, report, self.longest_step(self.scale))
        piece = self.survey.piece_after(time)
        ends = min(report, piece.end), min(report, piece.last)
        return Interval(*ends, self.longest_step(piece.scale), is_a_cut=piece.end <= report)
