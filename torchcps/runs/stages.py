"""From settings to the stages of a run: a `Search`, a `Quench`, or one after the other.

No other file of the runs constructs either.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import torch

from torchcps.algorithms.observables import QUANTITIES, Observables, Observe
from torchcps.algorithms.quench import Quench
from torchcps.algorithms.search import Search
from torchcps.errors import InputError
from torchcps.kernels.field import Drive
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import resolve_device
from torchcps.models.frame import Frame
from torchcps.models.operator import Operator
from torchcps.runs import inputs
from torchcps.runs.settings.options import Settings, Target
from torchcps.runs.task import Task
from torchcps.states.cps import CPS

MAX_TIMES = 1_000_000


def make_task(settings: Settings, saved: CPS | None = None, watch: bool = True) -> Task:
    """The work that the settings ask for, checked and ready for its first step.

    Args:
        settings: those of a command, or of one point of a scan.
        saved: the state that they name, if it is on disk.
        watch: whether a search records its observables along the way.
    """
    model, before = inputs.hamiltonians(settings, saved)
    device = resolve_device(settings.device)
    state = inputs.initial_state(settings, saved, model.spin)
    asked = settings.observe or []

    if settings.time is None:
        Observables(asked, model.levels, evolving=False)  # refuses a bad one before the search
        operators = [name for name in asked if name not in QUANTITIES]
        watched = [*operators, "entropy"] if watch else []
        return Task(make_search(settings, model, state, device=device, observe=watched))

    search = None
    if state is None:
        assert before is not None
        Observables(asked, model.levels)
        search = make_search(settings, before, None, device=device, tol=settings.ground_tol)
        shape = inputs.shape_of(settings, None, model.levels)
    else:
        shape = state._shape
    times = report_times(settings.time, settings.every)
    observe = list(dict.fromkeys(["rate", "entropy", *asked]))
    plan = _plan_quench(shape, device, model, times, observe, settings.arguments(Target.QUENCH))
    return Task(search, plan, state)


def make_search(
    settings: Settings, hamiltonian: Operator, initial: CPS | None, **overrides: Any
) -> Search:
    """A search with the settings' options. An `initial` state brings its own shape and basis."""
    options = settings.arguments(Target.SEARCH)
    if initial is None:
        options |= settings.arguments(Target.SHAPE)
        options["basis"] = settings.basis
    return Search(hamiltonian, initial=initial, **(options | overrides))


def search_task(
    device: torch.device, hamiltonian: Operator | str, options: Mapping[str, Any]
) -> Task:
    """A search alone, from the arguments of `ground_state`."""
    return Task(Search(hamiltonian, device=device, **options))


def quench_task(
    device: torch.device,
    state: CPS,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    options: Mapping[str, Any],
) -> Task:
    """A quench alone, from the arguments of `evolve`."""
    plan = _plan_quench(state._shape, device, hamiltonian, times, observe, options)
    return Task(None, plan, state)


def _plan_quench(
    shape: Shape,
    device: torch.device,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    options: Mapping[str, Any],
) -> Callable[[Frame], Quench]:
    """The frame stays open, since a search for the initial state may choose it."""

    def plan(frame: Frame) -> Quench:
        return Quench(shape, frame, device, hamiltonian, times, observe, **options)

    return plan


def report_times(end: float, every: float) -> list[float]:
    """The multiples of `every` below `end`, and then `end`."""
    intervals = end / every
    if intervals > MAX_TIMES:
        raise InputError(
            f"--time {end:g} with --every {every:g} is more than the limit of {MAX_TIMES} reports."
        )
    count = max(1, math.ceil(intervals - 1e-9))  # rounding must not add a sliver at the end
    spacing = Fraction(repr(every))  # so that the third multiple of 0.1 is 0.3
    return [float(n * spacing) for n in range(count)] + [end]
