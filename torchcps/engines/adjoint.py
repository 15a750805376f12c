"""What the adjoint of an engine does: it takes a gradient back through a Runge-Kutta step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment, normalise
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.engines.environment.matrices import hermitian_part, row_overlaps, times_source
from torchcps.linalg.runge_kutta import Tableau, combine
from torchcps.models.layout import Layout

# Bond states of less weight than this × the solves' accuracy move too fast for the steps. That does
# not harm the state, but its derivative would explode. So W takes ρ / (ρ² + δ²) in place of ρ⁻¹.
DAMPING = 1e4


class Pulled(NamedTuple):
    """The gradients in the correlator, and in the weights."""

    costate: Tensor
    slopes: np.ndarray


class Adjoint(ABC):
    """For H = Σ weight × part, with real weights and Hermitian parts."""

    layout: Layout

    @abstractmethod
    def step_back(
        self, tableau: Tableau, point: Point, weights: np.ndarray, turn: float, costate: Tensor
    ) -> Pulled:
        """From the end of a step ΔC ≈ i × turn × T to its start at `point`.

        `weights` has a row for each stage.
        """


class RegularAdjoint(Adjoint):
    """Of a state with one tensor. A cell leaves the gradients of its observables to autograd."""

    @abstractmethod
    def gradient_of_mean(self, environment: Environment, weights: np.ndarray) -> Tensor:
        """That of ⟨H⟩ per stride, for changes that keep C canonical."""


class StagedAdjoint(Adjoint):
    """It plays the stages of a step again, and takes them back one by one."""

    @abstractmethod
    def stage(self, tensor: Tensor, weights: np.ndarray, solver: SolverState) -> Point: ...

    @abstractmethod
    def pull_back(
        self, point: Point, weights: np.ndarray, costate: Tensor
    ) -> tuple[Tensor, np.ndarray]:
        """The gradients of Re ⟨costate, T⟩, in C and in the weights."""

    def step_back(
        self, tableau: Tableau, point: Point, weights: np.ndarray, turn: float, costate: Tensor
    ) -> Pulled:
        start, points, tensors = point.correlator, [point], [point.correlator]
        rows = [*tableau.rows, tableau.weights]
        for stage, row in enumerate(rows, 1):
            tensors.append(start + combine([p.tangent for p in points], row, 1j * turn))
            if stage < len(rows):
                points.append(self.stage(tensors[-1], weights[stage], points[-1].solver))

        last = tensors.pop()
        pulled = [before_normalising(self.layout, last, normalise(self.layout, last), costate)]
        slopes = np.zeros_like(weights)
        for stage in reversed(range(len(rows))):
            column, here = [row[stage] for row in reversed(rows[stage:])], points.pop()
            later = combine(pulled, column, -1j * turn)
            gradient, slopes[stage] = self.pull_back(here, weights[stage], later)
            pulled.append(before_normalising(self.layout, tensors.pop(), here.correlator, gradient))
        return Pulled(sum(pulled[1:], pulled[0]), slopes)


def before_normalising(
    layout: Layout, tensor: Tensor, correlator: Tensor, costate: Tensor
) -> Tensor:
    """From a gradient in C to that in the tensor L C, whose rows were made orthonormal."""
    if layout.is_cell:
        by_site = zip(
            *(site_tensors(layout, x) for x in (tensor, correlator, costate)), strict=True
        )
        pulled = [_unnormalised(*(x.transpose(0, 1)[None] for x in three)) for three in by_site]
        return flattened([one[0].transpose(0, 1) for one in pulled])
    matrices = (x.reshape(layout.matrix_dimensions) for x in (tensor, correlator, costate))
    return _unnormalised(*matrices).reshape(layout.dimensions).contiguous()


def _unnormalised(tensor: Tensor, correlator: Tensor, costate: Tensor) -> Tensor:
    along, lower = row_overlaps(correlator, costate), row_overlaps(correlator, tensor)
    if tensor.shape[2:] == (1, 1):
        return (costate - times_source(along.real, correlator)) / lower.real.unsqueeze(1)
    across = costate - times_source(hermitian_part(along.tril() + along.tril(-1)), correlator)
    return torch.linalg.solve_triangular(lower.mH.unsqueeze(1), across, upper=True)
