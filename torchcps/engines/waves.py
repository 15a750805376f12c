"""The excitations of a state of either kind."""

from typing import Any

from torchcps.engines.cells.charged_waves import ChargedBackground, ChargedWaves
from torchcps.engines.cells.halves import CellBackground, LeftCell
from torchcps.engines.cells.plane_waves import CellWaves
from torchcps.engines.einsum import half_chains, plane_waves
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.graph import build_graph
from torchcps.engines.schedule import Schedule
from torchcps.models.layout import Layout
from torchcps.models.operator import Hamiltonian

COMPRESSION = 1e-5  # of far couplings. A level may move by twice that, which its bar counts

Background = half_chains.Background | CellBackground
LeftHalf = half_chains.LeftHalf | LeftCell
PlaneWaves = plane_waves.PlaneWaves | CellWaves


def backgrounds_of(states: list[Environment], schedule: Schedule) -> list[Background]:
    """For states with one stride."""
    if isinstance(states[0], CellEnvironment):
        cells: list[Any] = states
        return [CellBackground(state, schedule.mpo()) for state in cells]
    graph = build_graph(schedule.opsum(), states[0].layout, states[0].correlator.device)
    return [half_chains.Background(state, graph) for state in states]


def waves_between(
    before: Any, after: Any, momentum: float, accuracy: float, left: Any = None
) -> PlaneWaves:
    """Between two backgrounds. `left` may replace the left half by one with more states."""
    kind = CellWaves if isinstance(before, CellBackground) else plane_waves.PlaneWaves
    kind = ChargedWaves if isinstance(before, ChargedBackground) else kind
    return kind(before, after, momentum, accuracy, left)


def schedule_for_waves(hamiltonian: Hamiltonian, layout: Layout) -> Schedule:
    schedule = Schedule(hamiltonian, layout.frame, layout.stride)
    return schedule.compressed(COMPRESSION * schedule.scale)
