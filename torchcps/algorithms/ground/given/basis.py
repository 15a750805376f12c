"""The angles that a search for the best basis tries, from the energies found so far."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

GRID = 12  # over half a turn, since the reversed axis is the same basis
ANGLE_TOLERANCE = 1e-4  # the energy feels its square


class _Untried(Exception):
    pass


def next_angle(energies: Sequence[float], starts: int) -> tuple[float, bool] | None:
    """The next angle and whether it continues from the best state so far, or None at the end.

    First come `starts` fresh starts at each angle of a grid, to find the best branch. Brent's
    method then follows it. It is replayed from the recorded energies each time, so a checkpoint
    needs nothing but those.
    """
    spacing, fresh = math.pi / GRID, GRID * starts
    grid = [spacing * ((n + GRID // 2) % GRID - GRID // 2) for n in range(GRID)]
    if len(energies) < fresh:
        return grid[len(energies) // starts], False
    on_grid = np.array(energies[:fresh])
    lowest = on_grid <= on_grid.min() + 1e-11 * np.abs(on_grid).max()  # a tie goes to the first
    centre = grid[int(lowest.argmax()) // starts]
    recorded = iter(energies[fresh:])

    def energy(angle: float) -> float:
        if (value := next(recorded, None)) is None:
            raise _Untried(float(angle))
        return value

    try:
        minimize_scalar(
            energy,
            bounds=(centre - spacing, centre + spacing),
            options={"xatol": ANGLE_TOLERANCE, "maxiter": 30},
        )
    except _Untried as untried:
        return untried.args[0], True
    return None
