"""Real or imaginary time with sectors: gates for neighbours, and else two-site TDVP.

Both let each sector find its own size, up to the bond.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcps.algorithms.evolution.finite import FiniteTDVP
from torchcps.algorithms.evolution.integrator import COOLING, Evolved, Interval
from torchcps.engines.cells.chain import ROUGHEST, SINGLE_TOLERANCE
from torchcps.engines.cells.gates import splitting_error
from torchcps.engines.cells.neighbours import gate_layers
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.finite import KRYLOV_SHARE, Advanced, magnus_shares
from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.engine import SectorEngine, with_sectors
from torchcps.engines.ragged.gates import Gates
from torchcps.engines.ragged.gauge import closed_cell, normalised_cell, normalised_chain
from torchcps.engines.ragged.halves import left_form
from torchcps.engines.ragged.mpo import reduced
from torchcps.engines.ragged.overlaps import distances
from torchcps.engines.ragged.splitting import Splitting
from torchcps.engines.ragged.state import SectorEnvironment, site_tensors
from torchcps.engines.ragged.tensors import each, gram
from torchcps.engines.ragged.truncation import Truncation
from torchcps.formats.records import with_fields
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, blas_threads, fastest
from torchcps.models.layout import Layout


@dataclass(frozen=True)
class SectorSteps(FiniteTDVP):
    """The solves for ρ get the share `solved` of tol."""

    solved: float = 0.3

    def _is_exact(self, layout: Layout) -> bool:
        return False

    def _engine(self, state: Environment) -> SectorEngine:
        engine = self.engines.of(state.layout)
        assert isinstance(engine, SectorEngine)
        return engine

    def _like(self, state: Environment, may_be_single: bool = True) -> Array:
        """The cheapest type of number. Cooling needs the norm, to more digits than single has."""
        numbers, is_cooling = fastest(state.correlator)[:0], self.method.factor == COOLING
        numbers = numbers if is_cooling and self.engines.schedule.is_real else numbers + 0j
        return arrays.in_precision(
            numbers, may_be_single and not is_cooling and self.method.tol >= SINGLE_TOLERANCE
        )

    def _spare(self, length: float) -> float:
        """The weight that a cut may drop in one step, if its bond does not ask for more."""
        return (self.relative_threshold * self.method.scale * length * abs(self.method.factor)) ** 2

    def _first(self, initial: StateRecord) -> SectorEnvironment:
        values = initial.correlator + 0j
        if (
            self.method.factor == COOLING
            and self.engines.schedule.is_real
            and not values.imag.any()
        ):
            values = values.real.contiguous()
        sites = site_tensors(initial.layout, fastest(values))
        return SectorEnvironment.of(
            replace(initial.layout, bond=self.bond), sites
        ).in_schmidt_basis()

    def step(self, evolved: Evolved, interval: Interval) -> Evolved:
        with blas_threads(1):
            return self._controlled_step(evolved, interval)


@dataclass(frozen=True)
class SectorTDVP(SectorSteps):
    """On a finite system. The states that H leads to next get `mixing` times the spare weight."""

    mixing: float = 300.0
    filling_sweeps: int = 2

    def begin(self, initial: StateRecord, time: float) -> Evolved:
        """A drive often begins at zero, so the first states come from a later H."""
        first_step, start = (
            self.first_step / self.method.scale,
            Advanced(self._first(initial), 0.0, SolverState()),
        )
        with blas_threads(1):
            for _ in range(self.filling_sweeps):
                start = self._swept(
                    start, time, min(first_step, self.duration), 0j, self.method.tol
                )
            point, error = self.arrived(start, time)
        return Evolved(point, time, first_step, projection_error=error)

    def _swept(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        state, schedule = with_sectors(start.environment), self.engines.schedule
        like, spare = self._like(state), self._spare(length) / 4
        if schedule.is_timed:
            first, second = (
                reduced(schedule.blended_mpo(shares, is_minimal=True), state.sectors.conserved)
                for shares in magnus_shares(time, length)
            )
        else:
            first = second = self._engine(state).mpo(None)
        truncation = Truncation(self.bond, spare=spare, mixing=self.mixing * spare)
        splitting = Splitting(truncation, factor * length, min(KRYLOV_SHARE * tol, ROUGHEST))
        centre = each(lambda root: arrays.like(root, like), state.centre)
        sites = splitting.there_and_back(
            [one.like(like) for one in state.sites], centre, first, second
        )
        sites = closed_cell([one.like(self._like(state, False)) for one in sites], is_finite=True)
        solver = with_fields(
            start.solver,
            evaluations=start.solver.evaluations + 2,
            iterations=start.solver.iterations + splitting.products // len(sites),
        )
        return Advanced(
            SectorEnvironment.of(state.layout, sites), start.log_norm + splitting.log_norm, solver
        )

    def advanced(self, start: Advanced, time: float, length: float, tol: float) -> Advanced:
        return self._swept(start, time, length, self.method.factor, tol)

    def distance(self, first: Environment, second: Environment) -> float:
        return max(
            distances(
                with_sectors(first).sites, with_sectors(second).sites, with_sectors(second).centre
            )
        )

    def arrived(self, state: Advanced, time: float) -> tuple[Point, float]:
        own = with_sectors(state.environment)
        energy, error = self._engine(own).energy_and_missed(own, time, self._like(own))
        return Point(own.bare(), own.correlator.new_empty(0), energy, state.solver), error


@dataclass(frozen=True)
class SectorGates(SectorSteps):
    """For couplings between neighbours. What the truncations drop stands for the projection error.

    The layers of a step drop much the same states, so their amplitudes are partly `coherent`.
    """

    coherent: float = 1.25
    blind_steps: int = 1
    first_step: float = 0.3

    def begin(self, initial: StateRecord, time: float) -> Evolved:
        point = self.arrived(Advanced(self._first(initial), 0.0, SolverState()), time)[0]
        return self._with_energy(
            Evolved(point, time, self.first_step / self.method.scale, projection_error=0.0)
        )

    def _layers(self, layout: Layout, time: float, length: float) -> list[np.ndarray]:
        return list(
            gate_layers(self.engines.schedule, layout.stride, time, length, self.method.factor)
        )

    def advanced(self, start: Advanced, time: float, length: float, tol: float) -> Advanced:
        state = with_sectors(start.environment)
        layout, like, layers = (
            state.layout,
            self._like(state),
            self._layers(state.layout, time, length),
        )
        sites, centres = [one.like(like) for one in state.sites], left_form(state, like)[1]
        truncation = Truncation(self.bond, spare=2 * self._spare(length) / len(layers))
        lost = Gates(state.sectors.conserved, truncation).apply(layers, sites, centres)

        sites = [one.like(self._like(state, False)) for one in sites]
        guess, log_norm = each(gram, tensors.transposed(state.sectors.group, centres[0])), 0.0
        accuracy = self.solved * self.method.tol
        if layout.is_finite:
            sites, log_norm = normalised_chain(sites)
        elif self.method.factor == COOLING:
            sites, guess, log_norm = normalised_cell(sites, guess, KRYLOV_SHARE * accuracy)
        else:
            sites = closed_cell(sites)
        found = SectorEnvironment.of(layout, sites, guess, accuracy).in_schmidt_basis()
        solver = with_fields(
            start.solver,
            evaluations=start.solver.evaluations + 1,
            iterations=start.solver.iterations + found.iterations,
        )
        amplitude = self.coherent * math.sqrt(lost.max() if layout.is_finite else lost.mean())
        missed = amplitude / abs(self.method.factor * length)
        return Advanced(found, start.log_norm + log_norm, solver, missed)

    def _doubled(self, evolved: Evolved, start: Advanced, length: float) -> tuple[Advanced, float]:
        """The error of the splitting hardly depends on the state, so a few sites can tell it."""
        layout, time, half = evolved.point.layout, evolved.time, length / 2
        halves = self._layers(layout, time, half), self._layers(layout, time + half, half)
        tol = self._tol(evolved, half)
        ratio = (
            splitting_error(self._layers(layout, time, length), halves, layout)
            / self.doubling
            / tol
        )
        if ratio > 1:
            return start, ratio
        first = self.advanced(start, time, half, tol)
        second = self.advanced(first, time + half, half, tol)
        return second._replace(missed=(first.missed + second.missed) / 2), ratio

    def arrived(self, state: Advanced, time: float) -> tuple[Point, float]:
        own = state.environment
        return Point(own.bare(), own.correlator.new_empty(0), 0.0, state.solver), state.missed

    def _with_energy(self, evolved: Evolved) -> Evolved:
        state = with_sectors(evolved.point.environment)
        energy = self._engine(state).energy(state, evolved.time, self._like(state))
        return replace(evolved, point=replace(evolved.point, energy=energy))

    def _after(
        self, evolved: Evolved, reached: Advanced, interval: Interval, share: float
    ) -> Evolved:
        """Only a report needs the energy."""
        moved = super()._after(evolved, reached, interval, share)
        return self._with_energy(moved) if share == 1 else moved
