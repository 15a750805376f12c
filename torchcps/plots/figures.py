"""What all pictures share: their panels, their title and legends, and saving them."""

import io
import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.formats.files import write_atomically

FLOOR = 1e-16
MAX_LEGEND = 12
PANEL_INCHES = 5.2
TITLE_CHARACTERS = 11  # in an inch
LEGEND_CHARACTERS = 64  # across a panel
MAX_TITLE_LINES = 4
DPI = 110


class Picture(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=DPI)
        return stream.getvalue()


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """The last panel takes what is left of its row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (max(PANEL_INCHES * columns, 6.5), 3.4 * rows + 0.5)
    figure = Picture(figsize=size, layout="constrained")
    places = [*range(1, count), (count, rows * columns)]
    axes = [figure.add_subplot(rows, columns, place) for place in places]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def shape_of(state: Any, accuracy: float | None) -> str:
    """For a title."""
    layout = getattr(state, "layout", None)
    if layout is None:
        return str(state)
    basis = state.basis if isinstance(state.basis, str) else f"{state.basis:.3g}"
    shape = f"width {layout.width}, stride {layout.stride}, bond {layout.bond}, basis {basis}"
    if layout.is_finite:
        shape = str(layout)
    shape += "".join(f", {name}" for name in (state.site, state.lattice) if name)
    return shape if accuracy is None else f"{shape}, chosen for the accuracy {accuracy:g}"


def band(ax: Axes, x: Any, y: Any, errors: Any, color: Any) -> None:
    """Error bars around a curve. Wide ones do not push the curve into a corner."""
    y, errors = (np.asarray(values, dtype=float) for values in (y, errors))
    if not np.isfinite(y).any():
        return
    reach = max(np.ptp(y[np.isfinite(y)]) / 2, 1e-3 * np.abs(y[np.isfinite(y)]).max(), 1e-12)
    errors = np.nan_to_num(errors, nan=100 * reach, posinf=100 * reach)
    framed = np.minimum(errors, reach)
    ax.fill_between(x, y - framed, y + framed, visible=False)  # this one sets the limits
    limits = ax.dataLim.frozen()
    ax.fill_between(x, y - errors, y + errors, color=color, alpha=0.25, linewidth=0)
    ax.dataLim.set(limits)


def finish(figure: Figure, title: str) -> Figure:
    """Each legend stands above its panel, where it hides no curve."""
    width = round(TITLE_CHARACTERS * figure.get_figwidth())
    lines = [part for line in title.splitlines() for part in textwrap.wrap(line, width)]
    if len(lines) > MAX_TITLE_LINES:
        lines = [*lines[: MAX_TITLE_LINES - 2], "...", lines[-1]]
    figure.suptitle("\n".join(lines), parse_math=False, fontsize="medium")
    for ax in figure.axes:
        # Matplotlib leaves out a label that begins with an underscore, as a parameter's may.
        labelled = [one for one in (*ax.lines, *ax.patches) if _has_label(one)]
        if not 0 < len(labelled) <= MAX_LEGEND:
            continue
        labels = [" " + str(one.get_label()) for one in labelled]
        columns = max(1, LEGEND_CHARACTERS // (8 + max(map(len, labels))))
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.1,
        }
        legend = ax.legend(
            labelled, labels, ncols=columns, fontsize="small", frameon=False, **place
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _has_label(artist: Any) -> bool:
    label = artist.get_label()
    return bool(label) and not label.startswith(("_child", "_nolegend"))


def save(figure: Figure, path: Path, title: str = "") -> None:
    finish(figure, title)
    file_format = path.suffix[1:] or "png"
    write_atomically(path, lambda file: figure.savefig(file, format=file_format, dpi=DPI))


def magnitude(values: Any) -> np.ndarray:
    """Absolute values that a log scale can show."""
    return np.maximum(np.abs(values), FLOOR)
