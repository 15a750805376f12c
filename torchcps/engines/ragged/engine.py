"""The engine of a state with sectors: its energy and its variance."""

import math

from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.ragged.contractions import Operators
from torchcps.engines.ragged.halves import Half, right_half
from torchcps.engines.ragged.mpo import ReducedMPO, reduced
from torchcps.engines.ragged.state import SectorEnvironment, sectors_of
from torchcps.engines.ragged.tensors import any_block
from torchcps.engines.ragged.variance import sketched_variance
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, blas_threads

SINGLE_SUMS, DOUBLE_SUMS = 1e-5, 1e-9  # the accuracy of the sums over a half chain, which steer


def with_sectors(state: Environment) -> SectorEnvironment:
    assert isinstance(state, SectorEnvironment)
    return state


def working_type(state: SectorEnvironment, is_single: bool) -> Array:
    return arrays.in_precision(any_block(state.sites[0].blocks)[:0], is_single)


class SectorEngine(Engine):
    """A point whose `solver.residual` is not 0 was made in single precision, and is judged so."""

    @property
    def mpo(self) -> ReducedMPO:
        return reduced(self.schedule.mpo(), sectors_of(self.layout).conserved)

    def rights(self, state: SectorEnvironment, is_single: bool) -> Half:
        """Those of the latest state are kept, for its variance and for the next sweep."""
        kept, key = self.schedule.kept, (id(state.correlator), id(self.mpo), is_single)
        if "rights" not in kept or kept["rights"][0] != key:
            kept.pop("rights", None)
            with blas_threads(1):
                accuracy = SINGLE_SUMS if is_single else DOUBLE_SUMS
                found = right_half(state, self.mpo, accuracy, working_type(state, is_single))
            kept["rights"] = key, found, state.correlator, self.mpo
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

    def exact_energy(self, point: Point, time: float | None) -> float:
        if not self.schedule.mpo().error:
            return point.energy
        exact = SectorEngine(self.schedule.compressed(0.0), self.layout, self.like)
        return exact.at(point.environment, None, point.solver).energy

    def edges(self, time: float | None) -> int:
        return max(len(layer.graph.before) for layer in self.mpo.forwards)

    def variance_and_gradient(self, point: Point) -> tuple[float, float]:
        """Per site, and per √site."""
        state, sites = with_sectors(point.environment), self.layout.stride
        rights = self.rights(state, bool(point.solver.residual)).environments
        with blas_threads(1):
            within, outside = sketched_variance(state, self.mpo, rights)
        lost = self.schedule.mpo().lost_variance
        return (within + outside) / sites + lost, math.sqrt(within / sites)
