"""From the arguments of `evolve` to its initial state and the kind of quench."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchcps.algorithms.budget import USUAL_EDGES, Budget, Prices
from torchcps.algorithms.evolution.adjoint.tape import TapedEvolution, WatchedEvolution
from torchcps.algorithms.evolution.automatic.start import given_layout, product_start, sampled_terms
from torchcps.algorithms.evolution.evolution import Evolution
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import read_times
from torchcps.algorithms.ground.result import GroundState
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError, finite_number
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.layout import SMALL_CELL, Layout
from torchcps.models.operator import Operator, as_hamiltonian, size
from torchcps.models.tails import is_infinite
from torchcps.models.terms import norm
from torchcps.states.cps import CPS, require_state
from torchcps.states.enlarge import cell_environment, truncated
from torchcps.states.origin import is_followed
from torchcps.states.plane.state import PlaneCPS

Initial = CPS | GroundState | str

EVALUATIONS = 100  # about those of a quench, for each unit of time times the norm of H
ITERATIONS = 4  # of its solves for each state of the bond, since a large one is near critical
KEPT_BOND, SMALL = 8, 512  # a state of so few numbers is cheap
TRUNCATION = 4.0  # the error of a state per √site, over the root of the overlap that it has lost


class Beginning(NamedTuple):
    state: CPS
    name: str


def read_once(hamiltonian: Operator | str | Drive, state: Initial) -> Operator | Drive:
    """Text of a long range takes a second to read."""
    if not isinstance(hamiltonian, str):
        return hamiltonian
    given = state.state if isinstance(state, GroundState) else state
    return as_hamiltonian(
        hamiltonian, given.layout.system if isinstance(given, CPS | PlaneCPS) else None
    )


def read_initial(
    state: Initial,
    hamiltonian: Operator | str | Drive,
    times: Any,
    options: QuenchOptions,
    device: Device,
) -> Beginning:
    """In the shape that the options give. One that names no site or lattice takes those of H."""
    if options.differentiable and any(map(is_followed, (options.start, *_entries(times)))):
        raise InputError(
            "The times take no gradient. To vary a duration, scale H by it and keep them fixed."
        )
    start = finite_number("start", options.start)
    end = read_times(times, start)[-1]
    sample = hamiltonian(start + 0.618 * (end - start)) if callable(hamiltonian) else hamiltonian
    is_any_mps = (options.width, options.stride) == (1, None)
    if isinstance(state, str):
        system = as_hamiltonian(sample).system
        stride = options.stride or (system.cell if options.width and not is_any_mps else None)
        samples = sampled_terms(hamiltonian, system, start, end)
        record = product_start(state, system, samples, stride=stride)
        first, name = CPS.from_record(record).to(resolve_device(device)), state
    elif isinstance(state, GroundState):
        first, name = state.state.without_sectors(), f"the ground state of {state.describe()}"
        if options.differentiable:
            first = state.following_state().with_uncertainty(first.uncertainty)
        if not (options.differentiable and is_followed(first.followed_correlator())):
            samples = sampled_terms(hamiltonian, first.layout.system, start, end)
            first = _affordable(first, (end - start) * max(map(norm, samples)), options)
    else:
        first, name = require_state("state", state).without_sectors(), ""
    if isinstance(sample, Operator):
        first = first.on(as_hamiltonian(sample, first.layout.system).system)

    # A state that is made here has a parameter of its own, in which nobody asked for a gradient.
    is_constant = options.differentiable and (
        isinstance(state, str) or not is_followed(first.followed_correlator())
    )
    uncertainty = first.uncertainty
    if isinstance(state, GroundState) and uncertainty is None and options.accuracy is not None:
        uncertainty = math.sqrt(state.variance) / size(state.hamiltonian().terms)
    if first.layout.is_finite:
        first = first.in_layout(first.layout) if options.width else first
    elif (options.width or options.stride) and not (is_any_mps and first.layout.blocks == 1):
        first = first.widen(
            width=options.width or first.width - first.stride + (options.stride or 1),
            stride=options.stride,
        )
    if is_any_mps or (isinstance(sample, Operator) and is_infinite(sample.terms)):
        samples = sampled_terms(hamiltonian, first.layout.system, start, end)
        first = first.in_layout(given_layout(first.layout, samples, is_any_mps))
    if options.accuracy is not None or not options.width:
        first = first.with_uncertainty(uncertainty)
    if is_constant and first is not state:
        first = first.requires_grad_(False)
    return Beginning(first, name)


@torch.no_grad()
def _affordable(state: CPS, duration: float, options: QuenchOptions) -> CPS:
    """A ground state whose bond would use up the budget is truncated, and its error grows.

    The `duration` is in units of the inverse norm of H.
    """
    work, layout = Budget.read(options.budget, None).work, state.layout
    evaluations = EVALUATIONS * (1 + duration)

    def cost(shape: Layout) -> float:
        prices = Prices.of(shape, USUAL_EDGES, in_one_call=True)
        return evaluations * prices.total(1, ITERATIONS * shape.bond / shape.stride)

    if (
        state.uncertainty is None
        or layout.is_finite
        or layout.size <= SMALL
        or cost(layout) <= work / 2
    ):
        return state
    environment = state.environment()
    if layout.blocks == 1 and layout.block > SMALL_CELL and layout.stride > 1:
        environment = cell_environment(environment)
    bonds = range(KEPT_BOND, environment.layout.bond + 1)
    affordable = (n for n in bonds if cost(replace(environment.layout, bond=n)) <= work / 4)
    smaller = CPS.from_record(truncated(environment, max(affordable, default=KEPT_BOND)))
    lost = smaller.to(state.device).rate(state).item() * layout.stride
    return smaller.with_uncertainty(state.uncertainty + TRUNCATION * math.sqrt(lost))


def _entries(times: Any) -> list[Any]:
    return list(times) if isinstance(times, list | tuple) else [times]


def is_automatic(state: CPS, options: QuenchOptions) -> bool:
    """A state whose shape torchcps chose goes on that way."""
    is_named = options.symmetry not in ("auto", "none")
    return options.accuracy is not None or state.uncertainty is not None or is_named


def new_quench(request: Request) -> Quench:
    if not request.options.differentiable:
        return Quench(request, Evolution)
    return Quench(request, WatchedEvolution if request.layout.is_finite else TapedEvolution)
