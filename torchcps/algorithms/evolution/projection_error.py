"""The projection error along a quench, and the time from which it makes the quench doubtful."""

import math

import numpy as np

from torchcps.algorithms.evolution.integrator import Evolved
from torchcps.algorithms.history import History, Row
from torchcps.defaults import DOUBTFUL_INTEGRAL
from torchcps.engines.engine import Engine

ROUNDING_FLOOR = 1e-8  # ε is the root of a difference, and so has half the digits

ERROR, INTEGRAL = "projection_error", "projection_error_integral"
PROJECTION_COLUMNS = (ERROR, INTEGRAL)


def default_spacing(engine: Engine, time: float, stages: int) -> int:
    """The steps between samples with which they take about a tenth of the run."""
    if engine.layout.takes_long_steps:  # each of its long steps finds one anyway
        return 1
    evaluations_per_sample = max(3, engine.edges(time) / 3)
    return math.ceil(10 * evaluations_per_sample / stages)


class ProjectionErrors:
    """Samples of ε(t), the norm per √site of the part of H|ψ⟩ that TDVP drops, and its integral.

    One is due at a reported time once `every` steps have passed, and at any time after twice as
    many. With `every` 0 there are none.
    """

    def __init__(self, every: int) -> None:
        self.every = every
        self.samples = History(("time", "steps", ERROR, INTEGRAL))

    def is_due(self, evolved: Evolved, reported: bool) -> bool:
        if not len(self.samples) or evolved.point.layout.takes_long_steps:
            return not evolved.is_stale
        last = self.samples.columns["steps"][-1]
        if not reported:
            return evolved.steps - last >= 2 * self.every
        # The error often starts from zero and rises fast, so the first samples come sooner.
        return evolved.steps - last >= self.every or evolved.steps >= 2 * last

    def add(self, evolved: Evolved, error: float) -> Row:
        integral = 0.0
        if len(self.samples):
            last = self.samples.row(-1)
            integral = last[INTEGRAL] + (evolved.time - last["time"]) * (error + last[ERROR]) / 2
        values = {ERROR: error, INTEGRAL: integral}
        self.samples.append({"time": evolved.time, "steps": evolved.steps} | values)
        return values

    def integral(self, time: float) -> float | None:
        """As far as it has been sampled."""
        if not len(self.samples):
            return None
        times, integrals = self.samples.columns["time"], self.samples.columns[INTEGRAL]
        if time >= times[-1]:
            return integrals[-1]
        # It grows as a high power at first, so a straight line would lie far above it.
        return math.exp(np.interp(time, times, np.log(np.maximum(integrals, ROUNDING_FLOOR))))

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        names = PROJECTION_COLUMNS if self.every and len(self.samples) else ()
        return {name: np.interp(times, self.samples["time"], self.samples[name]) for name in names}

    def extrapolated(self, time: float) -> float:
        """The integral up to a time after the last sample."""
        if not len(self.samples):
            return 0.0
        last = self.samples.row(-1)
        return last[INTEGRAL] + (time - last["time"]) * last[ERROR]

    def doubtful_from(self) -> float | None:
        return time_of_doubt(self.samples["time"], self.samples[INTEGRAL])


def time_of_doubt(times: np.ndarray, integrals: np.ndarray) -> float | None:
    if not len(integrals) or integrals.max() <= DOUBTFUL_INTEGRAL:
        return None
    return float(np.interp(DOUBTFUL_INTEGRAL, np.maximum.accumulate(integrals), times))
