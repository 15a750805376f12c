"""ψ + ε λ on a finite system, where λ is an operator's image of ψ or a tangent vector."""

from collections.abc import Sequence
from typing import NamedTuple

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import times_left
from torchcps.engines.cells.finite import compressed, finite_environment
from torchcps.engines.environment import Environment
from torchcps.engines.mpo import MPO
from torchcps.engines.vector import vector_environment
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, library
from torchcps.models.layout import Layout


class Kick(NamedTuple):
    """ψ and λ ⊥ ψ share the left isometries of all sites but the last. A vector has none."""

    lefts: list[Array]
    state: Array
    direction: Array

    @property
    def length(self) -> float:
        return arrays.norm(self.direction)

    def applied(self, layout: Layout, strength: complex, bond: int) -> Environment:
        """ψ + strength × λ, as a unit vector."""
        last = self.state + strength * self.direction
        if layout.is_vector:
            return vector_environment(layout, last / arrays.norm(last))
        return finite_environment(layout, compressed([*self.lefts, last[..., None]], bond))


def _kick(tensors: Sequence[Array]) -> Kick:
    """The first channel has not yet left ψ, and the last one has come back to it."""
    rest, lefts = arrays.identity(len(tensors[0]), tensors[0])[:1], []
    for tensor in tensors[:-1]:
        left, rest = contractions.left_orthonormal(times_left(rest, tensor))
        lefts.append(left)
    last = times_left(rest, tensors[-1])
    state, image = last[..., 0], last[..., -1]
    return Kick(lefts, state, image - arrays.inner(state, image) * state)


def by_operator(tensors: Sequence[Array], mpo: MPO) -> Kick:
    """λ = (O − ⟨O⟩) ψ, with all that lies outside the tangent space."""
    mpo, einsum = mpo.like(tensors[0]), library(tensors[0]).einsum
    images = (einsum("wrsv,asb->warvb", mpo[site], one) for site, one in enumerate(tensors))
    return _kick([one.reshape(len(one) * one.shape[1], one.shape[2], -1) for one in images])


def by_tangent(lefts: Sequence[Array], changes: Sequence[Array], rights: Sequence[Array]) -> Kick:
    """λ = Σ_x … A X[x] B …, where the A and the B each make up ψ."""
    joined = library(lefts[0]).concatenate
    sites = zip(lefts, changes, rights, strict=True)
    return _kick([joined([joined([a, x], 2), joined([0 * b, b], 2)]) for a, x, b in sites])
