"""What a quench is to follow: its options, checked, and the integrator that follows from them."""

import math
from dataclasses import replace
from functools import cached_property

import torch

from torchcps.algorithms.evolution.adjoint.resolution import (
    NudgedSampler,
    captured_by,
    may_hide_features,
    relative_frequency,
)
from torchcps.algorithms.evolution.automatic.start import sampled_terms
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
from torchcps.algorithms.options import by_name
from torchcps.engines.backend import Backend, Engines
from torchcps.engines.memory import require_memory
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError, positive_number
from torchcps.linalg.runge_kutta import TABLEAUX, resolved_phase
from torchcps.models.layout import read_bond
from torchcps.models.operator import as_hamiltonian

DEFAULT_TOLERANCE = 1e-8  # below the error of all but the largest shapes
COMPRESSION = 0.005  # of √tol: far couplings then lose a fifth of what makes a bond grow
FINITE_COMPRESSION = 4.0  # of tol over the whole run, since no rival run would show what is lost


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
        self.survey = (survey or self._survey()) if self.schedule.is_timed else None
        self.scale = self._scale()
        name = choose_integrator(
            options.integrator, self.tol, [self.start, *self.times], self.scale
        )
        duration, lost = self.times[-1] - self.start, COMPRESSION * math.sqrt(self.tol)
        if layout.is_finite:
            lost = FINITE_COMPRESSION * self.tol / max(1.0, self.scale * duration)
        self.schedule = self.schedule.compressed(lost * self.scale)
        self.channels = self.schedule.mpo(self.start).width if layout.is_cell else 0
        self.compression_error = 0.0
        if layout.is_finite and layout.is_cell:
            self.compression_error = self.schedule.mpo(self.start + duration / 2).error * duration
        task = "evolve-dop853" if name == "dop853" else "evolve"
        require_memory(self.largest, task, device, measuring=measuring, channels=self.channels)
        like = torch.empty(0, dtype=torch.complex128, device=device)
        method = Integrator(
            TABLEAUX[name], self.tol, self.scale, COOLING if options.is_imaginary else FORWARDS
        )
        parts = method, Engines(backend, self.schedule, like), self.largest.bond
        self.tdvp = FiniteTDVP(*parts, duration) if layout.is_finite else GrowingTDVP(*parts)

    def _survey(self) -> Survey:
        coarsest = math.inf if self.max_step is None else self.max_step / 2
        sampler = Sampler(self.schedule)
        if self.captured and may_hide_features(self.captured, sampler, self.start, self.times[-1]):
            sampler = NudgedSampler(self.schedule)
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

    def longest_step(self, scale: float) -> float:
        """A state at rest has no error estimate, so its steps would grow to amplify rounding.

        Its gradient is not at rest, and needs shorter ones still.
        """
        if self.layout.is_finite:
            return min(self.max_step or math.inf, LONGEST_STEP / scale if scale else math.inf)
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
