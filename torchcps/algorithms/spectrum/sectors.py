"""The lowest levels in one sector of a finite system, each orthogonal to those below it."""

from dataclasses import replace

import numpy as np

from torchcps.algorithms.budget import Account, Prices
from torchcps.algorithms.ground.placements import placements
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.spectrum.chain import LevelRounds
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.memory import require_memory
from torchcps.engines.ragged.engine import SectorEngine
from torchcps.engines.ragged.gauge import closed_cell
from torchcps.engines.ragged.halves import cell_layers
from torchcps.engines.ragged.overlaps import LowerState
from torchcps.engines.ragged.state import SectorEnvironment, site_tensors
from torchcps.engines.ragged.sweep import PairSweep
from torchcps.engines.ragged.tensors import regrouped, row_space, with_next_site
from torchcps.engines.ragged.truncation import Truncation
from torchcps.engines.ragged.window import Window
from torchcps.errors import InputError
from torchcps.linalg.arrays import blas_threads, fastest
from torchcps.models.charges import Change
from torchcps.models.groups import Sector
from torchcps.models.sectors import states_in
from torchcps.models.terms import norm_on_a_site
from torchcps.states.partners import working_probabilities
from torchcps.states.sectors import product_in_sector

NOISY_SWEEPS, NOISE = 2, 0.3  # so that no further symmetry of H hides a level
MIXING = 1e-3  # over the bond


def sectors_for(ground: GroundState, change: Change) -> tuple[Sector, Sector]:
    """That of a symmetric ground state, and that of its levels."""
    own, conserved, sites = ground.sectors(), change.conserved, ground.state.stride
    assert own is not None
    totals = dict(zip(own.conserved.charges, own.totals, strict=True))
    # A multiplet stands for its member that points up.
    below = [
        totals.get(one, (own.total_spin + sites * max(one.levels)) // 2)
        for one in conserved.charges
    ]
    above = [total + step for total, step in zip(below, change.sector, strict=False)]
    group = conserved.group
    return group.sector(below, own.total_spin * conserved.rotates), group.sector(
        above, change.sector[-1]
    )


class SectorLevels(LevelRounds):
    """The first of its states is the ground state."""

    def __init__(
        self, ground: GroundState, change: Change, count: int, accuracy: float, account: Account
    ) -> None:
        frame, sites = change.conserved.frame, ground.state.stride
        super().__init__(ground, frame, count, accuracy, account)
        below, above = sectors_for(ground, change)
        room = states_in(change.conserved, above, sites, 2 * count + 4) - (below == above)
        fermions = sum(change.sector[:-1]) if frame.system.is_fermionic else 0
        if not room and change.conserved.rotates and (above[-1] - below[-1] + fermions) % 2:
            raise InputError(f"No level has the spin {above[-1] / 2:g} here. Add or take off 1/2.")
        if room < count:
            raise InputError(
                f"count is {count}, and this system has only {room} levels with this charge."
            )
        usual = working_probabilities(ground.state.environment(), frame)
        others = placements(
            ground.hamiltonian(), change.conserved, above[:-1], usual, count + (below == above)
        )
        starts = [*others, *[usual] * (1 if others else count + (count > 1))]
        starts = [usual, *(starts + [usual] * count)[: min(max(len(starts), count), room)]]
        self.sectors = [below] + [above] * (len(starts) - 1)
        self.current = [
            self._first(ground, change, *pair) for pair in zip(self.sectors, starts, strict=True)
        ]
        self.bond *= 1 + above[-1] // 2
        self.fullest *= 1 + above[-1]
        self.penalty = 2 * norm_on_a_site(self.schedule.terms()) * sites

    def _first(
        self, ground: GroundState, change: Change, sector: Sector, probabilities: np.ndarray
    ) -> SectorEnvironment:
        state = product_in_sector(change.conserved, sector[:-1], sector[-1], probabilities)
        assert state is not None
        correlator = state.correlator.to(ground.state.device)
        numbers = fastest(correlator if self.schedule.is_real else correlator + 0j)
        return SectorEnvironment.of(state.layout, site_tensors(state.layout, numbers))

    def _engine(self, state: SectorEnvironment) -> SectorEngine:
        return SectorEngine(self.schedule, state.layout, state.correlator)

    def _swept(self, n: int) -> SectorEnvironment:
        state, lower = self.current[n], []
        for other in (
            one
            for one, m in zip(self.current[:n], self.sectors, strict=False)
            if m == self.sectors[n]
        ):
            first, centre = other.sites[0], other.centre
            joined = regrouped(
                with_next_site(centre, first), row_space(centre), first.fusion, is_mirrored=False
            )
            lower.append(LowerState(joined, other.sites[1:], state.sites[1:], is_mirrored=False))
        truncation = Truncation(self.bond, mixing=MIXING / self.bond**2)
        noise = NOISE * (self.sweeps <= NOISY_SWEEPS)
        sweep = PairSweep(
            truncation, 6 + len(lower), noise=noise, penalty=self.penalty, lower=lower
        )
        window = Window(
            state.centre, state.sites, cell_layers(self._engine(state).mpo(None), len(state.sites))
        )
        layout = replace(state.layout, bond=self.bond)
        return SectorEnvironment.of(
            layout, closed_cell(sweep.there_and_back(window), is_finite=True)
        )

    def _sweep(self) -> np.ndarray | None:
        layouts = [replace(one.layout, bond=self.bond) for one in self.current]
        require_memory(
            layouts[-1], "sweeps", self.current[0].correlator.device, channels=self.mpo.width
        )
        if not self.account.pays(
            3 * sum(Prices.of(one, self.mpo.width, self.mpo.is_real).evaluation for one in layouts)
        ):
            return None
        self.sweeps += 1
        with blas_threads(1):
            for n in range(len(self.current)):
                self.current[n] = self._swept(n)
        energies = np.array(
            [self._engine(one).energy(one, None, fastest(one.correlator)) for one in self.current]
        )
        self._order = [0, *(1 + np.argsort(energies[1:], kind="stable")).tolist()][: self.count]
        return self.sites * energies[self._order]

    def _judged(self, n: int) -> tuple[SectorEnvironment, float, float]:
        state = self.current[self._order[n]]
        engine = self._engine(state)
        point: Point = engine.at(state, None, SolverState())
        return state, engine.exact_energy(point, None), engine.variance_and_gradient(point)[0]
