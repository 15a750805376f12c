"""The projection error along a quench, and the time from which it makes the quench doubtful."""

import math
from typing import Any

import numpy as np

from torchcps.algorithms.history import History
from torchcps.errors import whole_number
from torchcps.kernels.field import CPSField, Point

DOUBTFUL_INTEGRAL = 0.05
ROUNDING_FLOOR = 1e-8


class Trust:
    """Samples ε(t), the norm per √site of the part of H|ψ⟩ that TDVP drops, and integrates it.

    A sample is taken at a reported time once `every` steps have passed, and at any time after twice as many.
    """

    def __init__(self, field: CPSField, every: int | None, time: float, stages: int) -> None:
        if (
            every is None
        ):  # a sample costs a few evaluations of the field, and should be about a tenth of the run
            every = math.ceil(10 * max(3, len(field.variance(time).bra.edges) / 3) / stages)
        self.every = whole_number("trust_every", every, 0)
        self.field = field
        self.samples = History(("time", "steps", "projection_error", "projection_error_integral"))

    def update(
        self, point: Point, time: float, steps: int, reported: bool, needed: bool
    ) -> dict[str, float]:
        """The error and its integral if a sample is due, else nothing."""
        previous = self.samples.row(-1) if len(self.samples) else None
        due = (
            previous is None
            or needed
            or steps - previous["steps"] >= self.every * (1 if reported else 2)
        )
        # The error often starts from zero and rises fast, so the first samples come sooner.
        if not self.every or not (
            due or (reported and previous is not None and steps >= 2 * previous["steps"])
        ):
            return {}
        error, integral = self.field.projection_error(point, time), 0.0
        if previous is not None:
            area = (time - previous["time"]) * (error + previous["projection_error"]) / 2
            integral = previous["projection_error_integral"] + area
        values = {"projection_error": error, "projection_error_integral": integral}
        self.samples.append({"time": time, "steps": steps} | values)
        return values

    def integral(self, time: float) -> float | None:
        """As far as it has been sampled."""
        if not len(self.samples):
            return None
        columns = self.samples.columns
        if time >= columns["time"][-1]:
            return columns["projection_error_integral"][-1]
        # It grows as a high power at first, so a straight line between samples would lie far above it.
        logarithms = np.log(np.maximum(columns["projection_error_integral"], ROUNDING_FLOOR))
        return math.exp(np.interp(time, columns["time"], logarithms))

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        names = ("projection_error", "projection_error_integral") if self.every else ()
        return {name: np.interp(times, self.samples["time"], self.samples[name]) for name in names}

    def doubtful_from(self) -> float | None:
        integral = self.samples["projection_error_integral"]
        if not len(integral) or integral[-1] <= DOUBTFUL_INTEGRAL:
            return None
        return float(np.interp(DOUBTFUL_INTEGRAL, integral, self.samples["time"]))

    def state_dict(self) -> dict[str, Any]:
        return self.samples.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.samples.load_state_dict(state)
