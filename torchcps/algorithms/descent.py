"""What all minimisers of the energy share, and imaginary-time TDVP."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.kernels.chain import ACCURACY
from torchcps.kernels.field import Field, Point, norm_per_site
from torchcps.linalg.buffers import room_for
from torchcps.linalg.conjugate_gradient import real_dot

MAX_BACKTRACKS = 25
ROUGHEST_ACCURACY = 1e-6
PATIENCE = (
    500  # steps without a lower energy or gradient, after which a descent has met the rounding
)

_SAVED = ("tol", "steps", "step_size", "stalled", "record", "idle", "energy", "gradient_norm")


class Descent:
    """`status` is None while it runs, then "converged", "max-steps" or "stalled". `scale` is the size of H."""

    def __init__(
        self, field: Field, tensor: Tensor, scale: float, tol: float, max_steps: int
    ) -> None:
        self.field, self.scale, self.tol, self.max_steps = field, scale, tol, max_steps
        self.steps, self.step_size, self.stalled = 0, 0.1 / scale, False
        self.record, self.idle = [math.inf, math.inf], 0
        field.accuracy = ROUGHEST_ACCURACY
        self._arrive(self._evaluate(tensor))

    @property
    def status(self) -> str | None:
        if self.gradient_norm <= self.tol:
            return "converged"
        if self.stalled or self.idle > PATIENCE:
            return "stalled"
        return "max-steps" if self.steps >= self.max_steps else None

    def step(self) -> None:
        point = self._next()
        if point is None:
            self.stalled = True
        else:
            self.steps += 1
            self._arrive(point)

    def _next(self) -> Point | None:
        raise NotImplementedError

    def _evaluate(self, tensor: Tensor) -> Point:
        return self.field(tensor)

    def _arrive(self, point: Point) -> None:
        self.point, self.energy = point, point.energy.item()
        self.gradient_norm = norm_per_site(self.field, point, point.tangent)
        if not math.isfinite(self.energy + self.gradient_norm):
            raise ConvergenceError(
                "The energy or its gradient is not finite. Try another seed, or smaller couplings."
            )
        # The error of a solve enters T once and the energy squared, so it may be as large as a small part of T.
        self.field.accuracy = min(
            ROUGHEST_ACCURACY, max(ACCURACY, 1e-4 * self.gradient_norm / self.scale)
        )
        improved = (
            self.energy < self.record[0] - self._resolution()
            or self.gradient_norm < 0.99 * self.record[1]
        )
        self.idle = 0 if improved else self.idle + 1
        if improved:
            self.record = [
                min(self.energy, self.record[0]),
                min(self.gradient_norm, self.record[1]),
            ]

    def _resolution(self) -> float:
        return 4 * (ACCURACY + 10 * self.field.accuracy**2) * (self.scale + abs(self.energy))

    def _slope(self, point: Point, move: Tensor) -> float:
        return 2 * real_dot(point.tangent, self.field.weigh(point, move)) / self.field.sites

    def _change(self, point: Point) -> Tensor:
        """How T changed from the present point to the next, as a tangent vector there."""
        return self.field.project(
            point, torch.sub(point.tangent, self.point.tangent, out=room_for(point.tangent))
        )

    def _trial(self, direction: Tensor, length: float) -> tuple[Tensor, Tensor]:
        """The move for a step of this length, and the tensor that it leads to."""
        move = self.field.limit(direction if length == 1 else direction * length)
        return move, torch.add(self.point.tensor, move, out=room_for(move))

    def _backtrack(self, direction: Tensor, length: float) -> tuple[Point, Tensor] | None:
        """The first of ever shorter steps that lowers the energy, with the move that it made."""
        for _ in range(MAX_BACKTRACKS):
            move, tensor = self._trial(direction, length)
            slope, shrink = self._slope(self.point, move), 0.25
            if slope < 0:
                point = self._evaluate(tensor)
                change = point.energy.item() - self.energy
                if (
                    abs(change) < self._resolution()
                ):  # the slopes at both ends still resolve such a step
                    change = (slope + self._slope(point, move)) / 2
                if change <= 1e-4 * slope:
                    self.step_size = length
                    return point, move
                if math.isfinite(change):
                    shrink = min(0.5, max(0.1, slope / (2 * (slope - change))))
                del point
            length *= shrink
        return None

    def state_dict(self) -> dict[str, Any]:
        return {"field": self.field.state_dict(), "point": dict(vars(self.point))} | {
            n: getattr(self, n) for n in _SAVED
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.field.load_state_dict(state["field"])
        self.point = Point(**state["point"])
        for name in _SAVED:
            setattr(self, name, state[name])


class ImaginaryTime(Descent):
    """Euler steps of dC/dτ = −T. Each is as long as the curvature along the last one allows, and lowers the energy."""

    proposal = 0.0

    def _next(self) -> Point | None:
        found = self._backtrack(-self.point.tangent, self.proposal or self.step_size)
        if found is None:
            return None
        point, move = found
        change = self._change(point)
        weighted = self.field.weigh(point, change)
        curvature, steepness = real_dot(move, weighted), real_dot(change, weighted)
        self.proposal = min(
            curvature / steepness if curvature > 0 else 2 * self.step_size, 1e3 / self.scale
        )
        return point

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"proposal": self.proposal}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.proposal = state["proposal"]
