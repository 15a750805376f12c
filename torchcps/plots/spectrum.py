"""The picture of excitations."""

import numpy as np
from matplotlib.figure import Figure

from torchcps.plots.figures import finish, panels
from torchcps.plots.subjects import OverMomentum


def plot_spectrum(spectrum: OverMomentum, broadening: float | None) -> Figure:
    """The levels below and in the continuum, and the dynamical structure factor."""
    if not len(spectrum.momenta):
        figure, (levels,) = panels(1)
        levels.errorbar(range(len(spectrum.energies)), spectrum.energies, spectrum.errors, fmt="o")
        levels.set(xlabel="level", ylabel="energy above the ground state")
        return finish(figure, spectrum.description)
    figure, (levels, *others) = panels(2 if spectrum.poles and spectrum.weights is not None else 1)
    order = np.argsort(spectrum.momenta)
    momenta, energies = spectrum.momenta[order], spectrum.energies[order]
    at_each = np.broadcast_to(momenta[:, None], energies.shape)
    is_mixed = spectrum.in_continuum[order]
    levels.plot(at_each[~is_mixed], energies[~is_mixed], "o", markersize=4, label="levels")
    if is_mixed.any():
        levels.plot(
            at_each[is_mixed], energies[is_mixed], "x", color="grey", label="in the continuum"
        )
    errors = np.nan_to_num(np.resize(spectrum.errors, energies.shape)[order], posinf=0.0)
    levels.errorbar(at_each.ravel(), energies.ravel(), errors.ravel(), fmt="none", ecolor="grey")
    top = 1.25 * max(energies.max(), 1e-12)
    if np.isfinite(edges := spectrum.continuum[order].astype(float)).any():  # a ring has none
        levels.plot(momenta, edges, ":", color="grey", label="edge of the continuum")
        levels.fill_between(momenta, edges, 2 * top, color="grey", alpha=0.12)
    levels.set(xlabel="momentum", ylabel="energy", ylim=(min(0, 1.1 * energies.min()), top))

    for ax in others:
        frequencies, width = spectrum.frequencies(broadening)
        weights = spectrum.structure_factor(frequencies, width)[order]
        label = f"S(q, ω), broadened by {width:.2g}"
        if len(momenta) == 1:
            ax.plot(frequencies, weights[0])
            ax.set(xlabel="ω", ylabel=label)
            continue
        mesh = ax.pcolormesh(
            momenta,
            frequencies,
            weights.T,
            cmap="magma",
            norm="log",
            shading="nearest",
            vmin=max(1e-3 * weights.max(), 1e-300),
            vmax=max(weights.max(), 1e-297),
        )
        figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel="momentum", ylabel="ω")
        ax.grid(False)
    return finish(figure, spectrum.description)
