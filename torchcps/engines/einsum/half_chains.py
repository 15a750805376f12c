"""The states on one side of a plaquette, with H between them: the environments of DMRG."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchcps.engines.einsum.mixed_gauge import EffectiveHamiltonian, MixedGauge
from torchcps.engines.einsum.sweep import Vectors, accumulate, sweep_from_left
from torchcps.engines.environment import Environment, matrices
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import times_source, times_target
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.environment.transfer import MatrixBra
from torchcps.engines.graph import END, START, Graph

GAUGE_STEPS = 100
GAUGE_ERROR = 1e-13
WANTED = 0.02  # of the largest direction. What is left out now is not seen again


def mixed_gauge_of(environment: BondedEnvironment) -> MixedGauge:
    """√ρ has only half the digits of ρ. Repeated QR decompositions of c A_R restore them."""
    right, block = environment.correlator, environment.layout.block
    bond = matrices.hermitian_power(environment.unflatten(environment.density), 0.5)
    for _ in range(GAUGE_STEPS):
        columns = matrices.columns(times_source(bond, right))
        left = matrices.isometry(columns)
        before, bond = bond, left.mH @ columns
        if torch.linalg.vector_norm(bond - before) < GAUGE_ERROR:
            break
    return MixedGauge(matrices.from_columns(left, block), bond, right)


def padded(tensor: Tensor, rows: int, columns: int | None = None) -> Tensor:
    """With zeros, up to these sizes of its last two axes."""
    more_columns = (columns or tensor.shape[-1]) - tensor.shape[-1]
    return torch.nn.functional.pad(tensor, (0, more_columns, 0, rows - tensor.shape[-2]))


class LeftHalf:
    """A_L, with the matrix of H at each channel of its graph. That at END holds all finished terms.

    It may have more states than the ground state uses. They describe what an excitation has left
    behind, and never lead back to the others. `bond` is c, with a row of zeros for each.
    """

    def __init__(self, graph: Graph, tensor: Tensor, bond: Tensor, at_channels: Vectors) -> None:
        self.graph, self.tensor, self.bond, self.at_channels = graph, tensor, bond, at_channels
        self.layout, self.states, self.bra = graph.layout, tensor.shape[-1], MatrixBra(tensor)
        self.kets = [edge.apply(tensor, graph.layout.levels) for edge in graph.edges]

    @cached_property
    def opened(self) -> Vectors:
        """l K, by the channel that it leads to: one plaquette on, with the bra still missing."""
        opened = {END: times_source(self.at_channels[END], self.tensor)}
        for edge, ket in zip(self.graph.edges, self.kets, strict=True):
            accumulate(opened, edge.target, times_source(self.at_channels[edge.source], ket))
        return opened

    def outside(self, tensor: Tensor) -> Tensor:
        """The columns of a tensor, without their parts along those of A_L."""
        columns, own = matrices.columns(tensor), matrices.columns(self.tensor)
        return columns - own @ (own.mH @ columns)

    def grown(self, wanted: Sequence[Tensor], most: int) -> "LeftHalf":
        """With up to `most` more states, along the columns of `wanted` that matter."""
        own = matrices.columns(self.tensor)
        directions, sizes, _ = torch.linalg.svd(torch.cat(list(wanted), 2), full_matrices=False)
        count = int((sizes >= WANTED * sizes.max()).sum(1).max())
        count = min(count, most, own.shape[1] - self.states)
        return self._after(torch.cat([own, directions[..., :count]], 2))

    def completed(self) -> "LeftHalf":
        """With every state that one more plaquette can give."""
        own = matrices.columns(self.tensor)
        others = torch.linalg.qr(own, mode="complete").Q[..., self.states :]
        return self._after(torch.cat([own, others], 2))

    def _after(self, columns: Tensor) -> "LeftHalf":
        """The new states lead nowhere yet, so one step gives their matrices, with no solve."""
        graph, old, states = self.graph, self.states, columns.shape[-1]
        step = matrices.from_columns(matrices.isometry(columns), graph.layout.block)
        tensor, square = padded(step, states), (-1, states, states)
        bra = MatrixBra(tensor)
        identity = BondedEnvironment.identity_of(replace(graph.layout, bond=states), tensor)
        vectors = sweep_from_left(graph, bra, tensor, identity)
        earlier = padded(self.at_channels[END], states, states).view(-1)
        vectors[END] = vectors[END] + bra.carry_left(earlier, tensor)
        at_channels = {channel: vector.view(square) for channel, vector in vectors.items()}
        # The step has added the energy of one plaquette, which the old states show.
        added = at_channels[END][:, :old, :old] - self.at_channels[END]
        energy = torch.vdot(self.bond.reshape(-1), (added @ self.bond).reshape(-1)).real
        at_channels[END] -= energy * at_channels[START]
        return LeftHalf(graph, tensor, padded(self.bond, states), at_channels)


class RightHalf:
    """A_R, with the matrix of H at each channel. That at START holds all terms that are to come."""

    def __init__(self, graph: Graph, tensor: Tensor, at_channels: Vectors) -> None:
        self.graph, self.tensor, self.at_channels = graph, tensor, at_channels
        self.states, self.bra = tensor.shape[-1], MatrixBra(tensor)
        self.kets = [edge.apply(tensor, graph.layout.levels) for edge in graph.edges]

    def outside(self, tensor: Tensor) -> Tensor:
        """A tensor without the parts of its rows along those of A_R."""
        return matrices.project_rows(self.tensor, tensor)

    @cached_property
    def opened(self) -> Vectors:
        """K r, by the channel that it leads from, with the bra still missing."""
        opened = {START: times_target(self.tensor, self.at_channels[START])}
        for edge, ket in zip(self.graph.edges, self.kets, strict=True):
            later = ket if edge.target == END else times_target(ket, self.at_channels[edge.target])
            accumulate(opened, edge.source, later)
        return opened


class Background:
    """A state as its two halves. `offset` is the energy that they give its own centre."""

    def __init__(self, environment: Environment, graph: Graph) -> None:
        self.gauge = gauge = mixed_gauge_of(BondedEnvironment.like(environment))
        graph = replace(graph, layout=environment.layout)
        effective = EffectiveHamiltonian.solved(graph, gauge, None, None, ACCURACY)
        square = gauge.bond.shape
        lefts = effective.left_matrices | {END: effective.h_left.view(square)}
        rights = effective.right_matrices | {START: effective.h_right.view(square).mT}
        self.left = LeftHalf(graph, gauge.left, gauge.bond, lefts)
        self.right = RightHalf(graph, gauge.right, rights)
        image = effective.on_centre(gauge.centre)
        self.offset = torch.vdot(gauge.centre.reshape(-1), image.reshape(-1)).real.item()
        gradient = torch.linalg.vector_norm(self.right.outside(image)).item()
        self.gradient_norm = gradient / environment.layout.stride**0.5
