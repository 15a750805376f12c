"""A diagonal preconditioner for the energy: configurations that cost much energy relax fast."""

import torch
from torch import Tensor

from torchcps.kernels.shape import Shape
from torchcps.models.flips import Flips, table


def softness(flips: Flips, shape: Shape, scale: float, device: torch.device) -> Tensor:
    """For each entry of C, 1 / (1 + its diagonal energy above the lowest, in units of width × scale / 2)."""
    s, total = shape.levels, torch.zeros(shape.entries, dtype=torch.float64, device=device)
    for word, value in flips.items():
        if not word or word[-1][0] >= shape.width or any(factor.shift for _, factor in word):
            continue
        values = table([(word, value)], range(word[0][0], word[-1][0] + 1), s)
        energies = torch.tensor(values.real.reshape(-1, 1), device=device)
        for origin in range(0, shape.width - word[-1][0], shape.stride):
            total.view(s ** (origin + word[0][0]), len(energies), -1).add_(energies)
    return (
        total.sub_(total.min())
        .div_(shape.width * scale / 2)
        .add_(1)
        .reciprocal_()
        .view(shape.dimensions)
    )
