"""Whether the points of a grid fit in memory, alone and side by side, before any of them runs."""

import warnings
from collections.abc import Iterable

import psutil
import torch

from torchcps.errors import InputError
from torchcps.kernels import memory
from torchcps.kernels.memory import GIB, TooLarge
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import resolve_device, shared_memory
from torchcps.runs import jobs
from torchcps.runs.settings import Settings
from torchcps.states.cps import CPS

WORKER_BYTES = 0.2 * GIB  # a process that has imported torch
TRIES = 5  # points of one shape to try, since some may fail for reasons of their own


def shape_of(point: Settings, saved: CPS | None, levels: int) -> Shape:
    sizes = [point[name] for name in ("overlap", "width", "stride")]
    if saved is not None and not any(sizes):
        return saved._shape
    overlap, width, stride = sizes
    if saved is not None and overlap is None:
        width, stride = width or saved.width, stride or saved.stride
    return Shape.of(overlap, width, stride, levels)


def require_room(
    points: Iterable[Settings], saved: CPS | None, levels: int, workers: int | None
) -> None:
    by_shape: dict[Shape, list[Settings]] = {}
    for point in points:
        try:
            by_shape.setdefault(shape_of(point, saved, levels), []).append(point)
        except InputError:
            continue  # it fails at once when its turn comes, and the table says why

    # The largest points may all run at the same moment.
    needs: list[float] = []
    for shape in sorted(by_shape, key=lambda shape: shape.entries, reverse=True):
        members = by_shape[shape]
        needs += [_need(shape, members, saved)] * len(members)
        if len(needs) >= (workers or 1):
            break
    if workers and len(needs) > 1:
        _require_together(needs[:workers], resolve_device(members[0]["device"]))


def _need(shape: Shape, members: list[Settings], saved: CPS | None) -> float:
    """The bytes that a point asks for as it is set up, which raises if they are too many."""
    measuring = memory.estimate(shape, "tangent", measuring=True)
    if memory.estimate(shape, "evolve-dop853", measuring=True) < memory.NEGLIGIBLE:
        return measuring
    with memory.requests() as asked, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the point gives them again when it runs
        for point in members[:: max(1, len(members) // TRIES)]:
            try:
                memory.require_least(shape, resolve_device(point["device"]))
                jobs.make_task(point, saved, watch=False)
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
    fitting = max(count for count in range(len(needs)) if count == 0 or sum(needs[:count]) <= free)
    advice = f"Use --workers {fitting}" if fitting > 1 else "Leave --workers out"
    raise TooLarge(
        f"{len(needs)} workers need about {sum(needs) / GIB:.3g} GiB of memory together, and "
        f"{max(free, 0) / GIB:.3g} GiB can be used on {device}. {advice}, or use a smaller size."
    )
