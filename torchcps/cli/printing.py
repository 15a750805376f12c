"""Summaries for people."""

import math
from collections.abc import Sequence
from typing import Any

Result = dict[str, Any]

MAX_INTERVALS = 10  # between the rows of a thinned table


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
    return [[f"<{name}>", value] for name, value in result["observables"].items()]


def layout(result: Result) -> str:
    width, stride = result["width"], result["stride"]
    shape = f"overlap {stride}" if width == 2 * stride else f"width {width}, stride {stride}"
    if result.get("bond", 1) > 1:
        shape += f", bond {result['bond']}"
    return f"{shape}, basis {number(result['basis'], 5)}"


def files(result: Result) -> str:
    return f"Run folder: {result['folder']} (picture: plot.png)"
