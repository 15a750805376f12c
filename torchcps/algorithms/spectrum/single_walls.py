"""The band of one domain wall or spinon, which no local operator makes alone."""

from functools import partial

import numpy as np
import torch

from torchcps.algorithms.budget import Account, Clock, remedy
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.spectrum.band import FINE as FINE_MOMENTA
from torchcps.algorithms.spectrum.band import SURVEY, TURN
from torchcps.algorithms.spectrum.continuum import INTERPOLATED
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.selection import searched_again
from torchcps.algorithms.spectrum.true_period import fresh_mps
from torchcps.algorithms.spectrum.walls import WallPair, partners_of, wall_pairs
from torchcps.algorithms.spectrum.waves import FINE, STATE_ERROR, WaveSolver, refined
from torchcps.engines.waves import Background, waves_between
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.conservation import largest_symmetry
from torchcps.models.operator import size
from torchcps.states.cps import CPS
from torchcps.states.partners import ORDER, broken_symmetries, local_states

BOND = 24  # each of the many plane waves costs its cube
FAINT = 1e-6  # the order that a finite bond gives a chain of spinons
SEARCH_SHARE = 0.2


def _ordered_state(ground: GroundState, work: float) -> tuple[CPS, float]:
    """With the least order that counts. A gapless chain has one only if it keeps its symmetry."""
    model = ground.hamiltonian()
    if symmetry := largest_symmetry(model, model.system):
        found = searched_again(ground, work, symmetry=str(symmetry), bond=BOND)
        if found.sectors() and found.energy - found.energy_error <= ground.energy:
            return found.state.without_sectors(), FAINT
    state = ground.state.without_sectors()
    return fresh_mps(state, model, local_states(state.environment()), BOND), ORDER


def _partners(ground: GroundState, work: float) -> tuple[list[Background], float]:
    """The state with its images, and the error that they bring."""
    model, (state, order) = ground.hamiltonian(), _ordered_state(ground, work)
    environment = state.environment()
    broken = broken_symmetries(local_states(environment), model, order)
    partners = partners_of(StateRecord(state.layout, environment.correlator), model, broken)
    if len(partners) < 2:
        raise InputError(
            "The ground state breaks no discrete symmetry, so it has no walls. Leave kind out."
        )
    variance = max(state.variance(model).item(), 0.0)
    return partners, STATE_ERROR * (
        variance / size(model.terms) + abs(state.energy(model).item() - ground.energy)
    )


def _levels(pair: WallPair, momentum: float, solver: WaveSolver, floor: float) -> np.ndarray:
    """Their energies and errors. A wall and its way back share what they cost together."""
    wall = pair.there
    space = waves_between(
        wall.before, wall.after, wall.momentum + momentum * pair.cells, FINE.residual / 100
    )
    waves = refined(solver, solver.solve(space, FINE.residual), FINE, floor).waves
    if len(waves) < solver.count:
        raise InputError(f"This state holds only {len(waves)} walls at each momentum. Lower count.")
    energies = [wave.energy - wall.least + pair.energy / 2 for wave in waves]
    return np.array(
        [
            energies,
            [
                wave.excess(abs(x)) + floor + pair.error / 2
                for wave, x in zip(waves, energies, strict=True)
            ],
        ]
    )


def _three_walls(pair: WallPair, momenta: list[float]) -> np.ndarray:
    wall, first = pair.there, np.linspace(0, TURN, FINE_MOMENTA * SURVEY + 1)[:: SURVEY // 2]
    one = wall.band(wall.momentum + first) - wall.least + pair.energy / 2
    return np.array(
        [(one + pair.continuum(pair.momentum + k - first / pair.cells)).min() for k in momenta]
    )


@torch.no_grad()
def wall_spectrum(ground: GroundState, momenta: list[float], count: int, work: float) -> Spectrum:
    """Of the lightest kind of wall. Its momenta count from the bottom of its band."""
    if ground.state.layout.is_finite:
        raise InputError("A single domain wall needs an infinite chain. Leave kind or length out.")
    if ground.density:
        raise InputError(
            "A wall may carry a charge, so it needs a chemical potential in place of a density."
        )
    model = ground.hamiltonian()
    with (clock := Clock()):
        is_late = partial(clock.outlasts, work)
        partners, floor = _partners(ground, SEARCH_SHARE * work)
        share, scale = (1 - SEARCH_SHARE) * work / 2, size(model.terms)
        accounts = [
            Account(share, is_late),
            *(Account(share / len(momenta), is_late, 3.0) for _ in momenta),
        ]
        pair = min(
            wall_pairs(partners, scale, floor, SURVEY, accounts[0]), key=lambda one: one.energy
        )
        solvers = (WaveSolver(count, scale, account) for account in accounts[1:])
        levels = np.array(
            [_levels(pair, k, solver, floor) for k, solver in zip(momenta, solvers, strict=True)]
        )
    energies, errors, edges = levels[:, 0], levels[:, 1], _three_walls(pair, momenta)
    in_continuum, converged = (
        energies >= (1 - INTERPOLATED) * edges[:, None],
        not any(one.was_short for one in accounts),
    )
    errors = errors + np.maximum(energies - edges[:, None], 0.0)
    missed = f"Some levels are not converged, with error bars up to {errors.max():.1e}."
    return Spectrum(
        momenta=np.array(momenta),
        energies=energies,
        weights=None,
        gap=pair.energy / 2,
        gap_momentum=0.0,
        continuum=edges,
        in_continuum=in_continuum,
        period=partners[0].left.layout.period,
        warnings=[] if converged else [f"{missed} {remedy('budget')}"],
        poles=[],
        description=f"One domain wall of {model.describe()}",
        errors=errors,
        gap_error=pair.error / 2,
        converged=converged,
    )
