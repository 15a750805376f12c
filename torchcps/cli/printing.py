"""Summaries for people."""

from collections.abc import Sequence
from typing import Any

Result = dict[str, Any]

MAX_ROWS = 12


def number(value: Any, digits: int = 8) -> str:
    """JSON holds null for infinity."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        "inf"
        if value is None
        else f"{value:.{digits}g}"
        if isinstance(value, float)
        else str(value)
    )


def table(rows: Sequence[Sequence[Any]], digits: int = 8) -> str:
    cells = [[number(value, digits) for value in row] for row in rows]
    widths = [max(len(row[n]) for row in cells) for n in range(len(cells[0]))]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def thinned(rows: Sequence[Any]) -> list[Any]:
    """A few evenly spaced rows, with the first and the last."""
    step = max(1, -(-(len(rows) - 1) // (MAX_ROWS - 2)))
    return [*rows[:-1:step], rows[-1]]


def layout(result: Result) -> str:
    width, stride = result["width"], result["stride"]
    shape = f"overlap {stride}" if width == 2 * stride else f"width {width}, stride {stride}"
    return f"{shape}, basis {number(result['basis'], 5)}"


def files(result: Result) -> str:
    return f"Run folder: {result['folder']} (picture: plot.png)"
