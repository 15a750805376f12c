"""The natural gradient as a torch optimiser."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchcps.engines.environment import Environment, environment_of
from torchcps.errors import ConvergenceError, InputError, finite_number, positive_number
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout, require_dense

METRIC_ACCURACY = 1e-9  # with a bond, directions far rarer than this take shorter steps


def _layout_of(parameter: Tensor) -> Layout:
    """An optimiser gets bare tensors. For the metric, each block may count as one site."""
    if layout := getattr(parameter, "cell_layout", None):
        require_dense(layout, "NaturalGradient")
        return layout
    is_plain = parameter.ndim == 3 and parameter.shape[0] == parameter.shape[2]
    has_bond = parameter.ndim == 4 and parameter.shape[2] == parameter.shape[3]
    if not (is_plain or has_bond) or parameter.dtype != torch.complex128:
        raise InputError(
            "NaturalGradient takes state.parameters() only. Give couplings an optimiser of their "
            "own."
        )
    block, bond = (parameter.shape[0], 1) if is_plain else parameter.shape[1:3]
    blocks = round(math.log(parameter.numel() // bond**2, block))
    return Layout(blocks, 1, bond, Frame(levels=block))


def natural_direction(environment: Environment, gradient: Tensor) -> tuple[Environment, Tensor]:
    """The metric, and the natural gradient in it from a gradient in the environment's source."""
    if environment.gauge is not None:
        gradient = environment.gauge.canonical_gradient(gradient)
    metric = replace(environment, accuracy=METRIC_ACCURACY)
    return metric, metric.natural(gradient)


class NaturalGradient(torch.optim.Optimizer):
    """Gradient descent in the metric of the state, for any loss that does not see its gauge.

    A step takes `correlator.grad`, applies the inverse Gram matrix, and leaves the correlator
    canonical. For the energy per site, it is imaginary-time TDVP over 2 · lr / stride.

    Args:
        params: `state.parameters()`.
        lr: lower it if the loss rises.
        momentum: from 0 to below 1.

    Example:
        >>> state = tc.CPS.random(overlap=1, seed=0)
        >>> optimizer = tc.NaturalGradient(state.parameters(), lr=0.1)
        >>> for _ in range(50):
        ...     optimizer.zero_grad()
        ...     state.energy("-X").backward()
        ...     optimizer.step()
        >>> f"{state.expect('X'):.4f}"
        '1.0000'
    """

    def __init__(self, params: ParamsT, lr: float = 0.05, momentum: float = 0.0) -> None:
        if not 0 <= finite_number("momentum", momentum) < 1:
            raise InputError(f"momentum must be at least 0 and below 1, not {momentum}.")
        super().__init__(params, {"lr": positive_number("lr", lr), "momentum": float(momentum)})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As for any optimiser, but for correlators only."""
        super().add_param_group(param_group)
        for parameter in self.param_groups[-1]["params"]:
            _layout_of(parameter)

    @torch.no_grad()
    def _natural(self, parameter: Tensor) -> tuple[Environment, Tensor]:
        if parameter.grad is None:
            raise InputError("The correlator has no gradient yet. Call loss.backward() first.")
        return natural_direction(environment_of(_layout_of(parameter), parameter), parameter.grad)

    def direction(self, parameter: Tensor) -> Tensor:
        """The natural gradient, without a step.

        Args:
            parameter: a correlator that has a `grad`.

        Returns:
            A vector at the canonical form, in the right tangent gauge.

        Example:
            >>> state = tc.CPS.random(overlap=2)
            >>> state.energy("ZZ").backward()
            >>> tc.NaturalGradient(state.parameters()).direction(state.correlator).shape
            torch.Size([4, 1, 4])
        """
        return self._natural(parameter)[1]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move each correlator that has a gradient, and return the loss of `closure` if given."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._move(parameter, group["lr"], group["momentum"])
        return loss

    def _move(self, parameter: Tensor, lr: float, momentum: float) -> None:
        environment, direction = self._natural(parameter)
        if not direction.isfinite().all():
            raise ConvergenceError("The gradient is not finite, so the step was not taken.")
        if momentum:
            memory = self.state[parameter]
            if "velocity" in memory:
                direction += momentum * environment.project(memory["velocity"])
            memory["velocity"] = direction
        moved = environment.correlator - environment.limit(lr * direction)
        parameter.copy_(environment.normalise(environment.layout, moved))
