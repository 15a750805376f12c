"""What the adjoint of an engine does: it takes a gradient back through a Runge-Kutta step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcps.engines.engine import Point
from torchcps.engines.environment import Environment
from torchcps.linalg.runge_kutta import Tableau
from torchcps.models.flips import Flips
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

    def __init__(self, parts: list[Flips], layout: Layout, like: Tensor) -> None:
        self.parts, self.layout, self.like = parts, layout, like.new_empty(0)

    @abstractmethod
    def step_back(
        self, tableau: Tableau, point: Point, weights: np.ndarray, turn: float, costate: Tensor
    ) -> Pulled:
        """From the end of a step ΔC ≈ i × turn × T to its start at `point`.

        `weights` has a row for each stage.
        """

    @abstractmethod
    def gradient_of_mean(self, environment: Environment, weights: np.ndarray) -> Tensor:
        """That of ⟨H⟩ per stride, for changes that keep C canonical."""
