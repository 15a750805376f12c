"""Quenches: a stepper that evolves a state and records it at the times asked for."""

import itertools
import math
import warnings
from functools import cached_property
from typing import Any

import torch

from torchcps.algorithms.history import History, Row
from torchcps.algorithms.observables import Observables, Observe
from torchcps.algorithms.real_time import RealTime, choose_integrator
from torchcps.algorithms.trajectory import Trajectory, read_times
from torchcps.algorithms.trust import Trust
from torchcps.cautions import rate_caution
from torchcps.errors import ConvergenceError, InputError, finite_number, positive_number
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.field import CPSField, Drive
from torchcps.kernels.memory import require_memory
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import Device, resolve_device, without_autograd
from torchcps.linalg.runge_kutta import TABLEAUX
from torchcps.operators.frame import Frame
from torchcps.operators.operator import Operator, as_hamiltonian
from torchcps.operators.terms import fingerprint
from torchcps.states.construction import tilt
from torchcps.states.cps import CPS, require_state, state_record
from torchcps.states.expectation import Gauged
from torchcps.states.spectrum import return_rate
from torchcps.states.storage import moved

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
        self.shape, self.frame, self.device, self.start = shape, frame, device, finite_number("start", start)
        self.times = read_times(times, self.start)
        self.observables = Observables(observe, shape.levels, reserved=("time", RATE_NOISE, *DIAGNOSTICS))
        self.hamiltonian = hamiltonian if callable(hamiltonian) else as_hamiltonian(hamiltonian, shape.levels)
        like = torch.empty(0, dtype=torch.complex128, device=device)
        measuring = trust_every != 0 or "entropy" in self.observables.quantities
        require_memory(shape, "evolve", device, measuring=measuring)
        self.field = CPSField(self.hamiltonian, shape, frame, like, gram, precondition)
        scale = self.field.scale(self.start)
        integrator = choose_integrator(integrator, tol, [self.start, *self.times], scale)
        if integrator == "dop853":
            require_memory(shape, "evolve-dop853", device, measuring=measuring)
        self.trust = Trust(self.field, trust_every, self.start, len(TABLEAUX[integrator].weights))
        if not self.trust.every and set(TRUST) & set(self.observables.quantities):
            raise InputError("The projection error cannot be observed with trust_every=0.")
        # A state at rest has no error estimate. Its steps would grow until they amplify rounding, or pass over a pulse.
        longest = TABLEAUX[integrator].reach / (scale * shape.width)
        if self.field.timed:
            longest = min(longest, 0.1 / scale, (self.times[-1] - self.start) / 20 or math.inf)
        longest = longest if max_step is None else positive_number("max_step", max_step)
        self.flow = RealTime(self.field, scale, tol, integrator, longest)

        names: list[str] = [name for name in ("rate", "entropy", "correlation_length") if name in self.observables.quantities]
        names += self.observables.columns + ([RATE_NOISE] if "rate" in names else [])
        self.history = History(["time", "energy", *names, *(TRUST if self.trust.every else ()), *DIAGNOSTICS])

    @torch.no_grad()
    def begin(self, state: CPS) -> None:
        self.initial = state._gauged().chain.correlator.to(self.device, copy=True)
        self.flow.begin(tilt(self.initial, self.shape), self.start)
        self._arrive()

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times)

    def step(self) -> None:
        """One step of the integrator, and a row of the history if it ends at a time that was asked for."""
        with without_autograd(self.device):
            self.flow.step(self.times[len(self.history)])
            self._arrive()

    def _arrive(self) -> None:
        flow, field = self.flow, self.field
        reported = flow.time == self.times[len(self.history)]
        row = self._measure() if reported else {}
        row |= self.trust.update(flow.point, flow.time, flow.steps, reported, flow.time == self.times[-1])
        if reported:
            work = (flow.steps, flow.step_size, field.evaluations, field.iterations, field.residual)
            self.history.append(row | dict(zip(DIAGNOSTICS, work, strict=True)))

    def _measure(self) -> Row:
        point, time = self.flow.point, self.flow.time
        row = {"time": time, "energy": point.energy.item()}
        if "rate" in self.observables.quantities:
            row["rate"] = return_rate(self.initial, point.tensor, self.shape.stride).item()
            # The rate rests on the memories that both states share, and the integrator controls a row only by its weight.
            shared = (self.initial_law.sqrt() @ point.metric.sqrt()).item()
            row[RATE_NOISE] = self.flow.tol * max(0.0, 1 / shared - 1)
        if self.observables.operators or {"entropy", "correlation_length"} & set(self.observables.quantities):
            gauged = Gauged(point.tensor, self.shape, self.frame, MarkovChain(point.tensor, point.metric), None)
            row |= self.observables.measure(gauged, time)
        if any(map(math.isnan, row.values())):
            raise ConvergenceError(f"A measurement at t = {time:g} is not a number.")
        return row

    @cached_property
    def initial_law(self) -> torch.Tensor:
        return MarkovChain(self.initial).stationary

    @cached_property
    def ticks(self) -> int:
        """Logging steps in one unit of time: 1000, or the power of ten that keeps the reported times apart."""
        closest = min((later - earlier for earlier, later in itertools.pairwise(self.times)), default=1.0)
        return 10 ** max(3, math.ceil(-math.log10(closest) - 1e-9))

    def fingerprint(self) -> float:
        return fingerprint(self.field.terms(self.start))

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
        return Trajectory(times, state, values, self.flow.steps, self.field.evaluations, self.trust.doubtful_from())

    def state_dict(self) -> dict[str, Any]:
        parts = {"flow": self.flow.state_dict(), "history": self.history.state_dict(), "trust": self.trust.state_dict()}
        return parts | {"initial": state_record(self.initial, self.shape, self.frame), "max_step": self.flow.max_step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The times may go on past those of the saved run. Those that it has reported stand."""
        self.flow.load_state_dict(moved(state["flow"], self.device))
        if list(state["history"]) != list(self.history.columns):
            raise InputError(f"The checkpoint records other observables: {', '.join(state['history'])}.")
        self.history.load_state_dict(state["history"])
        self.trust.load_state_dict(state["trust"])
        self.initial, self.flow.max_step = state["initial"]["correlator"].to(self.device), state["max_step"]
        vars(self).pop("initial_law", None)
        if self.times[-1] < self.flow.time:
            raise InputError(f"The run has already reached t = {self.flow.time:g}, past the end at {self.times[-1]:g}.")
        self.times = [*self.history["time"].tolist(), *(time for time in self.times if time > self.flow.time)]
        if self.times[-1:] != [self.flow.time] and self.done:
            raise InputError(f"The run has already reached t = {self.flow.time:g}. Give a later end.")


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
    trust_every: steps between samples of the projection error. 0 switches it off.
    """
    quench = Quench(
        require_state("state", state)._shape,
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
    if RATE_NOISE in path and (caution := rate_caution(path.times, path[RATE_NOISE])):
        warnings.warn(caution, RuntimeWarning, stacklevel=2)
    return path
