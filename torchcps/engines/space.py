"""The arithmetic on tangent vectors that minimisers need, in torch."""

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.linalg.buffers import room_for
from torchcps.linalg.conjugate_gradient import real_dot


def as_doubles(vector: Tensor) -> Tensor:
    return (torch.view_as_real(vector) if vector.is_complex() else vector).reshape(-1)


class TangentSpace:
    """Products are real, and in the metric of an environment. `rows` hold vectors in float32."""

    def dot(self, environment: Environment, x: Tensor, y: Tensor) -> float:
        return real_dot(x, environment.times_metric(y))

    def overlaps(
        self, environment: Environment, rows: Tensor, count: int, factor: float, x: Tensor
    ) -> np.ndarray:
        """Of factor × x, with each of the first `count` rows."""
        weighted = as_doubles(environment.times_metric(x)).mul_(factor).float()
        return rows[:count].mv(weighted).cpu().numpy().astype(float)

    def combine(
        self,
        factor: float,
        x: Tensor,
        weights: np.ndarray,
        rows: Tensor,
        diagonal: Tensor | None = None,
    ) -> Tensor:
        """diagonal ∘ (factor × x + Σ weight × row), as a new vector."""
        summed = torch.mul(x, factor, out=room_for(x))
        if len(weights):
            as_floats = torch.from_numpy(weights.astype(np.float32)).to(rows.device)
            as_doubles(summed).add_(as_floats @ rows[: len(weights)])
        return summed if diagonal is None else summed.mul_(diagonal)

    def keep(self, rows: Tensor, row: int, factor: float, x: Tensor) -> None:
        rows[row] = as_doubles(x if factor == 1 else x * factor)

    def project(self, environment: Environment, x: Tensor) -> Tensor:
        """It may write over x."""
        return environment.project(x)

    def limited(self, environment: Environment, direction: Tensor, length: float) -> Tensor:
        """length × direction, with no row longer than the metric holds for."""
        return environment.limit(direction if length == 1 else direction * length)
