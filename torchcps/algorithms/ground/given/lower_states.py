"""After a search: is there a lower state, which its stride or its starts could not reach?

Each warning rests on a state or an excitation that was found, so none is a guess.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from torchcps.algorithms.budget import Account
from torchcps.algorithms.ground.given.plans import minima_in_turn, rivals_of
from torchcps.algorithms.ground.given.strategy import GivenShape, search_in_shape
from torchcps.algorithms.ground.growth import in_type_of
from torchcps.algorithms.ground.mean_field import ProductMinimum, close_rivals
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.stability import Probe, check_stability, may_be_unstable
from torchcps.algorithms.ground.starts import holds_two_copies
from torchcps.cautions import SUPERPOSITION
from torchcps.engines.engine import SolverState
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.states.construction import product_correlator
from torchcps.states.cps import CPS
from torchcps.states.enlarge import truncated

MAX_PROBES = 3  # of each kind. These three keep a warning cheaper than the search
PROBE_ENTRIES = 2**14
PROBE_STEPS = 150
NEAR_AN_EIGENSTATE = 0.03  # its √variance, in units of the largest coupling
CHECKED_BOND, CHECKED_SIZE, CHECK_WORK = 6, 600, 2.0
CLEARLY_LOWER = 1e-6  # in units of the largest coupling
# Blocks alone leave a mark on a uniform phase. True order changes a density matrix by more.
SITE_ORDER, BOND_ORDER = 0.08, 0.2


class Rival(NamedTuple):
    energy: float
    period: int


def _is_modulated(state: CPS, shift: int) -> bool:
    """Whether a translation changes its sites, or the entanglement of its pairs of sites."""
    working = CPS.of(replace(state.layout, frame=Frame(state.layout.levels)), state.correlator)
    sites = torch.stack([working.density_matrix([x]) for x in range(state.stride)])
    if (sites - sites.roll(shift, 0)).abs().max() > SITE_ORDER:
        return True
    if state.stride > 2 or state.layout.levels > 4:
        return False
    first, second = (torch.linalg.eigvalsh(working.density_matrix([x, x + 1])) for x in (0, 1))
    return bool((first - second).abs().max() > BOND_ORDER)


def _probe(
    problem: SearchProblem, frame: Frame, period: int, minimum: ProductMinimum | None
) -> Rival | None:
    """A short search in the smallest layout of this period. None if that order melts."""
    layout = Layout(2 * period, period, 1, frame)
    if layout.entries > PROBE_ENTRIES or problem.reaches_far:
        return Rival(minimum.energy, period) if minimum else None
    options = SearchOptions(tol=1e-4 * problem.scale, max_steps=PROBE_STEPS, device="cpu")
    if minimum is None:
        options = replace(options, overlap=period, basis=frame.basis, starts=2)
    else:
        start = CPS.of(layout, product_correlator(list(minimum.spinors), layout))
        options = replace(options, initial=start)
    search = search_in_shape(problem.frozen, options).run()
    shift = problem.layout.stride % period
    if shift and not _is_modulated(CPS.from_record(search.latest()), shift):
        return None
    return Rival(min(branch.last.energy for branch in search.progress.branches), period)


@torch.no_grad()
def lower_state_cautions(search: GivenShape, energy: float) -> list[str]:
    """`energy` is that of the best state, without the constant."""
    problem, best = search.problem, search.latest()
    stride, frame = best.layout.stride, best.layout.frame
    in_frame, margin = problem.in_frame(frame), CLEARLY_LOWER * problem.scale
    to_beat, first = energy - margin, in_frame.fitting_minima[0]

    tied = first.energy + first.margin
    distinct = close_rivals(in_frame.minima, math.inf)
    misfits = [minimum for minimum in distinct if stride % minimum.period and minimum.energy < tied]
    skipped = close_rivals(in_frame.fitting_minima, to_beat)
    if problem.initial:  # the user chose this branch, so only a certain loss is worth a word
        skipped = [minimum for minimum in skipped if minimum.energy < to_beat]
    elif len(skipped) > 1 and not problem.searches_basis:
        turns = minima_in_turn(in_frame, rivals_of(in_frame, search.finished))
        followed = turns[: len(search.finished.starts)]
        skipped = [minimum for minimum in skipped if not any(minimum is m for m in followed)]
    else:
        skipped = skipped[1:]

    candidates = misfits[:MAX_PROBES] + skipped[:MAX_PROBES]
    hopeful = [minimum for minimum in candidates if minimum.energy - minimum.gain < to_beat]
    probes = [_probe(problem, frame, minimum.period, minimum) for minimum in hopeful]
    if misfits and stride % 2:  # frustration often ends in dimers, which no product state shows
        probes.append(_probe(problem, frame, 2 * problem.hamiltonian.cell, None))

    if lower := [rival for rival in probes if rival and rival.energy < to_beat]:
        lowest = min(rival.energy for rival in lower)
        period = min(rival.period for rival in lower if rival.energy <= lowest + margin)
        return [_advice(problem, lowest + problem.constant, period)]
    if instability := _instability(problem, best):
        return instability
    # A repair is the last start, and with a bond it is only made for two copies.
    may_be_superposed = misfits or (best.layout.bond > 1 and len(search.finished.starts) > 1)
    return [SUPERPOSITION] if may_be_superposed and holds_two_copies(best) else []


def _instability(problem: SearchProblem, best: StateRecord) -> list[str]:
    """Only a state that is close to an eigenstate can pass for the ground state in this way."""
    size = best.layout.entries * min(best.layout.bond, CHECKED_BOND) ** 2
    if size > CHECKED_SIZE or best.layout.is_cell or not may_be_unstable(problem):
        return []
    try:
        engine = problem.objective(best.layout).engine
        point = engine.evaluate(in_type_of(engine.like, best.correlator), None, SolverState())
        variance = abs(engine.variance_per_site(point, None))
        if variance > (NEAR_AN_EIGENSTATE * problem.scale) ** 2:
            return []
        state = CPS.from_record(best).to(problem.device)
        smaller = CPS.from_record(truncated(state.environment(), CHECKED_BOND))
        if smaller.bond < state.bond:
            variance = abs(smaller.variance(problem.frozen).item())
        probe = Probe(problem, smaller.record(), variance, Account(CHECK_WORK, lambda: False))
        deficit, _, _ = check_stability(probe, None)
    except ConvergenceError:
        return []
    if deficit <= max(variance / problem.scale, problem.tol):
        return []
    return [
        "This is not the ground state: some of its excitations have a negative energy, and would "
        f"lower it by about {deficit:.1e}. Leave the shape out."
    ]


def _advice(problem: SearchProblem, energy: float, period: int) -> str:
    stride = problem.layout.stride
    if stride % period:
        remedy = (
            f"The stride {stride} does not fit it. "
            f"Use a stride or an overlap of {period}, or a multiple."
        )
    elif problem.initial:
        remedy = (
            "The initial state led to a local minimum. "
            "Leave it out (initial=, --state) to start from the lower one."
        )
    else:
        remedy = "No start reached it. Give more starts, or leave their number to the search."
    return (
        f"This is not the ground state: a state of period {period} has the lower energy "
        f"{energy:.9g}. {remedy}"
    )
