"""From the plan of a quench to its trajectory, with the error bars and the reasons for doubt."""

import math
from dataclasses import replace

import numpy as np

from torchcps.algorithms.budget import remedy
from torchcps.algorithms.evolution.error_bars import RATE_NOISE, Drift, error_bar
from torchcps.algorithms.evolution.plan import TrialPlan
from torchcps.algorithms.evolution.projection_error import (
    INTEGRAL,
    PROJECTION_COLUMNS,
    time_of_doubt,
)
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.lattice_cautions import lattice_cautions
from torchcps.cautions import doubtful_caution, rate_caution
from torchcps.formats.state import StateRecord
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import error_column


def trajectory_of(plan: TrialPlan, state: StateRecord, description: str) -> Trajectory[CPS]:
    history, best, accuracy = plan.history, plan.pair.best.evolution, plan.goal.accuracy
    owner, problem = best.observables.owner, plan.goal.probe.problem
    skipped = {
        "time",
        *PROJECTION_COLUMNS,
        *(c for c in map(error_column, history.columns) if not owner(c)),
    }
    columns = {name: history[name] for name in history.columns if name not in skipped}
    cautions = best.cautions()
    if state.layout.frame.lattice:
        terms = problem.schedule.terms(plan.times[-1])
        cautions += lattice_cautions(terms, state.layout, is_given=accuracy is None)
    path = Trajectory(
        times=history["time"],
        state=CPS.from_record(state),
        values=best.observables.gather(columns),
        steps=best.evolved.steps,
        evaluations=best.evolved.point.solver.evaluations,
        doubtful_from=None,
        drive_resolution=problem.survey.resolution if problem.survey else None,
        warnings=cautions,
        description=description,
        symmetry=best.problem.layout.symmetry,
    )
    return _of_one_trial(path, plan) if accuracy is None else _judged(path, plan, accuracy)


def _gathered(errors: dict[str, np.ndarray], plan: TrialPlan) -> dict[str, np.ndarray]:
    """That of a complex value bounds its modulus."""
    with np.errstate(invalid="ignore"):  # an infinite error times i
        gathered = plan.pair.best.evolution.observables.gather(errors)
    return {name: np.abs(series) for name, series in gathered.items()}


def _of_one_trial(path: Trajectory[CPS], plan: TrialPlan) -> Trajectory[CPS]:
    """Without a second run, the error bars follow from the projection error alone."""
    history, only = plan.history, plan.pair.best.evolution
    sampled, doubtful_from = only.projection.at(path.times), only.projection.doubtful_from()
    names = list(filter(plan.goal.is_measured, history.columns)) if sampled else []
    errors = {name: np.full(len(history), math.nan) for name in names}
    for n, integral in enumerate(sampled[INTEGRAL].tolist() if sampled else ()):
        row = history.row(n)
        stepping = only.problem.stepping_error(row["steps"])
        drift = Drift(integral, 0.0, stepping, plan.initial_error, only.notes.row(n))
        for name in filter(row.__contains__, names):
            errors[name][n] = error_bar(name, row, drift, only.norms_at(row))
    cautions = [doubtful_caution(doubtful_from, only.variable), *path.warnings]
    if only.rates:
        cautions.append(rate_caution(path.times, path[RATE_NOISE]))
    return replace(
        path,
        values=path.values | sampled,
        doubtful_from=doubtful_from,
        warnings=[caution for caution in cautions if caution],
        errors=_gathered(errors, plan) if sampled else {},
    )


def _judged(path: Trajectory[CPS], plan: TrialPlan, accuracy: float) -> Trajectory[CPS]:
    history, times, goal = plan.history, path.times, plan.goal
    reached = len(times) - plan.skipped
    largest = np.array([goal.largest_error(history.row(n)) for n in range(reached)])
    missed = np.flatnonzero(np.append(largest, [math.inf] * plan.skipped) > accuracy)
    held = times[: missed[0]] if len(missed) else times
    until = float(held[-1]) if len(held) else None
    sampled = {}
    for name in PROJECTION_COLUMNS:  # it is sampled only every few steps
        known = ~np.isnan(history[name])
        series = (times[known], history[name][known]) if known.any() else ([0], [math.nan])
        sampled[name] = np.interp(times, *series)
        sampled[name][reached:] = math.nan
    names = filter(goal.is_measured, history.columns)
    path = replace(
        path,
        values=path.values | sampled,
        evaluations=sum(
            int(one.row(n)["evaluations"]) for one, n in plan.reached.items() if n >= 0
        ),
        errors=_gathered({name: history[error_column(name)] for name in names}, plan),
        accuracy=accuracy,
        accurate_until=until,
        converged=not len(missed),
    )
    if not len(missed):
        return path
    return replace(
        path,
        doubtful_from=time_of_doubt(times[:reached], history[INTEGRAL][:reached]),
        warnings=[_shortfall(plan, accuracy, until, largest.max(initial=0.0)), *path.warnings],
    )


def _shortfall(plan: TrialPlan, accuracy: float, until: float | None, largest: float) -> str:
    variable, faults = plan.goal.probe.variable, []
    verdict = "was not reached:"
    if until is not None:
        verdict = f"held up to {variable} = {until:g}. After that"
    if largest > accuracy:
        faults.append(f"the error bars reach {largest:.1e}")
    if plan.skipped:
        first = plan.times[-plan.skipped]
        faults.append(f"the run ends, so the values from {variable} = {first:g} on are NaN")
    advice = remedy(plan.shortfall or "initial-state")
    return f"The accuracy {accuracy:g} {verdict} {', and '.join(faults)}. {advice}"
