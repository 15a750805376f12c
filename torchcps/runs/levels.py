"""Excitations as the plain numbers that a run folder keeps, and that travel from workers."""

from dataclasses import fields

import numpy as np

from torchcps.algorithms.budget import Budget
from torchcps.algorithms.spectrum.excitations import SEARCH_SHARE, SpectrumProblem, read_operator
from torchcps.algorithms.spectrum.levels import ContinuumEdge, Levels
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.formats.results import Point, Result
from torchcps.linalg.devices import resolve_device
from torchcps.runs import inputs
from torchcps.runs.settings.options import Settings
from torchcps.states.cps import CPS

_KEYS = tuple(field.name for field in fields(Levels))


def problem_of(settings: Settings, state: CPS) -> SpectrumProblem:
    model = inputs.hamiltonians(settings, state).model
    work = (1 - SEARCH_SHARE) * Budget.read(settings.budget, None).work
    state = state.to(resolve_device(settings.device))
    return SpectrumProblem(
        state, model, settings.count, read_operator(settings.operator, model.system), work
    )


def levels_at(settings: Settings, state: CPS) -> Result:
    """One point of a spectrum. One that was asked for comes with the edge of its continuum."""
    assert settings.vary is not None
    problem, (momentum,) = problem_of(settings, state), settings.vary["momentum"]
    if "edge" in settings.vary:
        asked = len(settings.momenta or ())
        levels = problem.solved(momentum, ContinuumEdge(*settings.vary["edge"]), asked)
    else:
        levels = problem.surveyed(momentum)
    return {key: getattr(levels, key) for key in _KEYS}


def levels_from(point: Point) -> Levels:
    arrays = {key: np.array(point[key]) for key in _KEYS if key != "converged"}
    return Levels(**arrays, converged=point["converged"])


def spectrum_result(spectrum: Spectrum, broadening: float | None) -> Result:
    names = ("momenta", "energies", "weights", "gap", "gap_momentum", "continuum", "in_continuum")
    result = {name: getattr(spectrum, name) for name in (*names, "period", "warnings")}
    result |= {name: getattr(spectrum, name) for name in ("errors", "gap_error", "converged")}
    result["structure_factor"] = None
    if spectrum.poles and spectrum.weights is not None:
        frequencies, width = spectrum.frequencies(broadening)
        result["structure_factor"] = {
            "frequencies": frequencies,
            "broadening": width,
            "values": spectrum.structure_factor(frequencies, width),
            "poles": [poles for poles, _ in spectrum.poles],
            "residues": [residues for _, residues in spectrum.poles],
        }
    return result


def spectrum_from(result: Result) -> Spectrum:
    arrays = ("momenta", "energies", "continuum", "in_continuum")
    factor = result["structure_factor"] or {"poles": [], "residues": []}
    pairs = zip(factor["poles"], factor["residues"], strict=True)
    return Spectrum(
        **{name: np.array(result[name]) for name in arrays},  # type: ignore[arg-type]
        **{name: result[name] for name in ("gap", "gap_momentum", "period", "warnings")},
        errors=np.array(result.get("errors", np.inf)),  # an older result has none
        weights=None if result["weights"] is None else np.array(result["weights"]),
        poles=[(np.array(poles), np.array(residues)) for poles, residues in pairs],
    )
