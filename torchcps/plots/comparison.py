"""The picture of a comparison of minimisers."""

import numpy as np
from matplotlib.figure import Figure

from torchcps.formats.results import Result
from torchcps.plots.figures import magnitude, panels

# The first three methods follow nearly one curve, so their lines must differ.
_LINES = ("-", "--", ":", "-", "-")


def plot_comparison(result: Result) -> Figure:
    """The energy of each method against its steps, and against its time."""
    figure, (by_step, by_time) = panels(2)
    methods = {name: method for name, method in result["methods"].items() if method["energies"]}
    lowest = min((min(method["energies"]) for method in methods.values()), default=0.0)
    for (name, method), line in zip(methods.items(), _LINES, strict=False):
        excess = magnitude(np.array(method["energies"]) - lowest)
        steps = np.arange(1, len(excess) + 1)
        by_step.loglog(steps, excess, line, label=name)
        by_time.loglog(method["seconds"], excess, line)
    by_step.set(xlabel="step", ylabel="energy − lowest found")
    by_time.set(xlabel="seconds", ylabel="energy − lowest found")
    return figure
