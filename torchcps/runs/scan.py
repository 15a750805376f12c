"""A grid of ground states or quenches, and the one table that it gives."""

import contextlib
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchcps.algorithms.observables import Observables
from torchcps.errors import ConvergenceError, InputError
from torchcps.formats.files import write_text, writing
from torchcps.kernels.shape import Shape
from torchcps.runs import capacity, cluster, edits, folder, jobs, values, verdicts, workers
from torchcps.runs.options import OPTIONS
from torchcps.runs.settings import Settings, make_settings, read_settings
from torchcps.runs.signals import StopRequest
from torchcps.runs.single import keep_initial
from torchcps.states.cps import CPS, state_record

Point = dict[str, Any]

MAX_WARNINGS = 20

_GROUND_COLUMNS = (
    "energy",
    "converged",
    "entropy",
    "correlation_length",
    "variance",
    "gradient_norm",
    "basis",
)
_QUENCH_COLUMNS = (
    "rate",
    "rate_noise",
    "energy",
    "entropy",
    "projection_error",
    "projection_error_integral",
)
_RESULT_KEYS = (
    *_GROUND_COLUMNS[:-1],
    *_QUENCH_COLUMNS,
    "error",
    "times",
    "time",
    "observables",
    "status",
    "steps",
    "starts",
    "spin",
    "doubtful_from",
    "warnings",
)


def _point_settings(settings: Settings, varied: Point) -> Settings:
    own = {name: value for name, value in varied.items() if name in values.AXES}
    parameters = (settings["set"] or {}) | {
        name: value for name, value in varied.items() if name not in own
    }
    return (
        {name: option.default for name, option in OPTIONS.items()}
        | settings
        | own
        | {"set": parameters}
    )


