"""Excitations as the plain numbers that a run folder keeps, and that travel from workers."""

from dataclasses import fields

import numpy as np

from torchcps.algorithms.spectrum.excitations import Problem
from torchcps.algorithms.spectrum.levels import Levels
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.formats.results import Point, Result
from torchcps.linalg.devices import resolve_device
from torchcps.runs import inputs
from torchcps.runs.settings.options import Settings
from torchcps.states.cps import CPS

_KEYS = tuple(field.name for field in fields(Levels))


def problem_of(settings: Settings, state: CPS) -> Problem:
    model = inputs.hamiltonians(settings, state).model
    return Problem(
        state.to(resolve_device(settings.device)), model, settings.count, settings.operator
    )


def levels_at(settings: Settings, state: CPS) -> Result:
    """One point of a spectrum. Its settings hold its momentum, and whether that was asked for."""
    assert settings.vary is not None
    (momentum,), (is_asked,) = settings.vary["momentum"], settings.vary["asked"]
    levels = problem_of(settings, state).solve(momentum, is_asked)
    return {key: getattr(levels, key) for key in _KEYS}


def levels_from(point: Point) -> Levels:
    return Levels(*(np.array(point[key]) for key in _KEYS))


def spectrum_result(spectrum: Spectrum, broadening: float | None) -> Result:
    names = ("momenta", "energies", "weights", "gap", "gap_momentum", "continuum", "in_continuum")
    result = {name: getattr(spectrum, name) for name in (*names, "period", "warnings")}
    result["structure_factor"] = None
    if spectrum.weights is not None:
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
        weights=None if result["weights"] is None else np.array(result["weights"]),
        poles=[(np.array(poles), np.array(residues)) for poles, residues in pairs],
    )
