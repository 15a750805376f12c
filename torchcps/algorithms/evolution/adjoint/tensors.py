"""The results of a finished quench as tensors, with the adjoint as their backward pass."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.backward import Backward
from torchcps.algorithms.evolution.adjoint.echo import Echo
from torchcps.algorithms.evolution.adjoint.reports import Reports
from torchcps.algorithms.evolution.adjoint.tape import TapedEvolution, WatchedEvolution
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.errors import ConvergenceError, InputError, warn
from torchcps.linalg.captured import StandIns
from torchcps.linalg.implicit import refuse_higher_order
from torchcps.states.construction import tilt
from torchcps.states.cps import CPS
from torchcps.states.measure.measured import Measured
from torchcps.states.origin import canonical_in, is_followed


def with_tensors(path: Trajectory[CPS], quench: Quench, first: CPS) -> Trajectory[CPS]:
    """With an accuracy, the gradient is that of the shape which reached the end."""
    taped = quench.best
    assert isinstance(taped, WatchedEvolution)
    if not taped.done:
        raise ConvergenceError(f"The quench has no gradient. {path.warnings[0]}")
    values = {name: path[name].copy() for name in ("energy", *taped.observables.names)}
    initial = _initial(first, taped)
    final, *series = _WithAdjoint.apply(taped, values, initial, *taped.captured.tensors)
    state = CPS.computed(path.state.layout, final)
    state.uncertainty = path.state.uncertainty
    tensors = {name: one.as_subclass(Measured) for name, one in zip(values, series, strict=True)}
    return replace(path, state=state, tensors=tensors)


def _initial(first: CPS, quench: WatchedEvolution) -> Tensor:
    """The correlator that the steps began with, as a function of the user's.

    TDVP has no derivative in most directions at a singular state. So a singular parameter counts as
    a constant, while a state that was computed from other tensors keeps its own few directions.
    """
    tensor, held = first.followed_correlator(), quench.initial
    if not is_followed(tensor):
        return held.correlator.clone()
    is_tilted = tilt(held.correlator, held.layout) is not held.correlator
    if tensor.is_leaf and (is_tilted or first.environment().has_empty_states):
        return held.correlator.clone()
    return tilt(canonical_in(tensor, first.layout, held.layout), held.layout).to(quench.device)


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        quench: WatchedEvolution,
        values: dict[str, Any],
        initial: Tensor,
        *captured: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.quench, ctx.values, ctx.captured = quench, values, captured
        ctx.copies = [tensor.detach().clone() for tensor in captured]
        ctx.set_materialize_grads(False)
        series = (torch.tensor(array, device=quench.device) for array in values.values())
        return quench.evolved.point.correlator.clone(), *series

    @staticmethod
    def backward(ctx: Any, final: Tensor | None, *series: Tensor | None) -> tuple[Any, ...]:
        refuse_higher_order("evolve")
        # Only the values can tell, since a change through `.data` leaves no other trace.
        if not all(map(torch.equal, ctx.captured, ctx.copies)):
            raise InputError(
                "A parameter has been changed in place between evolve and backward. "
                "Call backward before the optimiser's step."
            )
        named = zip(ctx.values, series, strict=True)
        gradients = {name: one.as_subclass(Tensor) for name, one in named if one is not None}
        quench = ctx.quench
        kind = Backward if isinstance(quench, TapedEvolution) else Echo
        backward = kind(quench, StandIns(ctx.captured), Reports(quench, ctx.values, gradients))
        backward.run(final)
        found = [backward.initial if ctx.needs_input_grad[2] else None, *backward.slopes.sums]
        given = [x for x in (final, *series) if x is not None]
        if _are_finite(given) and not _are_finite([x for x in found if x is not None]):
            raise ConvergenceError(
                "The gradient through the quench is not finite. A drive or an observable may have "
                "no derivative at one of its times, as sqrt(w*t) has none at 0."
            )
        warn(*backward.cautions(ctx.needs_input_grad[2]))
        return None, None, *found


def _are_finite(tensors: list[Tensor]) -> bool:
    return all(tensor.isfinite().all() for tensor in tensors)
