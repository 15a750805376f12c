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
SAFETY = 3.0
SLOWEST = 0.9  # the ratio of successive changes, beyond which a value hardly converges


def distance_to_limit(values: Sequence[np.ndarray], variances: Sequence[float]) -> np.ndarray:
    """How far the last of a few values may lie from their limit, as the variances fall to 0.

    It is the rest of a geometric series. The error of a state goes with √variance, so a series that
    seems to fall faster than that does so by chance, as when a bond cuts a multiplet.
    """
    changes = [np.abs(after - before) for before, after in itertools.pairwise(values)]
    falls = [math.sqrt(variances[-1] / variance) for variance in variances[:-1]]
    if not changes:
        return np.zeros(np.shape(values[0]))
    ratio = np.full_like(changes[-1], falls[-1], dtype=float)
    by_chance = np.zeros_like(ratio)
    if len(changes) > 1:
        ratio = np.maximum(ratio, changes[-1] / np.maximum(changes[-2], 1e-300))
        by_chance = changes[-2] * min(falls[-2], 1.0) ** 1.5
    ratio = np.minimum(ratio, SLOWEST)
    return np.maximum(SAFETY * changes[-1] * ratio / (1 - ratio), by_chance)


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
