"""The adjoint of a cell's TDVP vector, from autograd through its environments."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.adjoint import DAMPING, StagedAdjoint
from torchcps.engines.cells.contractions import rows, times_left
from torchcps.engines.cells.engine import plain_gradient, tangent_point
from torchcps.engines.cells.environments import right_environments
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.engines.mpo import Compressor
from torchcps.engines.mpo.operator import weighted_sum
from torchcps.linalg.arrays import Array, dagger, library
from torchcps.models import terms as algebra
from torchcps.models.layout import Layout
from torchcps.models.terms import Terms


class CellAdjoint(StagedAdjoint):
    """Far couplings enter each part up to the `tolerance`."""

    def __init__(self, parts: Sequence[Terms], layout: Layout, tolerance: float) -> None:
        self.layout, parts = layout, parts or [{}]
        period = math.lcm(layout.frame.period, *map(algebra.cell_of, parts))
        self.mpos = [Compressor(part, layout.frame, period).mpo(tolerance) for part in parts]

    def stage(self, tensor: Tensor, weights: np.ndarray, solver: SolverState) -> Point:
        correlator = CellEnvironment.normalise(self.layout, tensor)
        state = CellEnvironment.solved(self.layout, correlator, solver.density, solver.accuracy)
        return tangent_point(state, weighted_sum(weights.tolist(), self.mpos), solver)

    def pull_back(
        self, point: Point, weights: np.ndarray, costate: Tensor
    ) -> tuple[Tensor, np.ndarray]:
        """ρ T = G, so a change of T is ρ⁻¹ times that of G − ρ T at fixed T."""
        with torch.inference_mode(False), torch.enable_grad():
            old = point.environment
            state = CellEnvironment(
                self.layout, old.correlator.clone(), old.density.clone(), old.accuracy
            )
            costate, tangent = costate.clone(), point.tangent.clone()
            dual = state.by_site(_damped(state.accuracy), state.project(costate), state.metrics)
            along = [rows(x) @ dagger(rows(b)) for x, b in self._pairs(costate, state.correlator)]

            source = state.correlator.clone().requires_grad_()
            numbers = torch.tensor(weights, device=source.device, requires_grad=True)
            traced = state.traced_from(source)
            mpo = weighted_sum(numbers.unbind(), [one.like(source) for one in self.mpos])
            gradient = plain_gradient(traced, mpo, right_environments(traced, mpo).by_site)
            # T stays orthogonal to the rows of B, so its part along them follows from their change.
            turned = flattened(list(map(times_left, along, traced.tensors)))
            paired = torch.vdot(dual, traced.project(gradient) - traced.times_metric(tangent))
            paired = (paired - torch.vdot(turned, tangent)).real
            pulled, slopes = torch.autograd.grad(paired, [source, numbers])
        return pulled, slopes.cpu().numpy()

    def _pairs(self, first: Tensor, second: Tensor) -> list[tuple[Tensor, Tensor]]:
        return list(zip(*(site_tensors(self.layout, x) for x in (first, second)), strict=True))


def _damped(accuracy: float) -> Callable[[Array, Array], Array]:
    def over_metric(part: Array, metric: Array) -> Array:
        inverse = library(metric).linalg.inv
        return times_left(inverse(metric + (DAMPING * accuracy) ** 2 * inverse(metric)), part)

    return over_metric
