"""Summaries for people."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from torchcps.cautions import has_error_bars, is_on_the_plane
from torchcps.digits import with_error

Result = dict[str, Any]

MAX_INTERVALS = 10  # between the rows of a thinned table
MAX_ENTRIES = 144  # of a profile
INDENTED: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "  "}


def number(value: Any, digits: int = 8) -> str:
    """JSON holds null for infinity."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None:
        return "inf"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return str(value)


def table(rows: Sequence[Sequence[Any]], digits: int = 8) -> str:
    cells = [[number(value, digits) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  " + "  ".join(padded).rstrip())
    return "\n".join(lines)


def thinned(rows: Sequence[Any]) -> list[Any]:
    """A few evenly spaced rows, with the first and the last."""
    intervals = len(rows) - 1
    spacing = max(1, math.ceil(intervals / MAX_INTERVALS))
    return [*rows[:-1:spacing], rows[-1]]


def observables(result: Result) -> list[list[Any]]:
    """A row for each observable of a single state."""
    values = result["observables"].items()
    return [[f"<{name}>", measured(result, name, value)] for name, value in values]


def measured(result: Result, name: str, value: Any, index: int | None = None) -> Any:
    """A value with its error bar, if the run aimed at an accuracy. `index` is that of a time."""
    if not has_error_bars(result):
        return value
    error = result["errors"].get(name, result.get(f"{name}_error"))
    return with_error(value, error if index is None else error[index])


def correlation(result: Result, index: int | None = None) -> list[str]:
    """The two-point function, for a quench at one time."""
    if not (columns := result.get("correlation")):
        return []
    at = {key: one if index is None else one and one[index] for key, one in columns.items()}
    values = at["values"]
    if has_error_bars(result):
        values = list(map(with_error, values, at["errors"]))
    rows = thinned(list(zip(columns["distances"], values, strict=True)))
    title = "Correlation" + ("" if index is None else " at the end")
    return [
        title + (", real part" if "imaginary" in at else ""),
        table([["distance", "value"], *rows]),
    ]


def verdict(result: Result) -> str:
    """How far a quench or a cooling run met its accuracy."""
    until = result["accurate_until"]
    met = "met" if result["converged"] else "not met" if until is None else f"met up to {until:g}"
    return f"Accuracy {result['accuracy']:g} for {', '.join(result['accuracy_applies_to'])}: {met}"


def profiles(result: Result, index: int | None = None) -> list[str]:
    """Each array over the sites, for a quench at one time."""
    lines = []
    for name, profile in result.get("profiles", {}).items():
        values, errors = (
            _flat(one if index is None or one is None else one[index])
            for one in (profile["values"], profile.get("errors"))
        )
        title = (
            name
            + ", real part" * ("imaginary" in profile)
            + ("" if index is None else " at the end")
        )
        bar = f", with error bars up to {max(errors):.1e}" if None not in errors else ""
        cells = [f"{value:.4f}" if value is not None else "nan" for value in values[:MAX_ENTRIES]]
        lines += [title + bar, *textwrap.wrap(" ".join(cells), 96, **INDENTED)]
        lines += ["  ..."] * (len(values) > MAX_ENTRIES)
    return lines


def _flat(nested: Any) -> list[Any]:
    return [x for one in nested for x in _flat(one)] if isinstance(nested, list) else [nested]


def is_finite(result: Result) -> bool:
    return isinstance(result.get("extent"), dict)


def layout(result: Result) -> str:
    symmetry = result.get("symmetry", "none")
    return _shape(result) + f", with {symmetry}" * (symmetry != "none")


def _shape(result: Result) -> str:
    if is_on_the_plane(result):
        return f"side {result['width']} on the plane, basis {number(result['basis'], 5)}"
    if is_finite(result):
        extent = result["extent"]
        shape = "a state vector" if extent["is_vector"] else f"bond {result['bond']}"
        system = "an array" if extent["positions"] else result.get("lattice", "a chain")
        return (
            f"{shape}, on {system} of {extent['sites']} sites" + " in a ring" * extent["periodic"]
        )
    width, stride = result["width"], result["stride"]
    is_overlap = width == 2 * stride and not has_error_bars(result)
    shape = f"overlap {stride}" if is_overlap else f"width {width}, stride {stride}"
    if result.get("bond", 1) > 1:
        shape += f", bond {result['bond']}"
    shape += (
        f", {result['site']}" if result.get("site") else f", basis {number(result['basis'], 5)}"
    )
    if result.get("boundary"):
        shape += f", on {result['lattice']} {closure(result)}"
    return shape


def closure(result: Result) -> str:
    if is_on_the_plane(result):
        return "without edges"
    return {"open": "with open edges", "helix": "as a helix"}.get(result["boundary"], "untwisted")


def files(result: Result) -> str:
    return f"Run folder: {result['folder']} (picture: plot.png)"
