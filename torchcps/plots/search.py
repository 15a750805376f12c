"""The picture of a ground-state search."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchcps.digits import with_error
from torchcps.plots.figures import finish, magnitude, panels


def plot_search(history: Mapping[str, np.ndarray], exact: float | None) -> Figure:
    """The energy and the gradient norm against the step, with a curve for each start."""
    figure, (left, right) = panels(2)
    reference = history["energy"].min(initial=np.inf) if exact is None else exact
    for start in np.unique(history["start"]):
        rows = history["start"] == start
        steps = history["step"][rows]
        excess = history["energy"][rows] - reference
        shown = (
            np.where(excess == 0, np.nan, magnitude(excess)) if excess.any() else magnitude(excess)
        )
        left.semilogy(steps, shown, ".-", markersize=3)
        right.semilogy(steps, magnitude(history["gradient_norm"][rows]), ".-", markersize=3)
    if "energy_error" in history:
        known = ~np.isnan(history["energy_error"])
        bars = history["step"][known], magnitude(history["energy_error"][known])
        left.semilogy(*bars, "k_:", markersize=10, label="error bar of the best state")
    left.set(xlabel="step", ylabel=f"energy − {'lowest' if exact is None else 'exact'}")
    right.set(xlabel="step", ylabel="gradient norm")
    return figure


def plot_extrapolation(limit: Any, fitted: int) -> Figure:
    """The last states, of which the line goes through so many."""
    figure, (ax,) = panels(1)
    shown = slice(-fitted - 2, None)
    ax.plot(limit.variances[shown], limit.energies[shown], "o", label="states, with their bonds")
    for bond, *point in zip(
        limit.bonds[shown], limit.variances[shown], limit.energies[shown], strict=True
    ):
        ax.annotate(
            str(bond), tuple(point), xytext=(6, -8), textcoords="offset points", fontsize="small"
        )
    ax.axline(
        (0, limit.energy),
        slope=(limit.energies[-1] - limit.energy) / limit.variances[-1],
        color="k",
        linewidth=0.8,
    )
    ax.errorbar([0], [limit.energy], [limit.error], fmt="s", capsize=4)
    ax.set(xlabel="variance per site", ylabel="energy per site")
    return finish(
        figure, f"{limit.description}\nat an infinite bond: {with_error(limit.energy, limit.error)}"
    )
