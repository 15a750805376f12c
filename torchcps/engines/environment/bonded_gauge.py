"""The canonical form of a correlator of matrices, in which Σ_b C[a→b] C[a→b]† = 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcps.engines.environment import matrices
from torchcps.engines.environment.matrices import times_source, times_target
from torchcps.engines.environment.plain_gauge import NO_AMPLITUDE, NO_CANONICAL_FORM, NOT_FINITE
from torchcps.engines.environment.transfer import MatrixTransfer, Transfer
from torchcps.errors import ConvergenceError, InputError
from torchcps.linalg.arnoldi import leading_eigenpair
from torchcps.models.layout import Layout

MAX_ROUNDS = 60
SETTLED = 1e-14
ACCEPTED = 1e-11  # rounding can put SETTLED out of reach


@dataclass(frozen=True)
class MatrixGauge:
    """tensor[a→b] L[b] = norm · L[a] C[a→b]."""

    root: Tensor
    inverse: Tensor
    norm: float

    def apply(self, change: Tensor) -> Tensor:
        return times_source(self.inverse, times_target(change, self.root)) / self.norm

    def canonical_gradient(self, gradient: Tensor) -> Tensor:
        return times_source(self.root.mH, times_target(gradient, self.inverse.mH)) * self.norm


def is_canonical(tensor: Tensor) -> bool:
    _, block, bond, _ = tensor.shape
    identity = torch.eye(bond, dtype=tensor.dtype, device=tensor.device)
    departure = (matrices.row_overlaps(tensor, tensor) - identity).abs().max()
    return bool(departure < 1e-14 + 2e-15 * (block * bond) ** 0.5)


def _polar_step(tensor: Tensor, root: Tensor) -> tuple[Tensor, Tensor, float]:
    """C, L' and the norm in tensor · L = norm · L' C, with L' positive and C canonical."""
    rows = matrices.rows(times_target(tensor, root))
    left, values, right = torch.linalg.svd(rows, full_matrices=False)
    largest = values.max().item()
    if largest == 0:
        raise InputError(NO_AMPLITUDE)
    new_root = (left * (values / largest).unsqueeze(1)) @ left.mH
    return matrices.from_rows(left @ right, tensor.shape[1]), new_root, largest


def _sizes(root: Tensor) -> Tensor:
    sizes = root.abs().amax((1, 2), keepdim=True)
    return torch.where(sizes > 0, sizes, 1)


def canonical_form(layout: Layout, tensor: Tensor) -> tuple[Tensor, MatrixGauge]:
    """L L† is the leading eigenvector. Iterating on L keeps the digits that squaring loses."""
    if not tensor.isfinite().all():
        raise InputError(NOT_FINITE)
    identity = torch.eye(layout.bond, dtype=tensor.dtype, device=tensor.device)
    root = identity.expand(layout.nodes, -1, -1)
    for _ in range(layout.blocks + 1):
        root = _polar_step(tensor, root)[1]
    # The size of L may span many decades over the nodes, which Arnoldi could not resolve.
    sizes = _sizes(root)
    balanced = times_target(tensor, sizes * identity) / sizes.unsqueeze(1)
    root = root / sizes

    previous = float("inf")
    for _ in range(MAX_ROUNDS):
        correlator, new_root, norm = _polar_step(balanced, root)
        change = (new_root - root).abs().max().item()
        if change < SETTLED or previous / 2 < change < ACCEPTED:
            inverse = torch.linalg.pinv(new_root, hermitian=True)
            return correlator, MatrixGauge(sizes * new_root, inverse / sizes, norm)
        previous = change
        root = accelerated(MatrixTransfer(layout, correlator, balanced / norm), new_root, change)
        root = _polar_step(balanced, root)[1]
    raise ConvergenceError(NO_CANONICAL_FORM)


def accelerated(mixed: Transfer, root: Tensor, change: float) -> Tensor:
    """The leading solution of Σ_b tensor X[b] C† ∝ X[a], in place of many power steps."""
    start = root.mT.reshape(-1).to(torch.complex128)
    try:
        # The shift singles out the positive eigenvalue if the state alternates.
        _, vector = leading_eigenpair(
            lambda x: mixed.act(x) + x / 2, start, rtol=max(1e-15, 1e-3 * change**2)
        )
    except ConvergenceError:
        return root
    vector = vector * torch.vdot(vector, start).sgn()
    return (vector if root.is_complex() else vector.real).reshape(root.shape).mT
