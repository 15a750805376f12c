"""What a user must be told about the points of a scan. This file imports nothing slow."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchcps.cautions import has_error_bars, is_unconverged, rate_caution

MAX_WARNINGS = 20


def place_of(point: Mapping[str, Any], varied: list[str]) -> str:
    """Such as "h = 0.5, seed = 1"."""
    parts = []
    for name in varied:
        value = point[name]
        shown = f"{value:.8g}" if isinstance(value, float) else value
        parts.append(f"{name} = {shown}")
    return ", ".join(parts)


def doubts(point: Mapping[str, Any], varied: list[str]) -> list[str]:
    """The reasons to distrust a point that ran."""
    place = place_of(point, varied)
    if point.get("warnings"):
        return [f"{place}: {sentence}" for sentence in point["warnings"]]
    # A point that an older release stored has only its numbers.
    found = []
    if point.get("doubtful_from") is not None:
        found.append(f"{place} is doubtful from t = {point['doubtful_from']:.3g} on.")
    if (
        "times" in point
        and not has_error_bars(point)
        and (noisy := rate_caution(point["times"], point["rate_noise"]))
    ):
        found.append(f"{place}: {noisy}")
    return found


def scan_warnings(points: Sequence[Mapping[str, Any]], varied: list[str]) -> list[str]:
    """The warnings of a scan in Python, where too many would bury the rest of the output."""
    failed = sum(1 for point in points if point["error"] or is_unconverged(point))
    found = [f"{failed} of {len(points)} points failed or did not converge."] if failed else []
    for point in points:
        found += doubts(point, varied)
    if len(found) <= MAX_WARNINGS:
        return found
    rest = len(found) - MAX_WARNINGS
    last = f"{rest} more warnings are left out. See 'doubtful_from' and 'warnings' in each point."
    return [*found[:MAX_WARNINGS], last]
