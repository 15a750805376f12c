"""Choosing a device, and knowing how much memory it has."""

from contextlib import AbstractContextManager
from pathlib import Path

import psutil
import torch

from torchcps.errors import InputError

Device = str | torch.device | None


def resolve_device(device: Device) -> torch.device:
    """None is torch's default device. "auto" is the first CUDA device or the CPU, and never one without float64."""
    if device == "auto":
        return torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.get_default_device() if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"There is no device {chosen}: PyTorch sees {count} CUDA devices. Use the device cpu or auto.")
    try:
        return torch.zeros(1, dtype=torch.complex128, device=chosen).device
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise InputError(f"The device {chosen} is missing or has no float64. Use cpu or cuda.") from None


def without_autograd(device: torch.device) -> AbstractContextManager[object]:
    """On the CPU, inference mode is a quarter faster than no_grad at small sizes. Not every other device has it."""
    return torch.inference_mode() if device.type == "cpu" else torch.no_grad()


def usable_memory(device: torch.device) -> int:
    """Bytes that this process could use: what is free and what it holds, within the limit of a job or container."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return min([psutil.virtual_memory().available + psutil.Process().memory_info().rss, *_cgroup_limits()])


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
