"""The canonical form of a cell, in which the rows of each site tensor are orthonormal."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.engines.cells.contractions import right_orthonormal, rows, times_left, times_right
from torchcps.engines.environment.bonded_gauge import ACCEPTED, MAX_ROUNDS, SETTLED, accelerated
from torchcps.engines.environment.cell_transfer import CellTransfer, flattened, site_tensors
from torchcps.engines.environment.plain_gauge import NO_AMPLITUDE, NO_CANONICAL_FORM, NOT_FINITE
from torchcps.errors import ConvergenceError, InputError
from torchcps.linalg.arrays import dagger, fastest, identity
from torchcps.models.layout import Layout


@dataclass(frozen=True)
class CellGauge:
    """tensor[x] roots[x + 1] = norms[x] · roots[x] B[x]."""

    layout: Layout
    roots: list[Tensor]
    norms: list[float]

    def _by_site(self, flat: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        inverses = [torch.linalg.pinv(r) / n for r, n in zip(self.roots, self.norms, strict=True)]
        following = self.roots[1:] + self.roots[:1]
        return list(zip(inverses, site_tensors(self.layout, flat), following, strict=True))

    def apply(self, change: Tensor) -> Tensor:
        sites = self._by_site(change)
        return flattened([times_left(left, times_right(x, right)) for left, x, right in sites])

    def canonical_gradient(self, gradient: Tensor) -> Tensor:
        pinv, sites = torch.linalg.pinv, self._by_site(gradient)
        return flattened(
            [times_left(pinv(left).mH, times_right(x, pinv(right).mH)) for left, x, right in sites]
        )


def is_canonical(layout: Layout, flat: Tensor) -> bool:
    for tensor in map(rows, site_tensors(layout, fastest(flat.detach()))):
        departure = abs(tensor @ dagger(tensor) - identity(len(tensor), tensor)).max()
        if not departure < 1e-14 + 2e-15 * tensor.shape[1] ** 0.5:
            return False
    return True


def _around(layout: Layout, flat: Tensor, root: Tensor) -> tuple[Tensor, CellGauge]:
    """Orthonormalise once from right to left."""
    canonical, roots, norms = [], [], []
    for tensor in reversed(site_tensors(layout, flat)):
        root, isometry = right_orthonormal(times_right(tensor, root))
        norms.append(root.abs().max().item())
        if norms[-1] == 0:
            raise InputError(NO_AMPLITUDE)
        roots.append(root := root / norms[-1])
        canonical.append(isometry)
    return flattened(canonical[::-1]), CellGauge(layout, roots[::-1], norms[::-1])


def canonical_form(layout: Layout, flat: Tensor) -> tuple[Tensor, CellGauge]:
    """Iterating on the root of the fixed point keeps the digits that squaring loses."""
    if not flat.isfinite().all():
        raise InputError(NOT_FINITE)
    root, previous = identity(layout.cuts[0], flat), math.inf
    for _ in range(MAX_ROUNDS):
        canonical, gauge = _around(layout, flat, root)
        change = (gauge.roots[0] - root).abs().max().item()
        if change < SETTLED or previous / 2 < change < ACCEPTED:
            return canonical, gauge
        previous = change
        pairs = zip(site_tensors(layout, flat), gauge.norms, strict=True)
        mixed = CellTransfer(layout, canonical, layout, flattened([x / n for x, n in pairs]))
        root = accelerated(mixed, gauge.roots[0], change)
        root = _around(layout, flat, root)[1].roots[0]
    raise ConvergenceError(NO_CANONICAL_FORM)
