"""Gradients from a state back to the tensor that it was made from.

`CPS(tensor)`, `canonical()` and `widen()` give a state with a parameter of its own, which an
optimiser can take. Until either of the two is changed, the new state is also a function of the old
tensor, and a gradient that ignored this would silently lack a part.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchcps.engines.environment import environment_of
from torchcps.engines.ragged.state import dense_state
from torchcps.errors import ConvergenceError, InputError, warn
from torchcps.models.layout import Layout
from torchcps.states.enlarge import enlarge

UNCHANGED = 1e-13


def is_followed(tensor: object) -> bool:
    """Whether autograd is tracking this tensor now."""
    if not isinstance(tensor, Tensor) or tensor.is_inference():
        return False
    return tensor.requires_grad and torch.is_grad_enabled()


def canonical_in(tensor: Tensor, old: Layout, new: Layout) -> Tensor:
    """From a correlator in any gauge to the canonical one in a layout that is at least as large."""
    old, tensor = dense_state(old, tensor) if old.sectors else (old, tensor)
    return enlarge(environment_of(old, tensor).traced.correlator, old, new)


@dataclass(frozen=True)
class Origin:
    """A state is `source` in its own `layout`, or the canonical form of that in `target`."""

    source: Tensor
    layout: Layout
    target: Layout | None = None
    passes: list[None] = field(default_factory=list)  # of backward through a computed source

    @staticmethod
    def of(source: Tensor, layout: Layout) -> "Origin":
        origin = Origin(source, layout)
        passes = origin.passes
        if not source.is_leaf:
            source.register_hook(lambda _: passes.append(None))
        return origin

    def leading_to(self, target: Layout) -> "Origin":
        """It skips the state in between, so that a loop builds no chain of states."""
        return replace(self, target=target)

    def attach(self, parameter: Tensor) -> Tensor | None:
        """The parameter with gradients that reach the source too, or None if they have parted."""
        made = self.source.as_subclass(Tensor).reshape(self.layout.dimensions).to(parameter)
        try:
            made = canonical_in(made, self.layout, self.target) if self.target else made
        except (InputError, ConvergenceError):  # the source has been spoilt since
            return None
        # Only the values can tell, since a change through `.data` leaves no other trace.
        if not torch.allclose(
            made, parameter, rtol=UNCHANGED, atol=UNCHANGED if self.target else 0
        ):
            return None
        if self.passes:
            warn(
                "This state was made from a computed tensor that a backward pass has already used, "
                "so gradients now reach state.correlator only. Make the state anew, or from "
                "tensor.detach()."
            )
            return None
        return parameter + (made - made.detach())
