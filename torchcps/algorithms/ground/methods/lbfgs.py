"""L-BFGS in the metric of the state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtrsv
from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, LineSearch, Method, Objective, Step
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.memory import history_length
from torchcps.formats.records import stored
from torchcps.linalg.buffers import empty, room_for
from torchcps.linalg.conjugate_gradient import real_dot


def _flat(vector: Tensor) -> Tensor:
    return (torch.view_as_real(vector) if vector.is_complex() else vector).reshape(-1)


@stored("lbfgs")
@dataclass(frozen=True)
class Pairs:
    """The last moves and the changes of T that they made, as the rows of two matrices.

    They only steer, so float32 will do, and halves the memory and the time. Changes are in units
    of the size of H. `order` lists the rows in use from old to new. In that order, `products[i, j]`
    is ⟨move i, change j⟩ for i ≤ j. A step writes over the oldest row.
    """

    moves: Tensor
    changes: Tensor
    products: np.ndarray
    order: tuple[int, ...] = ()
    inverse_curvature: float = 0.1

    def overlaps(self, rows: Tensor, weighted: Tensor) -> np.ndarray:
        by_row = rows[: len(self.order)].mv(_flat(weighted).float())
        return by_row.cpu().numpy().take(self.order).astype(float)

    def add_rows(self, vector: Tensor, rows: Tensor, weights: np.ndarray) -> None:
        by_row = np.empty(len(weights), dtype=np.float32)
        by_row[list(self.order)] = weights
        _flat(vector).add_(torch.from_numpy(by_row).to(rows.device) @ rows[: len(weights)])


@dataclass(frozen=True)
class LBFGS(Method):
    name = "lbfgs"
    memory_task = "lbfgs"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, None]:
        point = objective.engine.evaluate(tensor, None, solver)
        count = history_length(objective.layout, real=not tensor.is_complex())
        shape = (count, _flat(tensor).numel())
        moves, changes = (empty(shape, torch.float32, tensor.device).zero_() for _ in range(2))
        return point, Pairs(moves, changes, np.zeros((count, count))), None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        search, pairs, point = LineSearch(objective, descent), descent.memory, descent.point
        step = search.along(_direction(objective, point, pairs), 1.0) if pairs.order else None
        if step is None:
            pairs = replace(pairs, order=())
            step = search.along(-point.tangent, pairs.inverse_curvature / objective.scale)
        if step is None:
            return search.failed()
        return search.taken(step, _with_pair(pairs, search, step))


def _direction(objective: Objective, point: Point, pairs: Pairs) -> Tensor:
    """The two-loop recursion, with each loop written as a triangular solve."""
    environment, count = point.environment, len(pairs.order)
    upper = pairs.products[:count, :count]
    direction = torch.mul(point.tangent, -1 / objective.scale, out=room_for(point.tangent))
    first = dtrsv(upper, -pairs.overlaps(pairs.moves, environment.weigh(direction)))
    pairs.add_rows(direction, pairs.changes, first)
    direction.mul_(pairs.inverse_curvature).mul_(objective.inverse_diagonal)
    along = pairs.overlaps(pairs.changes, environment.weigh(direction))
    second = dtrsv(upper, upper.diagonal() * first + along, trans=1)
    pairs.add_rows(direction, pairs.moves, -second)
    return environment.project(direction)


def _with_pair(pairs: Pairs, search: LineSearch, step: Step) -> Pairs:
    change = search.change_of_tangent(step.point).mul_(1 / search.objective.scale)
    weighted = step.point.environment.weigh(change)
    curvature = real_dot(step.move, weighted)
    if not curvature > 0:
        return replace(pairs, inverse_curvature=min(2 * pairs.inverse_curvature, 1e3))

    order, products = pairs.order, pairs.products.copy()
    row = len(order)
    if row == len(pairs.moves):
        row, order = order[0], order[1:]
        products[:-1, :-1] = pairs.products[1:, 1:]
    pairs.moves[row], pairs.changes[row] = _flat(step.move), _flat(change)
    steepness = real_dot(change.mul_(search.objective.inverse_diagonal), weighted)
    pairs = Pairs(pairs.moves, pairs.changes, products, (*order, row), curvature / steepness)
    age = len(order)
    products[: age + 1, age] = pairs.overlaps(pairs.moves, weighted)
    products[age, age] = curvature
    return pairs
