"""What a user must be told about the points of a scan. This file imports nothing slow."""

from typing import Any

from torchcps.cautions import rate_caution

Point = dict[str, Any]

UNRESOLVED_LADDER = "The ladder cannot tell a critical chain from a gapped one. Make it longer."


def is_unconverged(point: Point) -> bool:
    """Whether its search stopped early: that of a ground state, or that before a quench."""
    return False in (point.get("converged"), point.get("initial_converged"))


def place_of(point: Point, varied: list[str]) -> str:
    shown = {
        name: f"{point[name]:.8g}" if isinstance(point[name], float) else point[name]
        for name in varied
    }
    return ", ".join(f"{name} = {value}" for name, value in shown.items())


def doubts(point: Point, varied: list[str]) -> list[str]:
    """The reasons to distrust a point that ran."""
    place, found = place_of(point, varied), []
    if point.get("warnings"):
        return [f"{place}: {sentence}" for sentence in point["warnings"]]
    # A point that an older release stored has only its numbers.
    if point.get("doubtful_from") is not None:
        found.append(f"{place} is doubtful from t = {point['doubtful_from']:.3g} on.")
    if "times" in point and (noisy := rate_caution(point["times"], point["rate_noise"])):
        found.append(f"{place}: {noisy}")
    return found
