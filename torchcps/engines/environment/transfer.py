"""Transfer matrices between a bra and a ket, of numbers or of matrices.

Both kinds act on flat vectors with the index (node, bra's bond, ket's bond), which may have
leading batch axes. A left and a right vector pair by a plain sum, with no conjugate.
"""

import functools
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchcps.engines.environment import sparse
from torchcps.engines.environment.matrices import product
from torchcps.linalg.bicgstab import LinearMap
from torchcps.linalg.buffers import conjugate
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout

PRIMES = (5, 7, 11, 13, 17, 19, 23, 29, 31)


def preconditioner_terms(layout: Layout) -> int:
    """The m of 1 + E + … + E^(m−1), which turns 1 − E into 1 − E^m.

    E^m has few large eigenvalues once m outlasts the shared sites. A prime m keeps it regular on
    periodic chains.
    """
    if layout.blocks <= 2:
        return 1
    return next(prime for prime in PRIMES if prime >= layout.node_steps)


class Transfer(ABC):
    """E = conj(bra) ⊗ ket. `like` has its type and its device, and `size` counts its rows."""

    layout: Layout
    like: Tensor
    size: int

    @abstractmethod
    def act(self, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
        """E^steps v, or v E^steps if `left`."""

    @abstractmethod
    def dense(self) -> Tensor: ...

    def outer(self, right: Tensor, left: Tensor) -> Tensor:
        """|right)(left|, or what broadcasts to it."""
        return right[:, None] * left

    def preconditioner(self, left: bool, anchor: Tensor) -> LinearMap | None:
        terms = preconditioner_terms(self.layout)
        return self._geometric_sum(terms, left) if terms > 1 else None

    def _geometric_sum(self, terms: int, left: bool) -> LinearMap:
        return _horner(lambda vector: self.act(vector, left=left), terms)


def _horner(step: LinearMap, terms: int) -> LinearMap:
    return lambda x: functools.reduce(lambda total, _: step(total).add_(x), range(1, terms), x)


class ScalarTransfer(Transfer):
    """For a plain state it is the Markov chain P = |C|²."""

    def __init__(self, layout: Layout, weights: Tensor) -> None:
        self.layout, self.size = layout, layout.nodes
        self.weights = self.like = weights

    def act(self, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
        return sparse.act(self.weights, vector, steps, left)

    def dense(self) -> Tensor:
        return sparse.to_dense(self.weights)

    def outer(self, right: Tensor, left: Tensor) -> Tensor:
        return left  # the right fixed point of a Markov chain is all ones

    def act_by_leaving_block(self, vectors: Tensor, classes: Tensor) -> Tensor:
        """v E for each v, and for the leaving block confined to each row of `classes`."""
        d, middle, _ = self.weights.shape
        incoming = vectors.view(-1, d, middle)[:, classes]
        moved = torch.einsum("nkim,kimj->nkmj", incoming, self.weights[classes])
        return moved.reshape(-1, self.size)

    def preconditioner(self, left: bool, anchor: Tensor) -> LinearMap | None:
        """For k = 2 it is the inverse diagonal."""
        if self.layout.blocks > 2:
            return super().preconditioner(left, anchor)
        diagonal = 1 + 1e-15 - self.weights[:, 0].diagonal() + anchor
        return lambda x: x / diagonal

    def _geometric_sum(self, terms: int, left: bool) -> LinearMap:
        if self.size <= THRESHOLDS.short_vector or self.layout.block > sparse.SMALL_BLOCK:
            return _BufferedSum(self.weights, terms, left)
        return _horner(sparse.elementwise_step(self.weights, left), terms)


class _BufferedSum:
    """A geometric sum by Horner's rule. Fixed buffers make each term a single call into torch."""

    def __init__(self, weights: Tensor, terms: int, left: bool) -> None:
        self.matrices = weights.permute(1, 2, 0) if left else weights.permute(1, 0, 2)
        self.terms, self.left = terms, left
        self.buffers: list[Tensor] = []

    def _allocate(self, x: Tensor) -> None:
        middle, d, _ = self.matrices.shape
        count = math.prod(x.shape[:-1])
        self.buffers = [x.new_empty(x.shape) for _ in range(3)]
        rows = [buffer.view(count, d, middle).permute(2, 1, 0) for buffer in self.buffers]
        columns = [buffer.view(count, middle, d).permute(1, 2, 0) for buffer in self.buffers]
        self.read, self.write = (rows, columns) if self.left else (columns, rows)

    def __call__(self, x: Tensor) -> Tensor:
        if not self.buffers:
            self._allocate(x)
        self.buffers[0].copy_(x)
        source = 0
        for term in range(1, self.terms):
            target = 1 + term % 2
            torch.baddbmm(self.write[0], self.matrices, self.read[source], out=self.write[target])
            source = target
        return self.buffers[source].clone()


class MatrixTransfer(Transfer):
    """Both tensors have the axes (a, j, α, β), and their bonds may differ."""

    def __init__(self, layout: Layout, bra: Tensor, ket: Tensor) -> None:
        self.layout, self.bra, self.ket = layout, MatrixBra(bra), ket.contiguous()
        self.like, self.size = ket, layout.nodes * bra.shape[-1] * ket.shape[-1]
        self._flat: dict[bool, tuple[Tensor, Tensor]] = {}

    def act(self, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
        if vector.is_complex() and not self.ket.is_complex():
            parts = self.act(torch.stack([vector.real, vector.imag]), steps, left)
            return torch.complex(parts[0], parts[1])
        if self.layout.nodes == 1 and vector.ndim == 1:
            return self._act_as_an_mps(vector, steps, left)
        step = self.bra.carry_left if left else self.bra.carry_right
        for _ in range(steps):
            vector = step(vector, self.ket)
        return vector

    def _act_as_an_mps(self, vector: Tensor, steps: int, left: bool) -> Tensor:
        """Two plain matrix products, which torch does far faster than batched ones."""
        if left not in self._flat or torch.is_grad_enabled():
            axes = (1, 0, 2) if left else (2, 0, 1)
            bra, ket = (one[0].permute(axes) for one in (self.bra.conjugate, self.ket))
            self._flat[left] = bra.flatten(0, 1).T, ket.flatten(1)
        bra, ket = self._flat[left]
        for _ in range(steps):
            vector = (bra @ (vector.reshape(-1, len(ket)) @ ket).view(-1, len(ket))).view(-1)
        return vector

    def dense(self) -> Tensor:
        nodes, d = self.layout.nodes, self.layout.block
        blocks = torch.einsum("ajpq,ajrs->ajprqs", self.bra.conjugate, self.ket)
        pairs = self.size // nodes
        entry = torch.arange(nodes * d, device=self.ket.device)
        dense = self.ket.new_zeros(nodes * nodes, pairs, pairs)
        dense.index_add_(0, entry // d * nodes + entry % nodes, blocks.reshape(-1, pairs, pairs))
        return dense.view(nodes, nodes, pairs, pairs).transpose(1, 2).reshape(self.size, -1)

    def act_by_leaving_block(self, vectors: Tensor, classes: Tensor) -> Tensor:
        moved = self.bra.left_by_leaving_block(vectors, self.ket)
        return moved[:, classes].sum(2).reshape(-1, self.size)


class Rescaled(Transfer):
    """S E S⁻¹, for a diagonal S."""

    def __init__(self, inner: Transfer, scale: Tensor) -> None:
        self.layout, self.like, self.size = inner.layout, inner.like, inner.size
        self.inner, self.scale, self.inverse = inner, scale, scale.reciprocal()

    def act(self, vector: Tensor, steps: int = 1, left: bool = False) -> Tensor:
        before, after = (self.scale, self.inverse) if left else (self.inverse, self.scale)
        return after * self.inner.act(before * vector, steps, left)

    def dense(self) -> Tensor:
        return self.scale[:, None] * self.inner.dense() * self.inverse

    def _geometric_sum(self, terms: int, left: bool) -> LinearMap:
        before, after = (self.scale, self.inverse) if left else (self.inverse, self.scale)
        summed = self.inner._geometric_sum(terms, left)
        return lambda x: after * summed(before * x)


class ScalarBra:
    """A fixed bra, which carries vectors across one plaquette together with any ket."""

    def __init__(self, tensor: Tensor) -> None:
        self.conjugate = conjugate(tensor)

    def carry_left(self, left: Tensor, ket: Tensor) -> Tensor:
        """l'[b] = Σ_a conj(C) l[a] K."""
        return sparse.column_sums(ket * self.conjugate * sparse.by_row(left, ket))

    def carry_right(self, right: Tensor | None, ket: Tensor) -> Tensor:
        """r'[a] = Σ_b conj(C) K r[b], where None stands for r = 1. It writes over `ket`."""
        weights = ket.mul_(self.conjugate)
        if right is not None:
            weights.mul_(sparse.by_column(right, ket))
        return sparse.row_sums(weights)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The derivative of l E r in the ket."""
        bra = self.conjugate
        return bra * sparse.by_row(left, bra) * sparse.by_column(right, bra)


class MatrixBra:
    """The same for matrices. Vectors of both sides have the bra's index first."""

    def __init__(self, tensor: Tensor) -> None:
        self.conjugate = conjugate(tensor.contiguous())
        self.nodes, self.block, self.bond, _ = tensor.shape
        self._rows = self.conjugate.transpose(1, 2).flatten(2)

    def left_by_leaving_block(self, left: Tensor, ket: Tensor) -> Tensor:
        """C† l[a] K, with an axis for the leaving block before the flat one."""
        batch = left.shape[:-1]
        l_ket = product(left.reshape(*batch, self.nodes, 1, self.bond, -1), ket)
        return product(self.conjugate.mT, l_ket).view(*batch, self.block, -1)

    def close_left(self, l_ket: Tensor) -> Tensor:
        """Σ_a C† (l[a] K), where the product in brackets is known."""
        return product(self.conjugate.mT, l_ket).view(self.block, -1).sum(0)

    def carry_left(self, left: Tensor, ket: Tensor) -> Tensor:
        """l'[b] = Σ_a C† l[a] K."""
        return self.left_by_leaving_block(left, ket).sum(-2)

    def carry_right(self, right: Tensor | None, ket: Tensor) -> Tensor:
        """r'[a] = Σ_b conj(C) r[b] Kᵀ, where None stands for r = 1."""
        batch, ket_bond = () if right is None else right.shape[:-1], ket.shape[-1]
        half = ket.view(self.block, self.nodes, ket_bond, ket_bond).mT
        if right is not None:
            half = product(right.reshape(*batch, 1, self.nodes, self.bond, ket_bond), half)
        if self.bond == ket_bond == 1:
            return (self._rows[:, 0] * half.reshape(*batch, self.nodes, -1)).sum(-1)
        return (self._rows @ half.reshape(*batch, self.nodes, -1, ket_bond)).view(*batch, -1)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The derivative of l E r in the ket."""
        half = left.view(self.nodes, 1, self.bond, -1).mT @ self.conjugate
        whole = half.view(self.block, self.nodes, -1, self.bond) @ right.view(
            self.nodes, self.bond, -1
        )
        return whole.view(self.nodes, self.block, *whole.shape[2:])


Bra = ScalarBra | MatrixBra


def mixed_transfer(
    bra_layout: Layout, bra: Tensor, ket_layout: Layout, ket: Tensor
) -> ScalarTransfer | MatrixTransfer:
    """Between two correlators on the same plaquette, with any bonds."""
    if bra_layout.is_plain and ket_layout.is_plain:
        return ScalarTransfer(ket_layout, bra.conj() * ket)
    bra, ket = bra.reshape(bra_layout.matrix_dimensions), ket.reshape(ket_layout.matrix_dimensions)
    return MatrixTransfer(ket_layout, bra, ket)
