"""The error of an energy in a shape that the user chose."""

import math

from torchcps.algorithms.ground.automatic.search import AutomaticSearch
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.linalg.devices import Device
from torchcps.models.operator import Hamiltonian

REFERENCE_WORK = 20.0
LEAST_WORK = 0.5


def error_of_energy(
    hamiltonian: Hamiltonian, energy: float, device: Device, work: float = REFERENCE_WORK
) -> float:
    """From a free search that goes well below its energy."""
    work = min(max(work, LEAST_WORK), REFERENCE_WORK)
    options = SearchOptions(accuracy=1e-300, budget=work, device=device)
    search, error = AutomaticSearch(hamiltonian, options), math.inf
    while True:
        if search.race.leader is not None:
            excess = energy - search.problem.constant - search.best.last.energy
            error = max(excess + search.error, abs(excess))
            is_sharp = search.error < abs(excess) / 2 and search.race.duty() is None
            if is_sharp or search.done:
                return error
        search.step()
