"""The compiled engine as the algorithms see it: tensors in, and a point out."""

import functools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.compiled import measure, runge_kutta
from torchcps.engines.compiled.job import CPU, Job, address
from torchcps.engines.compiled.meter import Meter
from torchcps.engines.compiled.program import MEAN, Program
from torchcps.engines.compiled.space import CompiledSpace
from torchcps.engines.compiled.team import PADDING
from torchcps.engines.einsum.engine import EinsumEngine
from torchcps.engines.engine import Engine, Point, SolverState, TimeStep
from torchcps.engines.environment import Environment, environment_type
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.schedule import Schedule
from torchcps.engines.space import TangentSpace
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.runge_kutta import Tableau
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

FORGOTTEN = 1e-7  # far less than the part of a generic vector along any one mode
INJECTIVE_STEPS = 1000


def prepare(job: Job, parts: list[OpSum]) -> Job:
    """Make a job ready to evaluate H = Σ weight × part."""
    program = Program(parts, job.layout)
    job.link_solver()
    job.link("sweep_from_right", "sweep_from_left", "evaluate", "weighted_dot")
    job.load(program)
    steps, slots = program.left_steps
    job.hold(left_steps=steps)
    job.set(left_count=len(steps))
    job.for_energy = job.for_solves | {"right_channels": program.channels * job.channel_length}
    job.for_tangent = job.for_energy | {
        "left_channels": slots * job.channel_length,
        "gradient": job.for_state["correlator"],
    }
    return job


