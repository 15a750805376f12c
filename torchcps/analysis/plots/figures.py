"""What all pictures share: their panels, their title and legends, and saving them."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.formats.files import write_atomically

FLOOR = 1e-16
MAX_LEGEND = 10
MAX_TITLE = 110


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(5.2 * columns, 3.3 * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, path: Path, title: str = "") -> None:
    if len(title) >= MAX_TITLE:
        title = title[: MAX_TITLE - 3] + "..."
    figure.suptitle(title, parse_math=False)
    for ax in figure.axes:
        handles, _ = ax.get_legend_handles_labels()
        if 0 < len(handles) <= MAX_LEGEND:
            ax.legend(fontsize="small")
    file_format = path.suffix[1:] or "png"
    write_atomically(path, lambda file: figure.savefig(file, format=file_format, dpi=110))


def magnitude(values: Any) -> np.ndarray:
    """Absolute values that a log scale can show."""
    return np.maximum(np.abs(values), FLOOR)
