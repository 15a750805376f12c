"""Two-site DMRG as the minimiser of a state with sectors."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.algorithms.ground.methods.sweeps import gain_to_come
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.ragged.engine import (
    DOUBLE_SUMS,
    SINGLE_SUMS,
    SectorEngine,
    with_sectors,
    working_type,
)
from torchcps.engines.ragged.gauge import closed_cell
from torchcps.engines.ragged.halves import cell_layers, left_environment
from torchcps.engines.ragged.state import SectorEnvironment, site_tensors
from torchcps.engines.ragged.sweep import PairSweep
from torchcps.engines.ragged.tensors import each
from torchcps.engines.ragged.truncation import Truncation
from torchcps.engines.ragged.window import Window
from torchcps.formats.records import stored
from torchcps.linalg import arrays
from torchcps.linalg.arrays import blas_threads, fastest
from torchcps.models.layout import Layout


@stored("pair sweeps")
@dataclass(frozen=True)
class PairMemory:
    """The `variance` of the point, and the energy that all sweeps and the last one have gained.

    An infinite chain `is_moving` if its growth was cut short. A finite one may creep, with
    energy `to_come`.
    """

    variance: float
    gained: float = 0.0
    last_gain: float = math.inf
    is_moving: bool = False
    to_come: float = 0.0


@dataclass(frozen=True)
class PairSweeps(Method):
    """A step is a sweep there and back, or the growth of an infinite chain by `grown_sites`.

    Single precision doubles the speed from `single_products` on each site, and resolves a variance
    down to `single_variance`. Up to `mixed_bond`, and in a round's later sweeps, the truncation
    gives the share `mixing` of the variance to new states. Up to `noisy_bond` each pair begins with
    some `noise`, so that no eigenstate is a trap.
    """

    depth: int = 4
    grown_sites: int = 512
    single_products: float = 2e4
    single_variance: float = 1e-9
    mixed_bond: int = 32
    mixing: float = 1e-2
    noisy_bond: int = 8
    noise: float = 0.1
    last_share: float = 0.15

    name = "vumps"
    memory_task = "sweeps"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float]:
        state = SectorEnvironment.of(
            objective.layout, site_tensors(objective.layout, fastest(tensor))
        )
        point = objective.engine.at(state.in_schmidt_basis(), None, solver)
        return point, PairMemory(objective.scale**2), objective.scale

    def going_on(
        self,
        objective: Objective,
        state: Environment,
        energy: float,
        variance: float,
        work: SolverState,
    ) -> Descent:
        """From the end of a round, with the larger bond of the objective."""
        larger = replace(state, layout=objective.layout)
        point = Point(larger, state.correlator.new_empty(0), energy, work)
        return Descent(point, energy, objective.scale, 0.0, 0.0, memory=PairMemory(variance))

    def _most_halves(self, layout: Layout) -> int:
        return 2 * max(math.ceil(self.grown_sites / layout.stride / 2), 4)

    def _is_single(self, layout: Layout, relative_variance: float) -> bool:
        assert layout.sectors is not None
        is_large = (
            layout.sectors.products * layout.growth**3 >= self.single_products * layout.stride
        )
        return is_large and relative_variance > self.single_variance

    def step(self, objective: Objective, descent: Descent) -> Descent:
        engine, state, memory = (
            objective.engine,
            with_sectors(descent.point.environment),
            descent.memory,
        )
        assert isinstance(engine, SectorEngine)
        layout, variance = state.layout, memory.variance / objective.scale**2
        is_single, is_mixed = (
            self._is_single(layout, variance),
            descent.steps or layout.bond <= self.mixed_bond,
        )
        mixing = self.mixing * min(variance, 1.0) if is_mixed else 0.0
        truncation = Truncation(layout.bond, 1e-13 if is_single else 1e-15, mixing=mixing)
        noise = self.noise if layout.bond <= self.noisy_bond and not descent.steps else 0.0
        sweep = PairSweep(truncation, self.depth, noise=noise)
        with blas_threads(1):
            swept, passes = self._swept(engine, state, sweep, is_single)
        solver = descent.point.solver
        solver = replace(
            solver,
            evaluations=solver.evaluations + passes,
            iterations=solver.iterations + swept.iterations,
            residual=float(is_single and variance > 10 * self.single_variance),
        )
        point = engine.at(swept, None, solver)
        variance, gradient_norm = engine.variance_and_gradient(point)
        gain = descent.energy - point.energy
        return replace(
            descent,
            point=point,
            energy=point.energy,
            gradient_norm=gradient_norm,
            steps=descent.steps + 1,
            memory=PairMemory(
                variance,
                memory.gained + gain,
                gain,
                is_moving=passes >= self._most_halves(layout),
                to_come=gain_to_come(layout, gain, memory.last_gain),
            ),
        )

    def _swept(
        self, engine: SectorEngine, state: SectorEnvironment, sweep: PairSweep, is_single: bool
    ) -> tuple[SectorEnvironment, int]:
        """With the passes over the cell that it took."""
        layout, like, guess = state.layout, working_type(state, is_single), None
        mpo, sites = engine.mpo(None), [one.like(like) for one in state.sites]
        left = left_environment(state, mpo, SINGLE_SUMS if is_single else DOUBLE_SUMS, like)
        centre = each(lambda root: arrays.like(root, like), state.centre)
        rights = engine.taken_rights(state, is_single)
        if layout.is_finite:
            window = Window(centre, sites, cell_layers(mpo, len(sites)), left, rights)
            passes, sites = 2, sweep.there_and_back(window)
            del window
        else:
            sites, guess, passes = sweep.grown(
                sites, centre, left, rights, mpo, self._most_halves(layout)
            )
        double = working_type(state, is_single=False)
        sites = closed_cell([one.like(double) for one in sites], layout.is_finite)
        found = SectorEnvironment.of(layout, sites, guess)
        return found.in_schmidt_basis(), passes

    def wants_growth(self, descent: Descent) -> bool:
        return (
            descent.steps > 1
            and descent.memory.last_gain <= self.last_share * descent.memory.gained
        )
