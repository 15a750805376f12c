"""Embedded Runge-Kutta pairs, with the tableaux as data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.integrate import DOP853
from torch import Tensor


@dataclass(frozen=True)
class Tableau:
    """`weights` give the solution, and each of `embedded` a solution of lower order to compare it with.

    An extra last entry in those weighs the slope at the new point, which the next step needs anyway. The error
    estimate falls as step^`order`, and `reach` compares the longest stable step with that of a fifth-order pair.
    """

    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    embedded: tuple[tuple[float, ...], ...]
    order: int = 5
    reach: float = 1.0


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
    "dop853": Tableau(
        rows=tuple(tuple(row[:n]) for n, row in enumerate(DOP853.A.tolist()) if n),
        weights=tuple(DOP853.B.tolist()),
        embedded=tuple(
            tuple(([*DOP853.B, 0] - error).tolist()) for error in (DOP853.E5, DOP853.E3)
        ),
        order=8,
        reach=2.5,
    ),
}


def _combine(slopes: Sequence[Tensor], weights: Sequence[float], step: complex) -> Tensor:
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
    """One step of dy/dt = factor · field(t, y), given slope = field(time, y). Returns the new y and its errors.

    The last call of `field` is at the new point, so that the caller can keep what it found there.
    """
    slopes = [slope]
    for row in tableau.rows:
        slopes.append(field(time + sum(row) * step, _combine(slopes, row, factor * step).add_(y)))
    new = _combine(slopes, tableau.weights, factor * step).add_(y)
    slopes.append(field(time + step, new))
    differences = (
        [high - low for high, low in zip((*tableau.weights, 0), lower, strict=True)]
        for lower in tableau.embedded
    )
    return new, [_combine(slopes, difference, factor * step) for difference in differences]


def error_estimate(fine: float, coarse: float = 0.0) -> float:
    """One number from the norms of a step's errors. Two of them extrapolate to the order of the solution itself."""
    return fine * fine / math.hypot(fine, 0.1 * coarse) if fine else 0.0


def step_factor(tableau: Tableau, error: float) -> float:
    """By how much to scale a step whose error was `error` times the tolerance."""
    if not math.isfinite(error):
        return 0.2
    return min(5.0, max(0.2, 0.9 * max(error, 1e-16) ** (-1 / tableau.order)))
