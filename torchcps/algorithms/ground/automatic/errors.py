"""Error bars beyond the energy of an automatic search."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchcps.algorithms.ground.automatic.search import AutomaticSearch
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.linalg.devices import Device
from torchcps.models.operator import Hamiltonian

REFERENCE_WORK = 20.0
SLOWEST = 0.9  # the ratio of successive changes, beyond which a value hardly converges


def distance_to_limit(values: Sequence[np.ndarray]) -> np.ndarray:
    """How far the last of a few converging values may lie from their limit."""
    changes = [np.abs(after - before) for before, after in itertools.pairwise(values)]
    if len(changes) < 2:
        return 3 * changes[0] if changes else np.zeros(np.shape(values[0]))
    earlier, last = changes[-2:]
    ratio = np.minimum(last / np.maximum(earlier, 1e-300), SLOWEST)
    # A change can be small by chance, as when a bond cuts a multiplet.
    return np.maximum(2 * last * np.maximum(1, ratio / (1 - ratio)), earlier / 8)


def error_of_energy(hamiltonian: Hamiltonian, energy: float, device: Device) -> float:
    """For a shape that the user chose: from a free search that goes well below its energy."""
    options = SearchOptions(accuracy=1e-300, budget=REFERENCE_WORK, device=device)
    search, error = AutomaticSearch(hamiltonian, options), math.inf
    while True:
        if search.race.leader is not None:
            excess = energy - search.problem.constant - search.best.last.energy
            error = max(excess + search.error, abs(excess))
            is_sharp = search.error < abs(excess) / 2 and search.race.duty() is None
            if is_sharp or search.done:
                return error
        search.step()
