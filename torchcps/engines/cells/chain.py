"""The engine of a finite system with a tensor for each site."""

import math

from torchcps.engines.cells.engine import CellEngine
from torchcps.engines.cells.finite import (
    distances,
    environments_beyond,
    finite_environment,
    total_energy,
)
from torchcps.engines.cells.splitting import missed_by_site, propagated
from torchcps.engines.engine import Point
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.finite import KRYLOV_SHARE, Advanced, FiniteEngine, magnus_shares
from torchcps.engines.mpo import MPO
from torchcps.formats.records import with_fields
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, blas_threads, contiguous

ROUGHEST = 1e-5  # of an exponential. Forwards and backwards would no longer cancel with more
SINGLE_TOLERANCE = 1e-5  # of a step, from which single precision holds it
SINGLE_BOND = 12  # from which that is faster


class ChainEngine(FiniteEngine, CellEngine):
    def _tensors(self, state: Environment, stays_real: bool, tol: float = 0.0) -> list[Array]:
        """In the cheapest type of number that will do."""
        tensors = cell(state).tensors
        is_real = stays_real and not (state.correlator.is_complex() and state.correlator.imag.any())
        is_single = tol >= SINGLE_TOLERANCE and self.layout.bond >= SINGLE_BOND
        typed = (contiguous(one.real) if is_real else one + 0j for one in tensors)
        return [arrays.in_precision(one, is_single) for one in typed]

    def _mpos(self, time: float, length: float) -> list[MPO]:
        if not self.schedule.is_timed:
            return [self.schedule.mpo()] * 2
        return [self.schedule.blended_mpo(shares) for shares in magnus_shares(time, length)]

    def advanced(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        mpos = self._mpos(time, length)
        # Cooling needs the norm, and so keeps the whole energy, which single precision cannot.
        stays_real, rounding = mpos[0].is_real and not factor.imag, tol if factor.imag else 0.0
        tensors = self._tensors(start.environment, stays_real, rounding)
        first, second = (mpo.like(tensors[0]) for mpo in mpos)
        with blas_threads(self.layout.bond):
            found = propagated(
                tensors, first, second, factor * length, min(KRYLOV_SHARE * tol, ROUGHEST)
            )
        solver = with_fields(
            start.solver,
            evaluations=start.solver.evaluations + 2,
            iterations=start.solver.iterations + found.products // len(tensors),
        )
        state = finite_environment(self.layout, [tensor + 0j for tensor in found.tensors])
        return Advanced(state, start.log_norm + found.log_norm, solver)

    def distance(self, first: Environment, second: Environment) -> float:
        return max(distances(cell(first).tensors, cell(second).tensors))

    def arrived(self, state: Advanced, time: float, tol: float) -> tuple[Point, float]:
        mpo = self.schedule.mpo(time)
        tensors = self._tensors(state.environment, mpo.is_real, tol)
        with blas_threads(self.layout.bond):
            mpo = mpo.like(tensors[0])
            rights = environments_beyond(tensors, mpo)
            energy = total_energy(tensors, mpo, rights) / len(tensors)
            missed = max(missed_by_site(tensors, rights, mpo)) + mpo.lost_variance
        no_tangent = state.environment.correlator.new_empty(0)
        return Point(state.environment.bare(), no_tangent, energy, state.solver), math.sqrt(missed)

    def projection_error(self, point: Point, time: float | None) -> float:
        return self.arrived(Advanced(point.environment, 0.0, point.solver), time or 0.0, 0.0)[1]

    def exact_energy(self, point: Point, time: float | None) -> float:
        mpo = self.schedule.compressed(0.0).mpo(time)
        tensors = self._tensors(point.environment, mpo.is_real)
        mpo = mpo.like(tensors[0])
        with blas_threads(self.layout.bond):
            return total_energy(tensors, mpo, environments_beyond(tensors, mpo)) / len(tensors)
