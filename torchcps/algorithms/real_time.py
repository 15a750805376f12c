"""Real-time TDVP, dC/dt = −iT, with an adaptive embedded Runge-Kutta pair."""

import itertools
import math
from typing import Any

from torch import Tensor

from torchcps.errors import ConvergenceError, InputError, one_of, positive_number
from torchcps.kernels.chain import ACCURACY
from torchcps.kernels.field import Field, Point, norm_per_site
from torchcps.linalg.runge_kutta import TABLEAUX, embedded_step, error_estimate, step_factor

SMALLEST_TOLERANCE = 1e-15
MAX_REJECTIONS = 60
CRAWL = 1e-7  # a step this short, in units of the inverse coupling, gets nowhere
MAX_CRAWLING_STEPS = 2000


def choose_integrator(name: str | None, tol: float, times: list[float], scale: float) -> str:
    """By default the eighth-order pair, unless a loose tolerance or close reports leave it no room for its long steps."""
    if name is not None:
        return one_of("integrator", name, TABLEAUX)
    widest = max(later - earlier for earlier, later in itertools.pairwise(times))
    return "dop853" if positive_number("tol", tol) <= 1e-7 and widest * scale >= 0.06 else "dopri5"


class RealTime:
    """`tol` bounds the error of each step in the state's metric, per √site. `scale` is the size of H.

    With `sign` −1 the state follows −H, which for a constant H is backwards in time.
    """

    def __init__(
        self,
        field: Field,
        scale: float,
        tol: float,
        integrator: str,
        max_step: float,
        sign: int = 1,
    ) -> None:
        self.field, self.scale, self.max_step, self.sign = field, scale, max_step, sign
        self.tol, self.tableau = positive_number("tol", tol), TABLEAUX[integrator]
        if self.tol < SMALLEST_TOLERANCE:
            raise InputError(
                f"tol must be at least {SMALLEST_TOLERANCE:g}, where rounding takes over, not {tol:g}."
            )
        self.steps = self.rejected = self.crawling = 0
        self.step_size = min(0.2 * self.tol ** (1 / self.tableau.order) / scale, max_step)

    def begin(self, tensor: Tensor, time: float) -> None:
        self.point, self.time = self.field(tensor, time), time
        self.field.accuracy = min(1e-6, max(ACCURACY, 1e-2 * self.tol))

    def step(self, target: float, latest: float = math.inf) -> None:
        """One accepted step towards `target`. The last of them lands on it exactly.

        H is not read after the time `latest`, where it may jump.
        """
        reached, latest = [self.point], min(latest, target)
        self.step_size = min(self.step_size, self.max_step)

        def slope(time: float, tensor: Tensor) -> Tensor:
            reached[0] = self.field(tensor, min(time, latest))
            return reached[0].tangent

        for _ in range(MAX_REJECTIONS):
            pieces = max(
                1, math.ceil((target - self.time) / self.step_size - 1e-9)
            )  # equal ones, and no sliver at the end
            length = (target - self.time) / pieces
            errors = embedded_step(
                self.tableau,
                slope,
                self.time,
                self.point.tensor,
                self.point.tangent,
                length,
                -1j * self.sign,
            )[1]
            ratio = (
                error_estimate(*(norm_per_site(self.field, reached[0], error) for error in errors))
                / self.tol
            )
            factor = step_factor(self.tableau, ratio)
            # A step that was cut short by a target says little about how long the next one may be.
            self.step_size = min(
                max(length * factor, self.step_size if factor >= 5 else 0), self.max_step
            )
            if ratio <= 1:
                self.crawling = self.crawling + 1 if self.step_size * self.scale < CRAWL else 0
                self.point, self.time = reached[0], target if pieces == 1 else self.time + length
                self.steps += 1
                if self.time > latest:
                    self.point = self.field(self.point.tensor, self.time)
                if self.crawling < MAX_CRAWLING_STEPS:
                    return
                break
            self.rejected += 1
        raise ConvergenceError(
            f"The step shrank to {self.step_size:.1e} at t = {self.time:.6g}: the state is at a singular point of TDVP. "
            "Try another basis or shape, or a larger tol."
        )

    def state_dict(self) -> dict[str, Any]:
        counts = [self.time, self.step_size, self.steps, self.rejected, self.crawling]
        return {"field": self.field.state_dict(), "point": dict(vars(self.point)), "counts": counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.field.load_state_dict(state["field"])
        self.point = Point(**state["point"])
        self.time, self.step_size, self.steps, self.rejected, self.crawling = state["counts"]
