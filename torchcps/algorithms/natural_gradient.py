"""The natural gradient as a torch optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchcps.errors import ConvergenceError, InputError, finite_number, positive_number
from torchcps.kernels.canonical import fix_gauge
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.field import ROW_CAP
from torchcps.kernels.transfer import cap_rows, normalize_rows, project_rows


class NaturalGradient(torch.optim.Optimizer):
    """Gradient descent in the metric of the state, for any loss that depends on the state and not on its gauge.

    A step takes `correlator.grad`, applies the inverse Gram matrix, and leaves the correlator canonical. For the
    energy per site the direction is 2T / stride, so a step is imaginary-time TDVP over 2 · lr / stride.
    """

    def __init__(self, params: ParamsT, lr: float = 0.05, momentum: float = 0.0) -> None:
        if not 0 <= finite_number("momentum", momentum) < 1:
            raise InputError(f"momentum must be at least 0 and below 1, not {momentum}.")
        super().__init__(params, {"lr": positive_number("lr", lr), "momentum": float(momentum)})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        for tensor in self.param_groups[-1]["params"]:
            if (
                tensor.ndim != 3
                or tensor.shape[0] != tensor.shape[2]
                or tensor.dtype != torch.complex128
            ):
                raise InputError(
                    "NaturalGradient takes state.parameters() only. Give couplings an optimiser of their own."
                )

    @torch.no_grad()
    def _natural(self, parameter: Tensor) -> tuple[MarkovChain, Tensor]:
        if parameter.grad is None:
            raise InputError("The correlator has no gradient yet. Call loss.backward() first.")
        chain, gauge = fix_gauge(parameter)
        gradient = (
            parameter.grad if gauge is None else torch.where(gauge > 0, parameter.grad / gauge, 0)
        )
        return chain, chain.natural(gradient)

    def direction(self, parameter: Tensor) -> Tensor:
        """The natural gradient of one correlator, at its canonical form and in the right tangent gauge."""
        return self._natural(parameter)[1]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in (p for p in group["params"] if p.grad is not None):
                chain, direction = self._natural(parameter)
                if not direction.isfinite().all():
                    raise ConvergenceError("The gradient is not finite, so the step was not taken.")
                memory = self.state[parameter]
                if group["momentum"]:
                    if "velocity" in memory:
                        direction += group["momentum"] * project_rows(
                            chain.correlator, memory["velocity"]
                        )
                    memory["velocity"] = direction
                parameter.copy_(
                    normalize_rows(chain.correlator - cap_rows(group["lr"] * direction, ROW_CAP))
                )
        return loss
