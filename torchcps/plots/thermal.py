"""The picture of a cooling run."""

import numpy as np
from matplotlib.figure import Figure

from torchcps.plots.figures import band, finish, panels, shape_of
from torchcps.plots.quench import plot_map
from torchcps.plots.subjects import OverTemperature


def plot_thermal(found: OverTemperature) -> Figure:
    """A panel for each quantity, against the temperature."""
    finite = found.betas > 0
    temperatures = found.temperatures[finite]
    names = ["energy", *(name for name in found.observed if name != "free_energy")]
    figure, axes = panels(len(names))
    limit = found.doubtful_from if found.accuracy is None else found.accurate_until
    is_doubted = found.doubtful_from is not None or found.converged is False
    for ax, name in zip(axes, names, strict=True):
        values = found[name][finite]
        if values.ndim > 1:
            plot_map(ax, temperatures, values, name)
        else:
            (line,) = ax.plot(temperatures, np.real(values), ".-")
            if found.accuracy is not None:
                band(
                    ax, temperatures, np.real(values), found.errors[name][finite], line.get_color()
                )
            ax.set_ylabel(name.replace("_", " "))
            if is_doubted and len(temperatures):
                warmest = min(1 / limit, temperatures.max()) if limit else temperatures.max()
                label = "doubtful" if ax is axes[0] else None
                ax.axvspan(temperatures.min(), warmest, color="tab:red", alpha=0.08, label=label)
        ax.set_xlabel("temperature")
    return finish(figure, f"{found.description}\n{shape_of(found.state, found.accuracy)}")
