"""The results of runs on the plane, under the keys that they have on a chain.

What the plane lacks, such as the entropy and the rate, is null.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torchcps.algorithms.evolution.projection_error import PROJECTION_COLUMNS
from torchcps.algorithms.plane.observables import PlaneObservables
from torchcps.algorithms.plane.quench import PlaneQuench
from torchcps.algorithms.plane.result import PlaneGroundState
from torchcps.algorithms.plane.search import PlaneSearch
from torchcps.formats.results import Result
from torchcps.runs.entries import correlation_entry, layout_of, profile_entries, real_parts
from torchcps.runs.inputs import CORRELATION, correlation_of
from torchcps.runs.settings.options import Settings
from torchcps.states.plane.state import PlaneCPS


def measure_plane(state: PlaneCPS, observe: Sequence[str]) -> Result:
    asked = PlaneObservables([*observe, "correlation_length"], evolving=False)
    profiles = {
        name: real_parts(state.profile(one).numpy()) for name, one in asked.profiled.items()
    }
    asked.functions.clear()
    measured = asked.of_the_plane(state)
    return {
        "entropy": None,
        "correlation_length": measured.pop("correlation_length"),
        "observables": measured,
        **({"profiles": profiles} if profiles else {}),
    }


def ground_result(settings: Settings, search: PlaneSearch) -> Result:
    found, observe = PlaneGroundState(search), settings.observe or []
    measured = measure_plane(found.state, observe)
    for name, profile in measured.get("profiles", {}).items():
        profile["errors"] = found.error(name)

    def values(state: PlaneCPS) -> list[float]:
        again = measure_plane(state, observe)
        return [*again["observables"].values(), again["correlation_length"]]

    errors = dict(
        zip([*measured["observables"], "correlation_length"], found.error(values), strict=True)
    )
    if settings.correlation:
        function: Any = correlation_of(settings)
        measured |= correlation_entry(
            settings, found.state, function(found.state).numpy(), found.error(function)
        )
    reported = (
        "energy",
        "energy_error",
        "accuracy",
        "converged",
        "symmetry",
        "status",
        "gradient_norm",
    )
    return {
        **{name: getattr(found, name) for name in (*reported, "steps", "evaluations", "warnings")},
        **measured,
        **dict.fromkeys(("variance", "exact_energy", "extrapolation")),
        "errors": errors,
        "starts": [asdict(start) for start in found.starts],
        **layout_of(found.state),
    }


def quench_result(settings: Settings, search: PlaneSearch | None, quench: PlaneQuench) -> Result:
    initial, path, observed = (
        search and PlaneGroundState(search),
        quench.result(),
        quench.observables,
    )
    names, blank = [*observed.columns, *observed.of_a_state], np.full(len(path.times), np.nan)

    def column(name: str) -> np.ndarray:
        series = path[observed.owner(name) or name]
        return series.imag if name not in path.values else series.real

    correlation = {}
    if CORRELATION in path.values:
        correlation = correlation_entry(
            settings, path.state, path[CORRELATION], path.errors[CORRELATION]
        )
    reported = (
        "times",
        "accuracy",
        "accurate_until",
        "converged",
        "doubtful_from",
        "drive_resolution",
    )
    return {
        **{name: getattr(path, name) for name in (*reported, "symmetry", "steps", "evaluations")},
        "energy": path["energy"],
        "observables": {name: column(name) for name in names},
        **correlation,
        **profile_entries(path, observed),
        "errors": {name: path.errors[observed.owner(name) or name] for name in (*names, "energy")},
        "accuracy_applies_to": list(quench.targets) if quench.accuracy else None,
        **dict.fromkeys(("rate", "rate_noise", "entropy"), blank),
        **dict.fromkeys((*PROJECTION_COLUMNS, "exact_rate")),
        "time_dependent": quench.schedule.is_timed,
        "warnings": [f"The initial state: {text}" for text in (initial.warnings if initial else ())]
        + path.warnings,
        "initial_converged": initial.converged if initial else None,
        **layout_of(path.state),
    }
