"""The state with which a round begins: that of the last one, in a larger layout."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchcps.algorithms.ground.methods.descent import Objective
from torchcps.algorithms.ground.methods.sweeps import Sweeps
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.engines.cells import expansion
from torchcps.engines.cells.expansion import needed_cuts
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import Environment, normalise
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import blas_threads
from torchcps.models.layout import Layout
from torchcps.states.construction import make_generator, noise
from torchcps.states.enlarge import enlarge, most_bond

FIRST_TIME_STEP = 0.1  # that fills new bond states, in units of the inverse coupling
NOISE = 0.02  # beside that step, so that no symmetry of the smaller state is inherited

Objectives = Callable[[Layout], Objective]


def grown(
    problem: SearchProblem, objective_of: Objectives, state: Environment, layout: Layout, seed: int
) -> StateRecord:
    old, bond = state.layout, layout.bond
    if layout == old:
        return StateRecord(old, state.correlator)
    if bond == old.bond:
        return StateRecord(layout, enlarge(state.correlator, old, layout))
    if not isinstance(problem.method_for(old), Sweeps):
        return _with_filled_bond(objective_of, state, bond, seed)
    # Sweeps fill the new states by themselves.
    mpo, own = objective_of(old).engine.schedule.mpo(), cell(state)
    with blas_threads(bond):
        is_a_leap = old.is_finite and bond > most_bond(old)
        is_even = is_a_leap or problem.layout.bond > 1
        cuts = [bond] * old.stride if is_even else needed_cuts(own, bond)
        while is_a_leap and own.layout.least_bond * old.levels < bond:
            larger = expansion.expanded(own, mpo, cuts)
            own = CellEnvironment.solved(larger.layout, larger.correlator)
        return expansion.expanded(own, mpo, cuts)


def _with_filled_bond(
    objective_of: Objectives, state: Environment, bond: int, seed: int
) -> StateRecord:
    """New bond states, after a short step of imaginary time."""
    old = state.layout
    objective = objective_of(replace(old, bond=bond))
    expanded = objective.engine.expanded(state, None, objective.scale, bond)
    layout = expanded.layout
    engine = objective_of(layout).engine
    point = engine.evaluate(expanded.correlator, None, SolverState(accuracy=1e-12))

    move = point.tangent * (-FIRST_TIME_STEP / objective.scale)
    if not layout.is_cell:
        move[..., : old.bond] = 0
    size = max(NOISE * point.environment.norm_per_site(move), 1e-7) / math.sqrt(
        layout.branching * bond
    )
    random = noise(layout, make_generator(seed), real=not move.is_complex()).to(move.device)
    move = point.environment.limit(torch.add(move, random, alpha=size))
    return StateRecord(layout, normalise(layout, point.correlator + move))


def in_type_of(like: torch.Tensor, correlator: torch.Tensor) -> torch.Tensor:
    return (correlator if like.is_complex() else correlator.real).to(like)
