"""Scans as users ask for them: the command, and its twin in Python."""

from collections.abc import Mapping
from typing import Any

from torchcps.errors import InputError, warn
from torchcps.formats.results import Point, Result
from torchcps.runs.scans.averages import averages, is_over_disorder
from torchcps.runs.scans.doubts import scan_warnings
from torchcps.runs.scans.grid import check_grid, run_grid
from torchcps.runs.scans.in_folder import run_in_folder
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.options import Settings


class Points(list[Point]):
    """The points of a scan. One over the `seed` of a model also has their `averages`."""

    averages: list[Point]


def run_scan(settings: Settings) -> Result:
    assert settings.vary is not None
    return run_in_folder(settings, settings.vary)


def scan(
    model: str,
    vary: Mapping[str, Any],
    *,
    parameters: Mapping[str, Any] | None = None,
    from_: str | None = None,
    **options: Any,
) -> Points:
    """Run a grid of ground states or quenches, as `torchcps scan` does.

    Args:
        model: the Hamiltonian as text, which can travel to workers.
        vary: the values of each varied name, as a list, as "first:last:count", or as
            "first:last" for whole numbers with both ends. A name is a
            parameter of the model, or "length", "basis", "seed", "overlap", "width", "stride" or
            "bond".
        parameters: the values of the parameters that stay fixed.
        from_: the Hamiltonian in whose ground state each quench begins.
        **options: the command's other flags. `accuracy` holds for each point, `time` makes it a
            quench, `workers` runs points side by side, and `out` keeps finished points in a folder.

    Returns:
        A dictionary for each point, with its varied values and its results. The last name in
        `vary` changes fastest. A point that failed has its message under "error".
        If the model names a varied `seed`, the list has `averages`: for each choice of the other
        names a dictionary with the "mean" and the "standard_error" of each quantity.

    Example:
        >>> points = tc.scan("-ZZ + h*X", {"h": [0.5, 2]}, overlap=2)
        >>> [(point["h"], round(point["energy"], 3)) for point in points]
        [(0.5, -1.064), (2.0, -2.127)]
    """
    if not isinstance(model, str):
        raise InputError(
            "scan takes the model as text, such as '-ZZ + h*X', so that it can travel to workers."
        )
    given = {"model": model, "vary": vary, "set": parameters, "from": from_, "device": "cpu"}
    settings = make_settings("scan", given | options)
    axes = settings.vary
    assert axes is not None
    if settings.out:
        points = run_in_folder(settings, axes, is_command=False)["points"]
    else:
        saved = check_grid(settings, axes)
        grid = run_grid(settings, axes, saved)
        grid.require_any_result()
        points = grid.points
    warn(*scan_warnings(points, list(axes)))
    found = Points(points)
    found.averages = averages(points, list(axes)) if is_over_disorder(settings) else []
    return found
