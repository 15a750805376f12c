"""Embedded Runge-Kutta pairs, with the tableaux as data."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.integrate import DOP853
from torch import Tensor

# Bounds on the change of the step, and a margin below the step that would just meet the tolerance.
MIN_STEP_FACTOR = 0.2
MAX_STEP_FACTOR = 5.0
SAFETY = 0.9


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an embedded pair.

    Attributes:
        rows: for each stage after the first, the weights of the slopes before it.
        weights: the weights of the slopes in the solution.
        embedded: the same for each solution of lower order to compare it with. An extra last
            entry weighs the slope at the new point, which the next step needs anyway.
        order: the error estimate falls as this power of the step.
        reach: the longest stable step, over that of a fifth-order pair.
    """

    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    embedded: tuple[tuple[float, ...], ...]
    order: int = 5
    reach: float = 1.0


def _dop853() -> Tableau:
    """Dormand and Prince's pair of order 8, from SciPy's coefficients."""
    below_diagonal = [tuple(row[:stage]) for stage, row in enumerate(DOP853.A.tolist())]
    # SciPy keeps the solutions of orders 5 and 3 as their differences from the full one.
    embedded = [[*DOP853.B, 0] - difference for difference in (DOP853.E5, DOP853.E3)]
    return Tableau(
        rows=tuple(below_diagonal[1:]),
        weights=tuple(DOP853.B.tolist()),
        embedded=tuple(tuple(weights.tolist()) for weights in embedded),
        order=8,
        reach=2.5,
    )


TABLEAUX = {
    "dopri5": Tableau(
        rows=(
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        ),
        weights=(35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        embedded=((5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),),
    ),
    "rkf45": Tableau(
        rows=(
            (1 / 4,),
            (3 / 32, 9 / 32),
            (1932 / 2197, -7200 / 2197, 7296 / 2197),
            (439 / 216, -8, 3680 / 513, -845 / 4104),
            (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
        ),
        weights=(16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55),
        embedded=((25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0, 0),),
    ),
    "dop853": _dop853(),
}


def combine(slopes: Sequence[Tensor], weights: Sequence[float], step: complex) -> Tensor:
    """step · Σ weight · slope, as a new tensor."""
    total = slopes[0] * (step * weights[0])
    for slope, weight in zip(slopes[1:], weights[1:], strict=True):
        if weight:
            total.add_(slope, alpha=step * weight)
    return total


def embedded_step(
    tableau: Tableau,
    field: Callable[[float, Tensor], Tensor],
    time: float,
    y: Tensor,
    slope: Tensor,
    step: float,
    factor: complex = 1.0,
) -> tuple[Tensor, list[Tensor]]:
    """One step of dy/dt = factor · field(t, y), given slope = field(time, y).

    Returns the new y, and its difference from each embedded solution. The last call of `field` is
    at the new point, so that the caller can keep what it found there.
    """
    scaled_step = factor * step
    slopes = [slope]
    for row in tableau.rows:
        stage_time = time + sum(row) * step
        slopes.append(field(stage_time, combine(slopes, row, scaled_step).add_(y)))
    new = combine(slopes, tableau.weights, scaled_step).add_(y)
    slopes.append(field(time + step, new))

    full_weights = (*tableau.weights, 0)  # the solution does not use the slope at the new point
    errors = []
    for lower_weights in tableau.embedded:
        difference = [full - lower for full, lower in zip(full_weights, lower_weights, strict=True)]
        errors.append(combine(slopes, difference, scaled_step))
    return new, errors


def error_estimate(fine: float, coarse: float = 0.0) -> float:
    """One number from the norms of a step's errors.

    Two of them extrapolate to the order of the solution itself.
    """
    return fine * fine / math.hypot(fine, 0.1 * coarse) if fine else 0.0


def step_factor(tableau: Tableau, error: float) -> float:
    """By how much to scale a step whose error was `error` times the tolerance."""
    if not math.isfinite(error):
        return MIN_STEP_FACTOR
    just_enough = max(error, 1e-16) ** (-1 / tableau.order)
    return min(MAX_STEP_FACTOR, max(MIN_STEP_FACTOR, SAFETY * just_enough))


def resolved_phase(tableau: Tableau, tol: float) -> float:
    """The largest ω × step at which one step follows dy/dt = iωy within `tol`."""

    def error(phase: float) -> float:
        stages = [1 + 0j]
        for row in (*tableau.rows, tableau.weights):
            stages.append(1 + 1j * phase * sum(a * y for a, y in zip(row, stages, strict=True)))
        return abs(stages[-1] - cmath.exp(1j * phase))

    phase = 2.0
    while error(phase) > max(tol, 1e-14):
        phase *= SAFETY
    return phase
