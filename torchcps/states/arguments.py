"""Checks of the arguments that a state's constructor and measurements take."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError, finite_number, whole_number
from torchcps.kernels.shape import Shape

MAX_DISTANCE = 1_000_000


def read_correlator(values: Any, levels: int, stride: int | None) -> tuple[Tensor, Shape]:
    """A user's tensor as complex128 of shape (d, D/d, d), with its plaquette."""
    try:
        tensor = (
            values
            if isinstance(values, Tensor)
            else torch.tensor(np.asarray(values, dtype=complex), device="cpu")
        )
    except (TypeError, ValueError):
        raise InputError("A correlator must be a tensor or an array of numbers.") from None
    width = round(math.log(max(tensor.numel(), 1), levels))
    fits = tensor.ndim >= 2 and levels**width == tensor.numel()
    if fits and stride is None:
        stride = round(math.log(tensor.shape[0], levels))
        fits = stride > 0 and tensor.shape[0] == tensor.shape[-1]
    if not fits:
        raise InputError(
            f"A correlator has the shape (d, d), (d, D/d, d) or one axis for each site, with d and D powers of {levels}. "
            f"This one has the shape {tuple(tensor.shape)}. For another local dimension, give spin=."
        )
    shape = Shape.of(None, width, stride, levels)
    if not tensor.isfinite().all():
        raise InputError("The correlator holds NaN or infinity.")
    if not tensor.any():
        raise InputError("The correlator is zero.")
    return tensor.detach().as_subclass(Tensor).to(torch.complex128).resolve_conj().reshape(
        shape.dimensions
    ).contiguous().clone(), shape


def as_list(name: str, values: Any) -> list[Any]:
    """A list from a number, a range, a list or an array."""
    values = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
    if isinstance(values, numbers.Number | str) or not hasattr(values, "__iter__"):
        return [values]
    if not (values := list(values)):
        raise InputError(f"{name} is empty.")
    return values


def read_distances(distances: Any, least: int) -> list[int]:
    """A single number n stands for all distances up to n."""
    if isinstance(distances, numbers.Integral):
        return list(range(least, whole_number("distances", distances, least, MAX_DISTANCE) + 1))
    return [
        whole_number("A distance", r, least, MAX_DISTANCE) for r in as_list("distances", distances)
    ]


def read_numbers(name: str, values: Any) -> list[float]:
    return [finite_number(f"Each of the {name}", value) for value in as_list(name, values)]


def read_site(site: Any) -> int:
    return whole_number("site", site, -MAX_DISTANCE, MAX_DISTANCE)


def read_sites(sites: Any) -> list[int]:
    """A single number n stands for the sites 0 … n − 1."""
    if isinstance(sites, numbers.Integral):
        return list(range(whole_number("sites", sites, 1, MAX_DISTANCE)))
    chosen = [read_site(site) for site in as_list("sites", sites)]
    if sorted(set(chosen)) != chosen:
        raise InputError(f"The sites must rise, without repeats: {chosen}.")
    return chosen
