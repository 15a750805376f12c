"""The figures on the quench of the Ising chain from h = 1.5 to h = 0.1."""

import numpy as np

import torchcps as tc
from torchcps.plots import panels

BEFORE, AFTER = "ising(h=1.5)", "ising(h=0.1)"


def follow(overlap, times, basis="z"):
    return tc.evolve(tc.ground_state(BEFORE, overlap, basis=basis).state, AFTER, times)


def draw(ax, paths):
    """The rates over the exact one.

    Gives the largest error of each, and the time from which it is flagged.
    """
    times = next(iter(paths.values())).times
    exact = tc.exact_rate(BEFORE, AFTER, times)
    ax.plot(times, exact, color="black", linewidth=0.8, label="exact")
    numbers = {}
    for name, path in paths.items():
        (line,) = ax.plot(times, path["rate"], "--", label=name)
        if path.doubtful_from is not None:
            ax.axvline(
                path.doubtful_from,
                color=line.get_color(),
                linestyle=":",
                label="doubtful from here",
            )
        errors = np.abs(path["rate"] - exact)
        numbers[name] = {
            "error": errors.max(),
            "doubtful_from": path.doubtful_from,
            "within 0.01 until": times[errors > 0.01].min(initial=times[-1]),
        }
    ax.set(xlabel="time", ylabel="return rate")
    return numbers


def rate_z(quick):
    """The return rate in the z basis"""
    figure, (ax,) = panels(1)
    overlap, times = (3, np.linspace(0, 1, 3)) if quick else (6, np.linspace(0, 4, 401))
    return figure, draw(ax, {f"overlap {overlap}": follow(overlap, times)})


def rate_x(quick):
    """The return rate in the x basis"""
    figure, (ax,) = panels(1)
    times = np.linspace(0, 1, 3) if quick else np.linspace(0, 4, 401)
    return figure, draw(
        ax, {f"overlap {n}": follow(n, times, "x") for n in ((2,) if quick else (2, 5))}
    )


def recurrences(quick):
    """Long times: uCPS in the z basis, and the uMPS"""
    figure, axes = panels(3, columns=1)
    figure.set_size_inches(10, 7.5)
    times, bond = (np.linspace(0, 0.5, 3), 2) if quick else (np.linspace(0, 40, 2001), 6)
    paths = {f"overlap {n}": follow(n, times) for n in (1, 3)}
    paths[f"uMPS, bond dimension {bond}"] = tc.mps_evolve(
        tc.mps_ground_state(BEFORE, bond).state, AFTER, times
    )
    numbers = {}
    for ax, (name, path) in zip(axes, paths.items(), strict=True):
        numbers |= draw(ax, {name: path})
        numbers[name]["lowest rate in the last three quarters"] = path["rate"][
            len(times) // 4 :
        ].min()
    return figure, numbers


FIGURES = (rate_z, rate_x, recurrences)
