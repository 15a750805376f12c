"""From settings to the stages of a run: a `Search`, a `Quench`, or one after the other.

No other file of the runs constructs either.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import torch

from torchcps.algorithms.evolution.options import QuenchOptions
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.search import Search
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError
from torchcps.linalg.devices import resolve_device
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator
from torchcps.runs import inputs
from torchcps.runs.settings.options import Settings, Target
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import QUANTITIES, Observables, Observe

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
    times = report_times(settings.time, settings.every)
    observe = list(dict.fromkeys(["rate", "entropy", *asked]))
    plan = _plan_quench(device, model, times, observe, settings.arguments(Target.QUENCH))
    return Task(search, plan, state)


def make_search(
    settings: Settings,
    hamiltonian: Operator,
    initial: CPS | None,
    observe: Observe = (),
    **overrides: Any,
) -> Search:
    """A search with the settings' options. An `initial` state brings its own shape and basis."""
    options = settings.arguments(Target.SEARCH)
    if initial is None:
        options |= settings.arguments(Target.SHAPE)
        options["basis"] = settings.basis
    return Search(hamiltonian, SearchOptions(initial=initial, **(options | overrides)), observe)


def search_task(
    device: torch.device, hamiltonian: Operator | str, options: Mapping[str, Any]
) -> Task:
    """A search alone, from the arguments of `ground_state`."""
    chosen = {name: value for name, value in options.items() if name != "observe"}
    return Task(Search(hamiltonian, SearchOptions(device=device, **chosen), options["observe"]))


def quench_task(
    device: torch.device,
    state: CPS,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    options: Mapping[str, Any],
) -> Task:
    """A quench alone, from the arguments of `evolve`."""
    plan = _plan_quench(device, hamiltonian, times, observe, options)
    return Task(None, plan, state)


def _plan_quench(
    device: torch.device,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    options: Mapping[str, Any],
) -> Callable[[Layout], Quench]:
    """The layout stays open, since a search for the initial state may choose its frame."""

    def plan(layout: Layout) -> Quench:
        return Quench(layout, device, hamiltonian, times, observe, QuenchOptions(**options))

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
