"""The pictures of runs, one file for each kind.

They are drawn without pyplot, so they need no screen and leave a notebook's backend alone.
"""

from torchcps.plots.comparison import plot_comparison
from torchcps.plots.figures import panels, save, shape_of
from torchcps.plots.quench import plot_quench
from torchcps.plots.scaling import plot_scaling
from torchcps.plots.scan import plot_scan
from torchcps.plots.search import plot_search
from torchcps.plots.spectrum import plot_spectrum
from torchcps.plots.state import plot_state
from torchcps.plots.thermal import plot_thermal

__all__ = [
    "panels",
    "plot_comparison",
    "plot_quench",
    "plot_scaling",
    "plot_scan",
    "plot_search",
    "plot_spectrum",
    "plot_state",
    "plot_thermal",
    "save",
    "shape_of",
]
