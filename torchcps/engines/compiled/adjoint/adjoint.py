"""The compiled adjoint as the algorithms see it."""

from functools import cached_property

import numpy as np
from torch import Tensor

from torchcps.engines.adjoint import DAMPING, Pulled, RegularAdjoint
from torchcps.engines.compiled.adjoint import bonds, numbers, spins, steps
from torchcps.engines.compiled.engine import as_table, prepare
from torchcps.engines.compiled.job import Job
from torchcps.engines.compiled.program import FIRST_PART, UNIT, address
from torchcps.engines.compiled.team import PADDING
from torchcps.engines.einsum.adjoint import EinsumAdjoint
from torchcps.engines.engine import Point
from torchcps.engines.environment import Environment
from torchcps.engines.environment.solver import ACCURACY
from torchcps.linalg.runge_kutta import Tableau
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

PASSES = (
    "open_costate",
    "dual_from_right",
    "dual_from_left",
    "close_costate",
    "before_normalising",
)
ON_A_TILE = ("dual_right_tile", "dual_left_tile")


class CompiledAdjoint(RegularAdjoint):
    """Where a solve fails, torch takes over, since it also has a dense solver."""

    def __init__(self, parts: list[OpSum], layout: Layout, like: Tensor) -> None:
        self.parts, self.layout, self.like = parts, layout, like.new_empty(0)
        job = self._job = prepare(Job(layout, is_complex=True, passes=0), parts)
        kind = numbers if layout.is_plain else bonds
        job.set(**{name: getattr(kind, name).address for name in PASSES})
        if layout.is_plain:
            tiles = spins if job.is_binary else numbers
            job.set(**{name: getattr(tiles, name).address for name in ON_A_TILE})
        job.set(
            plain_transfer=job.get("transfer"),
            rescaled_transfer=steps.rescaled_transfer.address,
            pull_back=steps.pull_back.address,
        )
        job.hold(unit_weights=np.ones(FIRST_PART + len(parts), dtype=complex))
        space, copy = job.for_tangent, job.for_state["correlator"]
        self._space = space | {
            "dual": copy,
            "dual_adjoint": 0 if layout.is_plain else copy,
            "pulled": copy,
            "right_duals": space["right_channels"],
            "left_duals": space["left_channels"],
            "vectors": steps.VECTORS * (job.vector_length + PADDING),
        }

    @cached_property
    def _in_torch(self) -> RegularAdjoint:
        return EinsumAdjoint(self.parts, self.layout, self.like)

    def step_back(
        self, tableau: Tableau, point: Point, weights: np.ndarray, turn: float, costate: Tensor
    ) -> Pulled:
        job, solver, stages = self._job, point.solver, len(tableau.weights)
        table, rows = as_table(tableau)[0], _as_rows(weights)
        transposed = np.zeros((stages, stages + 1))
        transposed[:, 1:] = table[:stages, :stages].T
        start, slope = job.readable(point.correlator), job.readable(point.tangent)
        pulled, slopes = job.new_tensor().copy_(costate), np.zeros_like(rows)
        space = {
            "slopes": (stages - 1) * (job.tensor_length + PADDING),
            "inputs": (stages + 1) * (job.tensor_length + PADDING),
            "environments": 2 * stages * (job.vector_length + PADDING),
        }
        with job.space(self._space | space):
            job.begin(point.environment.density, solver.h_right, solver.accuracy)
            job.set(damping=DAMPING * solver.accuracy)
            job.run(
                steps.step_back,
                *(start.data_ptr(), slope.data_ptr(), address(table), address(transposed)),
                *(stages, turn, address(rows), 2 * rows.shape[1]),
                *(pulled.data_ptr(), address(slopes)),
            )
        if job.get("failed"):
            return self._in_torch.step_back(tableau, point, weights, turn, costate)
        return Pulled(pulled, slopes.real[:, FIRST_PART:])

    def gradient_of_mean(self, environment: Environment, weights: np.ndarray) -> Tensor:
        job, rows = self._job, _as_rows(weights[None])
        tensor, slopes = job.readable(environment.correlator), np.zeros_like(rows)
        tangent, pulled = job.new_tensor().zero_(), job.new_tensor().zero_()
        job.hold(weights=rows)
        with job.space(self._space):
            job.begin(environment.density, None, ACCURACY)
            job.run(job.kind.find_density, tensor.data_ptr(), 0)
            pointers = tensor.data_ptr(), tangent.data_ptr(), pulled.data_ptr()
            job.run(steps.pull_back, *pointers, 1.0, address(slopes))
        if job.get("failed"):
            return self._in_torch.gradient_of_mean(environment, weights)
        return pulled


def _as_rows(weights: np.ndarray) -> np.ndarray:
    """With the weights that every program has before those of its parts."""
    rows = np.zeros((len(weights), FIRST_PART + weights.shape[1]), dtype=complex)
    rows[:, UNIT], rows[:, FIRST_PART:] = 1, weights
    return rows
