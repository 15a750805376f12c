"""Checks of the arguments that a state's constructor and measurements take."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError, finite_number, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.models.lattices import Lattice, Step
from torchcps.models.layout import Layout, read_bond
from torchcps.models.system import System

MAX_DISTANCE = 1_000_000
MAX_ENTRIES = 1_000_001  # of a list of times or distances, which has both of its ends


def read_correlator(values: Any, frame: Frame, stride: int | None, bond: int | None) -> StateRecord:
    """A user's tensor, as a complex128 copy with the axes of its layout."""
    if isinstance(values, Tensor):
        tensor = values.detach().as_subclass(Tensor)
    else:
        try:
            tensor = torch.tensor(np.asarray(values, dtype=complex), device="cpu")
        except (TypeError, ValueError):
            raise InputError("A correlator must be a tensor or an array of numbers.") from None
    return checked_state(StateRecord(_layout_of(tensor.shape, frame, stride, bond), tensor))


def _layout_of(axes: Sequence[int], frame: Frame, stride: int | None, bond: int | None) -> Layout:
    """With a bond, the last two axes are those of the matrices."""
    levels, plaquette = frame.levels, tuple(axes)
    if frame.extent:
        raise InputError("CPS(tensor) makes an infinite state. Use CPS.product or CPS.random.")
    if len(axes) == 1 and stride and bond and axes[0] == stride * levels * bond**2:
        return Layout(stride, stride, read_bond(bond), frame).as_cell()
    fits = len(axes) >= 2
    if bond is not None:
        plaquette = plaquette[:-2]
        fits = bool(plaquette) and tuple(axes[-2:]) == (read_bond(bond),) * 2
    width = round(math.log(max(math.prod(plaquette), 1), levels))
    fits = fits and width > 0 and levels**width == math.prod(plaquette)
    if fits and stride is None:
        stride = round(math.log(plaquette[-1], levels))
        fits = stride > 0 and (bond is not None or plaquette[0] == plaquette[-1])
    if not fits:
        raise InputError(
            "A correlator has the shape (d, d), (d, D/d, d) or one axis for each site, with d and "
            f"D powers of {levels}. With bond=χ it has the shape (D, d, χ, χ). This one has the "
            f"shape {tuple(axes)}. For another local dimension, give spin=."
        )
    return Layout.read(None, width, stride, bond, frame).fused()


def checked_state(state: StateRecord) -> StateRecord:
    layout, tensor = state.layout, state.correlator
    if tensor.numel() != layout.size:
        raise InputError(f"A correlator of the shape {tuple(tensor.shape)} does not fit {layout}.")
    if not tensor.isfinite().all():
        raise InputError("The correlator holds NaN or infinity.")
    if not tensor.any():
        raise InputError("The correlator is zero.")
    tensor = tensor.to(torch.complex128).resolve_conj().reshape(layout.dimensions)
    return StateRecord(layout, tensor.clone(memory_format=torch.contiguous_format))


def as_list(name: str, values: Any, most: int = MAX_ENTRIES) -> list[Any]:
    """A list from a number, a range, a list or an array. One too long is refused unread."""
    if isinstance(values, Tensor | np.ndarray):
        values = (values[: most + 1] if values.ndim else values).tolist()
    if isinstance(values, numbers.Number | str) or not hasattr(values, "__iter__"):
        return [values]
    if not (values := list(itertools.islice(values, most + 1))):
        raise InputError(f"{name} is empty.")
    if len(values) > most:
        raise InputError(f"There are more {name} than the limit of {most}. Give fewer.")
    return values


def read_distances(distances: Any, least: int) -> list[int]:
    """A single number n stands for all distances up to n."""
    if isinstance(distances, numbers.Integral):
        return list(range(least, whole_number("distances", distances, least, MAX_DISTANCE) + 1))
    return [
        whole_number("A distance", r, least, MAX_DISTANCE) for r in as_list("distances", distances)
    ]


def read_numbers(name: str, values: Any, most: int = MAX_ENTRIES) -> list[float]:
    entries = as_list(name, values, most)
    if all(type(value) is float for value in entries) and math.isfinite(sum(entries)):
        return entries
    return [finite_number(f"Each of the {name}", value) for value in entries]


def read_site(site: Any, lattice: Lattice | None = None) -> int:
    """The index on the chain. On a lattice, (x, y) will do too."""
    if lattice is None or isinstance(site, numbers.Integral):
        return whole_number("site", site, -MAX_DISTANCE, MAX_DISTANCE)
    return lattice.site_at(_read_step("A site", site, lattice))


def read_place(site: Any, system: System) -> int:
    """Where a site stands on the chain."""
    index = read_site(site, system.lattice)
    return system.extent.place(index) if system.extent else index


def read_cut(cut: Any, system: System) -> int | None:
    if cut is None:
        return None
    if system.extent is None:
        raise InputError("Only a finite system has cuts to choose from. Leave cut out.")
    return whole_number("cut", cut, 0, system.extent.sites)


def read_sites(sites: Any, lattice: Lattice | None = None) -> list[int]:
    """A single number n stands for the sites 0 … n − 1."""
    if isinstance(sites, numbers.Integral):
        return list(range(whole_number("sites", sites, 1, MAX_DISTANCE)))
    chosen = [read_site(site, lattice) for site in as_list("sites", sites)]
    if sorted(set(chosen)) != chosen:
        raise InputError(f"The sites must rise, without repeats: {chosen}.")
    return chosen


def _read_step(name: str, entries: Any, lattice: Lattice) -> Step:
    most = MAX_DISTANCE // lattice.column
    whole = [whole_number(name, entry, -most, most) for entry in as_list(name, entries)]
    return lattice.read_step(whole, name)


def read_steps(steps: Any, lattice: Lattice) -> tuple[list[Step], tuple[int, ...]]:
    """Displacements, and the shape of their values. A number n stands for the columns 0 … n."""
    if isinstance(steps, numbers.Integral):
        columns = 1 + whole_number("distances", steps, 0, MAX_DISTANCE // lattice.column)
        everywhere = [lattice.coordinates(index) for index in range(columns * lattice.column)]
        return everywhere, (columns, *lattice.grid)
    if all(isinstance(entry, numbers.Integral) for entry in as_list("distances", steps)):
        raise InputError(f"On {lattice}, give a list of displacements, such as [(1, 0)].")
    chosen = [_read_step("A displacement", step, lattice) for step in as_list("distances", steps)]
    return chosen, (len(chosen),)


def read_plane_momenta(momenta: Any, axes: int = 2) -> np.ndarray:
    try:
        array = np.array(momenta.tolist() if isinstance(momenta, Tensor) else momenta, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if array.shape[-1:] != (axes,) or not array.size or not np.isfinite(array).all():
        one = "a pair of finite numbers (qx, qy)" if axes == 2 else "(qx, qy, qz)"
        raise InputError(f"On a lattice, a momentum is {one}.")
    return array


def read_finite_momenta(momenta: Any, system: System) -> tuple[np.ndarray, tuple[int, ...]]:
    """A row for each, and the shape of their values."""
    axes = system.points().shape[1]
    if axes == 1:
        chosen = np.array(read_numbers("momenta", momenta))
        return chosen[:, None], chosen.shape
    array = read_plane_momenta(momenta, axes)
    return array.reshape(-1, axes), array.shape[:-1]
