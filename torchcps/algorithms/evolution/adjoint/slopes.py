"""The gradients in the user's tensors, as a backward pass adds them up."""

import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.linalg.captured import StandIns, has_other_leaves


class Slopes:
    def __init__(self, stand_ins: StandIns) -> None:
        self.stand_ins = stand_ins
        self.sums: list[Tensor | None] = [None] * len(stand_ins.leaves)

    def add(self, value: Tensor, leaves: list[Tensor]) -> tuple[Tensor | None, ...]:
        """Those of a value that was made from the stand-ins. Gives those in further leaves."""
        every = [*leaves, *self.stand_ins.leaves]
        if has_other_leaves(value, every):
            raise InputError(
                "A drive or an observable reads a tensor that evolve could not see, so its "
                "gradient would be lost. Use plain torch functions on it: no TorchScript, and no "
                "autograd.Function of your own."
            )
        found = torch.autograd.grad(value, every, allow_unused=True)
        for n, slope in enumerate(found[len(leaves) :]):
            if slope is not None:
                earlier = self.sums[n]
                self.sums[n] = slope if earlier is None else earlier + slope
        return found[: len(leaves)]
