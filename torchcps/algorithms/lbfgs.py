"""L-BFGS in the metric of the state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.descent import Descent
from torchcps.kernels.field import Field, Point


def _flat(vector: Tensor) -> Tensor:
    return (torch.view_as_real(vector) if vector.is_complex() else vector).reshape(-1)


class LBFGS(Descent):
    """The pairs (move, change of T) are rows of two matrices, so that a direction costs five matrix-vector products.

    `products[i, j]` is ⟨move i, change j⟩ for i no newer than j, and `order` lists the rows in use from old to new.
    """

    def __init__(self, field: Field, tensor: Tensor, scale: float, tol: float, max_steps: int, pairs: int = 12) -> None:
        super().__init__(field, tensor, scale, tol, max_steps)
        self.moves, self.changes = _flat(tensor).new_zeros(2, pairs, _flat(tensor).numel())
        self.products = np.zeros((pairs, pairs))
        self.order: list[int] = []
        self.inverse_curvature = self.step_size

    def _next(self) -> Point | None:
        found = self._backtrack(direction, 1.0) if (direction := self._direction()) is not None else None
        if found is None:
            self.order = []
            found = self._backtrack(-self.point.tangent, self.inverse_curvature)
        if found is None:
            return None
        self._remember(*found)
        return found[0]

    def _overlaps(self, rows: Tensor, point: Point, vector: Tensor) -> np.ndarray:
        return (rows[: len(self.order)] @ _flat(self.field.weigh(point, vector))).cpu().numpy()[self.order]

    def _add_rows(self, vector: Tensor, rows: Tensor, weights: np.ndarray) -> None:
        by_row = torch.as_tensor(weights[np.argsort(self.order)], device=rows.device)
        _flat(vector).addmv_(rows[: len(self.order)].T, by_row)

    def _direction(self) -> Tensor | None:
        """The two-loop recursion, with each loop written as a triangular solve."""
        if not self.order:
            return None
        point, upper = self.point, np.triu(self.products[np.ix_(self.order, self.order)])
        first = np.linalg.solve(upper, self._overlaps(self.moves, point, point.tangent))
        direction = -point.tangent
        self._add_rows(direction, self.changes, first)
        direction *= self.inverse_curvature
        second = np.linalg.solve(upper.T, np.diag(upper) * first + self._overlaps(self.changes, point, direction))
        self._add_rows(direction, self.moves, -second)
        direction = self.field.project(point, direction)
        return direction if self._slope(point, direction) < 0 else None

    def _remember(self, point: Point, move: Tensor) -> None:
        change = self.field.project(point, point.tangent - self.point.tangent)
        weighted = _flat(self.field.weigh(point, change))
        curvature, steepness = (_flat(move) @ weighted).item(), (_flat(change) @ weighted).item()
        if not curvature > 0:
            self.inverse_curvature = min(2 * self.inverse_curvature, 1e3 / self.scale)
            return
        row = self.order.pop(0) if len(self.order) == len(self.moves) else len(self.order)
        self.order.append(row)
        self.moves[row], self.changes[row] = _flat(move), _flat(change)
        self.products[: len(self.order), row] = (self.moves[: len(self.order)] @ weighted).cpu().numpy()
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
