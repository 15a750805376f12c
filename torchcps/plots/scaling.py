"""The picture of a series of ground states and its extrapolation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcps.formats.results import Result
from torchcps.plots.figures import magnitude, panels
from torchcps.plots.marks import explain_marks, mark_ground_states

SHORTEST_LENGTH = 1e-3  # stands in for the ξ = 0 of a product state under the logarithm


def plot_scaling(result: Result) -> Figure:
    """The energy and the correlation length ξ against the size, and the entropy against ln ξ."""
    figure, (energy, length, entropy) = panels(3, columns=3)
    sizes = np.array(result["sizes"])
    lengths = np.array(result["correlation_lengths"], dtype=float)
    _plot_energy(energy, sizes, result)
    _plot_length(length, sizes, lengths, result)
    _plot_entropy(entropy, lengths, result)
    for ax in (energy, length):
        ax.set_xlabel(result["varied"][0])
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    explain_marks(figure)
    return figure


def _plot_energy(ax: Axes, sizes: np.ndarray, result: Result) -> None:
    limit = result["energy"]
    excess = magnitude(np.array(result["energies"]) - limit)
    ax.semilogy(sizes, excess, "o-", label=f"limit {limit:.9f}")
    ax.set_ylabel("energy − limit")
    mark_ground_states(ax, sizes, excess, result["points"])


def _plot_length(ax: Axes, sizes: np.ndarray, lengths: np.ndarray, result: Result) -> None:
    label = result["phase"]
    if result["kappa"]:
        label += f", κ̃ = {result['kappa']:.3f}"
    ax.plot(sizes, lengths, "o-", label=label)
    ax.set_ylabel("correlation length ξ")
    mark_ground_states(ax, sizes, lengths, result["points"])


def _plot_entropy(ax: Axes, lengths: np.ndarray, result: Result) -> None:
    log_lengths = np.log(np.maximum(lengths, SHORTEST_LENGTH))
    entropies = result["entropies"]
    ax.plot(log_lengths, entropies, "o")
    charge = result["central_charge"]
    if charge is not None:
        line = entropies[-1] + charge / 6 * (log_lengths - log_lengths[-1])
        ax.plot(log_lengths, line, label=f"slope c/6, c = {charge:.4f}")
    ax.set(xlabel="ln ξ", ylabel="entropy")
    mark_ground_states(ax, log_lengths, entropies, result["points"])
