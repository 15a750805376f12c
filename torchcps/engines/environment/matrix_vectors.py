"""What the environments share whose vectors hold a χ×χ matrix for each node."""

from functools import cached_property

import torch
from torch import Tensor

from torchcps.engines.environment import matrices
from torchcps.engines.environment.base import RARE, SMALLEST_WEIGHT, Environment
from torchcps.engines.environment.transfer import Transfer
from torchcps.models.layout import Layout

# The metric is ρ[a] + this × accuracy × tr ρ[a]: weights below the solve's error are not known.
REGULARISATION = 10


class MatrixVectors(Environment):
    @staticmethod
    def identity_of(layout: Layout, like: Tensor) -> Tensor:
        identity = torch.eye(layout.edge_bond, dtype=like.dtype, device=like.device)
        return identity.repeat(layout.nodes, 1, 1).view(-1)

    @staticmethod
    def _polish(transfer: Transfer, density: Tensor) -> Tensor:
        layout = transfer.layout
        density = transfer.act(density, layout.blocks, left=True)
        density = matrices.hermitian_part(density.view(-1, layout.edge_bond, layout.edge_bond))
        return density.reshape(-1) / matrices.traces(density).sum().real

    def unflatten(self, vector: Tensor) -> Tensor:
        bond = self.layout.edge_bond
        return vector.reshape(*vector.shape[:-1], -1, bond, bond)

    @cached_property
    def weights(self) -> Tensor:
        return matrices.traces(self.unflatten(self.density)).abs().clamp_min(SMALLEST_WEIGHT)

    @cached_property
    def _support(self) -> Tensor:
        values, vectors = torch.linalg.eigh(self.unflatten(self.density.detach()))
        return (vectors * (values > RARE).unsqueeze(1)) @ vectors.mH

    def adjoint(self, vector: Tensor) -> Tensor:
        return self.unflatten(vector).mH.reshape(vector.shape)

    @property
    def natural_sizes(self) -> Tensor:
        roots = self.unflatten(self.density).diagonal(dim1=-2, dim2=-1).abs().sqrt()
        return (roots[..., :, None] * roots[..., None, :]).view(self.density.shape)

    def on_support(self, vector: Tensor, left: bool) -> Tensor:
        projector = (self._support if left else self._support.mT).to(vector.dtype)
        return (projector @ self.unflatten(vector) @ projector).view(vector.shape)

    def _times(self, factors: Tensor, vectors: Tensor) -> Tensor:
        columns = vectors.reshape(len(vectors), -1, self.layout.edge_bond)
        return torch.einsum("apq,naq->nap", factors, columns).reshape(vectors.shape)

    def times_root(self, vectors: Tensor) -> Tensor:
        return self._times(matrices.hermitian_power(self.unflatten(self.density), 0.5), vectors)

    def squared_norms(self, vectors: Tensor) -> Tensor:
        return (vectors.conj() * self._times(self.unflatten(self.density), vectors)).sum(1).real
