"""The levels of a finite system, from a state vector or from sweeps."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcps.algorithms.budget import Account, Clock, remedy
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.loop import run
from torchcps.algorithms.spectrum.chain import ChainLevels, LevelRounds
from torchcps.algorithms.spectrum.few_sites import VectorLevels
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.sectors import SectorLevels, sectors_for
from torchcps.algorithms.spectrum.selection import keeping
from torchcps.digits import with_error
from torchcps.engines.cells.kicks import by_operator
from torchcps.engines.environment import Environment
from torchcps.engines.mpo import Compressor
from torchcps.engines.vector import vector_environment
from torchcps.errors import InputError, positive_number
from torchcps.formats.state import StateRecord
from torchcps.models import terms as algebra
from torchcps.models.charges import Change
from torchcps.models.fermions import has_odd_terms
from torchcps.models.layout import FEW_AMPLITUDES, Layout
from torchcps.models.operator import size, usual_size
from torchcps.models.system import System
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure.fermions import odd_amplitudes
from torchcps.states.measure.finite import extent_of, overlap
from torchcps.states.sectors import with_own_bond

DEFAULT_ACCURACY = 1e-4  # of the largest coupling
SEARCH_SHARE = 0.2  # of the work, for a ground state with the symmetry of a charge
MOST_FOR_MOMENTA = 2**20  # amplitudes


@dataclass(frozen=True, repr=False)
class FiniteSpectrum(Spectrum):
    """Without momenta, `energies`, `errors` and `weights` have one entry for each level.

    `states` are those of the levels, in the order of `energies.ravel()`.
    """

    states: list[CPS] = field(default_factory=list)

    def structure_factor(self, frequencies: Any, broadening: float) -> np.ndarray:
        raise InputError(
            "A finite system gives only its lowest levels, which would leave most of the "
            "structure factor out. Their `weights` are those of its lowest peaks."
        )

    def table(self) -> dict[str, np.ndarray]:
        if len(self.momenta):
            return super().table()
        table = {"level": np.arange(len(self.energies)), "energy": self.energies}
        weights = {} if self.weights is None else {"weight": self.weights}
        return table | weights | {"energy_error": self.errors}

    def __repr__(self) -> str:
        if len(self.momenta):
            return super().__repr__()
        gap = with_error(self.gap, self.gap_error)
        return f"Spectrum({len(self.energies)} levels, gap={gap}, {len(self.warnings)} warnings)"


class Found(NamedTuple):
    """Above the `ground` state, whose energy leaves out the constant of H."""

    ground: Environment
    ground_energy: float
    states: list[Environment]
    energies: np.ndarray
    errors: np.ndarray


def require_momenta(system: System) -> None:
    assert system.extent is not None
    if not system.extent.periodic:
        raise InputError(
            f"Momenta need a ring or an infinite chain, and this is {system.extent}. Leave them "
            "out to get its lowest levels."
        )
    if system.levels**system.extent.sites > MOST_FOR_MOMENTA:
        raise InputError(
            f"Momenta on a ring need its state vector, of at most {MOST_FOR_MOMENTA} amplitudes. "
            "Leave them out, or leave the length out for the infinite chain."
        )


def _too_many(count: int, most: int, where: str = "") -> InputError:
    return InputError(f"count is {count}, and this system has only {most} levels{where}.")


def _of_a_vector(
    ground: GroundState,
    momenta: list[float],
    count: int,
    change: Change | None,
    accuracy: float,
    account: Account,
) -> tuple[Found, float, float]:
    """With the gap over all momenta, and its error."""
    own = ground.state.without_sectors()
    layout = replace(
        own.layout.fused(), frame=change.conserved.frame if change else own.layout.frame
    )
    like = vector_environment(layout, own.in_layout(own.layout.fused()).environment().correlator)
    solver = VectorLevels(like, ground.hamiltonian(), accuracy, account)
    if momenta:
        solver.require_momenta(momenta)
    below, above = (
        [solver.in_sector(change.conserved, one) for one in sectors_for(ground, change)]
        if change
        else (1.0, 1.0)
    )
    values, vectors, residuals = solver.lowest(2 if momenta else count + 1, lambda x: below * x)
    if change and any(change.sector):
        other = solver.lowest(1, lambda x: above * x)
        values, residuals = np.r_[values[0], other.values], np.r_[residuals[0], other.residuals]
    first, levels = vectors[0], [(values[1:], vectors[1:], residuals[1:])]
    if momenta:
        first, by_momentum = solver.by_momentum(first, momenta, count, above)
        if (fewest := min(len(one.values) for one in by_momentum)) < count:
            raise _too_many(count, fewest, " at one of these momenta")
        levels = [tuple(one) for one in by_momentum]  # type: ignore[misc]
    rounding = residuals[0] + 1e-14 * (abs(values[0]) + solver.scale)
    found = Found(
        vector_environment(layout, first),
        values[0],
        [vector_environment(layout, vector) for _, some, _ in levels for vector in some],
        np.array([energies for energies, _, _ in levels]) - values[0],
        np.array([errors for _, _, errors in levels]) + rounding,
    )
    return found, values[1] - values[0], residuals[1] + rounding


def _of_a_chain(
    levels: LevelRounds, is_charged: bool, progress: bool
) -> tuple[Found, float, float]:
    """A level with another charge may lie below the ground state."""
    run(levels, progress)
    order = np.arange(levels.count) if is_charged else np.argsort(levels.energies, kind="stable")
    (lowest, *energies), errors = levels.energies[order], levels.errors[order]
    first, *states = (levels.states[n] for n in order)
    above, errors = np.array([energies]) - lowest, np.maximum(errors[1:], errors[0])[None]
    return Found(first, lowest, states, above, errors), above[0, 0], errors[0, 0]


def _weights(found: Found, terms: Terms, momenta: list[float]) -> np.ndarray:
    """|⟨level|Σ e^(iqx) O_x|ground⟩|² for each site."""
    ground = cell_environment(found.ground)
    layout, count = ground.layout, found.energies.shape[1]
    columns = np.array(extent_of(layout).order) // layout.system.column
    amplitudes = np.zeros(found.energies.shape, dtype=complex)
    for row, momentum in enumerate(momenta or [0.0]):
        phases, levels = np.exp(1j * momentum * columns), found.states[row * count :][:count]
        if has_odd_terms(terms):
            amplitudes[row] = [
                phases @ odd_amplitudes(cell_environment(one), terms, ground) for one in levels
            ]
            continue
        wave = {key: phases * np.resize(pattern, len(phases)) for key, pattern in terms.items()}
        for phase, share in algebra.hermitian_shares(algebra.anchor(wave)):
            mpo = Compressor(share, layout.frame).mpo(0.0)
            kick = by_operator([one + 0j for one in ground.tensors], mpo)
            # Every level is orthogonal to the ground state, which holds half of this one.
            image = kick.applied(layout, 1 / (kick.length or 1.0), layout.bond * mpo.width)
            overlaps = [overlap(one, image).item() for one in levels]
            amplitudes[row] += math.sqrt(2) * kick.length * phase * np.array(overlaps)
    return np.abs(amplitudes) ** 2 / layout.stride


def _is_a_vector(layout: Layout) -> bool:
    return layout.is_vector or layout.entries <= FEW_AMPLITUDES


@torch.no_grad()
def finite_spectrum(
    ground: GroundState,
    momenta: list[float],
    count: int,
    terms: Terms | None,
    change: Change | None,
    accuracy: float | None,
    work: float,
    progress: bool = False,
) -> FiniteSpectrum:
    hamiltonian, layout = ground.hamiltonian(), ground.state.layout
    if momenta:
        require_momenta(layout.system)
    if count >= layout.entries:
        raise _too_many(count, layout.entries - 1, " above its ground state")
    if accuracy is None:
        accuracy = DEFAULT_ACCURACY * usual_size(hamiltonian.terms, layout.system)
    accuracy = positive_number("accuracy", accuracy)
    if change and change.conserved.rotates and momenta:
        raise InputError("On a ring, momenta go with the charge Sz, and not with the total spin.")

    with (clock := Clock()):
        account = Account(work, lambda: clock.outlasts(work))
        symmetric = keeping(ground, change.conserved, SEARCH_SHARE * work) if change else ground
        if momenta or (not change and _is_a_vector(layout)):
            found, gap, gap_error = _of_a_vector(
                symmetric, momenta, count, change, accuracy, account
            )
        elif change:
            levels = SectorLevels(symmetric, change, count, accuracy, account)
            found, gap, gap_error = _of_a_chain(
                levels, levels.sectors[0] != levels.sectors[1], progress
            )
        else:
            found, gap, gap_error = _of_a_chain(
                ChainLevels(ground, count, accuracy, account), False, progress
            )

    cautions, converged = [], bool(found.errors.max() <= accuracy)
    if not converged:
        missed = f"Some levels are not converged, with error bars up to {found.errors.max():.1e}."
        cautions.append(f"{missed} {remedy('budget' if account.was_short else 'stalled')}")
    constant = layout.stride * algebra.constant_of(hamiltonian.terms).real
    excess = ground.total_energy - constant - found.ground_energy
    if ground.accuracy is not None and excess > layout.stride * ground.energy_error + accuracy:
        cautions.append(
            f"A level lies {excess:.2g} below the state that was given. The energies count from it."
        )

    def shaped(array: np.ndarray) -> np.ndarray:
        return array if momenta else array[0]

    weights = None if terms is None else _weights(found, algebra.without_constant(terms), momenta)
    at_the_gap = np.flatnonzero(found.energies[:, 0] <= gap + 2 * gap_error)
    return FiniteSpectrum(
        momenta=np.array(momenta),
        energies=shaped(found.energies),
        weights=None if weights is None else shaped(weights),
        gap=float(gap),
        gap_momentum=momenta[at_the_gap[0]] if momenta and len(at_the_gap) else math.nan,
        continuum=np.full(len(momenta), math.inf),
        in_continuum=shaped(np.zeros(found.energies.shape, dtype=bool)),
        period=layout.stride,
        warnings=cautions,
        poles=[],
        description=f"{hamiltonian.describe()}\n{ground.state.extra_repr()}",
        errors=shaped(found.errors),
        gap_error=float(gap_error),
        converged=converged,
        states=[
            CPS.from_record(
                with_own_bond(
                    StateRecord(
                        one.layout,
                        one.correlator,
                        math.sqrt(error / size(hamiltonian.terms) / layout.stride),
                    )
                )
            )
            for one, error in zip(found.states, found.errors.ravel().tolist(), strict=True)
        ],
    )
