"""The picture of a ground-state search."""

import numpy as np
from matplotlib.figure import Figure

from torchcps.algorithms.history import History
from torchcps.analysis.plots.figures import magnitude, panels


def plot_search(history: History, exact: float | None) -> Figure:
    """The energy and the gradient norm against the step, with a curve for each start."""
    figure, (left, right) = panels(2)
    reference = history["energy"].min(initial=np.inf) if exact is None else exact
    for start in np.unique(history["start"]):
        rows = history["start"] == start
        steps = history["step"][rows]
        excess = history["energy"][rows] - reference
        left.semilogy(steps, magnitude(excess), ".-", markersize=3)
        right.semilogy(steps, magnitude(history["gradient_norm"][rows]), ".-", markersize=3)
    left.set(xlabel="step", ylabel=f"energy − {'lowest' if exact is None else 'exact'}")
    right.set(xlabel="step", ylabel="gradient norm")
    return figure
