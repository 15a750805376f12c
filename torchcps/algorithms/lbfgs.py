"""L-BFGS in the metric of the state."""

from typing import Any

import numpy as np
import torch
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
    `products[i, j]` is ⟨move i, change j⟩ for i no newer than j, and `order` lists the rows in use from old to new.
    """

    def __init__(self, field: Field, tensor: Tensor, scale: float, tol: float, max_steps: int, pairs: int = 12) -> None:
        super().__init__(field, tensor, scale, tol, max_steps)
        self.moves, self.changes = empty((2, pairs, _flat(tensor).numel()), torch.float32, tensor.device).zero_()
        self.products = np.zeros((pairs, pairs))
        self.order: list[int] = []
        self.inverse_curvature = 0.1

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
        """Normalising first keeps the products of two small vectors inside the range of float32."""
        flat = _flat(weighted)
        size = torch.dot(flat, flat).item() ** 0.5 or 1.0
        single = torch.div(flat, size, out=empty(flat.shape, torch.float32, flat.device))
        return (rows[: len(self.order)] @ single).cpu().numpy()[self.order].astype(float) * size

    def _add_rows(self, vector: Tensor, rows: Tensor, weights: np.ndarray) -> None:
        by_row = torch.as_tensor(weights[np.argsort(self.order)], dtype=torch.float32, device=rows.device)
        _flat(vector).add_(by_row @ rows[: len(self.order)])

    def _direction(self) -> Tensor:
        """The two-loop recursion, with each loop written as a triangular solve."""
        point, upper = self.point, np.triu(self.products[self.order][:, self.order])
        direction = torch.mul(point.tangent, -1 / self.scale, out=room_for(point.tangent))
        first = np.linalg.solve(upper, -self._overlaps(self.moves, self.field.weigh(point, direction)))
        self._add_rows(direction, self.changes, first)
        direction *= self.inverse_curvature
        along = self._overlaps(self.changes, self.field.weigh(point, direction))
        self._add_rows(direction, self.moves, -np.linalg.solve(upper.T, np.diag(upper) * first + along))
        return self.field.project(point, direction)

    def _remember(self, point: Point, move: Tensor) -> None:
        change = self._change(point).mul_(1 / self.scale)
        weighted = self.field.weigh(point, change)
        curvature, steepness = real_dot(move, weighted), real_dot(change, weighted)
        if not curvature > 0:
            self.inverse_curvature = min(2 * self.inverse_curvature, 1e3)
            return
        row = self.order.pop(0) if len(self.order) == len(self.moves) else len(self.order)
        self.order.append(row)
        self.moves[row], self.changes[row] = _flat(move), _flat(change)
        self.products[self.order, row] = self._overlaps(self.moves, weighted)
        self.products[row, row] = curvature
        self.inverse_curvature = curvature / steepness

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
        self.moves, self.changes, self.products = state["moves"], state["changes"], np.array(state["products"])
        self.order, self.inverse_curvature = list(state["order"]), state["inverse_curvature"]
