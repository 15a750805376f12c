"""The picture of one state: an operator's profile and correlations, and a sample."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.models.lattices import Lattice
from torchcps.models.operator import Operator
from torchcps.plots.figures import finish, panels, shape_of
from torchcps.plots.subjects import MeasurableState

CHAIN_SITES = 24
MOMENTA = 49
FAINTEST = 1e-3  # so that what a search left of a vanishing value stays white
MARGIN = 0.8


@torch.no_grad()
def plot_state(state: MeasurableState, operator: Operator | str, seed: int) -> Figure:
    name = operator if isinstance(operator, str) else operator.describe()
    figure, axes = panels(4)
    lattice = state.layout.frame.lattice
    if lattice is None:
        _on_a_chain(axes, state, operator, seed)
    else:
        _on_a_lattice(axes, state, operator, seed, lattice)
    titles = (f"⟨{name}⟩", "its connected correlation", "its structure factor", "sampled levels")
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium", parse_math=False)
    return finish(figure, shape_of(state, None))


def _real(values: torch.Tensor) -> np.ndarray:
    return np.real(values.cpu().numpy())


def _on_a_chain(
    axes: list[Axes], state: MeasurableState, operator: Operator | str, seed: int
) -> None:
    profile, correlation, factor, sample = axes
    profile.plot(np.resize(_real(state.profile(operator)), CHAIN_SITES), ".-")
    correlation.plot(
        _real(state.correlation(operator, operator, CHAIN_SITES, connected=True)), ".-"
    )
    momenta = np.linspace(-np.pi, np.pi, MOMENTA)
    factor.plot(momenta, _real(state.structure_factor(operator, momenta)))
    sample.pcolormesh(state.sample(12, CHAIN_SITES, seed=seed).cpu().numpy(), cmap="Greys")
    for ax, label in zip(axes, ("site", "distance", "momentum", "site"), strict=True):
        ax.set_xlabel(label)


def _on_a_lattice(
    axes: list[Axes], state: MeasurableState, operator: Operator | str, seed: int, lattice: Lattice
) -> None:
    profile, correlation, factor, sample = axes
    columns = max(6, math.ceil(1.5 * lattice.circumference))
    plot_sites(
        profile, lattice, np.resize(_real(state.profile(operator)), (columns, *lattice.grid))
    )
    values = state.correlation(operator, operator, columns - 1, connected=True)
    plot_sites(correlation, lattice, _real(values))
    levels = state.sample(1, columns, seed=seed)[0].cpu().numpy()
    count = state.layout.system.levels
    colours = colormaps["viridis"].resampled(count)
    plot_sites(sample, lattice, levels, range(count), cmap=colours, vmin=-0.5, vmax=count - 0.5)

    edge = lattice.geometry.corner
    grid = np.stack(np.meshgrid(*[np.linspace(-edge, edge, MOMENTA)] * 2), -1)
    weights = _real(state.structure_factor(operator, grid))
    mesh = factor.pcolormesh(grid[..., 0], grid[..., 1], weights, cmap="magma")
    factor.figure.colorbar(mesh, ax=factor)
    factor.set(xlabel="qx", ylabel="qy", aspect="equal")
    factor.grid(False)


def plot_sites(
    ax: Axes, lattice: Lattice, values: np.ndarray, ticks: range | None = None, **colours: Any
) -> None:
    """A number on each site of the first columns, in the plane. The lattice is cut open along x."""
    limit = max(np.abs(values).max(), FAINTEST)
    colours = colours or {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    places = lattice.positions(np.arange(values.size))
    places[:, 1] %= lattice.circumference * lattice.geometry.around[1] - 1e-9
    size = (190 / max(np.ptp(places[:, 0]) + 1, 1.5 * np.ptp(places[:, 1]) + 1.5)) ** 2
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=values.ravel(),
        s=size,
        edgecolors="grey",
        linewidths=0.5,
        **colours,
    )
    ax.figure.colorbar(dots, ax=ax, ticks=ticks)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    (left, bottom), (right, top) = places.min(0) - MARGIN, places.max(0) + MARGIN
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.grid(False)
