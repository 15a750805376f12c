"""Whether the points of a grid fit in memory, alone and side by side, before any runs."""

import itertools
import warnings
from collections.abc import Iterable

import psutil
import torch

from torchcps.engines import memory
from torchcps.engines.memory import GIB, TooLarge
from torchcps.errors import InputError
from torchcps.linalg.devices import resolve_device, shared_memory
from torchcps.models.layout import Layout
from torchcps.runs.inputs import layout_for
from torchcps.runs.settings.options import Settings
from torchcps.runs.stages import make_task
from torchcps.states.cps import CPS

WORKER_BYTES = 0.2 * GIB  # a process that has imported torch
TRIES = 5  # points of one layout to try, since some may fail for reasons of their own


def require_room(points: Iterable[Settings], saved: CPS | None, workers: int | None) -> None:
    by_layout: dict[Layout, list[Settings]] = {}
    for point in points:
        try:
            layout = layout_for(point, saved)
        except InputError:
            continue  # it fails at once when its turn comes, and the table says why
        by_layout.setdefault(layout, []).append(point)

    # The largest points may all run at the same moment.
    needs: list[float] = []
    for layout in sorted(by_layout, key=lambda layout: layout.size, reverse=True):
        members = by_layout[layout]
        needs += [_need(layout, members, saved)] * len(members)
        if len(needs) >= (workers or 1):
            break
    if workers and len(needs) > 1:
        _require_together(needs[:workers], resolve_device(members[0].device))


def _need(layout: Layout, members: list[Settings], saved: CPS | None) -> float:
    """The bytes that a point asks for as it is set up, which raises if they are too many."""
    measuring = memory.estimate(layout, "tangent", measuring=True)
    if memory.estimate(layout, "evolve-dop853", measuring=True) < memory.NEGLIGIBLE:
        return measuring
    spacing = max(1, len(members) // TRIES)
    with memory.requests() as asked, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the point gives them again when it runs
        for point in members[::spacing]:
            try:
                memory.require_least(layout, resolve_device(point.device))
                make_task(point, saved, watch=False)
            except TooLarge:
                raise
            except InputError:
                continue
            break
    return max([measuring, *asked])


def _require_together(needs: list[float], device: torch.device) -> None:
    host = torch.device("cpu")
    free = shared_memory(host) - psutil.Process().memory_info().rss
    if device.type == "cpu":
        _require_sum([need + WORKER_BYTES for need in needs], free, host)
    else:
        _require_sum([WORKER_BYTES] * len(needs), free, host)
        _require_sum(needs, shared_memory(device), device)


def _require_sum(needs: list[float], free: float, device: torch.device) -> None:
    if sum(needs) <= free:
        return
    fitting = sum(1 for total in itertools.accumulate(needs) if total <= free)
    advice = f"Use --workers {fitting}" if fitting > 1 else "Leave --workers out"
    raise TooLarge(
        f"{len(needs)} workers need about {sum(needs) / GIB:.3g} GiB of memory together, and "
        f"{max(free, 0) / GIB:.3g} GiB can be used on {device}. {advice}, or use a smaller size."
    )
