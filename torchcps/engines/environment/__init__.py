"""A state's environment: its fixed points, its metric, and solves with its transfer matrix."""

from torch import Tensor

from torchcps.engines.environment import bonded_gauge, plain_gauge
from torchcps.engines.environment.base import Environment
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.plain import PlainEnvironment
from torchcps.models.layout import Layout

__all__ = ["Environment", "environment_of", "environment_type", "normalise"]


def environment_type(layout: Layout) -> type[Environment]:
    return PlainEnvironment if layout.is_plain else BondedEnvironment


def environment_of(layout: Layout, tensor: Tensor, guess: Tensor | None = None) -> Environment:
    """The environment of a correlator in any gauge. Its `traced` twin carries gradients to it."""
    environment = environment_type(layout).fix_gauge(layout, tensor.detach(), guess)
    environment.source = tensor
    return environment


def normalise(layout: Layout, tensor: Tensor) -> Tensor:
    """A canonical correlator near one that a step or some noise has moved off that form."""
    return environment_type(layout).normalise(tensor)


def canonical_correlator(layout: Layout, tensor: Tensor) -> Tensor:
    """Without the solve for ρ, if the tensor is canonical already."""
    is_canonical = plain_gauge.is_canonical if layout.is_plain else bonded_gauge.is_canonical
    tensor = tensor.detach()
    return tensor if is_canonical(tensor) else environment_of(layout, tensor).correlator
