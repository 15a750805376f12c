"""Choosing a device, and knowing how much memory it has."""

import sys
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import psutil
import torch

from torchcps.errors import InputError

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
    """None is torch's default device. "auto" is the first CUDA device that works, or else the CPU."""
    if device == "auto":
        return _first_working()
    try:
        chosen = torch.get_default_device() if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(
            f"There is no device {chosen}: PyTorch sees {count} CUDA devices. Use the device cpu or auto."
        )
    try:
        return _try_out(chosen)
    except _DEVICE_ERRORS as error:
        if is_out_of_memory(error):
            raise MemoryError(
                f"{_fault(chosen, error)} Free some, or use another device."
            ) from error
        if chosen.type == "cuda":
            raise InputError(
                f"{_fault(chosen, error)} Install a PyTorch built for it, or use the device cpu."
            ) from error
        raise InputError(
            f"The device {chosen} is missing or has no float64. Use cpu or cuda."
        ) from None


def _first_working() -> torch.device:
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        candidate = torch.device("cuda", index)
        try:
            return _try_out(candidate)
        except _DEVICE_ERRORS as error:
            warnings.warn(
                f"{_fault(candidate, error)} The device auto passes it over.",
                RuntimeWarning,
                stacklevel=3,
            )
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
    cause = str(error).strip().partition("\n")[0].rstrip(".")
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
    """On the CPU, inference mode is a quarter faster than no_grad at small sizes. Not every other device has it."""
    return torch.inference_mode() if device.type == "cpu" else torch.no_grad()


def usable_memory(device: torch.device) -> int:
    """Bytes that this process could use, within its own limits too."""
    shared = shared_memory(device)
    return shared if device.type == "cuda" else min([shared, *ulimit_room()])


def ulimit_room() -> list[int]:
    """The bytes that `ulimit -v` and `ulimit -d` still let this process map, for each that is set."""
    if sys.platform != "linux":  # elsewhere they are missing or not enforced
        return []
    import resource

    mapped, room = psutil.Process().memory_info(), []
    for kind, taken in ((resource.RLIMIT_AS, mapped.vms), (resource.RLIMIT_DATA, mapped.data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(max(0, limit - taken))
    return room


def shared_memory(device: torch.device) -> int:
    """Bytes for this process and its workers: what is free and what it holds, within a job's or container's limit."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return min(
        [psutil.virtual_memory().available + psutil.Process().memory_info().rss, *_cgroup_limits()]
    )


def _cgroup_limits() -> list[int]:
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for name in ("memory.max", "memory.limit_in_bytes"):
                    file = Path("/sys/fs/cgroup", controller, folder, name)
                    if file.is_file() and (text := file.read_text().strip()).isdigit():
                        limits.append(int(text))
    except OSError:
        pass  # not Linux
    return limits