class CompiledEngine(Engine):
    """Where a solve fails, the torch engine takes over, since it also has a dense solver."""

    def __init__(self, schedule: Schedule, layout: Layout, like: Tensor) -> None:
        super().__init__(schedule, layout, like)
        self._environment = environment_type(layout)
        self._job = self._prepare(schedule.parts) if schedule.parts else None
        self._weights = None if schedule.is_timed else self._weights_at(None)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy is built anew, since a job holds raw addresses."""
        return type(self), (self.schedule, self.layout, self.like)

    def _prepare(self, parts: list[OpSum]) -> Job:
        return prepare(Job(self.layout, self.like.is_complex()), parts)

    def _job_at(self, time: float | None) -> Job:
        return self._job or self._prepare([self.schedule.opsum(time)])

    def _weights_at(self, time: float | None) -> np.ndarray:
        parts = self.schedule.weights(time) if self._job else [1]
        return np.array([1, 0, *parts], dtype=complex)

    @cached_property
    def _in_torch(self) -> Engine:
        return EinsumEngine(self.schedule, self.layout, self.like, "auto")

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.layout)

    @cached_property
    def space(self) -> TangentSpace:
        return CompiledSpace(self.layout, self.like.is_complex())

    def _point(
        self,
        job: Job,
        correlator: Tensor,
        tangent: Tensor,
        energy: float,
        before: SolverState,
        count: int,
    ) -> Point:
        density, h_right = job.solution()
        environment = self._environment(self.layout, correlator, density, before.accuracy)
        warm: tuple[Tensor | None, Tensor | None] = density, h_right
        if not math.isfinite(energy):  # a failed trial step must not poison the next warm start
            warm = before.density, before.h_right
        iterations = before.iterations + job.get("iterations")
        solver = SolverState(*warm, before.accuracy, before.evaluations + count, iterations)
        return Point(environment, tangent, energy / self.layout.stride, solver)

    def _run(
        self, job: Job, tensor: Tensor, time: float | None, solver: SolverState, *out: int
    ) -> float:
        weights = self._weights_at(time) if self._weights is None else self._weights
        if job.arrays.get("weights") is not weights:
            job.hold(weights=weights)
        job.begin(solver.density, solver.h_right, solver.accuracy)
        tensor = job.readable(tensor)
        return job.run(job.kind.evaluate, tensor.data_ptr(), *out)

    def evaluate(self, tensor: Tensor, time: float | None, solver: SolverState) -> Point:
        job = self._job_at(time)
        correlator, tangent = job.new_tensor(), job.new_tensor()
        with job.space(job.for_tangent):
            energy = self._run(job, tensor, time, solver, correlator.data_ptr(), tangent.data_ptr())
        if job.get("failed"):
            return self._in_torch.evaluate(tensor, time, solver)
        return self._point(job, correlator, tangent, energy, solver, 1)

    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        return self.evaluate(
            environment.correlator, time, replace(solver, density=environment.density)
        )

    def runge_kutta_step(
        self,
        tableau: Tableau,
        point: Point,
        time: float,
        length: float,
        factor: complex,
        latest: float,
    ) -> TimeStep:
        job, solver = self._job, point.solver
        if job is None:
            return super().runge_kutta_step(tableau, point, time, length, factor, latest)
        table, fractions = as_table(tableau)
        stages, weights, spacing = len(fractions), self._weights, 0
        if weights is None:
            times = (min(time + fraction * length, latest) for fraction in fractions)
            weights = np.array([self._weights_at(stage_time) for stage_time in times])
            spacing = 2 * weights.shape[1]
        start, slope = job.readable(point.correlator), job.readable(point.tangent)
        correlator, tangent, results = job.new_tensor(), job.new_tensor(), np.zeros(2 + stages)
        turn = (factor.real + factor.imag) * length
        slopes = {"slopes": (stages - 1) * (job.tensor_length + PADDING)}
        with job.space(job.for_tangent | slopes):
            job.begin(solver.density, solver.h_right, solver.accuracy)
            job.set(is_cooling=int(factor.real != 0))
            energy = job.run(
                runge_kutta.step,
                *(start.data_ptr(), slope.data_ptr(), address(table), stages, turn),
                *(address(weights), spacing, correlator.data_ptr(), tangent.data_ptr()),
                address(results),
            )
        if job.get("failed"):
            return self._in_torch.runge_kutta_step(tableau, point, time, length, factor, latest)
        reached = self._point(job, correlator, tangent, energy, solver, stages)
        if not math.isfinite(energy):
            return TimeStep(reached, [math.inf], [])
        found = (results / self.layout.stride).tolist()
        norms = [math.sqrt(abs(error)) for error in found[: len(tableau.embedded)]]
        return TimeStep(reached, norms, [point.energy, *found[2:]])

    def is_injective(self, correlator: Tensor) -> bool:
        job = self._job_at(None)
        correlator, size = job.readable(correlator), len(job.identity)
        start = generic_vector(size, CPU)
        x = (start if job.identity.is_complex() else start.real).contiguous()
        x -= job.identity * ((job.identity @ x) / (job.identity @ job.identity))  # no part of ρ
        limit, y = FORGOTTEN * x.norm().item(), torch.empty_like(x)
        with job.space(job.for_state):
            job.run(job.kind.take_state, correlator.data_ptr(), 0)
            for _ in range(INJECTIVE_STEPS // 20):
                for _ in range(20):
                    job.run(job.kind.transfer, x.data_ptr(), 0, y.data_ptr(), 1)
                    x, y = y, x
                if x.norm() < limit:
                    return True
        return False

    def edges(self, time: float | None) -> int:
        return len(self._job_at(time).program.edges)

    def variance_per_site(self, point: Point, time: float | None) -> float:
        job = self._job_at(time)
        steps, slots, closing = job.program.pair_steps
        job.link("carry", "pair")
        job.hold(pair_steps=steps)
        job.set(pair_count=len(steps))
        with job.space(job.for_energy | {"pair_channels": slots * job.channel_length}):
            exact = replace(point.solver, density=point.environment.density, accuracy=ACCURACY)
            energy = self._run(job, point.correlator, time, exact, 0, 0)
            weights = job.arrays["weights"].copy()
            weights[MEAN] = -energy
            job.hold(weights=weights)
            variance = job.run(measure.variance, address(closing), len(closing))
        if job.get("failed"):
            return self._in_torch.variance_per_site(point, time)
        return variance / self.layout.stride


@functools.cache
def as_table(tableau: Tableau) -> tuple[np.ndarray, list[float]]:
    """The form that `runge_kutta.step` reads, and the time of each evaluation in steps."""
    rows = [*tableau.rows, tableau.weights]
    table = np.zeros((len(rows) + 2, len(rows) + 1))
    for n, row in enumerate(rows):
        table[n, : len(row)] = row
    for n, lower in enumerate(tableau.embedded):
        table[len(rows) + n] = table[len(rows) - 1] - lower
    return table, [*map(sum, tableau.rows), 1.0]
