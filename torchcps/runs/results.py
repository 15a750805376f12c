"""From a finished task to its result: the object that result.json holds and `--json` prints."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.evolution.projection_error import PROJECTION_COLUMNS
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.exact import exact_rate
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.plane.quench import PlaneQuench
from torchcps.algorithms.plane.search import PlaneSearch
from torchcps.algorithms.thermal.quantities import THERMODYNAMIC
from torchcps.algorithms.thermal.result import Thermal
from torchcps.algorithms.thermal.thermal import read_betas
from torchcps.cautions import MISSED, SUPERPOSITION, is_superposition
from torchcps.errors import InputError
from torchcps.formats.results import Result
from torchcps.models.operator import Hamiltonian
from torchcps.runs import plane
from torchcps.runs.entries import correlation_entry, layout_of, profile_entries, real_parts
from torchcps.runs.inputs import CORRELATION, aligning_field, correlation_of
from torchcps.runs.settings.options import Settings
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables
from torchcps.states.plane.state import PlaneCPS


@torch.no_grad()
def result_of(settings: Settings, task: Task) -> Result:
    if isinstance(task.quench, PlaneQuench):
        return plane.quench_result(
            settings, task.search if isinstance(task.search, PlaneSearch) else None, task.quench
        )
    if isinstance(task.search, PlaneSearch):
        return plane.ground_result(settings, task.search)
    if task.quench is None:
        return _ground_result(settings, task)
    if settings.command == "thermal":
        return _thermal_result(settings, task)
    return _quench_result(settings, task)


def _ground_result(settings: Settings, task: Task) -> Result:
    assert isinstance(task.search, Search)
    found = GroundState(task.search)
    measured = measure_state(found.state, settings.observe or [])
    warnings = list(found.warnings)
    layout, length = found.state.layout, measured["correlation_length"] or 0.0
    if is_superposition(length * layout.system.column, layout.width, layout.bond):
        warnings.append(SUPERPOSITION)
    for name, profile in measured.get("profiles", {}).items():
        profile["errors"] = None if found.accuracy is None else found.error(name)
    return {
        "energy": found.energy,
        "energy_error": found.energy_error,
        **({"total_energy": found.total_energy} if layout.is_finite else {}),
        "accuracy": found.accuracy,
        "converged": found.converged,
        **measured,
        "errors": _ground_errors(found, settings.observe or []),
        **_ground_correlation(settings, found),
        "variance": found.variance if settings.variance else None,
        "exact_energy": task.exact_energy,
        "symmetry": found.symmetry,
        "extrapolation": _extrapolation(found),
        "status": found.status,
        "gradient_norm": found.gradient_norm,
        "steps": found.steps,
        "evaluations": found.evaluations,
        "warnings": list(dict.fromkeys(warnings)),
        "starts": [asdict(start) for start in found.starts],
        **layout_of(found.state),
    }


def _extrapolation(found: GroundState) -> Result | None:
    try:
        limit = found.extrapolate()
    except InputError:  # it has grown through too few states
        return None
    return {
        name: getattr(limit, name) for name in ("energy", "error", "bonds", "variances", "energies")
    }


def _ground_errors(found: GroundState, observe: Sequence[str]) -> Result | None:
    """By the names of the observables, with the entropy and the correlation length."""
    if found.accuracy is None:
        return None
    asked = _asked_of_a_state(found.state, observe)
    asked.functions.clear()  # each has its own error bars
    names = [*asked.of_a_state, *asked.columns]

    def values(state: CPS) -> list[float]:
        measured = asked.measure(state.environment())
        return [measured[name] for name in names]

    errors = dict(zip(names, found.error(values), strict=True))
    is_finite = found.state.layout.is_finite
    return errors | {"correlation_length": None if is_finite else found.error("correlation_length")}


def _ground_correlation(settings: Settings, found: GroundState) -> Result:
    if settings.correlation is None:
        return {}
    function = correlation_of(settings)
    errors = None if found.accuracy is None else found.error(function)
    return correlation_entry(settings, found.state, function(found.state).cpu().numpy(), errors)


def _quench_result(settings: Settings, task: Task) -> Result:
    assert isinstance(task.quench, Quench)
    initial = GroundState(task.search) if isinstance(task.search, Search) else None
    initial_warnings = initial.warnings if initial else []
    initial_converged = initial.converged if initial else None
    if initial and initial.accuracy is not None:  # its error is part of the quench's error bars
        initial_warnings = [text for text in initial_warnings if not text.startswith(MISSED)]
        initial_converged = True
    path = task.quench.result()
    observed = task.quench.observables
    asked = settings.observe or []
    quantities = [
        name for name in observed.quantities if name in asked and name not in PROJECTION_COLUMNS
    ]
    names = [*observed.columns, *quantities]
    errors = {name: path.errors[observed.owner(name) or name] for name in names if path.errors}
    errors |= {name: path.errors[name] for name in ("rate", "energy", "entropy") if path.errors}
    correlation = {}
    if settings.correlation:
        correlation = correlation_entry(
            settings, path.state, path[CORRELATION], path.errors.get(CORRELATION)
        )
    return {
        "times": path.times,
        **{name: path[name] for name in ("rate", "rate_noise", "energy", "entropy")},
        "observables": {name: task.quench.history[name] for name in names},
        **correlation,
        **profile_entries(path, observed),
        "errors": errors or None,
        "accuracy": path.accuracy,
        "accuracy_applies_to": list(task.quench.targets) if task.quench.accuracy else None,
        "accurate_until": path.accurate_until,
        "converged": path.converged,
        **{name: path.values.get(name) for name in PROJECTION_COLUMNS},
        "doubtful_from": path.doubtful_from,
        "exact_rate": exact_rates(settings, task, path.times),
        "time_dependent": task.is_driven,
        "drive_resolution": path.drive_resolution,
        "warnings": [f"The initial state: {text}" for text in initial_warnings] + path.warnings,
        "initial_converged": initial_converged,
        "symmetry": path.symmetry,
        "steps": path.steps,
        "evaluations": path.evaluations,
        **layout_of(path.state),
    }


def _thermal_result(settings: Settings, task: Task) -> Result:
    assert isinstance(task.quench, Quench)
    found, observed = Thermal.of(task.quench.result()), task.quench.observables
    main = ("energy", *THERMODYNAMIC)
    names = [
        *(name for name in observed.supplied if name not in main),
        *observed.of_a_state,
        *observed.columns,
    ]
    correlation = {}
    if settings.correlation:
        correlation = correlation_entry(
            settings, found.state, found[CORRELATION], found.errors[CORRELATION]
        )
    return {
        "betas": found.betas,
        "temperatures": found.temperatures,
        **{name: found[name] for name in main},
        "observables": {name: task.quench.history[name] for name in names},
        **correlation,
        **profile_entries(found, observed),
        "errors": {name: found.errors[observed.owner(name) or name] for name in (*main, *names)},
        "accuracy": found.accuracy,
        "accuracy_applies_to": list(task.quench.targets) if task.quench.accuracy else None,
        "accurate_until": found.accurate_until,
        "converged": found.converged,
        "doubtful_from": found.doubtful_from,
        "warnings": found.warnings + _passed_over(settings, found),
        "symmetry": found.symmetry,
        "steps": found.steps,
        **layout_of(found.state),
    }


def _passed_over(settings: Settings, found: Thermal) -> list[str]:
    """A resumed run cannot warm up again."""
    asked, _ = read_betas(settings.betas, settings.temperatures)
    missing = [beta for beta in asked if not np.isclose(found.betas, beta, 1e-12, 0).any()]
    if not missing:
        return []
    name = "T" if settings.temperatures else "β"
    listed = ", ".join(f"{1 / beta if name == 'T' else beta:g}" for beta in missing[:5])
    return [
        f"The run had already passed {name} = {listed}{', …' * (len(missing) > 5)}, so the "
        "results lack them. A new run would give them."
    ]


def _asked_of_a_state(state: CPS, observe: Sequence[str]) -> Observables:
    names = [*observe, "entropy", *([] if state.layout.is_finite else ["correlation_length"])]
    return Observables(names, state.layout.system, evolving=False)


def measure_state(state: CPS, observe: Sequence[str]) -> Result:
    """What is reported of any single state: its entropy, correlation length and observables."""
    if isinstance(state, PlaneCPS):
        return plane.measure_plane(state, observe)
    asked = _asked_of_a_state(state, observe)
    profiles = {name: real_parts(one(state).cpu().numpy()) for name, one in asked.functions.items()}
    asked.functions.clear()
    measured = asked.measure(state.environment())
    return {
        "entropy": measured["entropy"],
        "correlation_length": measured.get("correlation_length"),
        "observables": {name: measured[name] for name in asked.columns},
        **({"profiles": profiles} if profiles else {}),
    }


def exact_rates(settings: Settings, task: Task, times: Any) -> np.ndarray | None:
    """The exact return rate of a task's quench, if free fermions give it."""
    assert task.quench is not None
    before = task.search.problem.frozen if task.search else aligning_field(settings.state or "")
    after = task.quench.schedule.hamiltonian
    if before is None or not isinstance(after, Hamiltonian):
        return None
    return exact_rate(before, after, times)
