"""How far a measurement may lie from its limit, by how it changed as a branch grew."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchcps.engines.environment import Environment
from torchcps.states.measure.strings import density_matrix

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
        measured = changes[-1] / np.maximum(changes[-2], 1e-300)
        # What converges more slowly than the state is critical, and slows down further.
        ratio = np.where(measured > ratio, np.sqrt(measured), ratio)
        by_chance = changes[-2] * min(falls[-2], 1.0) ** 1.5
    ratio = np.minimum(ratio, SLOWEST)
    return np.maximum(SAFETY * changes[-1] * ratio / (1 - ratio), by_chance)


@torch.no_grad()
def one_site_states(state: Environment) -> np.ndarray:
    """The density matrix of each site of a stride."""
    kind = torch.float64 if state.layout.is_plain else torch.complex128
    whole = replace(
        state, correlator=state.correlator.to(torch.complex128), density=state.density.to(kind)
    )
    return (
        torch.stack([density_matrix(whole, [x]) for x in range(state.layout.stride)]).cpu().numpy()
    )
