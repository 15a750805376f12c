"""L-BFGS in the metric of the state."""

from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtrsv
from torch import Tensor

from torchcps.algorithms.descent import Descent
from torchcps.kernels.field import Field, Point
from torchcps.linalg.buffers import empty, room_for
from torchcps.linalg.conjugate_gradient import real_dot


def _flat(vector: Tensor) -> Tensor:
    return (torch.view_as_real(vector) if vector.is_complex() else vector).reshape(-1)


class LBFGS(Descent):
    """The pairs (move, change of T) are rows of two matrices, so that a direction costs five matrix-vector products.

    They only steer, so float32 will do, and halves the memory and the time. Changes are stored in units of `scale`.
    `order` lists the rows in use from old to new. In that order, `products[i, j]` is ⟨move i, change j⟩ for i ≤ j.
    `softness` is a guess at the diagonal of the inverse Hessian, up to a factor.
    """

    def __init__(
        self,
        field: Field,
        tensor: Tensor,
        scale: float,
        tol: float,
        max_steps: int,
        pairs: int = 12,
        softness: Tensor | None = None,
    ) -> None:
        super().__init__(field, tensor, scale, tol, max_steps)
        self.moves, self.changes = (
            empty((pairs, _flat(tensor).numel()), torch.float32, tensor.device).zero_()
            for _ in range(2)
        )
        self.products = np.zeros((pairs, pairs))
        self.order: list[int] = []
        self.inverse_curvature, self.softness = 0.1, softness

    def _next(self) -> Point | None:
        found = self._backtrack(self._direction(), 1.0) if self.order else None
        if found is None:
            self.order = []
            found = self._backtrack(-self.point.tangent, self.inverse_curvature / self.scale)
        if found is None:
            return None
        self._remember(*found)
        return found[0]

    def _overlaps(self, rows: Tensor, weighted: Tensor) -> np.ndarray:
        return (
            rows[: len(self.order)]
            .mv(_flat(weighted).float())
            .cpu()
            .numpy()
            .take(self.order)
            .astype(float)
        )

    def _add_rows(self, vector: Tensor, rows: Tensor, weights: np.ndarray) -> None:
        by_row = np.empty(len(weights), dtype=np.float32)
        by_row[self.order] = weights
        _flat(vector).add_(torch.from_numpy(by_row).to(rows.device) @ rows[: len(weights)])

    def _direction(self) -> Tensor:
        """The two-loop recursion, with each loop written as a triangular solve."""
        point, upper = self.point, self.products[: len(self.order), : len(self.order)]
        direction = torch.mul(point.tangent, -1 / self.scale, out=room_for(point.tangent))
        first = dtrsv(upper, -self._overlaps(self.moves, self.field.weigh(point, direction)))
        self._add_rows(direction, self.changes, first)
        direction *= self.inverse_curvature
        if self.softness is not None:
            direction *= self.softness
        along = self._overlaps(self.changes, self.field.weigh(point, direction))
        self._add_rows(
            direction, self.moves, -dtrsv(upper, upper.diagonal() * first + along, trans=1)
        )
        return self.field.project(point, direction)

    def _remember(self, point: Point, move: Tensor) -> None:
        change = self._change(point).mul_(1 / self.scale)
        weighted = self.field.weigh(point, change)
        curvature = real_dot(move, weighted)
        if not curvature > 0:
            self.inverse_curvature = min(2 * self.inverse_curvature, 1e3)
            return
        if (row := len(self.order)) == len(self.moves):
            row, self.products[:-1, :-1] = self.order.pop(0), self.products[1:, 1:]
        age = len(self.order)
        self.order.append(row)
        self.moves[row], self.changes[row] = _flat(move), _flat(change)
        self.products[: age + 1, age] = self._overlaps(self.moves, weighted)
        self.products[age, age] = curvature
        self.inverse_curvature = curvature / real_dot(
            change if self.softness is None else change.mul_(self.softness), weighted
        )

    def state_dict(self) -> dict[str, Any]:
        memory = {
            "moves": self.moves,
            "changes": self.changes,
            "products": self.products.tolist(),
            "order": list(self.order),
        }
        return super().state_dict() | memory | {"inverse_curvature": self.inverse_curvature}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.moves, self.changes, self.products = (
            state["moves"],
            state["changes"],
            np.array(state["products"]),
        )
        self.order, self.inverse_curvature = list(state["order"]), state["inverse_curvature"]
