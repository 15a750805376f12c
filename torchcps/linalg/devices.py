"""Choosing a device, and knowing how much memory it has."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import psutil
import torch

from torchcps.errors import InputError, warn

Device = str | torch.device | None

CUDA_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation

_DEVICE_ERRORS = (
    RuntimeError,
    TypeError,
    AssertionError,
    ImportError,
    torch.cuda.DeferredCudaCallError,
)


def resolve_device(device: Device) -> torch.device:
    """The device that a name stands for, once it is known to work.

    None is torch's default device. "auto" is the first CUDA device that works, or else the CPU.
    """
    if device == "auto":
        return _first_working()
    chosen = _named_device(device)
    try:
        return _try_out(chosen)
    except _DEVICE_ERRORS as error:
        fault = _fault(chosen, error)
        if is_out_of_memory(error):
            raise MemoryError(f"{fault} Free some, or use another device.") from error
        if chosen.type == "cuda":
            remedy = "Install a PyTorch built for it, or use the device cpu."
            raise InputError(f"{fault} {remedy}") from error
        raise InputError(
            f"The device {chosen} is missing or has no float64. Use cpu or cuda."
        ) from None


def _named_device(device: Device) -> torch.device:
    try:
        chosen = torch.get_default_device() if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.") from None
    if chosen.type == "cuda":
        count = torch.cuda.device_count()
        if (chosen.index or 0) >= count:
            raise InputError(
                f"There is no device {chosen}: PyTorch sees {count} CUDA devices. "
                "Use the device cpu or auto."
            )
    return chosen


def _first_working() -> torch.device:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    for index in range(count):
        candidate = torch.device("cuda", index)
        try:
            return _try_out(candidate)
        except _DEVICE_ERRORS as error:
            warn(f"{_fault(candidate, error)} The device auto passes it over.")
    return torch.device("cpu")


def _try_out(device: torch.device) -> torch.device:
    probe = torch.zeros(1, dtype=torch.complex128, device=device)
    if device.type == "cuda":
        # Allocating works on a GPU that this build has no kernels for. Computing does not.
        (probe + 1).item()
    return probe.device


def _fault(device: torch.device, error: Exception) -> str:
    if is_out_of_memory(error):
        return f"The device {device} is out of memory."
    first_line, _, _ = str(error).strip().partition("\n")
    cause = first_line.rstrip(".")
    return f"PyTorch {torch.__version__} cannot compute on {device} ({cause})."


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if getattr(error, "error_code", None) == CUDA_OUT_OF_MEMORY:
        return True
    # The CPU allocator, cuBLAS and the CUDA runtime of older releases raise a plain RuntimeError.
    signs = ("allocate", "out of memory", "bad_alloc", "ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def without_autograd(device: torch.device) -> AbstractContextManager[object]:
    """The fastest way to switch autograd off on a device.

    On the CPU, inference mode is a quarter faster than no_grad at small sizes. Not every other
    device has it.
    """
    return torch.inference_mode() if device.type == "cpu" else torch.no_grad()


def usable_memory(device: torch.device) -> int:
    """Bytes that this process could use, within its own limits too."""
    shared = shared_memory(device)
    return shared if device.type == "cuda" else min([shared, *ulimit_room()])


def ulimit_room() -> list[int]:
    """The bytes that this process may still map, under each of `ulimit -v` and `-d` that is set."""
    if sys.platform != "linux":  # elsewhere they are missing or not enforced
        return []
    import resource

    mapped = psutil.Process().memory_info()
    taken_under = {resource.RLIMIT_AS: mapped.vms, resource.RLIMIT_DATA: mapped.data}
    room = []
    for kind, taken in taken_under.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            room.append(max(0, soft_limit - taken))
    return room


def shared_memory(device: torch.device) -> int:
    """Bytes for this process and its workers.

    That is what is free and what it holds, within the limit of a batch job or a container.
    """
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        return free + torch.cuda.memory_reserved(device)
    free = psutil.virtual_memory().available
    held = psutil.Process().memory_info().rss
    return min([free + held, *_cgroup_limits()])


def _cgroup_limits() -> list[int]:
    limits = []
    try:
        for file in _cgroup_limit_files():
            text = file.read_text().strip() if file.is_file() else ""
            if text.isdigit():  # a group without a limit says "max"
                limits.append(int(text))
    except OSError:
        pass  # not Linux
    return limits


def _cgroup_limit_files() -> Iterator[Path]:
    """Where a limit may be, for each control group of this process and the groups above it."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controller, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            base = Path("/sys/fs/cgroup", controller, folder)
            yield base / "memory.max"  # cgroups version 2
            yield base / "memory.limit_in_bytes"  # version 1
