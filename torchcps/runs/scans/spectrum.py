"""The command `spectrum`: one ground state, and then its momenta as the points of a grid."""

from dataclasses import replace
from pathlib import Path

from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.spectrum.excitations import default_momenta
from torchcps.algorithms.spectrum.untwist import untwisted
from torchcps.errors import InputError
from torchcps.formats.files import write_text, writing
from torchcps.formats.results import (
    Result,
    plain,
    point_files,
    read_point,
    write_point,
    write_result,
)
from torchcps.models.operator import as_operator
from torchcps.runs import folder, inputs
from torchcps.runs.commands import announce
from torchcps.runs.draw import draw_result
from torchcps.runs.levels import levels_from, problem_of, spectrum_result
from torchcps.runs.results import layout_of
from torchcps.runs.scans.grid import run_points
from torchcps.runs.scans.in_folder import take_over
from torchcps.runs.settings import edits
from torchcps.runs.settings.options import Settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.stages import make_task
from torchcps.runs.start import use_threads
from torchcps.runs.task import Task
from torchcps.states.cps import CPS


def run_spectrum(settings: Settings) -> Result:
    use_threads(settings)
    saved = inputs.saved_state(settings)
    task = make_task(settings, saved, watch=False)
    if settings.operator:
        as_operator(settings.operator, inputs.system_of(settings, saved))
    asked = settings.momenta or default_momenta()
    with folder.claim(settings) as path, StopRequest(path, at_once=True):
        earlier = edits.recorded(path)
        if earlier and set(edits.differences(earlier, settings)) & set(edits.EFFORT):
            raise InputError(
                f"The levels in {path} belong to its ground state. For another, give another --out."
            )
        take_over(path, settings, saved)
        state, ground = _ground_state(path, task)
        problem = problem_of(settings, state)
        points = [{"momentum": q, "asked": True} for q in asked]
        points += [{"momentum": q, "asked": False} for q in problem.survey(asked)]

        def point_settings(varied: Result) -> Settings:
            return replace(settings, vary={name: [value] for name, value in varied.items()})

        grid = run_points(settings, points, point_settings, state, path, progress=True)
        for index, failure in grid.failures.items():
            place = f"At the momentum {points[index]['momentum']:g}"
            raise failure.as_error(f"{place}: {failure.cause} The other momenta are kept.")
        solved = {point["momentum"]: levels_from(point) for point in reversed(grid.points)}
        spectrum = problem.spectrum(asked, solved)
        content = spectrum_result(spectrum, settings.broadening) | layout_of(state)
        content |= ground | {"warnings": ground["warnings"] + spectrum.warnings}
        _write_tables(path, spectrum.table(), plain(content))
        result = write_result(path, settings.command, content)
        announce(result)
        draw_result(path / folder.PICTURE, settings, result)
        return result


def _ground_state(path: Path, task: Task) -> tuple[CPS, Result]:
    """It is kept beside the momenta, which belong to that very state."""
    state_file, summary_file = path / folder.GROUND, path / folder.GROUND_SUMMARY
    if state_file.exists() and (summary := read_point(summary_file)):
        del summary["error"]
        return CPS.load(state_file), summary
    for file in point_files(path):
        with writing(file):
            file.unlink()
    assert task.search is not None
    found = GroundState(task.search.run())
    error = None if found.accuracy is None else found.energy_error
    summary = {"energy": found.energy, "energy_error": error, "warnings": found.warnings}
    untwisted(found.state, found.hamiltonian()).save(state_file)
    write_point(summary_file, summary | {"error": None})
    return CPS.load(state_file), summary


def _write_tables(path: Path, levels: Result, content: Result) -> None:
    rows = zip(*(column.tolist() for column in levels.values()), strict=True)
    write_text(path / folder.TABLE, folder.csv_text([list(levels), *map(list, rows)]))
    if factor := content["structure_factor"]:
        cells = [
            [momentum, omega, value]
            for momentum, values in zip(content["momenta"], factor["values"], strict=True)
            for omega, value in zip(factor["frequencies"], values, strict=True)
        ]
        header = ["momentum", "frequency", "structure_factor"]
        write_text(path / folder.STRUCTURE_FACTOR, folder.csv_text([header, *cells]))
