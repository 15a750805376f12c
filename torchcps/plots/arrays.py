"""Numbers on the sites of a lattice or an array, drawn at their positions."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.spatial import KDTree

FAINTEST = 1e-3  # so that what a search left of a vanishing value stays white
MARGIN = 0.8  # spacings


def plot_sites(
    ax: Axes, points: np.ndarray, values: np.ndarray, ticks: range | None = None, **colours: Any
) -> None:
    """Points in space are seen from above, and those on a line lie along x."""
    limit = max(np.nanmax(np.abs(values), initial=0.0), FAINTEST)
    colours = colours or {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    spacing = spacing_of(points)
    places = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    width, height = np.ptp(places, axis=0) / spacing + 1
    size = (190 / max(width, 1.5 * height, 4)) ** 2
    edges: dict[str, Any] = {"edgecolors": "grey", "linewidths": 0.5}
    dots = ax.scatter(places[:, 0], places[:, 1], c=values.ravel(), s=size, **edges, **colours)
    ax.figure.colorbar(dots, ax=ax, ticks=ticks)
    (left, bottom), (right, top) = (
        places.min(0) - MARGIN * spacing,
        places.max(0) + MARGIN * spacing,
    )
    ax.set(xlabel="x", ylabel="y", aspect="equal", xlim=(left, right), ylim=(bottom, top))
    ax.grid(False)


def plot_levels(ax: Axes, points: np.ndarray, levels: np.ndarray, count: int) -> None:
    colours = colormaps["viridis"].resampled(count)
    plot_sites(ax, points, levels, range(count), cmap=colours, vmin=-0.5, vmax=count - 0.5)


def spacing_of(points: np.ndarray) -> float:
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1])) if len(points) > 1 else 1.0
