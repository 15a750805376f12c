"""Checking a grid of points, and running those that are not finished yet."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torchcps.algorithms.loop import COLUMNS
from torchcps.errors import InputError
from torchcps.formats.files import writing
from torchcps.formats.results import Point, point_file, read_point, write_point
from torchcps.runs import folder, inputs
from torchcps.runs.scans import capacity, cluster, table, workers
from torchcps.runs.scans.points import Axes, Failure, Outcome, Varied, combinations, point_settings
from torchcps.runs.settings.options import Settings
from torchcps.runs.settings.values import MAX_POINTS
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables

SAMPLED_POINTS = 50  # about this many are read before a fault counts as that of the whole grid


@dataclass(frozen=True)
class FinishedGrid:
    """Every point in the order of the grid, and the failures by their index in it."""

    points: list[Point]
    failures: dict[int, Failure]

    def require_any_result(self) -> None:
        if len(self.failures) == len(self.points):
            first = self.failures[0]
            cause = first.cause or first.error_name
            raise first.as_error(f"Every point failed. The first: {cause}")


def check_grid(settings: Settings, axes: Axes) -> CPS | None:
    """Refuse a grid that cannot run. Gives the saved state that its points share, if any."""
    count = math.prod(len(values) for values in axes.values())
    if count > MAX_POINTS:
        raise InputError(f"The grid has {count} points, and the limit is {MAX_POINTS}.")
    for name in axes:
        if name in table.RESERVED_NAMES:
            raise InputError(
                f"'{name}' cannot be varied: it is a column of the result. "
                "Give the parameter another name."
            )
    saved = inputs.saved_state(settings)
    grid = combinations(axes)
    points = [point_settings(settings, varied) for varied in grid]
    _require_one_sound(points, saved)
    if settings.command == "scaling":  # a series needs every size
        for point in points:
            inputs.layout_for(point, saved)
    if settings.out:  # finished points may come from a larger machine
        finished = _finished_points(Path(settings.out), grid)
        points = [point for index, point in enumerate(points) if index not in finished]
    if not settings.scheduler:  # a cluster's workers know their own memory
        capacity.require_room(points, saved, settings.workers)
    return saved


def _require_one_sound(points: list[Settings], saved: CPS | None) -> None:
    """A fault that every point has is bad input."""
    errors = []
    spacing = max(1, len(points) // SAMPLED_POINTS)
    for point in points[::spacing]:
        try:
            system = inputs.hamiltonians(point, saved).model.system
            Observables(point.observe or (), system)
            if saved is None:
                inputs.layout_for(point, None)
        except InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def run_grid(
    settings: Settings,
    axes: Axes,
    saved: CPS | None,
    path: Path | None = None,
    progress: bool = False,
) -> FinishedGrid:
    return run_points(
        settings, combinations(axes), partial(point_settings, settings), saved, path, progress
    )


def run_points(
    settings: Settings,
    grid: list[Varied],
    settings_of: Callable[[Varied], Settings],
    saved: CPS | None,
    path: Path | None,
    progress: bool,
) -> FinishedGrid:
    """With the `path` of a run folder, finished points are kept there and not run again."""
    finished: dict[int, Point] = {}
    failures: dict[int, Failure] = {}
    if path is not None:
        with writing(path / folder.POINTS):
            (path / folder.POINTS).mkdir(exist_ok=True)
        finished = _finished_points(path, grid)
    waiting = {
        index: settings_of(varied) for index, varied in enumerate(grid) if index not in finished
    }
    hide_bar = None if progress else True  # with None, tqdm shows it on a terminal only
    with (
        contextlib.closing(_distribute(settings, waiting, saved)) as outcomes,
        tqdm(
            total=len(grid), initial=len(finished), disable=hide_bar, leave=False, ncols=COLUMNS
        ) as bar,
    ):
        for index, outcome in outcomes:
            finished[index] = _as_point(grid[index], outcome)
            if isinstance(outcome, Failure):
                failures[index] = outcome
            if path is not None:
                write_point(point_file(path, grid[index]), finished[index])
            bar.update()
    return FinishedGrid([finished[index] for index in range(len(grid))], failures)


def _finished_points(path: Path, grid: list[Varied]) -> dict[int, Point]:
    stored = [read_point(point_file(path, varied)) for varied in grid]
    return {index: point for index, point in enumerate(stored) if point}


def _distribute(
    settings: Settings, points: dict[int, Settings], saved: CPS | None
) -> workers.Outcomes:
    record = None if saved is None else saved.record()
    if settings.scheduler and points:
        return cluster.on_cluster(points, record, settings.scheduler)
    if settings.workers:
        return workers.on_processes(points, record, settings.workers)
    return workers.in_process(points, record)


def _as_point(varied: Varied, outcome: Outcome) -> Point:
    if isinstance(outcome, Failure):
        return varied | {"error": str(outcome)}
    # The varied values come first and stand as given, but "auto" gives way to the basis found.
    fixed = {name: value for name, value in varied.items() if value != "auto"}
    return varied | outcome | {"error": None} | fixed
