"""Large temporaries, at a fraction of the usual cost."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcps.linalg.thresholds import THRESHOLDS

_TYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.complex128: np.complex128}


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, with large tensors on the CPU allocated by NumPy.

    Touching fresh memory costs more than computing on it. NumPy asks Linux for huge pages, and
    torch does not.
    """
    if math.prod(shape) >= THRESHOLDS.large_tensor and device.type == "cpu":
        return torch.from_numpy(np.empty(shape, _TYPES[dtype]))
    return torch.empty(shape, dtype=dtype, device=device)


def empty_like(tensor: Tensor) -> Tensor:
    if tensor.numel() < THRESHOLDS.large_tensor:
        return torch.empty_like(tensor, memory_format=torch.contiguous_format)
    return empty(tuple(tensor.shape), tensor.dtype, tensor.device)


def room_for(tensor: Tensor, *operands: Tensor) -> Tensor | None:
    """What to pass as `out=` for a result like `tensor`, computed from it and `operands`.

    None leaves the allocation to torch.
    """
    if tensor.numel() < THRESHOLDS.large_tensor or tensor.dtype not in _TYPES:
        return None
    if torch.is_grad_enabled() and any(each.requires_grad for each in (tensor, *operands)):
        return None  # autograd cannot follow `out=`
    if not tensor.is_complex() and any(operand.is_complex() for operand in operands):
        return None  # the result is complex, and would not fit
    return empty_like(tensor)


def conjugate(tensor: Tensor) -> Tensor:
    """The conjugate in memory, to be read many times. A real tensor is returned as it is."""
    return torch.conj_physical(tensor, out=room_for(tensor)) if tensor.is_complex() else tensor


def slices(tensor: Tensor, axis: int = 0) -> list[Tensor]:
    """`unbind`, which is broken on the lazy device that the tests use in place of a GPU."""
    return [tensor.select(axis, n) for n in range(tensor.shape[axis])]
