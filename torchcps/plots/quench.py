"""The picture of a quench."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.defaults import DOUBTFUL_INTEGRAL
from torchcps.plots.arrays import plot_sites
from torchcps.plots.figures import band, finish, panels, shape_of
from torchcps.plots.subjects import OverTime

MAX_DOTS = 150  # from this many times on, a curve is a bare line
SMALLEST_ERROR = 1e-8
OWN_PANEL = {
    "rate": "return rate",
    "entropy": "entropy",
    "correlation_length": "correlation length",
}


def plot_quench(path: OverTime, exact: tuple[np.ndarray, np.ndarray] | None = None) -> Figure:
    """The observables, and the errors of the run, against time. `exact` holds times and rates."""
    times, style = path.times, ".-" if len(path.times) < MAX_DOTS else "-"
    arrays = [name for name in path.observed if path[name].ndim > 1]
    apart = [name for name in path.observed if name in OWN_PANEL]
    together = [name for name in path.observed if name not in (*arrays, *apart)]
    groups = [[name] for name in apart] + ([together] if together else [])
    has_projection_error = "projection_error" in path and len(times) > 1
    system: Any = path.state.layout.system if hasattr(path.state, "layout") else None
    is_an_array = system and system.extent and not system.is_a_chain and len(times)
    on_sites = [name for name in arrays if is_an_array and path[name].shape[1:] == system.grid]
    figure, axes = panels(len(groups) + len(arrays) + len(on_sites) + 1 + has_projection_error)
    for name in on_sites:
        plot_sites(ax := axes.pop(0), system.points(), path[name][-1].real)
        ax.set_title(f"{name} at t = {times[-1]:g}", fontsize="medium", parse_math=False)
    free = iter(axes)

    for names, ax in zip(groups, free, strict=False):
        if names == ["rate"] and exact is not None:
            ax.plot(*exact, color="black", linewidth=1, label="exact")
        for name in names:
            _plot_series(ax, path, name, style, label=name if names == together else None)
        ax.set_ylabel(OWN_PANEL.get(names[0], "expectation value"))
    maps = [plot_map(next(free), times, path[name], name) for name in arrays]

    energy = next(free)
    energy.plot(times, path["energy"] - path["energy"][:1], style, markersize=3)
    energy.set_ylabel("energy − initial energy")
    if has_projection_error:
        _plot_projection_error(next(free), path)
    for ax in axes:
        ax.set_xlabel("time")
        if ax not in maps:
            _shade_doubt(ax, path, is_labelled=ax is axes[-1])
    return finish(figure, f"{path.description}\n{shape_of(path.state, path.accuracy)}")


def _plot_series(ax: Axes, path: OverTime, name: str, style: str, label: str | None) -> None:
    values = path[name]
    parts = {label: values.real} | ({f"Im {name}": values.imag} if np.iscomplexobj(values) else {})
    for shown, part in parts.items():
        (line,) = ax.plot(path.times, part, style, markersize=3, label=shown)
        if path.accuracy is not None:
            band(ax, path.times, part, path.errors[name], line.get_color())


def plot_map(ax: Axes, x: np.ndarray, values: np.ndarray, name: str) -> Axes:
    """The entries of an array in colour, with one column for each x."""
    table = values.real.reshape(len(x), -1).T
    limit = max(np.nanmax(np.abs(table), initial=0.0), 1e-300)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    mesh = ax.pcolormesh(x, np.arange(len(table)), table, shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label=name)
    label = "site" if name.startswith("profile") else "cut" if name == "entropies" else "entry"
    ax.set_ylabel("distance" if name == "correlation" and values.ndim == 2 else label)
    ax.grid(False)
    return ax


def _shade_doubt(ax: Axes, path: OverTime, is_labelled: bool) -> None:
    onset, label = path.doubtful_from, "doubtful"
    if path.accuracy is not None:
        onset, label = (
            None if path.converged else path.accurate_until or path.times[0],
            "accuracy not met",
        )
    if onset is not None:
        shown = label if is_labelled else None
        ax.axvspan(onset, path.times[-1], color="tab:red", alpha=0.08, label=shown)


def _plot_projection_error(ax: Axes, path: OverTime) -> None:
    error = np.maximum(path["projection_error"], SMALLEST_ERROR)
    integral = np.maximum(path["projection_error_integral"], SMALLEST_ERROR)
    ax.semilogy(path.times, error, label="projection error")
    ax.semilogy(path.times[1:], integral[1:], label="its integral")
    ax.axhline(DOUBTFUL_INTEGRAL, color="tab:red", linestyle=":", label="its limit")
