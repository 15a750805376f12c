"""A diagonal preconditioner for the energy: configurations that cost much energy relax fast."""

import numpy as np
import torch
from torch import Tensor

from torchcps.kernels.shape import Shape
from torchcps.operators.flips import Flips


def softness(flips: Flips, shape: Shape, scale: float, device: torch.device) -> Tensor:
    """For each entry of C, 1 / (1 + its diagonal energy above the lowest, in units of width × scale / 2)."""
    s, total = shape.levels, torch.zeros(shape.entries, dtype=torch.float64, device=device)
    for word, value in flips.items():
        if not word or word[-1][0] >= shape.width or any(factor.shift for _, factor in word):
            continue
        factors = {site: factor.values for site, factor in word}
        values = np.array([value])
        for site in range(word[0][0], word[-1][0] + 1):
            values = np.multiply.outer(values, factors.get(site, np.ones(s))).reshape(-1, 1)
        table = torch.tensor(values.real, device=device)
        for origin in range(0, shape.width - word[-1][0], shape.stride):
            total.view(s ** (origin + word[0][0]), len(table), -1).add_(table)
    return total.sub_(total.min()).div_(shape.width * scale / 2).add_(1).reciprocal_().view(shape.dimensions)
