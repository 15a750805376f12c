"""Quenches: a stepper that evolves a state and records it at the times asked for."""

import itertools
import math
from functools import cached_property
from typing import Any

import torch

from torchcps.algorithms.drive import Sampler, Survey
from torchcps.algorithms.history import History, Row
from torchcps.algorithms.identity import refuse, require_same
from torchcps.algorithms.observables import Observables, Observe
from torchcps.algorithms.real_time import RealTime, choose_integrator
from torchcps.algorithms.return_rate import ReturnRate
from torchcps.algorithms.trajectory import Trajectory, read_times
from torchcps.algorithms.trust import Trust
from torchcps.cautions import doubtful_caution, rate_caution
from torchcps.errors import ConvergenceError, InputError, finite_number, positive_number, warn
from torchcps.formats.files import moved
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.field import CPSField, Drive
from torchcps.kernels.memory import require_memory
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import Device, resolve_device, without_autograd
from torchcps.linalg.runge_kutta import TABLEAUX
from torchcps.models.flips import is_real, per_stride
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, size
from torchcps.models.terms import fingerprint
from torchcps.states.construction import tilt
from torchcps.states.cps import CPS, require_no_graph, require_state, state_record
from torchcps.states.expectation import Gauged

DIAGNOSTICS = ("steps", "step_size", "evaluations", "solver_iterations", "gram_residual")
RATE_NOISE = "rate_noise"
TRUST = ("projection_error", "projection_error_integral")


