"""The command `spectrum`: one ground state, and then its momenta as the points of a grid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from torchcps.algorithms.drivers import found_by
from torchcps.algorithms.spectrum.excitations import (
    SEARCH_SHARE,
    default_momenta,
    read_operator,
    require_no_charge,
    spectrum_above,
)
from torchcps.algorithms.spectrum.finite import require_momenta
from torchcps.algorithms.spectrum.levels import ContinuumEdge, Levels
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.selection import read_change
from torchcps.algorithms.spectrum.true_period import in_true_period
from torchcps.defaults import DEFAULT_WORK
from torchcps.errors import InputError
from torchcps.formats.files import write_text
from torchcps.formats.results import (
    Result,
    plain,
    point_files,
    read_point,
    write_point,
    write_result,
)
from torchcps.models.plane import refuse_plane
from torchcps.runs import folder, inputs
from torchcps.runs.draw import draw_result
from torchcps.runs.entries import layout_of
from torchcps.runs.levels import levels_from, problem_of, spectrum_result
from torchcps.runs.listener import announce
from torchcps.runs.scans.grid import run_points
from torchcps.runs.scans.in_folder import remove, take_over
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
    is_automatic = inputs.chooses_shape(settings, saved)
    searching = SEARCH_SHARE * (settings.budget or DEFAULT_WORK) if is_automatic else None
    require_no_charge(settings.kind, settings.charge, settings.operator)
    system = inputs.system_of(settings, saved)
    refuse_plane(system, "spectra")
    terms = read_operator(settings.operator, system)
    change = read_change(
        settings.charge, terms, inputs.hamiltonians(settings, saved).model, settings.density
    )
    is_whole = (
        system.extent
        or change
        or settings.kind == "wall"
        or settings.symmetry not in ("auto", "none")
    )
    search = replace(settings, budget=searching, symmetry=settings.symmetry if is_whole else "none")
    task = make_task(search, saved, watch=False)
    if system.extent and settings.momenta:
        require_momenta(system)
    if is_whole:
        return _run_whole(settings, saved, task)
    asked = settings.momenta or default_momenta()

    with folder.claim(settings) as path, StopRequest(path, at_once=True):
        outdated = [path / folder.GROUND_SUMMARY] if _wants_another_state(path, settings) else []
        take_over(path, settings, saved, outdated)
        state, ground = _ground_state(path, task)
        problem = problem_of(settings, state)
        problem.require_affordable(len(asked))
        shared = replace(settings, momenta=asked)

        survey = _levels(path, shared, state, dict.fromkeys(problem.survey))
        continuum = problem.continuum(dict(zip(problem.survey, survey, strict=True)))
        solved = _levels(path, shared, state, {q: continuum.edge(q) for q in asked})
        spectrum = problem.spectrum(asked, solved, continuum)

        return _finish(path, settings, spectrum, state, ground)


def _run_whole(settings: Settings, saved: CPS | None, task: Task) -> Result:
    """In one piece, with no parts to share out or to keep."""
    if settings.workers or settings.scheduler:
        raise InputError(
            "The levels of a finite system, a charge or a wall take no --workers or --scheduler."
        )
    if settings.broadening and inputs.system_of(settings, saved).extent:
        raise InputError("The levels of a finite system take no --broadening.")
    assert task.search is not None
    with folder.claim(settings) as path, StopRequest(path, at_once=True):
        take_over(path, settings, saved)
        found = found_by(task.search.run())
        found.state.save(path / folder.GROUND)
        work = (1 - SEARCH_SHARE) * (settings.budget or DEFAULT_WORK)
        accuracy = settings.accuracy if found.state.layout.is_finite else None
        asked = (
            settings.momenta,
            settings.count,
            settings.operator,
            settings.charge,
            settings.kind,
            accuracy,
        )
        ground = {name: getattr(found, name) for name in ("energy", "energy_error", "warnings")}
        return _finish(path, settings, spectrum_above(found, *asked, work), found.state, ground)


def _finish(
    path: Path, settings: Settings, spectrum: Spectrum, state: CPS, ground: Result
) -> Result:
    content = spectrum_result(spectrum, settings.broadening) | layout_of(state)
    content |= {name: ground[name] for name in ("energy", "energy_error")}
    content["warnings"] = ground["warnings"] + spectrum.warnings
    _write_tables(path, spectrum.table(), plain(content))
    result = write_result(path, settings.command, content)
    announce(result)
    draw_result(path / folder.PICTURE, settings, result)
    return result


def _levels(
    path: Path, settings: Settings, state: CPS, edges: Mapping[float, ContinuumEdge | None]
) -> list[Levels]:
    """At each of these momenta. Those without an edge belong to the survey."""

    def point_settings(varied: Result) -> Settings:
        edge = edges[momentum := varied["momentum"]]
        return replace(
            settings, vary={"momentum": [momentum]} | ({"edge": [*edge]} if edge else {})
        )

    points = [{"momentum": q, "stage": "levels" if edge else "survey"} for q, edge in edges.items()]
    grid = run_points(settings, points, point_settings, state, path, progress=True)
    for index, failure in grid.failures.items():
        place = f"At the momentum {points[index]['momentum']:g}"
        raise failure.as_error(f"{place}: {failure.cause} The other momenta are kept.")
    return [levels_from(point) for point in grid.points]


def _wants_another_state(path: Path, settings: Settings) -> bool:
    """Whether the effort that is now allowed would give a better ground state."""
    earlier, summary = edits.recorded(path), read_point(path / folder.GROUND_SUMMARY)
    if earlier is None or summary is None:
        return False
    changed = set(edits.differences(earlier, settings)) & set(edits.EFFORT)
    # An older summary says only by its warnings that the search fell short.
    fell_short = not summary.get("converged", not summary["warnings"])
    if changed == {"max_steps"} and not fell_short:
        raise InputError(
            f"The ground state in {path} has converged, so more steps would not change it. "
            "For another, give another --out."
        )
    return "accuracy" in changed or (bool(changed) and fell_short)


def _ground_state(path: Path, task: Task) -> tuple[CPS, Result]:
    """It is kept beside the momenta, which belong to that very state."""
    state_file, summary_file = path / folder.GROUND, path / folder.GROUND_SUMMARY
    if state_file.exists() and (summary := read_point(summary_file)):
        return CPS.load(state_file), summary
    remove(point_files(path))
    assert task.search is not None
    found = found_by(task.search.run())
    summary = {name: getattr(found, name) for name in ("energy", "converged", "warnings")}
    summary["energy_error"] = found.energy_error
    in_true_period(found.state, found.hamiltonian()).save(state_file)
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
