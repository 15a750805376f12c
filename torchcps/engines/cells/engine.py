"""The TDVP vector of a cell, and its variance."""

import math

from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.environments import from_the_left, open_terms, right_environments
from torchcps.engines.cells.expansion import expanded
from torchcps.engines.cells.tails import average
from torchcps.engines.cells.variance import rough_variance, variance
from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.mpo import MPO
from torchcps.formats.state import StateRecord
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.arrays import Array, blas_threads, norm

LOOK_EVERY, MOST_LOOKS = 12, 20  # sites. A state that remembers longer gets the full test
FORGOTTEN = 1e-5  # far below the share that a generic vector has of a second phase


def plain_gradient(state: CellEnvironment, mpo: MPO, rights: list[Array]) -> Tensor:
    """∂E/∂B̄ without the terms that end to the left, which the right tangent gauge removes."""
    half = from_the_left(state, mpo)
    left, parts = open_terms(half), []
    for site, (tensor, right) in enumerate(zip(state.tensors, rights, strict=True)):
        applied = contractions.half_applied(left, half.mpo.matrix(site), tensor)
        parts.append(applied @ contractions.rows(right).T)
        left = contractions.closed(applied, tensor)
    return flattened(parts)


def tangent_point(state: CellEnvironment, mpo: MPO, solver: SolverState) -> Point:
    with blas_threads(state.layout.bond):
        rights = right_environments(state, mpo, solver.h_right)
        tangent = state.natural(plain_gradient(state, mpo, rights.by_site))
    # A failed trial step must not poison the next warm start.
    solver = SolverState(
        density=state.density.nan_to_num(1 / len(state.density)),
        h_right=rights.ended.nan_to_num(0, 0, 0),
        accuracy=solver.accuracy,
        evaluations=solver.evaluations + 1,
        iterations=solver.iterations + state.solver.iterations + rights.iterations,
    )
    return Point(state.bare(), tangent, float(rights.energy) / state.layout.stride, solver)


class CellEngine(Engine):
    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        return tangent_point(cell(environment), self.schedule.mpo(time), solver)

    def exact_energy(self, point: Point, time: float | None) -> float:
        if len(point.tangent) and not self.schedule.mpo(time).error:  # no sweep has given it
            return point.energy
        return average(cell(point.environment).refined(), self.schedule.terms(time)).real.item()

    def lost_error(self, time: float | None) -> float:
        return self.schedule.mpo(time).lost_variance ** 0.5

    def is_injective(self, correlator: Tensor) -> bool:
        """A vector with no trace dies out, unless a second mode of modulus 1 holds it."""
        transfer = CellEnvironment.transfer_of(self.layout, correlator)
        identity = CellEnvironment.identity_of(self.layout, correlator)
        vector = generic_vector(len(identity), identity.device).imag.to(identity.dtype)
        vector = vector - identity * (identity @ vector) / self.layout.edge_bond
        steps = math.ceil(LOOK_EVERY / self.layout.stride)
        for _ in range(MOST_LOOKS):
            vector = transfer.act(vector, steps, left=True)
            if norm(vector) < FORGOTTEN:
                return True
        return False

    def edges(self, time: float | None) -> int:
        return self.schedule.mpo(time).width

    def variance_per_site(self, point: Point, time: float | None) -> float:
        state, mpo = cell(point.environment).refined(), self.schedule.mpo(time)
        with blas_threads(self.layout.bond):
            rights = right_environments(state, mpo, point.solver.h_right).by_site
            found = float(variance(state, mpo, rights))
        return found / self.layout.stride + mpo.lost_variance

    def energy_and_variance(self, point: Point) -> tuple[float, float]:
        state, mpo = cell(point.environment), self.schedule.mpo()
        with blas_threads(self.layout.bond):
            rights = right_environments(state, mpo)
            found = rough_variance(state, mpo, rights.by_site) / self.layout.stride
        energy = (
            self.exact_energy(point, None)
            if mpo.error
            else float(rights.energy) / self.layout.stride
        )
        return energy, found + mpo.lost_variance

    def expanded(
        self, state: Environment, time: float | None, scale: float, bond: int
    ) -> StateRecord:
        with blas_threads(bond):
            return expanded(
                cell(state.refined()), self.schedule.mpo(time), [bond] * self.layout.stride
            )
