"""Means over the seeds of a disordered model, with their standard errors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcps.formats.results import Point, plain
from torchcps.runs.settings.options import Settings

SEED = "seed"


def is_over_disorder(settings: Settings) -> bool:
    """Other seeds only vary the starts of a search."""
    return SEED in (settings.vary or ()) and SEED in settings.words


def quantities_of(point: Point) -> dict[str, Any]:
    """A quench has a series over its times for each."""
    names = ("energy", "entropy", *(["rate"] if "times" in point else []))
    found = {name: point[name] for name in names} | point["observables"]
    arrays = point.get("profiles", {}) | {"correlation": point.get("correlation")}
    return found | {name: one["values"] for name, one in arrays.items() if isinstance(one, dict)}


def averages(points: Sequence[Point], axes: Sequence[str]) -> list[Point]:
    """One for each choice of the other varied values. Failed points are left out of its count."""
    others = [name for name in axes if name != SEED]
    groups: dict[tuple[Any, ...], list[Point]] = {}
    for point in points:
        if not point["error"]:
            groups.setdefault(tuple(point[name] for name in others), []).append(point)
    found = []
    for values, members in groups.items():
        count, rows = len(members), list(map(quantities_of, members))
        samples = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}
        times = {"times": members[0]["times"]} if "times" in members[0] else {}
        spread = 1 / math.sqrt(count - 1) if count > 1 else math.nan
        mean = {name: one.mean(0) for name, one in samples.items()}
        errors = {name: spread * one.std(0) for name, one in samples.items()}
        entry = {"seeds": count, **times, "mean": mean, "standard_error": errors}
        found.append(dict(zip(others, values, strict=True)) | plain(entry))
    return found


def average_rows(means: Sequence[Point], axes: Sequence[str]) -> list[list[Any]]:
    """A header, then a row for each average, or for each of its times."""
    rows = []
    for entry in means:
        for n, time in enumerate(entry.get("times", [None])):
            row = {name: entry[name] for name in (*axes, "seeds") if name != SEED}
            row |= {} if time is None else {"time": time}
            for name in entry["mean"]:
                pair = (entry[key][name] for key in ("mean", "standard_error"))
                mean, error = (np.array(one if time is None else one[n]) for one in pair)
                for index in np.ndindex(mean.shape):
                    column = name + (str(list(index)).replace(" ", "") if index else "")
                    row |= {column: mean.item(index), f"{column}_standard_error": error.item(index)}
            rows.append(row)
    header = list(dict.fromkeys(name for row in rows for name in row))
    return [header, *([row.get(name) for name in header] for row in rows)]
