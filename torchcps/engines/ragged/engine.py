"""The engine of a state with sectors: its energy and its variance."""

import math
from dataclasses import replace

from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.ragged.contractions import Operators
from torchcps.engines.ragged.halves import SectorHalf, cell_energy, right_half
from torchcps.engines.ragged.mpo import ReducedMPO, reduced
from torchcps.engines.ragged.state import SectorEnvironment, sectors_of
from torchcps.engines.ragged.tensors import any_block
from torchcps.engines.ragged.variance import exact_variance, variance_by_site
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, blas_threads

SINGLE_SUMS, DOUBLE_SUMS = 1e-5, 1e-9  # the accuracy of the sums over a half chain, which steer


def with_sectors(state: Environment) -> SectorEnvironment:
    assert isinstance(state, SectorEnvironment)
    return state


def working_type(state: SectorEnvironment, is_single: bool) -> Array:
    return arrays.in_precision(any_block(state.sites[0].blocks)[:0], is_single)


class SectorEngine(Engine):
    """A point whose `solver.residual` is not 0 was made in single precision, and is judged so."""

    def mpo(self, time: float | None) -> ReducedMPO:
        return reduced(
            self.schedule.blended_mpo({time: 1.0}, is_minimal=True),
            sectors_of(self.layout).conserved,
        )

    def rights(self, state: SectorEnvironment, is_single: bool) -> SectorHalf:
        """Those of the latest state are kept, for its variance and for the next sweep."""
        kept, mpo = self.schedule.kept, self.mpo(None)
        key = id(state.correlator), id(mpo), is_single
        if "rights" not in kept or kept["rights"][0] != key:
            kept.pop("rights", None)
            with blas_threads(1):
                accuracy = SINGLE_SUMS if is_single else DOUBLE_SUMS
                found = right_half(state, mpo, accuracy, working_type(state, is_single))
            kept["rights"] = key, found, state.correlator, mpo
        return kept["rights"][1]

    def taken_rights(self, state: SectorEnvironment, is_single: bool) -> list[Operators]:
        """For a sweep, which frees them one by one."""
        found = self.rights(state, is_single).environments
        del self.schedule.kept["rights"]
        return found

    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        state = with_sectors(environment)
        energy = self.rights(state, bool(solver.residual)).energy / self.layout.stride
        return Point(state.bare(), state.correlator.new_empty(0), energy, solver)

    def energy(self, state: SectorEnvironment, time: float | None, like: Array) -> float:
        with blas_threads(1):
            return cell_energy(state, self.mpo(time), like) / self.layout.stride

    def exact_energy(self, point: Point, time: float | None) -> float:
        if not self.schedule.mpo(time).error:
            return point.energy
        exact, state = (
            SectorEngine(self.schedule.compressed(0.0), self.layout, self.like),
            with_sectors(point.environment),
        )
        return exact.energy(
            state, time, working_type(state, False) + (0j if self.like.is_complex() else 0)
        )

    def edges(self, time: float | None) -> int:
        return max(len(layer.graph.before) for layer in self.mpo(time).forwards)

    def lost_error(self, time: float | None) -> float:
        return math.sqrt(self.schedule.mpo(time).lost_variance)

    def variance_and_gradient(self, point: Point) -> tuple[float, float]:
        """Per site, and per √site."""
        state = with_sectors(point.environment)
        rights = self.rights(state, bool(point.solver.residual)).environments
        with blas_threads(1):
            within, outside = variance_by_site(state, self.mpo(None), rights).mean(0).tolist()
        return within + outside + self.lost_error(None) ** 2, math.sqrt(within)

    def variance_per_site(self, point: Point, time: float | None) -> float:
        return exact_variance(with_sectors(point.environment), self.mpo(time))

    def energy_and_missed(
        self, state: SectorEnvironment, time: float, like: Array
    ) -> tuple[float, float]:
        """Of a finite system, with its projection error where that is largest."""
        typed = replace(
            state,
            correlator=as_tensor(arrays.like(state.correlator, like)),
            density=as_tensor(arrays.like(state.density, like)),
        )
        half = right_half(typed, self.mpo(time), None, like)
        missed = variance_by_site(typed, self.mpo(time), half.environments)[:, 1].max()
        return half.energy / self.layout.stride, math.hypot(
            math.sqrt(missed), self.lost_error(time)
        )
