"""The pictures of runs, one file for each kind.

They are drawn without pyplot, so they need no screen and leave a notebook's backend alone.
"""

from torchcps.analysis.plots.comparison import plot_comparison
from torchcps.analysis.plots.figures import panels, save, shape_of
from torchcps.analysis.plots.quench import plot_quench
from torchcps.analysis.plots.scaling import plot_scaling
from torchcps.analysis.plots.scan import plot_scan
from torchcps.analysis.plots.search import plot_ground_state, plot_search
from torchcps.analysis.plots.spectrum import plot_spectrum
from torchcps.analysis.plots.state import plot_state
from torchcps.analysis.plots.thermal import plot_thermal

__all__ = [
    "panels",
    "plot_comparison",
    "plot_ground_state",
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
