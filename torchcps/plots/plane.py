"""The picture of a state on the plane."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchcps.plots.figures import finish, magnitude, panels, shape_of

MOMENTA = 33  # along each axis
LENGTHS = 5  # correlation lengths that are shown, within these limits in sites
NEAREST, FURTHEST = 6, 40


def plot_plane(state: Any, operator: Any) -> Figure:
    figure, (cell, decay, zone) = panels(3, columns=3)
    name = operator if isinstance(operator, str) else operator.describe()
    profile = np.tile(state.profile(operator).numpy().real, (3, 3))
    limit = max(np.abs(profile).max(), 1e-3)
    image = cell.imshow(profile.T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
    figure.colorbar(image, ax=cell, label="expectation value")
    cell.set(xlabel="x", ylabel="y")

    length = state.correlation_length().item()
    reach = int(np.clip(LENGTHS * length, NEAREST, FURTHEST))
    along = state.correlation(operator, operator, reach, connected=True).numpy()
    for values, axis, style in zip(along, "xy", ("o-", "x--"), strict=True):
        decay.semilogy(magnitude(values), style, markersize=4, label=f"along {axis}")
    decay.set(
        xlabel=f"distance (correlation length {length:.3g})", ylabel="|connected correlation|"
    )

    q = np.linspace(0, 2 * np.pi, MOMENTA)
    factor = state.structure_factor(operator, np.stack(np.meshgrid(q, q), -1)).numpy()
    mesh = zone.pcolormesh(q / np.pi, q / np.pi, factor, shading="nearest", vmin=0)
    figure.colorbar(mesh, ax=zone, label="structure factor")
    zone.set(xlabel="qx / π", ylabel="qy / π", aspect="equal")
    cell.grid(False)
    zone.grid(False)
    return finish(figure, f"{name}\n{shape_of(state, None)}")
