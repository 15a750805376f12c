"""A grid in a run folder, which may already hold some of its points."""

import contextlib
import math
from collections.abc import Callable, Iterable
from pathlib import Path

from torchcps.cautions import is_unconverged
from torchcps.errors import InputError
from torchcps.formats.files import write_text, writing
from torchcps.formats.results import Result, point_files, read_point, write_result
from torchcps.runs import folder, inputs
from torchcps.runs.draw import draw_result
from torchcps.runs.listener import announce
from torchcps.runs.scans.averages import average_rows, averages, is_over_disorder
from torchcps.runs.scans.grid import FinishedGrid, check_grid, run_grid
from torchcps.runs.scans.points import Axes
from torchcps.runs.scans.table import table_rows
from torchcps.runs.settings import edits
from torchcps.runs.settings.file import read_settings
from torchcps.runs.settings.options import Settings
from torchcps.runs.signals import StopRequest
from torchcps.states.cps import CPS

_ALLOWANCES = ("accuracy", "budget", "max_memory")


def run_in_folder(
    settings: Settings,
    axes: Axes,
    summarise: Callable[[FinishedGrid], Result] | None = None,
    is_command: bool = True,
) -> Result:
    """Run a grid, and write its table, its result and its picture.

    Args:
        settings: those that the points share.
        axes: the values of each varied name.
        summarise: gives the entries that the result holds besides the points.
        is_command: whether to show progress and answer signals, which a library call must not.
    """
    saved = check_grid(settings, axes)
    with folder.claim(settings) as path:
        take_over(path, settings, saved)
        with StopRequest(path, at_once=True) if is_command else contextlib.nullcontext():
            grid = run_grid(settings, axes, saved, path, progress=is_command)
        write_text(path / folder.TABLE, folder.csv_text(table_rows(grid.points, list(axes))))
        grid.require_any_result()
        summary = summarise(grid) if summarise else {}
        if is_over_disorder(settings):
            summary["averages"] = averages(grid.points, list(axes))
            rows = average_rows(summary["averages"], list(axes))
            write_text(path / folder.AVERAGES, folder.csv_text(rows))
        content = summary | {"varied": list(axes), "points": grid.points}
        result = write_result(path, settings.command, content)
        announce(result)
        draw_result(path / folder.PICTURE, settings, result)
        return result


def remove(files: Iterable[Path]) -> None:
    for file in files:
        with writing(file):
            file.unlink()


def take_over(
    path: Path, settings: Settings, saved: CPS | None, outdated: Iterable[Path] = ()
) -> None:
    """Store the settings, and keep the folder's points as far as they still hold.

    The files that they make `outdated` go only once the settings are accepted.
    """
    earlier = _earlier_settings(path)
    if earlier:
        _require_same_scan(path, earlier, settings, saved)
        edits.require_no_less(earlier, settings)
    stored = inputs.store_inputs(path, settings, saved, earlier)
    remove(outdated)
    if earlier and settings.max_steps > earlier.max_steps:
        _forget_points_cut_short(path)
    if earlier and (changed := set(edits.differences(earlier, settings)) & set(_ALLOWANCES)):
        _forget_points_cut_short(path, everything="accuracy" in changed)
    edits.record_used(path, stored)  # last, so that a kill before it repeats the step above


def _earlier_settings(path: Path) -> Settings | None:
    """Those of the scan that a folder holds, or None for a folder that is free."""
    if used := edits.recorded(path):
        return used
    if (path / folder.SETTINGS).exists():
        return read_settings(path / folder.SETTINGS)
    folder.require_unused(path)
    return None


def _require_same_scan(
    path: Path, earlier: Settings, settings: Settings, saved: CPS | None
) -> None:
    """A folder may take more points of the scan that it holds, or more steps, and nothing else."""
    exempt = (*edits.FREE_IN_A_GRID, "state")
    changed = [name for name in edits.differences(earlier, settings) if name not in exempt]
    if changed:
        name = changed[0]
    elif settings.max_steps < earlier.max_steps:
        name = "max_steps"
    elif _is_looser(earlier, settings, saved):
        name = "accuracy"
    elif not _has_same_state(earlier, settings, saved):
        name = "state"
    else:
        return
    raise InputError(f"{path} already holds a run with another {name}. Give another --out.")


def _is_looser(earlier: Settings, settings: Settings, saved: CPS | None) -> bool:
    """Points are given up only for better ones of the same kind."""
    if inputs.chooses_shape(earlier, saved) != inputs.chooses_shape(settings, saved):
        return True
    return (settings.accuracy or math.inf) > (earlier.accuracy or math.inf)


def _has_same_state(earlier: Settings, settings: Settings, saved: CPS | None) -> bool:
    """Saved states are compared by content, since the folder has a copy under another name."""
    copy = inputs.saved_state(earlier)
    if saved is None or copy is None:
        return earlier.state == settings.state
    return inputs.is_same_state(saved, copy)


def _forget_points_cut_short(path: Path, everything: bool = False) -> None:
    """Those that more steps, more budget or a tighter accuracy could change run again."""
    for file in point_files(path):
        point = read_point(file) or {}
        ran_out = any(start["status"] == "max-steps" for start in point.get("starts", ()))
        if everything or ran_out or is_unconverged(point):
            remove([file])
