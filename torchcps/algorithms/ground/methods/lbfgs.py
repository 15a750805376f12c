"""L-BFGS in the metric of the state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtrsv
from torch import Tensor

from torchcps.algorithms.ground.methods.descent import (
    Descent,
    LineSearch,
    LineStep,
    Method,
    Objective,
)
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.memory import history_length
from torchcps.engines.space import as_doubles
from torchcps.formats.records import stored
from torchcps.linalg.buffers import empty

NO_ROWS = np.empty(0)


@stored("lbfgs")
@dataclass(frozen=True)
class CurvaturePairs:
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

    def by_age(self, by_row: np.ndarray) -> np.ndarray:
        return by_row.take(self.order)

    def by_row(self, by_age: np.ndarray) -> np.ndarray:
        weights = np.empty(len(by_age))
        weights.put(self.order, by_age)
        return weights


@dataclass(frozen=True)
class LBFGS(Method):
    name = "lbfgs"
    memory_task = "lbfgs"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, None]:
        point = objective.evaluate(tensor, solver)
        count = history_length(objective.layout, real=not tensor.is_complex())
        shape = (count, as_doubles(tensor).numel())
        moves, changes = (empty(shape, torch.float32, tensor.device).zero_() for _ in range(2))
        return point, CurvaturePairs(moves, changes, np.zeros((count, count))), None

    def step(self, objective: Objective, descent: Descent) -> Descent:
        search, pairs, point = LineSearch(objective, descent), descent.memory, descent.point
        step = search.along(_direction(objective, point, pairs), 1.0) if pairs.order else None
        if step is None:
            pairs = replace(pairs, order=())
            step = search.along(-point.tangent, pairs.inverse_curvature / objective.scale)
        if step is None:
            return search.failed()
        return search.taken(step, _with_pair(pairs, search, step))


def _direction(objective: Objective, point: Point, pairs: CurvaturePairs) -> Tensor:
    """The two-loop recursion, with each loop written as a triangular solve."""
    space, environment, count = objective.space, point.environment, len(pairs.order)
    upper = pairs.products[:count, :count]
    along = space.overlaps(environment, pairs.moves, count, 1 / objective.scale, point.tangent)
    first = dtrsv(upper, pairs.by_age(along))
    direction = space.combine(
        -pairs.inverse_curvature / objective.scale,
        point.tangent,
        pairs.inverse_curvature * pairs.by_row(first),
        pairs.changes,
        objective.inverse_diagonal,
    )
    along = space.overlaps(environment, pairs.changes, count, 1.0, direction)
    second = dtrsv(upper, upper.diagonal() * first + pairs.by_age(along), trans=1)
    direction = space.combine(1.0, direction, pairs.by_row(-second), pairs.moves)
    return space.project(environment, direction)


def _with_pair(pairs: CurvaturePairs, search: LineSearch, step: LineStep) -> CurvaturePairs:
    objective, environment = search.objective, step.point.environment
    space, change = objective.space, search.change_of_tangent(step.point)
    curvature = space.dot(environment, step.move, change) / objective.scale
    if not curvature > 0:
        return replace(pairs, inverse_curvature=min(2 * pairs.inverse_curvature, 1e3))

    order, products = pairs.order, pairs.products.copy()
    row = len(order)
    if row == len(pairs.moves):
        row, order = order[0], order[1:]
        products[:-1, :-1] = pairs.products[1:, 1:]
    space.keep(pairs.moves, row, 1.0, step.move)
    space.keep(pairs.changes, row, 1 / objective.scale, change)
    eased = space.combine(
        objective.scale**-2, change, NO_ROWS, pairs.moves, objective.inverse_diagonal
    )
    steepness = space.dot(environment, eased, change)
    pairs = CurvaturePairs(
        pairs.moves, pairs.changes, products, (*order, row), curvature / steepness
    )
    age = len(order)
    along = space.overlaps(environment, pairs.moves, age + 1, 1 / objective.scale, change)
    products[: age + 1, age] = pairs.by_age(along)
    products[age, age] = curvature
    return pairs
