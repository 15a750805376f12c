"""The TDVP field of a uniform MPS (the paper's Appendix A).

A[a, i, b] is right-canonical: Σ_ib conj(A[a, i, b]) A[a', i, b] = δ. Environments are indexed (bra, ket).
"""

from typing import Any

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.kernels.chain import ACCURACY, LEAK
from torchcps.kernels.dense import block_products
from torchcps.kernels.field import ROW_CAP, Point
from torchcps.linalg.bicgstab import bicgstab
from torchcps.models.flips import Flips

DENSE_BOND = 12
SMALLEST_WEIGHT = 1e-14  # added to the squared Schmidt values before they are divided by


def step_left(left: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    return bra.flatten(0, 1).mH @ (left @ ket.flatten(1)).view(-1, ket.shape[2])


def step_right(right: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    return bra.flatten(1).conj() @ (ket @ right.T).flatten(1).T


def isometry(tensor: Tensor) -> Tensor:
    """The nearest right-canonical tensor."""
    rows = tensor.flatten(1)
    values, vectors = torch.linalg.eigh(rows @ rows.mH)
    return ((vectors * values.rsqrt()) @ vectors.mH @ rows).view(tensor.shape)


class Transfer:
    """Solves with 1 − E + |1)(g| for the transfer matrix E of a right-canonical tensor. `density` is its left fixed point."""

    def __init__(
        self, tensor: Tensor, guess: Tensor | None = None, accuracy: float = ACCURACY
    ) -> None:
        bond = len(tensor)
        self.tensor, self.accuracy, self.iterations = tensor, accuracy, 0
        self.identity = torch.eye(bond, dtype=tensor.dtype, device=tensor.device)
        self.anchor = self.identity / bond if guess is None else guess
        self.factors = None
        if bond <= DENSE_BOND:
            matrix = torch.einsum("aib,cid->acbd", tensor.conj(), tensor).reshape(bond**2, -1)
            matrix = torch.outer(self.identity.flatten(), self.anchor.flatten()) - matrix
            matrix.diagonal().add_(1 + LEAK)
            self.factors = torch.linalg.lu_factor_ex(matrix)[:2]
        density = self.solve(self.anchor, self.anchor, left=True)
        self.density = (density + density.mH) / (2 * density.trace().real)

    def solve(self, rhs: Tensor, guess: Tensor | None, left: bool = False) -> Tensor:
        if self.factors is not None:
            column = rhs.reshape(-1, 1)
            if left:
                return (
                    torch.linalg.lu_solve(*self.factors, column.conj(), adjoint=True)
                    .conj()
                    .resolve_conj()
                    .view(rhs.shape)
                )
            return torch.linalg.lu_solve(*self.factors, column).view(rhs.shape)

        def apply(x: Tensor) -> Tensor:
            if left:
                return x - step_left(x, self.tensor, self.tensor) + x.trace() * self.anchor
            return (
                x
                - step_right(x, self.tensor, self.tensor)
                + (self.anchor * x).sum() * self.identity
            )

        solution = bicgstab(apply, rhs, guess, rtol=self.accuracy, matrix_norm=4)
        self.iterations += solution.iterations
        if not solution.converged:
            raise ConvergenceError(
                f"The environment of the MPS did not converge: {solution.status}, {solution.residual:.1e}."
            )
        return solution.x


def expectation(products: list[list[Tensor]], tensor: Tensor, density: Tensor) -> Tensor:
    total = tensor.new_zeros(())
    for blocks in products:
        left = density
        for block in blocks:
            left = step_left(left, tensor, block @ tensor)
        total = total + left.trace()
    return total


class MPSField:
    """The counterpart of `CPSField`, so that the same steppers drive both."""

    def __init__(self, flips: Flips, sites: int, levels: int, like: Tensor) -> None:
        self.products, self.sites = block_products(flips, sites, levels, like), sites
        self.accuracy, self.evaluations, self.iterations = ACCURACY, 0, 0
        self._density: Tensor | None = None
        self._future: Tensor | None = None

    def __call__(self, tensor: Tensor, time: float | None = None) -> Point:
        tensor = isometry(tensor)
        transfer = Transfer(tensor, self._density, self.accuracy)
        density, identity = transfer.density, transfer.identity
        # Where a term begins, l is the density itself, and nothing needs to be divided by it.
        first, later, local = (
            torch.zeros_like(tensor),
            torch.zeros_like(tensor),
            torch.zeros_like(density),
        )
        for blocks in self.products:
            kets, rights, left = [block @ tensor for block in blocks], [identity], density
            for ket in reversed(kets):
                rights.insert(0, step_right(rights[0], tensor, ket))
            local += rights[0]
            first += kets[0] @ rights[1].T
            for previous, ket, right in zip(kets, kets[1:], rights[2:], strict=False):
                left = step_left(left, tensor, previous)
                later += (left @ (ket @ right.T).flatten(1)).view(tensor.shape)
        energy = (density * local).sum()
        self._density, self._future = (
            density,
            transfer.solve(local - energy * identity, self._future),
        )
        energy = (
            energy + (density * (step_right(self._future, tensor, tensor) - self._future)).sum()
        )  # as for the CPS
        metric = density + SMALLEST_WEIGHT * identity
        later = torch.linalg.solve(metric, _project(tensor, later).flatten(1)).reshape(tensor.shape)
        self.evaluations, self.iterations = (
            self.evaluations + 1,
            self.iterations + transfer.iterations,
        )
        return Point(
            tensor,
            _project(tensor, first + later + tensor @ self._future.T),
            energy.real / self.sites,
            metric,
        )

    def weigh(self, point: Point, vector: Tensor) -> Tensor:
        return (point.metric @ vector.flatten(1)).view(vector.shape)

    def project(self, point: Point, vector: Tensor) -> Tensor:
        return _project(point.tensor, vector)

    def limit(self, step: Tensor) -> Tensor:
        return step * (ROW_CAP / torch.linalg.vector_norm(step).clamp_min(ROW_CAP))

    def state_dict(self) -> dict[str, Any]:
        return {
            "density": self._density,
            "future": self._future,
            "counts": [self.accuracy, self.evaluations, self.iterations],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._density, self._future = state["density"], state["future"]
        self.accuracy, self.evaluations, self.iterations = state["counts"]


def _project(tensor: Tensor, vector: Tensor) -> Tensor:
    rows = tensor.flatten(1)
    return vector - (vector.flatten(1) @ rows.mH @ rows).view(vector.shape)
