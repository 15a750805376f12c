"""From settings to a task, and from a finished task to its result."""

import math
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch

from torchcps.algorithms.ground import GroundState
from torchcps.algorithms.observables import QUANTITIES, Observables
from torchcps.algorithms.quench import TRUST, Quench
from torchcps.algorithms.search import Search
from torchcps.analysis.exact import exact_rate
from torchcps.cautions import superposition_caution
from torchcps.errors import InputError
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import resolve_device
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, read, require_used
from torchcps.models.spins import levels_of
from torchcps.runs.settings import Settings
from torchcps.runs.tasks import Task
from torchcps.states.construction import read_pattern
from torchcps.states.cps import CPS

MAX_TIMES = 1_000_000
_PARAMAGNETS = {
    "+x": "-X",
    "x": "-X",
    "-x": "X",
    "+y": "-Y",
    "y": "-Y",
    "-y": "Y",
    "up": "-Z",
    "+z": "-Z",
    "down": "Z",
    "-z": "Z",
}


def saved_state(settings: Settings) -> CPS | None:
    """The state that `state` names, if that is a file or a run folder and not a product state."""
    if not (name := settings.get("state")):
        return None
    try:
        read_pattern(name, 3)
    except InputError as error:
        if not Path(name).exists():
            raise InputError(
                f"There is no file or folder '{name}'."
                + ("" if set(name) & set("/.") else f" {error}")
            ) from None
        return CPS.load(name)
    return None


def hamiltonians(settings: Settings, saved: CPS | None = None) -> dict[str, Hamiltonian]:
    """The Hamiltonians under "model" and "from". Each parameter must be used by one of them."""
    spin = settings["spin"] or (0.5 if saved is None else saved.spin)
    if saved is not None and spin != saved.spin:
        raise InputError(f"The saved state has spin {saved.spin:g}, not {spin:g}.")
    parameters, found, used = settings["set"] or {}, {}, set()
    for key in ("model", "from"):
        if settings.get(key):
            reader = read(settings[key], levels_of(spin), parameters)
            found[key] = Hamiltonian(
                Hamiltonian.from_terms(reader.terms, reader.levels, reader.summands)
            )
            used |= reader.used
    require_used(parameters, used)
    return found


def initial_state(settings: Settings, saved: CPS | None, spin: float) -> CPS | None:
    shape, basis = (
        {name: settings[name] for name in ("overlap", "width", "stride")},
        settings["basis"],
    )
    if saved is not None:
        if basis is not None and (
            basis == "auto" or Frame(basis=basis).direction != saved._frame.direction
        ):
            raise InputError(f"The saved state fixes the basis, {saved.basis}. Leave --basis out.")
        return saved.widen(**shape) if any(shape.values()) else saved
    if settings["state"] and basis == "auto":
        raise InputError(
            "--basis auto searches with random starts, so it does not go with --state."
        )
    return (
        CPS.product(settings["state"], **shape, spin=spin, basis=basis or "z")
        if settings["state"]
        else None
    )


def report_times(end: float, every: float) -> list[float]:
    if end / every > MAX_TIMES:
        raise InputError(
            f"--time {end:g} with --every {every:g} is more than the limit of {MAX_TIMES} reports."
        )
    step = Fraction(repr(every))  # so that the third multiple of 0.1 is 0.3
    return [*(float(n * step) for n in range(max(1, math.ceil(end / every - 1e-9)))), end]


def make_task(settings: Settings, saved: CPS | None = None, watch: bool = True) -> Task:
    """`saved` is the state that the settings name, if it is on disk. `watch` records observables during a search."""
    models, device = hamiltonians(settings, saved), resolve_device(settings["device"])
    model, evolving = models["model"], bool(settings.get("time"))
    state, observe = initial_state(settings, saved, model.spin), settings["observe"] or []
    route = {name: settings[name] for name in ("gram", "precondition")}
    search = None
    if not evolving or state is None:
        Observables(observe, model.levels, evolving=evolving)
        watched = (
            [name for name in observe if name not in QUANTITIES] + ["entropy"]
            if watch and not evolving
            else []
        )
        shape = (
            {name: settings[name] for name in ("overlap", "width", "stride", "basis")}
            if state is None
            else {}
        )
        search = Search(
            models["from"] if evolving else model,
            **shape,
            **route,
            **{name: settings[name] for name in ("method", "starts", "seed", "max_steps")},
            tol=settings["ground_tol" if evolving else "tol"],
            initial=state,
            device=device,
            observe=watched,
        )
    if not evolving:
        return Task(search)
    size: Shape = (
        state._shape
        if state is not None
        else Shape.of(settings["overlap"], settings["width"], settings["stride"], model.levels)
    )

    def plan(frame: Frame) -> Quench:
        return Quench(
            size,
            frame,
            device,
            model,
            report_times(settings["time"], settings["every"]),
            list(dict.fromkeys(["rate", "entropy", *observe])),
            **route,
            **{name: settings[name] for name in ("integrator", "max_step", "trust_every")},
            tol=settings["tol"] or 1e-8,
        )

    return Task(search, plan, state)


def exact_rates(settings: Settings, task: Task, times: Any) -> Any:
    assert task.quench is not None
    before = task.search.frozen if task.search else _PARAMAGNETS.get(settings["state"].lower())
    after = task.quench.hamiltonian
    return (
        exact_rate(before, after, times)
        if before is not None and isinstance(after, Hamiltonian)
        else None
    )


def layout_of(state: CPS) -> dict[str, Any]:
    return {"width": state.width, "stride": state.stride, "spin": state.spin, "basis": state.basis}


@torch.no_grad()
def result_of(settings: Settings, task: Task) -> dict[str, Any]:
    """The JSON object of a finished task."""
    found = GroundState(task.search) if task.search else None
    if task.quench is None:
        assert found is not None
        asked = Observables(
            [*(settings["observe"] or []), "entropy", "correlation_length"],
            found.state._shape.levels,
        )
        measured = asked.measure(found.state._gauged())
        superposed = superposition_caution(measured["correlation_length"], found.state.width)
        return {
            "energy": found.energy,
            "converged": found.converged,
            "entropy": measured["entropy"],
            "correlation_length": measured["correlation_length"],
            "observables": {name: measured[name] for name in asked.columns},
            "variance": found.variance if settings["variance"] else None,
            "exact_energy": task.exact,
            **{
                name: getattr(found, name)
                for name in ("status", "gradient_norm", "steps", "evaluations")
            },
            "warnings": list(dict.fromkeys([*found.warnings, *filter(None, [superposed])])),
            "starts": [asdict(start) for start in found.starts],
            **layout_of(found.state),
        }
    path, history, asked = task.quench.result(), task.quench.history, task.quench.observables
    extra = [
        name
        for name in asked.quantities
        if name in (settings["observe"] or ()) and name not in TRUST
    ]
    return {
        "times": path.times,
        **{name: path[name] for name in ("rate", "rate_noise", "energy", "entropy")},
        "observables": {name: history[name] for name in [*asked.columns, *extra]},
        **{name: path.values.get(name) for name in TRUST},
        "doubtful_from": path.doubtful_from,
        "exact_rate": exact_rates(settings, task, path.times),
        "time_dependent": task.quench.field.timed,
        "drive_resolution": path.drive_resolution,
        "warnings": [f"The initial state: {text}" for text in (found.warnings if found else ())]
        + path.warnings,
        "initial_converged": found.converged if found else None,
        "steps": path.steps,
        "evaluations": path.evaluations,
        **layout_of(path.state),
    }
