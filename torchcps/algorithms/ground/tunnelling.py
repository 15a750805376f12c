"""Is a finite state the lowest? It may be a mixture of levels that lie very close together.

Two crystals, or the spins at the ends of a Haldane chain, tunnel so weakly that neither the
variance nor a sweep can tell. A search for the two lowest states at once finds their splitting.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcps.algorithms.budget import Account, Prices
from torchcps.engines.cells.finite import compressed, finite_environment
from torchcps.engines.cells.targets import Targets, swept, targets_of
from torchcps.engines.environment import Environment
from torchcps.engines.mpo import MPO
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, blas_threads
from torchcps.models.operator import Hamiltonian
from torchcps.models.symmetries import symmetries_of
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure.finite import log_overlap
from torchcps.states.partners import ORDER, local_states, order_parameter

SEED_BOND = 8  # enough to tell one phase from another
ALIKE = 0.5  # the overlap from which a seed brings nothing new


def seeds_of(
    state: Environment, rivals: Sequence[Environment], hamiltonian: Hamiltonian, mpo: MPO
) -> list[list[Array]]:
    """The state, its images under the symmetries that it breaks, and the rivals, all small."""
    is_real = mpo.is_real and not (state.correlator.is_complex() and state.correlator.imag.any())

    def small(tensors: Sequence[Array]) -> list[Array]:
        return compressed([one.real + 0.0 if is_real else one + 0j for one in tensors], SEED_BOND)

    own, *others = (small(cell_environment(one).tensors) for one in (state, *rivals))
    local, unitary = local_states(state, pairs=False), state.layout.frame.unitary(0)
    for symmetry in symmetries_of(hamiltonian.terms, hamiltonian.system):
        if symmetry.legs == 1 and order_parameter(local, symmetry) > ORDER:
            turn = (
                unitary.conj().T
                @ symmetry.turn(0)
                @ (unitary.conj() if symmetry.conjugates else unitary)
            )
            turn = (
                turn / turn.flat[np.abs(turn).argmax()]
            )  # a half turn may be real but for a phase
            turn = arrays.like(turn.real if is_real else turn, own[0])
            others.insert(0, small([turn @ (x.conj() if symmetry.conjugates else x) for x in own]))
    seeds = [own]
    for one in others:
        if all(_weight(state, one, known) < ALIKE for known in seeds):
            seeds.append(one)
    return seeds


def level_state(like: Environment, tensors: Sequence[Array]) -> Environment:
    return finite_environment(like.layout, compressed(tensors, max(map(len, tensors))))


def _weight(like: Environment, first: Sequence[Array], second: Sequence[Array]) -> float:
    states = (finite_environment(like.layout, one) for one in (first, second))
    return math.exp(2 * log_overlap(*states).real.item())


class Verdict(NamedTuple):
    """How far the ground state may lie lower for each site, and a state that is closer to it."""

    deficit: float = 0.0
    better: StateRecord | None = None


@dataclass(frozen=True)
class Tunnelling:
    """`energy` and its `error` are those of the whole `state`. `scale` is the size of H.

    The bond doubles from `first_bond` on, until the splitting is beyond doubt, has `settled` to
    this share of itself, or is too small to matter. A state with the share `pure` of the lower
    level is that level.
    """

    state: Environment
    energy: float
    error: float
    mpo: MPO
    scale: float
    first_bond: int = 12
    settled: float = 0.2
    pure: float = 0.99
    rounding: float = 1e-13  # of the energy, below which no splitting can be resolved

    def verdict(self, seeds: list[list[Array]], account: Account) -> Verdict:
        layout, bond, earlier, doubt = self.state.layout, self.first_bond, math.inf, Verdict()
        targets = targets_of(seeds)
        while bond <= max(4 * layout.bond, 2 * self.first_bond):
            shape = layout.as_cell().with_cuts([bond] * layout.stride)
            if not account.pays(3 * Prices.of(shape, self.mpo.width, self.mpo.is_real).evaluation):
                break
            with blas_threads(bond):
                targets = swept(
                    targets, self.mpo, max(2, min(len(seeds), 4)), bond, self.scale, bond
                )
            lower, upper = targets.energies[:2].tolist()
            splitting, excess = upper - lower, lower - self.energy
            lowest, share = self._lowest(targets)
            if excess < -self.error:
                return Verdict(-excess / layout.stride, lowest)
            if splitting < self.rounding * (abs(self.energy) + self.scale):
                return Verdict()
            if splitting > excess or abs(splitting - earlier) < self.settled * splitting:
                deficit = (1 - share) * splitting / layout.stride
                return Verdict(deficit, lowest) if share < self.pure else Verdict()
            doubt, earlier, bond = Verdict(splitting / 2 / layout.stride), splitting, 2 * bond
        return doubt

    def _lowest(self, targets: Targets) -> tuple[StateRecord, float]:
        """With its share of the state, among the two lowest."""
        levels = [level_state(self.state, targets.state(n)) for n in range(2)]
        first, second = (log_overlap(one, self.state).real.item() for one in levels)
        share = 1 / (1 + math.exp(min(2 * (second - first), 100))) if first > -math.inf else 0.0
        return StateRecord(levels[0].layout, levels[0].correlator), share
