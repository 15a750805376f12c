"""The picture of a scan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.cautions import NOISY_RATE, has_error_bars, is_unconverged
from torchcps.formats.results import Point, Result
from torchcps.plots import marks
from torchcps.plots.figures import band, panels


def plot_scan(result: Result) -> Figure:
    """Quenches against time, or ground states against the first varied name.

    Each quantity has a panel, with a curve for each choice of the other varied values.
    """
    if "averages" in result and (len(result["varied"]) > 1 or "times" in result["averages"][0]):
        return _plot_averages(result)
    points = [point for point in result["points"] if not point["error"]]
    varied = result["varied"]
    evolving = "times" in points[0]
    quantities = ["rate", "entropy"] if evolving else ["energy", "entropy", "correlation_length"]
    if isinstance(points[0].get("extent"), dict):
        quantities = quantities[:2]
    names = list(dict.fromkeys([*quantities, *points[0]["observables"]]))
    curves = _by_label(points, varied if evolving else varied[1:])

    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for label, members in curves.items():
            shown = label if ax is axes[0] else None
            if evolving:
                _quench_curve(ax, members[0], name, shown)
            else:
                _ground_state_curve(ax, members, varied[0], name, shown)
        ax.set(xlabel="time" if evolving else varied[0], ylabel=name)
    marks.explain_marks(figure, failed=len(result["points"]) - len(points))
    return figure


def _plot_averages(result: Result) -> Figure:
    """The means over the seeds, with their standard errors."""
    entries, varied = result["averages"], [name for name in result["varied"] if name != "seed"]
    evolving = "times" in entries[0]
    names = [name for name, one in entries[0]["mean"].items() if np.ndim(one) == evolving]
    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for label, members in _by_label(entries, varied if evolving else varied[1:]).items():
            x = members[0]["times"] if evolving else [one[varied[0]] for one in members]
            mean, error = (
                np.array([one[key][name] for one in members], dtype=float).ravel()
                for key in ("mean", "standard_error")
            )
            ax.errorbar(x, mean, error, fmt="none", ecolor="grey")
            ax.plot(x, mean, ".-", label=label if ax is axes[0] else None)
        ax.set(xlabel="time" if evolving else varied[0], ylabel=f"mean of {name}")
    return figure


def _by_label(points: list[Point], names: list[str]) -> dict[str, list[Point]]:
    curves: dict[str, list[Point]] = {}
    for point in points:
        label = ", ".join(f"{name} = {_short(point[name])}" for name in names)
        curves.setdefault(label, []).append(point)
    return curves


def _ground_state_curve(
    ax: Axes, points: list[Point], axis: str, name: str, label: str | None
) -> None:
    x = [point[axis] for point in points]
    if not all(isinstance(value, int | float) for value in x):  # named bases among angles
        x = [_short(value) for value in x]
    y = np.array([_quantity(point, name) for point in points], dtype=float)
    (line,) = ax.plot(x, y, ".-", label=label)
    if all(map(has_error_bars, points)):
        band(ax, x, y, [_error(point, name) for point in points], line.get_color())
    marks.mark_ground_states(ax, x, y, points)


def _quench_curve(ax: Axes, point: Point, name: str, label: str | None) -> None:
    """A solid line as far as the quench can be trusted, and a dotted one from there."""
    times = np.array(point["times"])
    y = np.array(_quantity(point, name), dtype=float)
    doubtful_from = point.get("doubtful_from")
    if doubtful_from is None:
        (line,) = ax.plot(times, y, "-", label=label)
    else:
        onset = np.interp(doubtful_from, times, y)
        sound = times < doubtful_from
        (line,) = ax.plot([*times[sound], doubtful_from], [*y[sound], onset], "-", label=label)
        ax.plot([doubtful_from, *times[~sound]], [onset, *y[~sound]], ":", color=line.get_color())
        marks.mark(ax, marks.DOUBTFUL, [doubtful_from], [onset])

    noisy = np.array(point["rate_noise"], dtype=float) > NOISY_RATE
    if has_error_bars(point):
        band(ax, times, y, _error(point, name), line.get_color())
        noisy[:] = False
    if name == "rate":
        marks.mark(ax, marks.NOISY, times[noisy], y[noisy])
    if is_unconverged(point):
        ends = [0, -1]
        marks.mark(ax, marks.UNCONVERGED, times[ends], y[ends])
    elif point.get("warnings") and doubtful_from is None and not noisy.any():
        marks.mark(ax, marks.WARNED, times[-1:], y[-1:])


def _quantity(point: Point, name: str) -> Any:
    observables = point["observables"]
    return observables[name] if name in observables else point[name]


def _error(point: Point, name: str) -> Any:
    return point["errors"].get(name, point.get(f"{name}_error"))


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
