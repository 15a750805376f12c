"""Gradients from a state back to the tensor that it was made from.

`CPS(tensor)`, `canonical()` and `widen()` give a state with a parameter of its own, which an
optimiser can take. Until either of the two is changed, the new state is also a function of the old
tensor, and a gradient that ignored this would silently lack a part.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcps.errors import warn


class Origin:
    """`parameter` has the value recipe(source)."""

    def __init__(
        self, parameter: Tensor, source: Tensor, recipe: Callable[[Tensor], Tensor]
    ) -> None:
        self.parameter, self.source, self.recipe = parameter, source, recipe
        self._versions = (parameter._version, source._version)
        # Backward frees the graph behind a computed tensor, and a second pass would raise.
        self._passes = passes = list[None]()
        if not source.is_leaf:
            source.register_hook(lambda _: passes.append(None))

    def holds_for(self, tensor: Tensor) -> bool:
        unchanged = self._versions == (self.parameter._version, self.source._version)
        return tensor is self.parameter and unchanged and tensor.device == self.source.device

    def attach(self) -> Tensor:
        """The parameter, with gradients that reach the source too."""
        if self._passes:
            warn(
                "This state was made from a computed tensor that a backward pass has already used, so gradients now "
                "reach state.correlator only. Make the state anew, or from tensor.detach()."
            )
            return self.parameter
        made = self.recipe(self.source)
        return self.parameter + (made - made.detach())


def is_followed(tensor: object) -> bool:
    """Whether autograd is tracking this tensor now."""
    return isinstance(tensor, Tensor) and tensor.requires_grad and torch.is_grad_enabled()