def _require_sound(points: list[Settings], saved: CPS | None) -> int:
    """A fault that every point has is bad input, and not a failure of points. Gives the levels of a site."""
    errors = []
    for point in points[:: max(1, len(points) // 50)]:
        try:
            levels = jobs.hamiltonians(point, saved)["model"].levels
            Observables(point["observe"] or (), levels)
            if saved is None:
                Shape.of(point["overlap"], point["width"], point["stride"], levels)
        except InputError as error:
            errors.append(error)
        else:
            return levels
    raise errors[0]


def _earlier_settings(path: Path) -> Settings | None:
    """Those of the scan that a folder holds, or None for a folder that is free."""
    if used := edits.recorded(path):
        return used
    if (path / folder.SETTINGS).exists():
        return read_settings(path / folder.SETTINGS)
    folder.require_unused(path)
    return None


def _require_same_scan(path: Path, old: Settings, settings: Settings, saved: CPS | None) -> None:
    """A folder may take more points of the scan that it holds, or more steps, and nothing else."""
    free = (*edits.FREE_IN_A_GRID, "state")
    changed = [name for name in settings if name not in free and old.get(name) != settings[name]]
    if settings["max_steps"] < old["max_steps"]:
        changed.append("max_steps")
    earlier = None if changed else jobs.saved_state(old)
    if saved is None or earlier is None:
        changed += ["state"] if old.get("state") != settings.get("state") else []
    elif saved._frame != earlier._frame or not torch.equal(saved.correlator, earlier.correlator):
        changed.append("state")
    if changed:
        raise InputError(
            f"{path} already holds a run with another {changed[0]}. Give another --out."
        )


def _forget_points_cut_short(path: Path) -> None:
    """Those that more steps could change run again."""
    for file in (path / folder.POINTS).glob("*.json"):
        point = _read_point(file) or {}
        ran_out = any(start["status"] == "max-steps" for start in point.get("starts", ()))
        if ran_out or verdicts.is_unconverged(point):
            with writing(file):
                file.unlink()


def _point_file(path: Path, varied: Point) -> Path:
    digest = hashlib.sha256(json.dumps(varied, sort_keys=True).encode()).hexdigest()
    return path / folder.POINTS / f"{digest[:20]}.json"


def run_grid(
    settings: Settings,
    axes: Mapping[str, list[Any]],
    path: Path | None,
    saved: CPS | None,
    progress: bool = False,
) -> list[Point]:
    """Every point with its varied values. With a `path`, finished points are kept there and not run again."""
    grid = [dict(zip(axes, choice, strict=True)) for choice in itertools.product(*axes.values())]
    results: dict[int, Point] = {}
    files = []
    if path is not None:
        with writing(path / folder.POINTS):
            (path / folder.POINTS).mkdir(exist_ok=True)
        files = [_point_file(path, varied) for varied in grid]
        results = {index: kept for index, file in enumerate(files) if (kept := _read_point(file))}
    points = {
        index: _point_settings(settings, varied)
        for index, varied in enumerate(grid)
        if index not in results
    }
    record = None if saved is None else state_record(saved.correlator, saved._shape, saved._frame)
    if settings["scheduler"] and points:
        outcomes = cluster.on_cluster(points, record, settings["scheduler"])
    elif settings["workers"]:
        outcomes = workers.on_processes(points, record, settings["workers"])
    else:
        outcomes = workers.in_process(points, record)
    with (
        contextlib.closing(outcomes),
        tqdm(
            total=len(grid), initial=len(results), disable=not progress or None, leave=False
        ) as bar,
    ):
        for index, outcome in outcomes:
            results[index] = (
                grid[index]
                | outcome
                | {name: value for name, value in grid[index].items() if value != "auto"}
            )
            if files:
                write_text(
                    files[index],
                    json.dumps({"version": folder.RESULT_VERSION, "point": results[index]}),
                )
            bar.update()
    return [results[index] for index in range(len(grid))]


def _read_point(file: Path) -> Point | None:
    """A finished point. One that failed, or whose file is damaged, runs again."""
    try:
        stored = json.loads(file.read_text())
        version, point, failed = int(stored["version"]), stored["point"], stored["point"]["error"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > folder.RESULT_VERSION:
        raise InputError(f"{file} comes from a newer torchcps. Upgrade torchcps.")
    return None if failed else point


def table_rows(points: list[Point], axes: list[str]) -> list[list[Any]]:
    """One row for each ground state, or for each time of each quench."""
    done = next((point for point in points if not point["error"]), {})
    names = [name for name in done.get("observables", ()) if name not in _QUENCH_COLUMNS]
    columns = [
        name
        for name in (_QUENCH_COLUMNS if "times" in done else _GROUND_COLUMNS)
        if name not in axes
    ]
    rows: list[list[Any]] = [
        [*axes, *(["time"] if "times" in done else []), *columns, *names, "error"]
    ]
    for point in points:
        varied = [point[name] for name in axes]
        if point["error"]:
            rows.append([*varied, *[""] * (len(rows[0]) - len(axes) - 1), point["error"]])
            continue
        cells = [
            *(point[name] for name in columns),
            *(point["observables"][name] for name in names),
        ]
        if "times" in point:
            rows += [
                [*varied, time, *(cell and cell[n] for cell in cells), ""]
                for n, time in enumerate(point["times"])
            ]
        else:
            rows.append([*varied, *cells, ""])
    return rows


def _prepare(settings: Settings, axes: Mapping[str, list[Any]]) -> CPS | None:
    if (count := math.prod(map(len, axes.values()))) > values.MAX_POINTS:
        raise InputError(f"The grid has {count} points, and the limit is {values.MAX_POINTS}.")
    for name in axes:
        if name in _RESULT_KEYS:
            raise InputError(
                f"'{name}' cannot be varied: it is a column of the result. Give the parameter another name."
            )
    saved = jobs.saved_state(settings)
    grid = [dict(zip(axes, choice, strict=True)) for choice in itertools.product(*axes.values())]
    points = [_point_settings(settings, varied) for varied in grid]
    levels = _require_sound(points, saved)
    if settings["command"] == "scaling":  # a ladder needs every rung
        for point in points:
            capacity.shape_of(point, saved, levels)
    if settings["out"]:  # finished points may come from a larger machine
        out = Path(settings["out"])
        points = [
            point
            for point, varied in zip(points, grid, strict=True)
            if not _read_point(_point_file(out, varied))
        ]
    if not settings["scheduler"]:  # a cluster's workers know their own memory
        capacity.require_room(points, saved, levels, settings["workers"])
    return saved


def _require_any(points: list[Point]) -> None:
    if all(point["error"] for point in points):
        kind, _, message = points[0]["error"].partition(": ")
        raise (InputError if kind == "InputError" else ConvergenceError)(
            f"Every point failed. The first: {message or kind}"
        )


def run_in_folder(
    settings: Settings,
    axes: Mapping[str, list[Any]],
    summarise: Callable[[list[Point]], dict[str, Any]],
    progress: bool = True,
) -> dict[str, Any]:
    """Run a grid in a run folder, and write its table, the result that `summarise` makes of the points, and its picture."""
    from torchcps.analysis import plots

    saved, command = _prepare(settings, axes), settings["command"]
    with folder.locked(Path(settings["out"] or folder.new_path(command))) as path:
        if old := _earlier_settings(path):
            _require_same_scan(path, old, settings, saved)
        stored = keep_initial(path, settings, saved, old)
        if old and settings["max_steps"] > old["max_steps"]:
            _forget_points_cut_short(path)
        edits.record_used(path, stored)  # last, so that a kill before it repeats the step above
        with StopRequest(path, at_once=True) if progress else contextlib.nullcontext():
            points = run_grid(settings, axes, path, saved, progress)
        write_text(path / "table.csv", folder.csv_text(table_rows(points, list(axes))))
        _require_any(points)
        result = folder.save_result(
            path, command, summarise(points) | {"varied": list(axes), "points": points}
        )
        plots.save(plots.of_result(result), path / folder.PICTURE, settings["model"])
        return result


def scan(
    model: str,
    vary: Mapping[str, Any],
    *,
    parameters: Mapping[str, Any] | None = None,
    from_: str | None = None,
    **options: Any,
) -> list[Point]:
    """The Python twin of `torchcps scan`: a dictionary for each point, with its varied values and its results.

    `vary` maps parameters, "basis", "seed", "overlap", "width" or "stride" to their values. `options` have the names
    of the command's flags; `time=` makes each point a quench, and `out=` keeps finished points in a folder.
    A point that failed has its message under "error".
    """
    if not isinstance(model, str):
        raise InputError(
            "scan takes the model as text, such as '-ZZ + h*X', so that it can travel to workers."
        )
    settings = make_settings(
        "scan",
        {"model": model, "vary": vary, "set": parameters, "from": from_, "device": "cpu"} | options,
    )
    if settings["out"]:
        points = run_in_folder(settings, settings["vary"], lambda _: {}, progress=False)["points"]
    else:
        points = run_grid(settings, settings["vary"], None, _prepare(settings, settings["vary"]))
        _require_any(points)
    _warn_of(points, list(settings["vary"]))
    return points


def _warn_of(points: list[Point], varied: list[str]) -> None:
    failed = sum(bool(point["error"]) or verdicts.is_unconverged(point) for point in points)
    found = [f"{failed} of {len(points)} points failed or did not converge."] if failed else []
    found += [doubt for point in points for doubt in verdicts.doubts(point, varied)]
    if len(found) > MAX_WARNINGS:
        rest = len(found) - MAX_WARNINGS
        found[MAX_WARNINGS:] = [
            f"{rest} more warnings are left out. See 'doubtful_from' and 'warnings' in each point."
        ]
    for sentence in found:
        warnings.warn(sentence, RuntimeWarning, stacklevel=3)
