"""How far a measurement may lie from its limit, by how it changed as a branch grew."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchcps.models.operator import Hamiltonian, size
from torchcps.models.symmetries import Symmetry, symmetries_of, translations
from torchcps.states.partners import order_parameter

SERIES_MARGIN = 2.0  # three values show the ratio of a series only roughly
SLOWEST = 0.9  # the ratio of successive changes, beyond which a value hardly converges
LONG = 10.0  # a correlation length from which the state may be critical
JUMP = 1.5  # a change that grew by more than this is no slow drift, and tells of no ratio

# A false order goes as a power of the variance, 1/16 for the critical Ising chain. A true one does
# not change.
FALSE_ORDER = 0.005
FAINT_ORDER = 30  # times the error of the state: an order below this may be a rest of the start
TWIN_SHARE = 2 / 3  # of the way to a partner, within which the mean of all partners lies


def distance_to_limit(values: Sequence[np.ndarray], variances: Sequence[float]) -> np.ndarray:
    """How far the last of a few values may lie from their limit, as the variances fall to 0.

    It is the rest of a geometric series. The error of a state goes with √variance, so a series that
    seems to fall faster than that does so by chance, as when a bond cuts a multiplet.
    """
    steps = [after - before for before, after in itertools.pairwise(values)]
    falls = [math.sqrt(variances[-1] / variance) for variance in variances[:-1]]
    if not steps:
        return np.zeros(np.shape(values[0]))
    change = np.abs(steps[-1])
    ratio = np.full_like(change, falls[-1], dtype=float)
    by_chance = np.zeros_like(ratio)
    if len(steps) > 1:
        measured = change / np.maximum(np.abs(steps[-2]), 1e-300)
        # What keeps drifting more slowly than the state converges is critical.
        keeps_its_way = (steps[-1] * np.conj(steps[-2])).real > 0
        ratio = np.where(keeps_its_way & (measured < JUMP), np.maximum(measured, ratio), ratio)
        by_chance = np.abs(steps[-2]) * min(falls[-2], 1.0) ** 1.5
    ratio = np.minimum(ratio, SLOWEST)
    return np.maximum(SERIES_MARGIN * change * ratio / (1 - ratio), by_chance)


def distance_of_length(lengths: Sequence[np.ndarray], variances: Sequence[float]) -> float:
    """It is the inverse of a long length that converges. If that may reach 0, there is no bound."""
    if len(lengths) < 2 or not LONG < lengths[-1] < math.inf or not all(lengths):
        return 0.0
    left = 1 / lengths[-1] - distance_to_limit([1 / length for length in lengths], variances)
    return float(1 / left - lengths[-1]) if left > 0 else math.inf


def false_orders(
    hamiltonian: Hamiltonian,
    locals_: Sequence[np.ndarray],
    variances: Sequence[float],
    excess: float,
) -> dict[Symmetry, float]:
    """The symmetries that the last state breaks, though the ground state may not, and by how much.

    `locals_` are the `local_states` as it grew, and `excess` is the error of its energy.
    """
    terms, system, period = hamiltonian.terms, hamiltonian.system, len(locals_[-1])
    symmetries = symmetries_of(terms, system) + translations(
        system.levels, hamiltonian.cell, period
    )
    if system.extent:
        symmetries = [one for one in symmetries if one.legs == 1]
    doubtful, error = {}, math.sqrt(excess / size(terms))
    for symmetry in symmetries:
        *earlier, order = (order_parameter(local, symmetry) for local in locals_[-2:])
        is_settled = order > FAINT_ORDER * error
        if earlier and is_settled:
            fall = max(math.log(variances[-2] / variances[-1]), 1.0)
            is_settled = abs(order - earlier[0]) < FALSE_ORDER * fall * order
        if order > 0 and not is_settled:
            doubtful[symmetry] = order
    return doubtful
