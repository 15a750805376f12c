"""The one table that a grid of ground states or quenches gives."""

from typing import Any

import numpy as np

from torchcps.cautions import has_error_bars
from torchcps.formats.results import Point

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
_OTHER_KEYS = (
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

# A varied parameter of such a name would hide a result. A varied basis is the result's own.
RESERVED_NAMES = {*_GROUND_COLUMNS, *_QUENCH_COLUMNS, *_OTHER_KEYS} - {"basis"}


def _entries(name: str, label: str, array: Any, is_evolving: bool) -> dict[str, Any]:
    if array is None:
        return {}
    by_site = np.moveaxis(np.array(array, dtype=object), 0, -1 if is_evolving else 0)
    indices = np.ndindex(by_site.shape[: by_site.ndim - is_evolving])
    return {label.format(name + str(list(n)).replace(" ", "")): by_site[n] for n in indices}


def _extras(point: Point) -> dict[str, Any]:
    """The two-point function by distance, profiles by site, and the error bars of an accuracy."""
    extras: dict[str, Any] = {}
    if isinstance(correlation := point.get("correlation"), dict):
        for key, label in (("values", "{}"), ("imaginary", "Im {}"), ("errors", "{}_error")):
            series = correlation.get(key) or []
            by_distance = zip(*series, strict=True) if "times" in point else series
            for distance, value in zip(correlation["distances"], by_distance, strict=False):
                place = str(distance).strip("[]").replace(" ", "")
                extras[label.format(f"correlation[{place}]")] = value
    for name, profile in point.get("profiles", {}).items():
        for key, label in (("values", "{}"), ("imaginary", "Im {}"), ("errors", "{}_error")):
            extras |= _entries(name, label, profile.get(key), "times" in point)
    if has_error_bars(point):
        extras |= {"energy_error": point.get("energy_error")}
        extras |= {f"{name}_error": errors for name, errors in point["errors"].items()}
    return extras


def table_rows(points: list[Point], axes: list[str]) -> list[list[Any]]:
    """A header, then one row for each ground state, or for each time of each quench."""
    example = next((point for point in points if not point["error"]), {})
    evolving = "times" in example
    reported = _QUENCH_COLUMNS if evolving else _GROUND_COLUMNS
    columns = [name for name in reported if name not in axes]
    observables = [name for name in example.get("observables", ()) if name not in _QUENCH_COLUMNS]
    headings = ["time"] if evolving else []
    headings += columns + observables
    more = list(dict.fromkeys(name for one in points if not one["error"] for name in _extras(one)))
    headings += more

    rows: list[list[Any]] = [[*axes, *headings, "error"]]
    for point in points:
        varied = [point[name] for name in axes]
        if point["error"]:
            blanks = [""] * len(headings)
            rows.append([*varied, *blanks, point["error"]])
            continue
        results = [point[name] for name in columns]
        results += [point["observables"][name] for name in observables]
        extras = _extras(point)
        results += [extras.get(name) for name in more]
        if not evolving:
            rows.append([*varied, *results, ""])
            continue
        for n, time in enumerate(point["times"]):
            # With --trust-every 0 the projection error has no series.
            cells = [None if series is None else series[n] for series in results]
            rows.append([*varied, time, *cells, ""])
    return rows
