"""TDVP in real time, dC/dt = −iT, or over β, dC/dβ = −T/2, by an embedded Runge-Kutta pair."""

import itertools
import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment.solver import ACCURACY
from torchcps.errors import ConvergenceError, InputError, one_of
from torchcps.formats.records import TRANSIENT, stored
from torchcps.linalg.runge_kutta import TABLEAUX, Tableau, error_estimate, step_factor
from torchcps.models.layout import Layout

SMALLEST_TOLERANCE = 1e-15  # rounding
FORWARDS, BACKWARDS, COOLING = -1j, 1j, -0.5 + 0j
MAX_REJECTIONS = 60  # they shorten a step far below the rounding of its time
CRAWL = 1e-7  # a step this short, in units of the inverse coupling, gets nowhere
MAX_CRAWLING_STEPS = 2000  # a singular point is passed in fewer, if at all


def choose_integrator(name: str | None, tol: float, times: list[float], scale: float) -> str:
    """The eighth-order pair, unless a loose tolerance or close reports leave it no room."""
    if name is not None:
        return one_of("integrator", name, TABLEAUX)
    widest = max(later - earlier for earlier, later in itertools.pairwise(times))
    return "dop853" if tol <= 1e-7 and widest * scale >= 0.06 else "dopri5"


@stored("flow")
@dataclass(frozen=True)
class Evolved:
    """A state at one time, with the step to try next.

    `crawling` counts the latest steps that were too short to get anywhere. `projection_error` is
    that of the point, if growth has needed it. `energy_integral` is ∫ E dβ. `turn` holds the
    unitaries that aligned the bond after the last step. A finite system may take so many
    `unchecked` steps before it looks at their error again. If it `is_stale`, its energy and its
    projection error are those of an earlier step.
    """

    point: Point
    time: float
    step_size: float
    steps: int = 0
    crawling: int = 0
    projection_error: float | None = None
    energy_integral: float = 0.0
    turn: Tensor | None = field(default=None, metadata=TRANSIENT)
    unchecked: int = 0
    is_stale: bool = False


@dataclass(frozen=True)
class Interval:
    """Where steps are bound. The last of them lands on `target` exactly.

    H is not read after the time `latest`, where it may jump. No step is longer than `max_step`.
    A target that `is_a_cut` of a drive ends one smooth piece of it.
    """

    target: float
    latest: float
    max_step: float
    is_a_cut: bool = False


@dataclass(frozen=True)
class Integrator:
    """`tol` bounds the error of each step in the state's metric, per √site.

    `scale` is the size of H. dC/dt is `factor` times T, so with +i it runs backwards in time.
    """

    tableau: Tableau
    tol: float
    scale: float
    factor: complex = FORWARDS

    def __post_init__(self) -> None:
        if self.tol < SMALLEST_TOLERANCE:
            raise InputError(
                f"tol must be at least {SMALLEST_TOLERANCE:g}, where rounding takes over, "
                f"not {self.tol:g}."
            )

    def accuracy(self, layout: Layout) -> float:
        """Of the solves. With a bond it also sets the smallest weight that TDVP follows."""
        share, roughest = (1e-2, 1e-6) if layout.is_plain else (1e-4, 1e-9)
        return min(roughest, max(ACCURACY, share * self.tol))

    def begin(self, engine: Engine, tensor: Tensor, time: float) -> Evolved:
        accuracy = self.accuracy(engine.layout)
        first = SolverState() if engine.layout.is_plain else SolverState(accuracy=accuracy)
        point = engine.evaluate(tensor, time, first)
        step_size = 0.2 * self.tol ** (1 / self.tableau.order) / self.scale
        return Evolved(point.with_solver(replace(point.solver, accuracy=accuracy)), time, step_size)

    def step(self, engine: Engine, evolved: Evolved, interval: Interval) -> Evolved:
        """One accepted step. If H jumps at its end, the point has the H from before the jump."""
        point, remaining = evolved.point, interval.target - evolved.time
        step_size = min(evolved.step_size, interval.max_step)
        for _ in range(MAX_REJECTIONS):
            pieces = max(1, math.ceil(remaining / step_size - 1e-9))  # equal, with no sliver
            length = remaining / pieces
            reached, errors, energies = engine.runge_kutta_step(
                self.tableau, point, evolved.time, length, self.factor, interval.latest
            )
            ratio = error_estimate(*errors) / self.tol
            factor = step_factor(self.tableau, ratio)
            # A step that was cut short by a target says little about how long the next may be.
            step_size = min(
                max(length * factor, step_size if factor >= 5 else 0), interval.max_step
            )
            if ratio <= 1:
                crawling = evolved.crawling + 1 if step_size * self.scale < CRAWL else 0
                if crawling >= MAX_CRAWLING_STEPS:
                    break
                time = interval.target if pieces == 1 else evolved.time + length
                integral = evolved.energy_integral
                if self.factor == COOLING:
                    stages = zip(self.tableau.weights, energies, strict=False)
                    integral += length * sum(weight * energy for weight, energy in stages)
                aligned, turn = reached.aligned()
                steps = evolved.steps + 1
                return Evolved(aligned, time, step_size, steps, crawling, None, integral, turn)
            point = point.with_solver(reached.solver)
        raise ConvergenceError(
            f"The step shrank to {step_size:.1e} at t = {evolved.time:.6g}: the state is at a "
            "singular point of TDVP. Try another basis or shape, or a larger tol."
        )
