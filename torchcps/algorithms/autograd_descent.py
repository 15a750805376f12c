"""Minimisers that take their gradient from autograd and their step from a torch optimiser."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.descent import Descent, ImaginaryTime
from torchcps.algorithms.natural_gradient import NaturalGradient
from torchcps.kernels.field import CPSField, Point
from torchcps.states import expectation
from torchcps.states.expectation import Gauged

ADAM_RATE = 0.02


def _differentiate(field: CPSField, parameter: Tensor) -> Point:
    """Leave the gradient of the energy in `parameter.grad`, and return the point that it stands for."""
    parameter.grad = None
    with torch.enable_grad():
        gauged = Gauged.of(parameter, field.shape, field.frame)
        energy = expectation.average(gauged, field.terms(None)).real
        (parameter.grad,) = (
            torch.autograd.grad(energy, parameter)
            if energy.requires_grad
            else (torch.zeros_like(parameter),)
        )
    field.evaluations += 1
    field.iterations += gauged.chain.iterations
    natural = gauged.chain.natural(
        parameter.grad if gauged.gauge is None else parameter.grad / gauged.gauge
    )
    return Point(
        gauged.chain.correlator.clone(),
        natural * (field.sites / 2),
        energy.detach(),
        gauged.chain.stationary,
    )


class NaturalDescent(ImaginaryTime):
    """`NaturalGradient`, with its learning rate set and guarded as the step of imaginary time is."""

    field: CPSField

    def __init__(
        self, field: CPSField, tensor: Tensor, scale: float, tol: float, max_steps: int
    ) -> None:
        self.parameter = torch.nn.Parameter(tensor.clone())
        self.optimizer = NaturalGradient([self.parameter])
        super().__init__(field, tensor, scale, tol, max_steps)

    def _evaluate(self, tensor: Tensor) -> Point:
        self.parameter.data.copy_(tensor)
        return _differentiate(self.field, self.parameter)

    def _arrive(self, point: Point) -> None:
        super()._arrive(point)
        self.gradient = self.parameter.grad

    def _trial(self, direction: Tensor, length: float) -> tuple[Tensor, Tensor]:
        self.parameter.data.copy_(self.point.tensor)
        self.parameter.grad = self.gradient
        self.optimizer.param_groups[0]["lr"] = length * self.field.sites / 2
        self.optimizer.step()
        return self.field.limit(direction * length), self.parameter.detach()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"gradient": self.gradient}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.gradient = state["gradient"]


class Adam(Descent):
    """Plain Adam on the entries of C: the baseline that knows nothing of the metric. Its energy may rise."""

    field: CPSField

    def __init__(
        self, field: CPSField, tensor: Tensor, scale: float, tol: float, max_steps: int
    ) -> None:
        self.parameter = torch.nn.Parameter(tensor.clone())
        rate = ADAM_RATE / tensor.shape[2] ** 0.5  # an entry of a unit row has this size
        self.optimizer = torch.optim.Adam([self.parameter], lr=rate, eps=1e-8 * scale)
        super().__init__(field, tensor, scale, tol, max_steps)
        self.step_size = rate

    def _evaluate(self, tensor: Tensor) -> Point:
        return _differentiate(self.field, self.parameter)

    def _next(self) -> Point:
        self.optimizer.step()
        return self._evaluate(self.parameter)

    def state_dict(self) -> dict[str, Any]:
        memory = {"parameter": self.parameter.detach(), "gradient": self.parameter.grad}
        return super().state_dict() | memory | {"optimizer": self.optimizer.state_dict()["state"]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.parameter.data.copy_(state["parameter"])
        self.parameter.grad = state["gradient"]
        self.optimizer.load_state_dict(
            self.optimizer.state_dict() | {"state": copy.deepcopy(state["optimizer"])}
        )