class Quench:
    """See `evolve` for the arguments. They are all checked here, before `begin` gives the state, which may take long to find."""

    def __init__(
        self,
        shape: Shape,
        frame: Frame,
        device: torch.device,
        hamiltonian: Operator | str | Drive,
        times: Any,
        observe: Observe = ("rate",),
        *,
        start: float = 0.0,
        tol: float = 1e-8,
        integrator: str | None = None,
        max_step: float | None = None,
        gram: str = "closed-form",
        precondition: bool = True,
        trust_every: int | None = None,
    ) -> None:
        self.shape, self.frame, self.device, self.start = (
            shape,
            frame,
            device,
            finite_number("start", start),
        )
        self.times = read_times(times, self.start)
        self.observables = Observables(
            observe, shape.levels, reserved=("time", RATE_NOISE, *DIAGNOSTICS)
        )
        self.hamiltonian = (
            hamiltonian if callable(hamiltonian) else as_hamiltonian(hamiltonian, shape.levels)
        )
        like = torch.empty(0, dtype=torch.complex128, device=device)
        measuring = trust_every != 0 or "entropy" in self.observables.quantities
        require_memory(shape, "evolve", device, measuring=measuring)
        self.field = CPSField(self.hamiltonian, shape, frame, like, gram, precondition)
        self.route, self.tol = (gram, precondition), positive_number("tol", tol)
        self.max_step = None if max_step is None else positive_number("max_step", max_step)
        self.survey = self._survey() if self.field.timed else None
        terms = self.field.terms(self.start)
        self.scale = (
            self.survey.scale
            if self.survey
            else size(terms)
            if terms
            else 1 / (self.times[-1] - self.start or 1)
        )
        self.integrator = integrator = choose_integrator(
            integrator, tol, [self.start, *self.times], self.scale
        )
        if integrator == "dop853":
            require_memory(shape, "evolve-dop853", device, measuring=measuring)
        self.trust = Trust(self.field, trust_every, self.start, len(TABLEAUX[integrator].weights))
        if not self.trust.every and set(TRUST) & set(self.observables.quantities):
            raise InputError("The projection error cannot be observed with trust_every=0.")
        self.flow = RealTime(
            self.field, self.scale, tol, integrator, self._longest_step(self.scale)
        )

        names: list[str] = [
            name
            for name in ("rate", "entropy", "correlation_length")
            if name in self.observables.quantities
        ]
        names += self.observables.columns + ([RATE_NOISE] if "rate" in names else [])
        self.history = History(
            ["time", "energy", *names, *(TRUST if self.trust.every else ()), *DIAGNOSTICS]
        )

    def _survey(self) -> Survey:
        hamiltonian = (
            self.hamiltonian
            if isinstance(self.hamiltonian, Hamiltonian)
            else self.field.whole_terms
        )
        coarsest = math.inf if self.max_step is None else self.max_step / 2
        return Survey(
            Sampler(hamiltonian, self.shape.stride), self.start, self.times[-1], self.tol, coarsest
        )

    def _longest_step(self, scale: float) -> float:
        """A state at rest has no error estimate. Its steps would grow until they amplify rounding."""
        if self.max_step is not None:
            return self.max_step
        return TABLEAUX[self.integrator].reach / (scale * self.shape.width) if scale else math.inf

    def _half_flow(self, sign: int) -> RealTime:
        field = CPSField(self.hamiltonian, self.shape, self.frame, self.initial, *self.route)
        flow = RealTime(
            field, self.scale, self.tol, self.integrator, self._longest_step(self.scale), sign
        )
        flow.begin(tilt(self.initial, self.shape), self.start)
        return flow

    def _hold_initial(self, initial: torch.Tensor) -> None:
        self.initial, self.rate = initial, None
        if "rate" in self.observables.quantities:
            flips = per_stride(self.field.terms(self.start), self.frame, self.shape.stride)
            real = is_real(flips) and not initial.imag.any()
            self.rate = ReturnRate(
                initial,
                self.shape.stride,
                self.start,
                None if self.survey else self._half_flow,
                real,
            )

    @torch.no_grad()
    def begin(self, state: CPS) -> None:
        self._hold_initial(state._gauged().chain.correlator.to(self.device, copy=True))
        self.flow.begin(tilt(self.initial, self.shape), self.start)
        self._arrive()

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times)

    def step(self) -> None:
        """One step of the integrator, and a row of the history if it ends at a time that was asked for."""
        flow, target = self.flow, self.times[len(self.history)]
        with without_autograd(self.device):
            if flow.time < target and self.survey:
                piece = self.survey.piece_after(flow.time)
                flow.max_step = self._longest_step(piece.scale)
                flow.step(min(target, piece.end), piece.last)
            elif flow.time < target:
                flow.step(target)
            self._arrive()

    def _arrive(self) -> None:
        flow, field = self.flow, self.field
        if flow.time < self.times[len(self.history)]:
            self.trust.update(flow.point, flow.time, flow.steps, reported=False, needed=False)
            return
        rate = self.rate.at(flow.point, flow.time) if self.rate else None
        if self.rate and rate is None:
            return
        row = self._measure()
        delicate = rate is not None and rate.reached == flow.time and rate.delicate
        row |= self.trust.update(
            flow.point, flow.time, flow.steps, True, delicate or flow.time == self.times[-1]
        )
        if rate is not None:
            row |= {
                "rate": rate.value,
                RATE_NOISE: rate.noise(self.tol, self.trust.integral(rate.reached)),
            }
        work = (flow.steps, flow.step_size, field.evaluations, field.iterations, field.residual)
        self.history.append(row | dict(zip(DIAGNOSTICS, work, strict=True)))

    def _measure(self) -> Row:
        point, time = self.flow.point, self.flow.time
        row = {"time": time, "energy": point.energy.item() + self.field.offset(time)}
        if self.observables.operators or {"entropy", "correlation_length"} & set(
            self.observables.quantities
        ):
            gauged = Gauged(
                point.tensor, self.shape, self.frame, MarkovChain(point.tensor, point.metric), None
            )
            row |= self.observables.measure(gauged, time)
        if any(map(math.isnan, row.values())):
            raise ConvergenceError(f"A measurement at t = {time:g} is not a number.")
        return row

    @cached_property
    def ticks(self) -> float:
        """Logging steps in one unit of time: 1000, or another power of ten if reports lie very close or very far apart."""
        closest = min(
            (later - earlier for earlier, later in itertools.pairwise(self.times)), default=1.0
        )
        apart = math.ceil(-math.log10(closest) - 1e-9)
        return 10 ** min(max(3, apart), apart + 6)

    def fingerprint(self) -> float:
        return fingerprint(self.field.whole_terms(self.start)).real

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must share with the quench that takes it up."""
        names = {"start": self.start, "Hamiltonian": fingerprint(self.field.terms(self.start)).real}
        return (
            names | {"dependence on time": self.field.timed} | self.observables.identity(self.start)
        )

    def record(self) -> dict[str, Any]:
        return state_record(self.flow.point.tensor, self.shape, self.frame)

    def result(self) -> Trajectory[CPS]:
        history, times = self.history, self.history["time"]
        values = {name: history[name] for name in history.columns if name not in ("time", *TRUST)}
        for name in self.observables.operators:
            if self.observables.is_complex(name):
                values[name] = values[name] + 1j * values.pop(f"Im {name}")
        state = CPS._of(self.flow.point.tensor.clone(), self.shape, self.frame)
        values |= self.trust.at(times)
        doubtful_from = self.trust.doubtful_from()
        cautions = [
            doubtful_caution(doubtful_from),
            rate_caution(times, values[RATE_NOISE]) if self.rate else None,
        ]
        resolution = self.survey.resolution if self.survey else None
        work = (self.flow.steps, self.field.evaluations)
        return Trajectory(
            times, state, values, *work, doubtful_from, resolution, list(filter(None, cautions))
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "flow": self.flow.state_dict(),
            "history": self.history.state_dict(),
            "trust": self.trust.state_dict(),
            "initial": state_record(self.initial, self.shape, self.frame),
            "identity": self._identity(),
            "drive": torch.from_numpy(self.survey.past(self.flow.time)) if self.survey else None,
            "halves": self.rate.state_dict() if self.rate else [],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The times may go on past those of the saved run. Those that it has reported stand."""
        require_same(self._identity(), state.get("identity", {}))
        if (
            self.survey
            and state.get("drive") is not None
            and not self.survey.had_past(state["drive"].cpu().numpy())
        ):
            refuse("drive")
        self.flow.load_state_dict(moved(state["flow"], self.device))
        if list(state["history"]) != list(self.history.columns):
            raise InputError(
                f"The checkpoint records other observables: {', '.join(state['history'])}."
            )
        self.history.load_state_dict(state["history"])
        self.trust.load_state_dict(state["trust"])
        self._hold_initial(state["initial"]["correlator"].to(self.device))
        if self.rate:
            self.rate.load_state_dict(moved(state.get("halves", []), self.device))
        if self.times[-1] < self.flow.time:
            raise InputError(
                f"The run has already reached t = {self.flow.time:g}, past the end at {self.times[-1]:g}."
            )
        reported = self.history["time"].tolist()
        self.times = [
            *reported,
            *(time for time in self.times if time >= self.flow.time and [time] != reported[-1:]),
        ]
        if self.times[-1:] != [self.flow.time] and self.done:
            raise InputError(
                f"The run has already reached t = {self.flow.time:g}. Give a later end."
            )


