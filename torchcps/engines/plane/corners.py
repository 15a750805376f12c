"""Corner transfer matrices of a model whose weights W[a, b, c, d] sit on faces.

The first axis of every tensor is the direction: up, right, down and left, or only those that a
symmetry leaves distinct. Formulas are written for the upper edge and the corner to its left.
Each block on the boundary has its own matrices, whose two bonds run clockwise.

    C[a] -- T[a, b] --          a -- b
     |        |                 |    |
    T[d, a] - W                 d -- c
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchcps.engines.plane.faces import Q, all_around, previous
from torchcps.formats.records import stored

SPARE = 3  # vectors beyond the bond, which show what is cut off and let the bond grow
VOID = 1e-12  # singular values this far below the first of their block are rounding


@stored("boundary")
@dataclass(frozen=True)
class Boundary:
    """All that lies around a face: `corners[r, a, i, j]` and `edges[r, a, b, i, j]`."""

    corners: Tensor
    edges: Tensor

    @staticmethod
    def leaning(phase: Tensor, directions: int) -> "Boundary":
        """A start whose blocks have these weights, which pick one of several ordered phases."""
        edges = (phase[:, None] * phase).sqrt().expand(directions, Q, Q)[..., None, None]
        return Boundary(torch.ones_like(edges[:, 0]), edges)

    @property
    def phase(self) -> Tensor:
        return around_a_block(self).detach().clamp_min(0)

    @property
    def bond(self) -> int:
        return self.corners.shape[-1]

    def all_around(self) -> "Boundary":
        return Boundary(all_around(self.corners), all_around(self.edges))

    def detached(self) -> "Boundary":
        return Boundary(self.corners.detach(), self.edges.detach())


class Projectors(NamedTuple):
    """For the cut that ends in the block c: `closing[r, c, b, m, y]` ends what lies before it, and
    `opening[r, c, b, m, x]` begins what follows. `lost` is the first singular value left out.
    """

    closing: Tensor
    opening: Tensor
    lost: float = 0.0

    def all_around(self) -> "Projectors":
        return Projectors(all_around(self.closing), all_around(self.opening), self.lost)


def shells_of(left: Tensor, corners: Tensor, upper: Tensor) -> Tensor:
    """T[d, a] C[a] T[a, b], with the axes r, d, b, a, i, m."""
    return torch.einsum("rdaij,rabjm->rdbaim", left @ corners[:, None], upper).contiguous()


def shells(boundary: Boundary) -> Tensor:
    return shells_of(previous(boundary.edges), boundary.corners, boundary.edges)


def quadrants(weights: Tensor, shell: Tensor) -> Tensor:
    """A face in its shell: for each inner block c, a matrix from (d, i) to (b, m)."""
    return torch.einsum("rabcd,rdbaim->rcdibm", weights, shell.to(weights.dtype)).contiguous()


def as_matrices(quadrant: Tensor) -> Tensor:
    return quadrant.flatten(4).flatten(2, 3)


@lru_cache(64)
def _sketch(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed vectors without structure, so that a contraction needs no random state."""
    index = torch.arange(1, rows * columns + 1, dtype=torch.float64, device=device)
    return torch.sin(index**2).view(rows, columns).to(dtype)


@torch.no_grad()
def projectors(
    before: Tensor, after: Tensor, bond: int, cheap: int = 0, most: int = 0, cutoff: float = 1.0
) -> Projectors:
    """From the leading singular vectors of two quadrants. The bond grows to meet the cutoff.

    These fall so fast that one round of subspace iteration finds them.
    """
    left, right = as_matrices(before), as_matrices(after)
    size = left.shape[-1]
    image = left @ (right @ _sketch(size, min(bond + SPARE, size), left.dtype, left.device))
    rows = torch.linalg.qr(image).Q.mH @ left
    basis = torch.linalg.qr((rows @ right).mH).Q
    columns = right @ basis
    u, s, vh = torch.linalg.svd(left @ columns, full_matrices=False)

    tail = (s.square().sum(1) / s.square().sum((1, 2))[:, None]).amax(0).sqrt().tolist()
    needed = sum(one > (10 * VOID if n < cheap else cutoff) for n, one in enumerate(tail[:-1]))
    bond = min(max(bond, min(needed, most)), len(tail))
    s = s[..., :bond]
    roots = torch.where(s > VOID * s[..., :1], s.clamp_min(1e-300).rsqrt(), 0)[..., None, :]
    closing = columns @ vh[..., :bond, :].mH * roots
    opening = (u[..., :bond].mH @ left).mT * roots
    return Projectors(
        closing.unflatten(2, (Q, -1)), opening.unflatten(2, (Q, -1)), (*tail, 0.0)[bond]
    )


def absorbed(weights: Tensor, edges: Tensor, closing: Tensor) -> Tensor:
    """An edge with the face below it, cut at its end. The axes are r, a, c, d, j, y."""
    ended = torch.einsum("rabjm,rcbmy->racbjy", edges.to(closing.dtype), closing)
    return torch.einsum("rabcd,racbjy->racdjy", weights, ended.to(weights.dtype))


def new_edges(grown: Tensor, opening: Tensor) -> Tensor:
    return torch.einsum("rdajx,racdjy->rdcxy", opening.to(grown.dtype), grown)


def new_corners(grown: Tensor, boundary: Boundary, opening_before: Tensor) -> Tensor:
    """`opening_before` belongs to the cut through the left edge."""
    left = (previous(boundary.edges) @ boundary.corners[:, None]).to(grown.dtype)
    begun = torch.einsum("rcdix,rdaij->racdjx", opening_before.to(grown.dtype), left)
    return torch.einsum("racdjx,racdjy->rcxy", begun, grown)


def grown_by_a_layer(weights: Tensor, boundary: Boundary, cut: Projectors) -> Boundary:
    """Gradients treat the projectors as constants. The error of that vanishes with `cut.lost`."""
    grown = absorbed(weights, boundary.edges, cut.closing)
    corners = new_corners(grown, boundary, previous(cut.opening))
    return Boundary(_normalised(corners), _normalised(new_edges(grown, cut.opening)))


def _normalised(tensors: Tensor) -> Tensor:
    axes = tuple(range(1, tensors.ndim))
    return tensors / torch.linalg.vector_norm(tensors.detach(), dim=axes, keepdim=True)


def around_a_face(boundary: Boundary) -> Tensor:
    """The weight of all else, for each configuration of a face. It needs all four directions."""
    up, right, down, left = boundary.corners[:, :, None] @ boundary.edges
    upper = torch.einsum("abij,bcjk->acbik", up, right)
    lower = torch.einsum("cdkl,dali->acdik", down, left)
    return torch.einsum("acbik,acdik->abcd", upper, lower)


def around_a_block(boundary: Boundary) -> Tensor:
    """The probabilities of one block, from the corners alone."""
    first, second, third, fourth = all_around(boundary.corners)
    weights = ((first @ second) * (third @ fourth).mT).sum((1, 2))
    return weights / weights.sum()
