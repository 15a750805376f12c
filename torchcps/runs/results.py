"""From a finished task to its result: the object that result.json holds and `--json` prints."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.evolution.trust import TRUST
from torchcps.algorithms.ground.result import GroundState
from torchcps.analysis.exact import exact_rate
from torchcps.cautions import SUPERPOSITION, is_superposition
from torchcps.formats.results import Result
from torchcps.models.operator import Hamiltonian
from torchcps.models.spins import levels_of
from torchcps.runs.inputs import aligning_field
from torchcps.runs.settings.options import Settings
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables


@torch.no_grad()
def result_of(settings: Settings, task: Task) -> Result:
    if task.quench is None:
        return _ground_result(settings, task)
    return _quench_result(settings, task)


def _ground_result(settings: Settings, task: Task) -> Result:
    assert task.search is not None
    found = GroundState(task.search)
    measured = measure_state(found.state, settings.observe or [])
    warnings = list(found.warnings)
    if is_superposition(measured["correlation_length"], found.state.width, found.state.bond):
        warnings.append(SUPERPOSITION)
    return {
        "energy": found.energy,
        "converged": found.converged,
        **measured,
        "variance": found.variance if settings.variance else None,
        "exact_energy": task.exact_energy,
        "status": found.status,
        "gradient_norm": found.gradient_norm,
        "steps": found.steps,
        "evaluations": found.evaluations,
        "warnings": list(dict.fromkeys(warnings)),
        "starts": [asdict(start) for start in found.starts],
        **layout_of(found.state),
    }


def _quench_result(settings: Settings, task: Task) -> Result:
    assert task.quench is not None
    initial = GroundState(task.search) if task.search else None
    initial_warnings = initial.warnings if initial else []
    path = task.quench.result()
    observed = task.quench.observables
    asked = settings.observe or []
    quantities = [name for name in observed.quantities if name in asked and name not in TRUST]
    names = [*observed.columns, *quantities]
    return {
        "times": path.times,
        **{name: path[name] for name in ("rate", "rate_noise", "energy", "entropy")},
        "observables": {name: task.quench.history[name] for name in names},
        **{name: path.values.get(name) for name in TRUST},
        "doubtful_from": path.doubtful_from,
        "exact_rate": exact_rates(settings, task, path.times),
        "time_dependent": task.is_driven,
        "drive_resolution": path.drive_resolution,
        "warnings": [f"The initial state: {text}" for text in initial_warnings] + path.warnings,
        "initial_converged": initial.converged if initial else None,
        "steps": path.steps,
        "evaluations": path.evaluations,
        **layout_of(path.state),
    }


def measure_state(state: CPS, observe: Sequence[str]) -> Result:
    """What is reported of any single state: its entropy, correlation length and observables."""
    names = [*observe, "entropy", "correlation_length"]
    asked = Observables(names, levels_of(state.spin), evolving=False)
    measured = asked.measure(state.environment())
    return {
        "entropy": measured["entropy"],
        "correlation_length": measured["correlation_length"],
        "observables": {name: measured[name] for name in asked.columns},
    }


def layout_of(state: CPS) -> Result:
    return {name: getattr(state, name) for name in ("width", "stride", "bond", "spin", "basis")}


def exact_rates(settings: Settings, task: Task, times: Any) -> np.ndarray | None:
    """The exact return rate of a task's quench, if free fermions give it."""
    assert task.quench is not None
    before = task.search.problem.frozen if task.search else aligning_field(settings.state or "")
    after = task.quench.problem.schedule.hamiltonian
    if before is None or not isinstance(after, Hamiltonian):
        return None
    return exact_rate(before, after, times)
