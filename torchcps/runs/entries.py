"""The entries that several kinds of result share."""

from typing import Any

import numpy as np

from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.formats.results import Result
from torchcps.models.plane import is_plane
from torchcps.runs.inputs import CORRELATION, longest_distance
from torchcps.runs.settings.options import Settings
from torchcps.states.arguments import read_steps
from torchcps.states.measure.observables import Observables
from torchcps.states.plane.state import read_displacements


def correlation_entry(
    settings: Settings, state: Any, values: np.ndarray, errors: np.ndarray | None
) -> Result:
    """One entry for each distance or displacement."""
    distances = distances_of(state, settings.distance)
    shape = (-1, len(distances)) if settings.time or settings.command == "thermal" else (-1,)
    flat = {key: part.reshape(shape) for key, part in real_parts(values).items()}
    bars = None if errors is None else errors.reshape(shape)
    return {CORRELATION: {"distances": distances} | flat | {"errors": bars}}


def real_parts(values: np.ndarray) -> Result:
    """JSON has no complex numbers."""
    return {"values": values.real} | ({"imaginary": values.imag} if np.iscomplexobj(values) else {})


def profile_entries(path: Trajectory[Any], observed: Observables) -> Result:
    """The arrays over the sites or the cuts, by name."""
    names = [name for name in observed.functions if name != CORRELATION and name in path.values]
    profiles = {name: real_parts(path[name]) | {"errors": path.errors.get(name)} for name in names}
    return {"profiles": profiles} if profiles else {}


def distances_of(state: Any, largest: int) -> list[Any]:
    """On a lattice they are the displacements [x, y] up to that x, and in an array the pairs."""
    if is_plane(state.layout.system):
        return [list(step) for step in read_displacements(largest)[0]]
    if (reach := longest_distance(state, largest)) is None:
        return [list(pair) for pair in np.ndindex(state.stride, state.stride)]
    largest = reach
    if (lattice := state.layout.frame.lattice) is None:
        return list(range(largest + 1))
    return [list(step[: lattice.axes]) for step in read_steps(largest, lattice)[0]]


def layout_of(state: Any) -> Result:
    layout = {name: getattr(state, name) for name in ("width", "stride", "bond", "spin", "basis")}
    if state.site:
        layout |= {"spin": None, "site": state.site}
    if lattice := state.layout.frame.lattice:
        layout |= {
            "lattice": str(lattice),
            "boundary": None if is_plane(state.layout.system) else lattice.boundary,
        }
    if extent := state.layout.frame.extent:
        layout["extent"] = {
            "sites": extent.sites,
            "periodic": extent.periodic,
            "positions": extent.points or None,
            "order": extent.order,
            "is_vector": state.layout.is_vector,
        }
    return layout
