"""The pictures of runs. They are drawn without pyplot, so they need no screen and leave a notebook's backend alone."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchcps.algorithms.history import History
from torchcps.algorithms.trajectory import Trajectory
from torchcps.algorithms.trust import DOUBTFUL_INTEGRAL
from torchcps.cautions import NOISY_RATE
from torchcps.formats.files import write_atomically
from torchcps.runs.verdicts import is_unconverged

FLOOR = 1e-16
MAX_LEGEND = 10

# How a scan shows what cannot be trusted.
DOUBTFUL, UNCONVERGED, NOISY, WARNED = (
    "doubtful from here on",
    "did not converge",
    "unreliable rate",
    "has a warning",
)
_MARKERS = {DOUBTFUL: "D", UNCONVERGED: "X", NOISY: "v", WARNED: "s"}


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(5.2 * columns, 3.3 * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, path: Path, title: str = "") -> None:
    figure.suptitle(title if len(title) < 110 else title[:107] + "...", parse_math=False)
    for ax in figure.axes:
        if 0 < len(ax.get_legend_handles_labels()[0]) <= MAX_LEGEND:
            ax.legend(fontsize="small")
    write_atomically(
        path, lambda file: figure.savefig(file, format=path.suffix[1:] or "png", dpi=110)
    )


def _magnitude(values: Any) -> np.ndarray:
    return np.maximum(np.abs(values), FLOOR)


def search(history: History, exact: float | None) -> Figure:
    figure, (left, right) = panels(2)
    reference = history["energy"].min(initial=np.inf) if exact is None else exact
    for start in np.unique(history["start"]):
        chosen = history["start"] == start
        left.semilogy(
            history["step"][chosen],
            _magnitude(history["energy"][chosen] - reference),
            ".-",
            markersize=3,
        )
        right.semilogy(
            history["step"][chosen],
            _magnitude(history["gradient_norm"][chosen]),
            ".-",
            markersize=3,
        )
    left.set(xlabel="step", ylabel=f"energy − {'lowest' if exact is None else 'exact'}")
    right.set(xlabel="step", ylabel="gradient norm")
    return figure


def quench(
    path: Trajectory[Any],
    observables: dict[str, np.ndarray],
    fine: np.ndarray,
    exact: np.ndarray | None,
) -> Figure:
    figure, axes = panels(4 if "projection_error" in path else 3)
    times, style = path.times, ".-" if len(path.times) < 150 else "-"
    if exact is not None:
        axes[0].plot(fine, exact, color="black", linewidth=1, label="exact")
    axes[0].plot(times, path["rate"], style[0] if exact is not None else style, label="uCPS")
    axes[0].set_ylabel("return rate")
    for name, values in (observables | {"entropy": path["entropy"]}).items():
        axes[1].plot(times, values, style, markersize=3, label=name)
    axes[2].plot(times, path["energy"] - path["energy"][0], style, markersize=3)
    axes[2].set_ylabel("energy − initial energy")
    if "projection_error" in path:
        axes[3].semilogy(
            times, np.maximum(path["projection_error"], 1e-8), label="projection error"
        )
        axes[3].semilogy(
            times[1:], np.maximum(path["projection_error_integral"][1:], 1e-8), label="its integral"
        )
        axes[3].axhline(
            DOUBTFUL_INTEGRAL, color="tab:red", linestyle=":", label="limit for the integral"
        )
    for ax in axes:
        ax.set_xlabel("time")
        if path.doubtful_from is not None:
            ax.axvspan(
                path.doubtful_from,
                times[-1],
                color="tab:red",
                alpha=0.08,
                label="doubtful" if ax is axes[0] else None,
            )
    return figure


def comparison(result: dict[str, Any]) -> Figure:
    figure, (by_step, by_time) = panels(2)
    methods = {name: method for name, method in result["methods"].items() if method["energies"]}
    lowest = min((min(method["energies"]) for method in methods.values()), default=0.0)
    for (name, method), line in zip(methods.items(), ("-", "--", ":", "-", "-"), strict=False):
        error = _magnitude(np.array(method["energies"]) - lowest)
        by_step.loglog(np.arange(1, len(error) + 1), error, line, label=name)
        by_time.loglog(method["seconds"], error, line)
    by_step.set(xlabel="step", ylabel="energy − lowest found")
    by_time.set(xlabel="seconds", ylabel="energy − lowest found")
    return figure


def scan(result: dict[str, Any]) -> Figure:
    """Quenches against time, or ground states against the first varied name, with a curve for each choice of the rest."""
    points = [point for point in result["points"] if not point["error"]]
    evolving, varied = "times" in points[0], result["varied"]
    names = ["rate", "entropy"] if evolving else ["energy", "entropy", "correlation_length"]
    names = list(dict.fromkeys([*names, *points[0]["observables"]]))
    curves: dict[str, list[dict[str, Any]]] = {}
    for point in points:
        curves.setdefault(
            ", ".join(f"{name} = {_short(point[name])}" for name in varied[not evolving :]), []
        ).append(point)
    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for label, members in curves.items():
            values = [(point | point["observables"])[name] for point in members]
            x = members[0]["times"] if evolving else [point[varied[0]] for point in members]
            x = (
                x
                if all(isinstance(entry, int | float) for entry in x)
                else [_short(entry) for entry in x]
            )
            y = np.array(values[0] if evolving else values, dtype=float)
            shown = label if ax is axes[0] else None
            if evolving:
                _quench_curve(ax, np.array(x), y, members[0], name, shown)
            else:
                ax.plot(x, y, ".-", label=shown)
                _mark_ground_states(ax, x, y, members)
        ax.set(xlabel="time" if evolving else varied[0], ylabel=name)
    _explain_marks(figure, failed=len(result["points"]) - len(points))
    return figure


def _quench_curve(
    ax: Axes, times: np.ndarray, y: np.ndarray, point: dict[str, Any], name: str, label: str | None
) -> None:
    """A solid line as far as the quench can be trusted, and a dotted one from there."""
    doubtful_from = point.get("doubtful_from")
    if doubtful_from is None:
        ax.plot(times, y, "-", label=label)
    else:
        onset = np.interp(doubtful_from, times, y)
        sound = times < doubtful_from
        (line,) = ax.plot([*times[sound], doubtful_from], [*y[sound], onset], "-", label=label)
        ax.plot([doubtful_from, *times[~sound]], [onset, *y[~sound]], ":", color=line.get_color())
        _mark(ax, DOUBTFUL, [doubtful_from], [onset])
    noisy = np.array(point["rate_noise"], dtype=float) > NOISY_RATE
    if name == "rate":
        _mark(ax, NOISY, times[noisy], y[noisy])
    if is_unconverged(point):
        _mark(ax, UNCONVERGED, times[[0, -1]], y[[0, -1]])
    elif point.get("warnings") and doubtful_from is None and not noisy.any():
        _mark(ax, WARNED, times[-1:], y[-1:])


def _mark_ground_states(ax: Axes, x: Any, y: Any, points: list[dict[str, Any]]) -> None:
    unconverged = [n for n, point in enumerate(points) if is_unconverged(point)]
    warned = [
        n for n, point in enumerate(points) if point.get("warnings") and not is_unconverged(point)
    ]
    for kind, chosen in ((UNCONVERGED, unconverged), (WARNED, warned)):
        _mark(ax, kind, [x[n] for n in chosen], [y[n] for n in chosen])


def _mark(ax: Axes, kind: str, x: Any, y: Any) -> None:
    if len(x):
        ax.plot(
            x,
            y,
            _MARKERS[kind],
            color="black",
            markerfacecolor="none",
            markersize=8,
            zorder=3,
            gid=kind,
        )


def _explain_marks(figure: Figure, failed: int = 0) -> None:
    """A key of its own, since a panel with many curves has no legend."""
    marks = {line.get_gid(): line for ax in figure.axes for line in ax.lines}
    kinds = [kind for kind in _MARKERS if kind in marks]
    title = f"Failed points, not drawn: {failed}" if failed else None
    if kinds or title:
        handles = [marks[kind] for kind in kinds]
        figure.legend(
            handles,
            kinds,
            title=title,
            loc="outside lower center",
            ncols=len(_MARKERS),
            frameon=False,
        )


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def scaling(result: dict[str, Any]) -> Figure:
    figure, (energy, length, entropy) = panels(3, columns=3)
    sizes, lengths = np.array(result["sizes"]), np.array(result["correlation_lengths"], dtype=float)
    name = result["varied"][0]
    energy.semilogy(
        sizes,
        _magnitude(np.array(result["energies"]) - result["energy"]),
        "o-",
        label=f"limit {result['energy']:.9f}",
    )
    energy.set(xlabel=name, ylabel="energy − limit")
    length.plot(
        sizes,
        lengths,
        "o-",
        label=result["phase"] + (f", κ̃ = {result['kappa']:.3f}" if result["kappa"] else ""),
    )
    length.set(xlabel=name, ylabel="correlation length ξ")
    logs = np.log(np.maximum(lengths, 1e-3))
    entropy.plot(logs, result["entropies"], "o")
    if (charge := result["central_charge"]) is not None:
        entropy.plot(
            logs,
            result["entropies"][-1] + charge / 6 * (logs - logs[-1]),
            label=f"slope c/6, c = {charge:.4f}",
        )
    entropy.set(xlabel="ln ξ", ylabel="entropy")
    _mark_ground_states(energy, sizes, energy.lines[0].get_ydata(), result["points"])
    _mark_ground_states(length, sizes, lengths, result["points"])
    _mark_ground_states(entropy, logs, result["entropies"], result["points"])
    _explain_marks(figure)
    for ax in (energy, length):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def of_result(result: dict[str, Any]) -> Figure:
    return {"compare": comparison, "scan": scan, "scaling": scaling}[result["command"]](result)
