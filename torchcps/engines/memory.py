"""How much memory a task needs, so that a size that cannot fit is refused before any work."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from torchcps.errors import InputError
from torchcps.linalg.devices import ulimit_room, usable_memory
from torchcps.models.layout import Layout

GIB = 2**30
NEGLIGIBLE = GIB / 16  # not worth asking the system about
HISTORY_BYTES = 2 * GIB  # what L-BFGS may spend on its pairs
KRYLOV_BYTES = GIB // 4

# Tensors of the size of C that a task holds at its peak, as measured by experiments/memory.py.
COPIES = {
    "state": 3.0,
    "tangent": 3.7,
    "lbfgs": 12.0,
    "descent": 12.0,
    "autograd": 14.0,
    "vumps": 12.0,
    "sweeps": 8.0,
    "evolve": 15.0,
    "evolve-dop853": 22.0,
}

KRYLOV_VECTORS = 64
BOND_COPIES = 4.0  # products of matrices cannot work in place
GROWTH_COPIES = 6.0  # for each plaquette of a flip, while a search chooses new bond states

_requests: ContextVar[list[float] | None] = ContextVar("requests", default=None)


class TooLarge(InputError):
    """A size that does not fit in memory."""


def history_length(layout: Layout, real: bool) -> int:
    """The number of pairs that L-BFGS keeps."""
    return max(3, min(12, HISTORY_BYTES // (layout.size * (8 if real else 16))))


def krylov_depth(layout: Layout, real: bool) -> int:
    """The most Lanczos vectors that VUMPS keeps."""
    return max(30, min(400, KRYLOV_BYTES // (layout.size * (8 if real else 16))))


def _with_sectors(layout: Layout, channels: int) -> float:
    """The states of three rounds, the environments in single precision, and one pair of sites."""
    assert layout.sectors is not None
    squares = [sum(dim**2 for dim in space.dims) for space in layout.sectors.spaces]
    pair = (2 * channels + 8) * layout.levels**2 * max(squares)
    return layout.growth**2 * (5 * layout.size + channels * sum(squares) + pair)


def _of_a_cell(layout: Layout, task: str, channels: int) -> float:
    """The numbers in its copies, in the environments of each site, and in one variance."""
    if layout.sectors and task != "state":
        return _with_sectors(layout, channels)
    if task == "state":
        return COPIES[task] * layout.size
    environments = 3 * channels * sum(cut**2 for cut in layout.cuts)
    if layout.is_finite:  # its variance is sketched, and it takes no Runge-Kutta stages
        centre = layout.levels * layout.bond**2
        return (
            COPIES["sweeps"] * layout.size + environments + (KRYLOV_VECTORS + 8 * channels) * centre
        )
    variance = (3 * layout.levels + 1) * (channels * layout.bond) ** 2
    return (COPIES[task] + BOND_COPIES) * layout.size + environments + variance


def estimate(
    layout: Layout, task: str, real: bool = False, measuring: bool = False, channels: int = 3
) -> float:
    """Peak bytes.

    Vectors over nodes matter at small strides. `measuring` the entropy or the variance needs
    more of them. A cell's need grows with the `channels` of its MPO.
    """
    if layout.is_cell:
        return _of_a_cell(layout, task, channels) * (8 if real else 16)
    if layout.is_vector:  # H takes a value and an index for each flip, and twice while it is made
        vectors = 0 if task == "state" else KRYLOV_VECTORS + 3 * max(channels, layout.stride)
        return (COPIES["state"] + vectors) * layout.size * 16
    copies = COPIES[task] + (history_length(layout, real) if task == "lbfgs" else 0)
    copies += krylov_depth(layout, real) if task == "vumps" else 0
    vectors = 0 if task == "state" else layout.width + (135 if measuring else 28)
    if not layout.is_plain:
        copies += BOND_COPIES + (GROWTH_COPIES * layout.blocks if task in ("vumps", "lbfgs") else 0)
    numbers = copies * layout.size + vectors * layout.size / layout.block
    return numbers * (8 if real else 16)


@contextlib.contextmanager
def requests() -> Iterator[list[float]]:
    """Collect the bytes that each check inside asks for."""
    asked: list[float] = []
    token = _requests.set(asked)
    try:
        yield asked
    finally:
        _requests.reset(token)


def require_bytes(
    needed: float, what: str, device: torch.device, advice: str = "Use a smaller size."
) -> None:
    if (asked := _requests.get()) is not None:
        asked.append(needed)
    if needed <= NEGLIGIBLE or needed <= (usable := usable_memory(device)):
        return
    is_limited = device.type != "cuda" and any(room < needed for room in ulimit_room())
    place = f"{device} under this process's ulimit" if is_limited else str(device)
    raise TooLarge(
        f"{what} needs about {needed / GIB:.3g} GiB of memory, "
        f"and {usable / GIB:.3g} GiB can be used on {place}. {advice}"
    )


def require_least(layout: Layout, device: torch.device) -> None:
    """Refuse a layout that no search could hold, without reading a Hamiltonian."""
    require_memory(layout, "descent", device, real=True)


def require_memory(
    layout: Layout,
    task: str,
    device: torch.device,
    real: bool = False,
    measuring: bool = False,
    channels: int = 3,
) -> None:
    advice = "Use a smaller size." if layout.bond == 1 else "Use a smaller bond or width."
    if layout.is_papers_shape:
        advice += " At stride 1, a width of overlap + 4 is about as accurate, and far smaller."
    require_bytes(
        estimate(layout, task, real, measuring, channels), f"A state at {layout}", device, advice
    )