def evolve(
    state: CPS,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe = ("rate",),
    *,
    start: float = 0.0,
    tol: float = 1e-8,
    integrator: str | None = None,
    max_step: float | None = None,
    gram: str = "closed-form",
    precondition: bool = True,
    trust_every: int | None = None,
    device: Device = None,
) -> Trajectory[CPS]:
    """Follow `state`, given at the time `start`, by real-time TDVP, and report at exactly `times`.

    hamiltonian: may depend on time, through `t` in its text, a parameter that is a function, or as a function t ↦ H.
    observe: operators as text ("Z@0" for one site), "rate", "entropy" and "correlation_length", or a dictionary from
        names to operators. The energy is always recorded.
    tol: bounds the error of each step. integrator: "dop853", "dopri5" or "rkf45"; by default one of the first two.
    max_step: the longest step. A drive is surveyed first, at least every max_step / 2: see `path.drive_resolution`.
    trust_every: steps between samples of the projection error. 0 switches it off.
    """
    quench = Quench(
        require_no_graph(require_state("state", state), "evolve")._shape,
        state._frame,
        state.device if device is None else resolve_device(device),
        hamiltonian,
        times,
        observe,
        start=start,
        tol=tol,
        integrator=integrator,
        max_step=max_step,
        gram=gram,
        precondition=precondition,
        trust_every=trust_every,
    )
    quench.begin(state)
    while not quench.done:
        quench.step()
    path = quench.result()
    warn(*path.warnings)
    return path
