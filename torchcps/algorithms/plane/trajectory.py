"""From the history of a quench on the plane to its trajectory, which says until when it holds."""

import math
from typing import Protocol

import numpy as np

from torchcps.algorithms.budget import remedy
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.history import History
from torchcps.algorithms.plane.drive import PlaneDrive
from torchcps.algorithms.plane.observables import PlaneObservables
from torchcps.models.plane import ON_A_CYLINDER
from torchcps.states.measure.observables import error_column
from torchcps.states.plane.state import PlaneCPS

DOUBTFUL = 0.03  # of an observable's norm: with a wider bar, the sides are no guide to the truth


class Recorded(Protocol):
    history: History
    times: list[float]
    accuracy: float | None
    observables: PlaneObservables
    drive: PlaneDrive

    @property
    def shortfall(self) -> str | None: ...

    def is_a_target(self, column: str) -> bool: ...


def trajectory_of(quench: Recorded, state: PlaneCPS, description: str) -> Trajectory[PlaneCPS]:
    history, observables, accuracy = quench.history, quench.observables, quench.accuracy
    reached = len(history)
    times = np.array(quench.times if quench.shortfall else quench.times[:reached])

    def padded(name: str, blank: float) -> np.ndarray:
        return np.append(
            history[name] if name in history.columns else [], [blank] * (len(times) - reached)
        )

    measured = [name for name in history.columns if error_column(name) in history.columns]
    measured = list(dict.fromkeys([*measured, *observables.columns, *observables.of_a_state]))
    bars = {name: padded(error_column(name), math.inf) for name in measured}
    norms = observables.norms(times.tolist() or [0.0]) | {"energy": quench.drive.scale}
    targets = [name for name in measured if quench.is_a_target(name)] or ["energy"]
    is_doubtful = np.any(
        [
            bars[name] > DOUBTFUL * norms.get(name, 1.0)
            for name in targets
            if name != "correlation_length"
        ]
        or [np.isinf(bars["energy"])],
        axis=0,
    )
    is_missed = np.any([bars[name] > (accuracy or math.inf) for name in targets], axis=0)
    doubtful_from = float(times[is_doubtful][0]) if is_doubtful.any() else None
    held = times[: is_missed.argmax()] if is_missed.any() else times
    until = float(held[-1]) if accuracy and len(held) else None

    warnings = []
    if is_missed.any():
        verdict = "was not reached" if until is None else f"held up to t = {until:g}"
        warnings.append(f"The accuracy {accuracy:g} {verdict}. {ON_A_CYLINDER}")
    if doubtful_from is not None and doubtful_from in times[:reached]:
        warnings.append(
            f"The values are doubtful from t = {doubtful_from:g} on, where successive sides "
            f"part, or one of them fails. {ON_A_CYLINDER}"
        )
    if cause := quench.shortfall:
        advice = (
            remedy(cause)
            if cause == "budget"
            else f"The state cannot follow: {cause}. {ON_A_CYLINDER}"
        )
        warnings.append(
            f"The run ends, so the values from t = {times[reached]:g} on are NaN. {advice}"
        )
    with np.errstate(invalid="ignore"):  # an infinite error times i
        errors = {name: np.abs(series) for name, series in observables.gather(bars).items()}
    books = {
        name: padded(name, math.nan)
        for name in ("width", "bond", "solver_iterations", "gram_residual")
    }
    last = history.row(-1) if reached else {}
    return Trajectory(
        times=times,
        state=state,
        values=observables.gather({name: padded(name, math.nan) for name in measured}) | books,
        steps=int(last.get("steps", 0)),
        evaluations=int(last.get("evaluations", 0)),
        doubtful_from=doubtful_from,
        drive_resolution=quench.drive.survey.resolution if quench.drive.survey else None,
        warnings=warnings,
        errors=errors,
        accuracy=accuracy,
        accurate_until=until,
        converged=None if accuracy is None else not is_missed.any(),
        description=description,
    )
