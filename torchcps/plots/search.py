"""The picture of a ground-state search."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from torchcps.plots.figures import magnitude, panels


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
