"""A state's environment: its fixed points, its metric, and solves with its transfer matrix."""

from functools import partial

from torch import Tensor

from torchcps.engines.environment import bonded_gauge, cell_gauge, plain_gauge
from torchcps.engines.environment.base import Environment
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import CellTransfer
from torchcps.engines.environment.plain import PlainEnvironment
from torchcps.engines.environment.transfer import Transfer, mixed_transfer
from torchcps.models.layout import Layout

__all__ = ["Environment", "environment_of", "environment_type", "normalise"]


def environment_type(layout: Layout) -> type[Environment]:
    if layout.is_cell:
        return CellEnvironment
    return PlainEnvironment if layout.is_plain else BondedEnvironment


def environment_of(layout: Layout, tensor: Tensor, guess: Tensor | None = None) -> Environment:
    """The environment of a correlator in any gauge. Its `traced` twin carries gradients to it."""
    environment = environment_type(layout).fix_gauge(layout, tensor.detach(), guess)
    environment.source = tensor
    return environment


def normalise(layout: Layout, tensor: Tensor) -> Tensor:
    """A canonical correlator near one that a step or some noise has moved off that form."""
    return environment_type(layout).normalise(layout, tensor)


def canonical_correlator(layout: Layout, tensor: Tensor) -> Tensor:
    """Without the solve for ρ, if the tensor is canonical already."""
    is_canonical = plain_gauge.is_canonical if layout.is_plain else bonded_gauge.is_canonical
    if layout.is_cell:
        is_canonical = partial(cell_gauge.is_canonical, layout)
    tensor = tensor.detach()
    return tensor if is_canonical(tensor) else environment_of(layout, tensor).correlator


def transfer_between(bra_layout: Layout, bra: Tensor, layout: Layout, ket: Tensor) -> Transfer:
    """Between two states on the same plaquette, or two cells of the same length."""
    return (CellTransfer if layout.is_cell else mixed_transfer)(bra_layout, bra, layout, ket)
