"""Ground states at slightly other couplings, for a gradient that the state's own shape misses.

Where a small shape is exact, the bond states that a change of a coupling would fill are absent.
A little to either side they are there, and the mean of the two gradients errs by the square of the
distance.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchcps.algorithms.budget import USUAL_EDGES, USUAL_ITERATIONS, Account, Clock, Prices
from torchcps.algorithms.ground.given.strategy import search_in_shape
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search
from torchcps.algorithms.loop import run
from torchcps.algorithms.nudges import nudged
from torchcps.engines.cells.finite import environments_beyond
from torchcps.engines.cells.splitting import missed_by_site
from torchcps.engines.environment.cell import cell
from torchcps.engines.mpo import Compressor
from torchcps.errors import ConvergenceError
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.enlarge import most_bond
from torchcps.states.partners import local_states

DISTANCES = (4e-3, 8e-4)  # in units of the largest coupling. The second serves near a transition
HELD, GROWN = 0.03, 0.01  # the part of the derivative that a shape may miss, before and after
STRAIGHT = 0.05  # the second difference of the three states, over their first
MOST_STEPS = 600  # it starts next to its minimum, so more would mean a transition
BLIND = 0.1  # the part of the derivative that a given shape may miss without a warning
NEARLY_EXACT, SMALL = 1e-3, 2**12  # its √variance and its size, up to which that is looked at
SMALL_BOND = 8  # the same with sectors
UNHELD = (
    "A gradient through the ground state may be wrong: its shape holds the state, but not how the "
    "state follows the couplings. Leave the shape out, or raise the budget."
)


class Minimum(NamedTuple):
    """A ground state of a constant H, and its variance."""

    hamiltonian: Hamiltonian
    state: CPS
    variance: float


def _minimised(hamiltonian: Hamiltonian, state: CPS, bond: int, account: Account) -> Minimum:
    method = None if state.layout.is_finite else "lbfgs"
    options = SearchOptions(initial=state, bond=bond, method=method, max_steps=MOST_STEPS)
    search = search_in_shape(hamiltonian, options)
    prices, spent = Prices.of(search.layout, USUAL_EDGES), account.spent

    def is_too_dear() -> bool:
        count = search.progress.evaluations
        account.spent = spent + prices.total(count, USUAL_ITERATIONS * count)
        return not (search.done or account.allows())

    run(search, until=is_too_dear)
    found = CPS.from_record(search.latest()).to(state.device)
    return Minimum(hamiltonian, found, max(found.variance(hamiltonian).item(), 0.0))


def _grown(minimum: Minimum, variance: float, account: Account) -> Minimum:
    while minimum.variance > variance and account.allows():
        hamiltonian, state, _ = minimum
        bond = min(max(state.bond + 2, math.ceil(1.5 * state.bond)), most_bond(state.layout))
        minimum = _minimised(hamiltonian, state, bond, account)
    return minimum


def _lies_between(own: Minimum, pair: list[Minimum], distance: float) -> bool:
    """Whether the three states lie on a line, within their errors.

    Neighbouring sites may feel a far coupling in second order only, and so show no slope.
    """
    middle, above, below = (local_states(one.state.environment()) for one in (own, *pair))
    bend, slope = np.abs(above + below - 2 * middle).max(), np.abs(above - below).max()
    scale = size(own.hamiltonian.terms)
    spread = math.sqrt(max(one.variance for one in (own, *pair))) / scale
    return bool(bend <= STRAIGHT * slope + (distance / scale) ** 2 + spread / 10)


def _in_its_shape(
    own: Minimum, direction: Terms, distance: float, account: Account
) -> tuple[list[Minimum], float]:
    """The minima to either side, and the part of the derivative that they miss."""
    models = (nudged(own.hamiltonian, direction, sign * distance) for sign in (1, -1))
    near = [_minimised(model, own.state, own.state.bond, account) for model in models]
    added = sum(one.variance for one in near) / 2 - own.variance
    return near, math.sqrt(max(added, 0.0)) / distance


def _missed_by_a_chain(own: Minimum, direction: Terms) -> float:
    """The most that it leads out of the tangent space of a finite system, on any site."""
    if own.state.layout.is_complete:
        return 0.0
    state = cell(own.state.environment())
    mpo = Compressor(direction, state.layout.frame).mpo(HELD / 10).like(state.tensors[0])
    return math.sqrt(
        max(missed_by_site(state.tensors, environments_beyond(state.tensors, mpo), mpo))
    )


@torch.no_grad()
def is_blind(own: Minimum, direction: Terms) -> bool:
    """Whether a given shape is all but exact, and yet misses the derivative."""
    scale, account = size(own.hamiltonian.terms), Account(math.inf, lambda: False)
    if own.state.layout.is_finite:
        return _missed_by_a_chain(own, direction) > BLIND
    if own.state.layout.size > SMALL or own.variance > (NEARLY_EXACT * scale) ** 2:
        return False
    return _in_its_shape(own, direction, DISTANCES[0] * scale, account)[1] > BLIND


@torch.no_grad()
def neighbours_of(own: Minimum, direction: Terms, work: float) -> list[Minimum] | None:
    """One on each side, or none if the shape holds the derivative. None if they were not found."""
    is_finite = own.state.layout.is_finite
    if is_finite and _missed_by_a_chain(own, direction) <= HELD:
        return []
    scale, clock = size(own.hamiltonian.terms), Clock()
    account = Account(work, lambda: clock.outlasts(work))
    for distance in (scale * one for one in DISTANCES):
        with clock, contextlib.suppress(ConvergenceError):
            near, missed = _in_its_shape(own, direction, distance, account)
            if missed <= HELD and not is_finite:
                return []
            if not _lies_between(own, near, distance):
                continue
            sites = own.state.stride if is_finite else 1  # a term may stand on one of them alone
            pair = [_grown(one, (GROWN * distance) ** 2 / sites, account) for one in near]
            if not account.was_short and _lies_between(own, pair, distance):
                return pair
    return None


@torch.no_grad()
def neighbours_with_sectors(
    own: Minimum, direction: Terms, options: SearchOptions
) -> list[Minimum] | None:
    """Its sweeps choose each bond anew, so only a small state that is all but exact needs any."""
    scale = size(own.hamiltonian.terms)
    if (
        own.state.bond > SMALL_BOND
        or own.variance > (NEARLY_EXACT * scale) ** 2
        or own.state.layout.is_complete
    ):
        return []
    for distance in (scale * one for one in DISTANCES):
        near, accuracy = [], (GROWN * distance) ** 2 / scale / own.state.stride
        for model in (nudged(own.hamiltonian, direction, sign * distance) for sign in (1, -1)):
            state = CPS.from_record(
                new_search(model, replace(options, accuracy=accuracy)).run().latest()
            ).to(own.state.device)
            near.append(Minimum(model, state, max(state.variance(model).item(), 0.0)))
        if _lies_between(own, near, distance):
            return near
    return None
