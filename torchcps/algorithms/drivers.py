"""Which driver a problem gets: that of the plane, or that of all which is laid along a chain."""

from typing import Any

from torchcps.algorithms.evolution import kinds
from torchcps.algorithms.evolution.kinds import Beginning, Initial
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import read_times
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.plane.drive import PlaneDrive, plane_start
from torchcps.algorithms.plane.problem import require_on_the_plane
from torchcps.algorithms.plane.quench import PlaneQuench
from torchcps.algorithms.plane.result import PlaneGroundState
from torchcps.algorithms.plane.search import PlaneSearch
from torchcps.engines.schedule import Drive
from torchcps.errors import finite_number
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.plane import is_plane
from torchcps.states.measure.observables import Observe
from torchcps.states.plane.state import SYSTEM, PlaneCPS

AnySearch = Search | PlaneSearch
AnyQuench = Quench | PlaneQuench


def _is_on_the_plane(hamiltonian: object, state: object) -> bool:
    return isinstance(state, PlaneCPS) or (
        isinstance(hamiltonian, Operator) and is_plane(hamiltonian.system)
    )


def search_for(
    hamiltonian: Operator | str, options: SearchOptions, observe: Observe = ()
) -> AnySearch:
    if _is_on_the_plane(hamiltonian, options.initial):
        return PlaneSearch(as_hamiltonian(hamiltonian, SYSTEM), options, observe)
    return new_search(hamiltonian, options, observe)


def found_by(search: AnySearch) -> GroundState:
    return PlaneGroundState(search) if isinstance(search, PlaneSearch) else GroundState(search)


def quench_for(request: Request) -> AnyQuench:
    return PlaneQuench(request) if is_plane(request.layout.system) else kinds.new_quench(request)


def beginning_of(
    state: Initial,
    hamiltonian: Operator | str | Drive,
    times: Any,
    options: QuenchOptions,
    device: Device,
) -> Beginning:
    start = finite_number("start", options.start)
    end = read_times(times, start)[-1]
    given: Any = state.state if isinstance(state, GroundState) else state
    is_open = isinstance(given, str) and callable(hamiltonian)  # only a sample tells its lattice
    sample = (
        hamiltonian(start + 0.618 * (end - start))
        if is_open and callable(hamiltonian)
        else hamiltonian
    )
    if not _is_on_the_plane(sample, given):
        return kinds.read_initial(state, hamiltonian, times, options, device)
    name = f"the ground state of {state.describe()}" if isinstance(state, GroundState) else ""
    if isinstance(given, str):
        drive = PlaneDrive(hamiltonian, start, end, None)
        given, name = plane_start(given, drive, resolve_device(device)), given
    require_on_the_plane(given)
    return Beginning(given, name)
