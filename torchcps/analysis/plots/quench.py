"""The picture of a quench."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.evolution.trust import DOUBTFUL_INTEGRAL
from torchcps.analysis.plots.figures import panels

MAX_DOTS = 150  # from this many times on, a curve is a bare line
SMALLEST_ERROR = 1e-8


def plot_quench(
    path: Trajectory[Any],
    observables: dict[str, np.ndarray],
    exact_times: np.ndarray,
    exact_rates: np.ndarray | None,
) -> Figure:
    """The return rate, the observables, the energy and the projection error against time."""
    has_projection_error = "projection_error" in path
    figure, axes = panels(4 if has_projection_error else 3)
    rate, observed, energy = axes[:3]
    times = path.times
    has_dots = len(times) < MAX_DOTS
    style = ".-" if has_dots else "-"

    if exact_rates is None:
        rate.plot(times, path["rate"], style, label="uCPS")
    else:
        rate.plot(exact_times, exact_rates, color="black", linewidth=1, label="exact")
        rate.plot(times, path["rate"], "." if has_dots else "-", label="uCPS")
    rate.set_ylabel("return rate")

    for name, values in (observables | {"entropy": path["entropy"]}).items():
        observed.plot(times, values, style, markersize=3, label=name)

    energy.plot(times, path["energy"] - path["energy"][0], style, markersize=3)
    energy.set_ylabel("energy − initial energy")

    if has_projection_error:
        _plot_projection_error(axes[3], path)
    for ax in axes:
        ax.set_xlabel("time")
        if path.doubtful_from is not None:
            label = "doubtful" if ax is rate else None
            ax.axvspan(path.doubtful_from, times[-1], color="tab:red", alpha=0.08, label=label)
    return figure


def _plot_projection_error(ax: Axes, path: Trajectory[Any]) -> None:
    error = np.maximum(path["projection_error"], SMALLEST_ERROR)
    integral = np.maximum(path["projection_error_integral"], SMALLEST_ERROR)
    ax.semilogy(path.times, error, label="projection error")
    ax.semilogy(path.times[1:], integral[1:], label="its integral")
    ax.axhline(DOUBTFUL_INTEGRAL, color="tab:red", linestyle=":", label="limit for the integral")
