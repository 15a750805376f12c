"""The error of the ansatz, from how a value changes with the side of the plaquettes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchcps.algorithms.history import Row

WIDER_IF_FRUSTRATED = 2.0
SHARED = 0.25  # of the distance between two states, which counts in the error of any value


def distance_to_the_limit(values: Sequence[np.ndarray]) -> np.ndarray:
    """`values` belong to the product state and to the sides 2, 3 and 4, as far as they go.

    Side 4 has the stride 2, and gains much less than side 3 did. Most of the error then remains.
    """
    first, *later = np.abs(np.diff(values, axis=0))
    if not later:
        return first
    of_side_three = 1.5 * later[0] + 0.01 * first
    return of_side_three if len(later) == 1 else np.maximum(4 * later[1], of_side_three / 2)


def drift_of_a_quench(
    measured: Mapping[int, tuple[Row, np.ndarray]], side: int, norms: Row, stepping: float
) -> Row:
    """The error bars at one `side`, from the values of all sides and their blocks' probabilities.

    A value on which two sides happen to agree still shares in the distance between their states.
    """

    def apart(smaller: int, name: str) -> float:
        if not {smaller, smaller + 1} <= measured.keys():
            return math.inf
        (values, block), (others, other) = measured[smaller], measured[smaller + 1]
        in_the_state = SHARED * np.abs(block - other).sum() * (name != "energy")
        return max(abs(values[name] - others[name]), norms.get(name, 1.0) * in_the_state)

    def error(name: str) -> float:
        if side < 4:
            return (2 if side == 2 else 1) * apart(2, name)
        return max(3 * apart(3, name), apart(2, name) / 4)

    return {
        name: error(name) + norms.get(name, 1.0) * (stepping + 1e-9) for name in measured[side][0]
    }
