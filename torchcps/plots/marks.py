"""How the pictures of scans and series show what cannot be trusted."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcps.cautions import is_unconverged
from torchcps.formats.results import Point

DOUBTFUL = "doubtful from here on"
UNCONVERGED = "did not converge"
NOISY = "unreliable rate"
WARNED = "has a warning"

_MARKERS = {DOUBTFUL: "D", UNCONVERGED: "X", NOISY: "v", WARNED: "s"}


def mark(ax: Axes, kind: str, x: Any, y: Any) -> None:
    if len(x) == 0:
        return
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


def mark_ground_states(ax: Axes, x: Any, y: Any, points: list[Point]) -> None:
    kinds = [_kind_of(point) for point in points]
    for kind in (UNCONVERGED, WARNED):
        chosen = [n for n in range(len(points)) if kinds[n] == kind]
        mark(ax, kind, [x[n] for n in chosen], [y[n] for n in chosen])


def _kind_of(point: Point) -> str | None:
    if is_unconverged(point):
        return UNCONVERGED
    return WARNED if point.get("warnings") else None


def explain_marks(figure: Figure, failed: int = 0) -> None:
    """The marks have a key of their own, since a panel with many curves has no legend."""
    drawn = {line.get_gid(): line for ax in figure.axes for line in ax.lines}
    kinds = [kind for kind in _MARKERS if kind in drawn]
    title = f"Failed points, not drawn: {failed}" if failed else None
    if kinds or title:
        figure.legend(
            [drawn[kind] for kind in kinds],
            kinds,
            title=title,
            loc="outside lower center",
            ncols=len(_MARKERS),
            frameon=False,
        )
