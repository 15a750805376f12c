"""What TensorBoard shows for each row of a task's tables.

Loggers keep float32, so small differences go in as logarithms.
"""

import math

from torchcps.algorithms.history import History
from torchcps.runs.task import Task

Scalars = dict[str, float]

FLOOR = 1e-17  # shown in place of an exact zero on a log scale

_NOT_SHOWN = ("gram_residual", "steps", "evaluations")


def scalars_of(task: Task, history: History, index: int) -> tuple[int, Scalars]:
    """The step at which to log one row, and its values by tag."""
    if task.quench and history is task.quench.history:
        step = round(history.row(index)["time"] * task.ticks)
        return step, _tagged(task.quench.report().label, _quench_scalars(history, index))
    return index + 1, _tagged("ground", _search_scalars(task, history, index))


def _solver_scalars(history: History, index: int) -> Scalars:
    row = history.row(index)
    earlier_iterations = history.row(index - 1)["solver_iterations"] if index else 0
    scalars = {"solver_iterations": row["solver_iterations"] - earlier_iterations}
    if row["gram_residual"]:
        scalars["log10_gram_residual"] = _log10(row["gram_residual"])
    return scalars


def _quench_scalars(history: History, index: int) -> Scalars:
    row = history.row(index)
    if "energy" not in row:  # the budget ran out before this time
        return {}
    scalars = _solver_scalars(history, index)
    scalars["log10_energy_drift"] = _log10(row["energy"] - history.columns["energy"][0])
    for name, value in row.items():
        if name not in scalars and name not in _NOT_SHOWN and value != -math.inf:
            scalars[name] = value
    return scalars


def _search_scalars(task: Task, history: History, index: int) -> Scalars:
    assert task.search is not None
    row = history.row(index)
    scalars = _solver_scalars(history, index)
    for name in ("energy", "step_size", "entropy", "bond", *task.search.observables.columns):
        if name in row:  # observables are measured only every few steps
            scalars[name] = row[name]
    if "energy_error" in row:
        scalars["log10_energy_error_bar"] = _log10(row["energy_error"])
    scalars["log10_gradient_norm"] = _log10(row["gradient_norm"])
    if index:
        before = history.row(index - 1)
        if before["start"] == row["start"]:
            scalars["log10_energy_change"] = _log10(row["energy"] - before["energy"])
    if task.exact_energy is not None:
        scalars["log10_energy_error"] = _log10(row["energy"] - task.exact_energy)
    return scalars


def _tagged(group: str, scalars: Scalars) -> Scalars:
    return {f"{group}/{name}": value for name, value in scalars.items()}


def _log10(value: float) -> float:
    return math.log10(max(abs(value), FLOOR))
