"""Quenches at slightly other couplings, for a gradient that the state's own shape misses.

At an eigenstate, or wherever a small bond is exact, nothing makes the bond grow. A little to either
side it does, and the mean of the two gradients errs by the square of the distance.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchcps.algorithms.evolution.adjoint.parts import Parts
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.projection_error import INTEGRAL
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.loop import run
from torchcps.algorithms.nudges import direction_of, nudged, warning_on_backward, with_slope_of
from torchcps.engines.environment import Environment
from torchcps.engines.schedule import Drive
from torchcps.errors import ConvergenceError, InputError
from torchcps.models.operator import Hamiltonian, as_hamiltonian
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS

TURN = 0.005  # the change of the couplings, times the duration
HELD = 0.03  # the part of the derivative that a shape may miss
ACCURACY = 1e-3  # of the neighbours, in units of TURN
SHARE = 0.2  # of the budget, for each of them
FAINT = 1e3  # times tol: the adjoint damps the turning of bond states with less weight
SENSITIVE = 0.2  # the change in such an amplitude, over itself, from which that matters
SLOPE_RESPONSE = 2.0  # an operator that a term turns changes at twice that term's norm
LOOKS = 9  # times at which a drive is read, since a term may vanish at some
UNREACHED = (
    "The gradient may be wrong: a small shape is exact here, and the budget ran out before a "
    "larger one could give its derivative. Raise budget (--budget)."
)
FINAL_STATE = (
    "The gradient through the final state may be wrong: a small shape is exact here, and does not "
    "hold its derivative. Give the measurement to observe, and use path.tensors."
)

Run = Callable[[CPS, Hamiltonian | Drive, QuenchOptions], Trajectory[CPS]]


class Nudge(NamedTuple):
    direction: Terms
    distance: float

    def of(self, quench: Quench, sign: int) -> Hamiltonian | Drive:
        model, system = quench.problem.schedule.hamiltonian, quench.problem.layout.system
        if isinstance(model, Hamiltonian):
            return nudged(model, self.direction, sign * self.distance)
        return lambda time: nudged(
            as_hamiltonian(model(time), system), self.direction, sign * self.distance
        )


def _nudge_for(quench: Quench) -> Nudge | None:
    """Along all terms whose couplings want gradients."""
    start, duration = quench.problem.start, quench.times[-1] - quench.problem.start
    try:
        parts = Parts(quench.problem.schedule)
        parts.weights((start + duration * (np.arange(LOOKS) + 0.618) / LOOKS).tolist())
    except InputError:  # backward will say why
        return None
    live = parts.weaker_than(math.inf)
    return Nudge(direction_of(live), TURN / duration) if live and duration else None


@torch.no_grad()
def _is_held(quench: Quench, nudge: Nudge) -> bool:
    """Whether the bond that the quench has reached would do for nudged couplings too."""
    best = quench.plan.pair.best
    reached, own = best.evolution.evolved.point.layout, best.integral(len(quench.times) - 1)
    options = replace(
        quench.request.options,
        bond=reached.bond,
        tol=best.shape.tol,
        differentiable=False,
        budget=None,
        max_memory=None,
    )
    first, model = best.evolution.initial, nudge.of(quench, 1)
    request = Request(first.layout, quench.device, model, quench.times[-1:], (), options)
    probe = Quench(request)
    probe.goal.probe.projection.every = best.evolution.projection.every
    try:
        probe.begin(CPS.from_record(first))
        run(probe)
    except ConvergenceError:
        return False
    # The two runs sample their errors at other times, so these agree only roughly.
    if probe.best.projection.extrapolated(probe.time) > 1.5 * own + HELD * TURN:
        return False
    before, after = (
        _amplitudes(one.evolved.point.environment, reached.bond)
        for one in (best.evolution, probe.best)
    )
    has_moved = np.abs(after - before) > np.maximum(SENSITIVE * before, HELD * TURN)
    return not (has_moved & (before**2 < FAINT * best.shape.tol)).any()


def _amplitudes(state: Environment, count: int) -> np.ndarray:
    """Of the states of the bond, from the largest down, with zeros up to `count`."""
    bond = state.layout.edge_bond
    weights = torch.linalg.eigvalsh(state.density.view(-1, bond, bond)).sum(0).flip(0).abs()
    return np.pad(weights.sqrt().cpu().numpy(), (0, count - bond))


def _with_doubt(path: Trajectory[CPS], quench: Quench) -> Trajectory[CPS]:
    """A slope is no better than its value."""
    tensors = dict(path.tensors)
    for name in () if path.converged else tensors.keys() & quench.goal.probe.norms.keys():
        missed = SLOPE_RESPONSE * path.errors[name].max() / (quench.goal.probe.norms[name] or 1.0)
        if missed > HELD / 10:
            doubt = (
                f"The gradient may be off by {missed:.1e} of its natural size, since the quench "
                "has missed its accuracy."
            )
            tensors[name] = warning_on_backward(tensors[name], doubt)
    return replace(path, tensors=tensors)


def with_sound_slopes(
    path: Trajectory[CPS], quench: Quench, first: CPS, starts: list[CPS], follow: Run
) -> Trajectory[CPS]:
    """`starts` are the neighbours of the `first` state, if that needs them itself."""
    path = _with_doubt(path, quench)
    nudge = None if first.layout.is_finite else _nudge_for(quench)  # an echo grows by itself
    if nudge and _is_held(quench, nudge):
        nudge = None
    if not (nudge or starts):
        return path
    accuracy, work = (
        min(quench.goal.accuracy or math.inf, ACCURACY * TURN),
        SHARE * quench.goal.budget.work,
    )
    options = replace(quench.request.options, accuracy=accuracy, budget=work)
    model = quench.problem.schedule.hamiltonian
    try:
        pair = [
            follow(start, nudge.of(quench, sign) if nudge else model, options)
            for sign, start in zip((1, -1), starts or [first] * 2, strict=True)
        ]
    except ConvergenceError:  # the values stand, though their neighbours did not reach the end
        warned = {name: warning_on_backward(one, UNREACHED) for name, one in path.tensors.items()}
        return replace(path, tensors=warned)
    tensors = {
        name: with_slope_of(value, [one.tensors[name] for one in pair])
        for name, value in path.tensors.items()
    }
    if (missed := max(one[INTEGRAL][-1] for one in pair) / TURN) > HELD:
        doubt = (
            f"The gradient may be off by {missed:.0e} of its natural size: a small shape is exact "
            "here, and the budget or what you fixed of the shape allows no larger one."
        )
        tensors = {name: warning_on_backward(one, doubt) for name, one in tensors.items()}
    warning_on_backward(path.state.correlator, FINAL_STATE)
    return replace(path, tensors=tensors)
