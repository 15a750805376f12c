"""From settings to the stages of a run: a `Search`, a `Quench`, or one after the other.

No other file of the runs constructs either.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch

from torchcps.algorithms.drivers import AnyQuench, AnySearch, quench_for, search_for
from torchcps.algorithms.evolution.kinds import is_automatic
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.projection_error import PROJECTION_COLUMNS
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.options import by_name
from torchcps.algorithms.plane.observables import PlaneObservables
from torchcps.algorithms.thermal.thermal import ThermalOptions, plan_cooling, read_betas
from torchcps.defaults import DEFAULT_QUENCH_ACCURACY, DEFAULT_WORK
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError
from torchcps.linalg.devices import resolve_device
from torchcps.models.layout import Layout
from torchcps.models.operator import Hamiltonian, Operator, size
from torchcps.models.plane import is_plane, lacking
from torchcps.runs import inputs
from torchcps.runs.settings.options import Settings, Target
from torchcps.runs.task import Task
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables, Observe

MAX_TIMES = 1_000_000
STATE_SHARE = 0.4  # of a quench's accuracy, for the error of its initial state
SEARCH_SHARE = 0.02  # of its budget, for finding that state


def make_task(settings: Settings, saved: CPS | None = None, watch: bool = True) -> Task:
    """The work that the settings ask for, checked and ready for its first step.

    Args:
        settings: those of a command, or of one point of a scan.
        saved: the state that they name, if it is on disk.
        watch: whether a search records its observables along the way.
    """
    model, before = inputs.hamiltonians(settings, saved)
    device = resolve_device(settings.device)
    if settings.command == "thermal":
        return _cooling_task(settings, model, device)
    state = inputs.initial_state(settings, saved, model)
    asked = settings.observe or []
    if is_plane(model.system):
        return _plane_task(settings, model, before, state, device)

    if settings.time is None:
        operators = Observables(asked, model.system, evolving=False).operators
        watched = [*operators, "entropy"] if watch else []
        return Task(make_search(settings, model, state, device=device, observe=watched))

    automatic, search = inputs.chooses_shape(settings, saved), None
    if state is None:
        assert before is not None
        Observables(asked, model.system)
        effort = _effort_before_a_quench(settings, before) if automatic else {}
        search = make_search(
            settings, before, None, device=device, tol=settings.ground_tol, **effort
        )
    options = QuenchOptions(**settings.arguments(Target.QUENCH))
    if automatic:
        width = 2 * settings.overlap if settings.overlap else settings.width
        options = replace(options, targets=_targets(settings), width=width)
    times = report_times(settings.time, settings.every)
    observe = inputs.observed(settings, list(dict.fromkeys(["rate", "entropy", *asked])))

    def plan(layout: Layout) -> AnyQuench:
        return quench_for(Request(layout, device, model, times, observe, options, automatic))

    return Task(search, plan, state)


def _plane_task(
    settings: Settings,
    model: Hamiltonian,
    before: Hamiltonian | None,
    state: CPS | None,
    device: torch.device,
) -> Task:
    """It has no entropy and no rate, and its search needs no more effort before a quench."""
    asked, shape = settings.observe or [], settings.arguments(Target.SHAPE)
    if settings.time is None:
        operators = Observables(asked, model.system, evolving=False).operators
        PlaneObservables(asked, evolving=False)
        return Task(make_search(settings, model, state, list(operators), device=device, **shape))
    if settings.overlap:
        raise lacking("overlap: its only size is width, the side of a plaquette")
    search = None
    if before is not None:
        search = make_search(
            settings, before, None, device=device, tol=settings.ground_tol, accuracy=None
        )
    options = QuenchOptions(**settings.arguments(Target.QUENCH))
    options = replace(options, width=settings.width, stride=settings.stride, bond=settings.bond)
    times = report_times(settings.time, settings.every)
    observe = inputs.observed(settings, asked or ([] if settings.correlation else ["X", "Y", "Z"]))
    return Task(
        search,
        lambda layout: quench_for(Request(layout, device, model, times, observe, options)),
        state,
    )


def _cooling_task(settings: Settings, model: Hamiltonian, device: torch.device) -> Task:
    betas, _ = read_betas(settings.betas, settings.temperatures)
    observe = inputs.observed(settings, settings.observe or [])
    cooling, first = plan_cooling(
        model, betas, observe, by_name(ThermalOptions, vars(settings)), device
    )
    return Task(None, lambda _: cooling, first)


def _targets(settings: Settings) -> tuple[str, ...]:
    """A quench always reports the rate and the entropy, but works for what was asked for."""
    asked = [name for name in settings.observe or () if name not in ("energy", *PROJECTION_COLUMNS)]
    return (*asked, *([inputs.CORRELATION] if settings.correlation else [])) or ("rate",)


def _effort_before_a_quench(settings: Settings, before: Hamiltonian) -> dict[str, Any]:
    """An error in the energy is the square of one in the state. A quench takes far more evaluations
    than a search, so it could not afford a state that used a whole budget.
    """
    in_the_state = STATE_SHARE * (settings.accuracy or DEFAULT_QUENCH_ACCURACY)
    accuracy = max(in_the_state**2, 1e-12) * size(before.terms_at())
    work = SEARCH_SHARE * (settings.budget or DEFAULT_WORK)
    return {"accuracy": accuracy, "state_accuracy": 2 * in_the_state, "budget": work}


def make_search(
    settings: Settings,
    hamiltonian: Operator,
    initial: CPS | None,
    observe: Observe = (),
    **overrides: Any,
) -> AnySearch:
    """A search with the settings' options. An `initial` state brings its own basis."""
    options = settings.arguments(Target.SEARCH)
    if initial is None or settings.accuracy is not None:
        options |= settings.arguments(Target.SHAPE)
    if initial is None:
        options["basis"] = settings.basis
    return search_for(hamiltonian, SearchOptions(initial=initial, **(options | overrides)), observe)


def search_task(
    device: torch.device, hamiltonian: Operator | str, options: Mapping[str, Any]
) -> Task:
    """A search alone, from the arguments of `ground_state`."""
    chosen = {name: value for name, value in options.items() if name != "observe"}
    return Task(search_for(hamiltonian, SearchOptions(device=device, **chosen), options["observe"]))


def quench_task(
    device: torch.device,
    state: CPS,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    chosen: Mapping[str, Any],
) -> Task:
    """A quench alone, from the arguments of `evolve`."""
    options = QuenchOptions(**chosen)

    def plan(layout: Layout) -> AnyQuench:
        automatic = is_automatic(state, options)
        return quench_for(Request(layout, device, hamiltonian, times, observe, options, automatic))

    return Task(None, plan, state)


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
