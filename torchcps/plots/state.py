"""The picture of one state: an operator's profile and correlations, and a sample."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.models.lattices import Lattice
from torchcps.models.operator import Operator
from torchcps.plots.arrays import plot_levels, plot_sites, spacing_of
from torchcps.plots.figures import finish, panels, shape_of
from torchcps.plots.subjects import MeasurableState

CHAIN_SITES = 24
MOMENTA = 49


@torch.no_grad()
def plot_state(state: MeasurableState, operator: Operator | str, seed: int) -> Figure:
    name = operator if isinstance(operator, str) else operator.describe()
    figure, axes = panels(4)
    lattice = state.layout.frame.lattice
    if state.layout.is_finite:
        _on_a_finite_system(axes, state, operator, seed)
    elif lattice is None:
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
    points = lattice.positions(np.arange(columns * lattice.column))
    points[:, 1] %= lattice.circumference * lattice.geometry.around[1] - 1e-9  # cut open along x
    plot_sites(profile, points, np.resize(_real(state.profile(operator)), len(points)))
    values = state.correlation(operator, operator, columns - 1, connected=True)
    plot_sites(correlation, points, _real(values))
    levels = state.sample(1, columns, seed=seed)[0].cpu().numpy()
    plot_levels(sample, points, levels, state.layout.system.levels)
    _over_the_plane(factor, state, operator, lattice.geometry.corner)


def _over_the_plane(
    ax: Axes, state: MeasurableState, operator: Operator | str, edge: float, axes: int = 2
) -> None:
    grid = np.stack(np.meshgrid(*[np.linspace(-edge, edge, MOMENTA)] * 2), -1)
    weights = _real(state.structure_factor(operator, np.pad(grid, ((0, 0), (0, 0), (0, axes - 2)))))
    mesh = ax.pcolormesh(grid[..., 0], grid[..., 1], weights, cmap="magma")
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel="qx", ylabel="qy", aspect="equal")
    ax.grid(False)


def _on_a_finite_system(
    axes: list[Axes], state: MeasurableState, operator: Operator | str, seed: int
) -> None:
    """The correlation is that with the site nearest to the middle."""
    profile, correlation, factor, sample = axes
    system, points = state.layout.system, state.layout.system.points()
    middle = int(np.linalg.norm(points - points.mean(0), axis=1).argmin())
    place = np.unravel_index(middle, system.grid) if system.lattice else middle
    values = _real(state.profile(operator))
    connected = _real(state.correlation(operator, operator, None, connected=True, site=place))
    edge = system.lattice.geometry.corner if system.lattice else np.pi / spacing_of(points)
    if points.shape[1] > 1:
        plot_sites(profile, points, values)
        plot_sites(correlation, points, connected)
        _over_the_plane(factor, state, operator, edge, points.shape[1])
        plot_levels(
            sample, points, state.sample(1, None, seed=seed)[0].cpu().numpy(), system.levels
        )
        return
    profile.plot(points[:, 0], values, ".-")
    correlation.plot(points[:, 0], connected, ".-")
    momenta = np.linspace(-edge, edge, 4 * MOMENTA)
    factor.plot(momenta, _real(state.structure_factor(operator, momenta)))
    sample.pcolormesh(state.sample(12, None, seed=seed).cpu().numpy(), cmap="Greys")
    for ax, label in zip(axes, ("x", "x", "momentum", "site"), strict=True):
        ax.set_xlabel(label)
