"""The error of an energy in a shape that the user chose.

Its variance cannot tell: a shape that does not fit the order holds states that are nearly
eigenstates, and lie a hundred times higher than that suggests. So a free search is the witness.
"""

import math

from torchcps.algorithms.budget import USUAL_EDGES, USUAL_ITERATIONS, Prices
from torchcps.algorithms.ground.automatic.strategy import GivenAccuracy
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.loop import run
from torchcps.models.operator import Hamiltonian
from torchcps.states.cps import CPS

SHARE = 0.2  # of the search's own work, so that an error bar is never the dear part
LEAST_WORK = 0.5  # enough for a check of stability and its seeds


def error_in_shape(hamiltonian: Hamiltonian, state: CPS, energy: float, evaluations: int) -> float:
    """For the result of a search that took so many `evaluations`."""
    own = Prices.of(state.layout, USUAL_EDGES).total(evaluations, USUAL_ITERATIONS * evaluations)
    work = max(SHARE * own, LEAST_WORK)
    free = GivenAccuracy(
        hamiltonian, SearchOptions(accuracy=1e-300, budget=work, device=state.device)
    )

    def excess() -> float:
        if free.race.leader is None:
            return math.nan
        return energy - free.problem.constant - free.best.last.energy

    run(
        Search(free),
        until=lambda: free.error < abs(excess()) / 2 and free.race.due_branch() is None,
    )
    return max(excess() + free.error, abs(excess()))
