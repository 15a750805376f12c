"""The derivative of the TDVP vector, applied to a costate λ. See docs/method/algorithms.md.

Re ⟨λ, T⟩ is the matrix element of H between the state and its change W = ρ⁻¹ λ. So each sweep gains
a dual vector, l' or r', which has W in place of C on one plaquette of the bra. Right vectors have
the ket's index first here, and a plain state has matrices of size 1.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.adjoint import DAMPING, RegularAdjoint, StagedAdjoint
from torchcps.engines.einsum.engine import EinsumEngine
from torchcps.engines.einsum.kernels import STACKED_ENTRIES
from torchcps.engines.einsum.sweep import Vectors, accumulate
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.environment.bonded import REGULARISATION, BondedEnvironment
from torchcps.engines.environment.matrices import (
    by_target,
    hermitian_part,
    product,
    row_overlaps,
    times_source,
    times_target,
    traces,
)
from torchcps.engines.environment.solver import TransferSolver
from torchcps.engines.environment.transfer import Rescaled
from torchcps.engines.graph import END, START, Edge, Graph, build_graph, shift_sites
from torchcps.engines.schedule import TabulatedSchedule
from torchcps.linalg.buffers import slices
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum


class EinsumAdjoint(StagedAdjoint, RegularAdjoint):
    def __init__(self, parts: list[OpSum], layout: Layout, like: Tensor) -> None:
        self.layout = layout
        self.schedule = TabulatedSchedule(parts, layout.frame, layout.stride)
        self.engine = EinsumEngine(self.schedule, layout, like, "auto")
        self.graphs = [build_graph(part or {(): 0j}, layout, like.device) for part in parts]

    def stage(self, tensor: Tensor, weights: np.ndarray, solver: SolverState) -> Point:
        self.schedule.rows = weights[None]
        return self.engine.evaluate(tensor, 0, solver)

    def pull_back(
        self, point: Point, weights: np.ndarray, costate: Tensor
    ) -> tuple[Tensor, np.ndarray]:
        duals = _Duals(point.environment.bare(), point.tangent, point.solver.h_right)
        return duals.pull_back(self.graphs, weights.tolist(), costate, 0.0)

    def gradient_of_mean(self, environment: Environment, weights: np.ndarray) -> Tensor:
        zero = torch.zeros_like(environment.correlator)
        duals = _Duals(environment.refined(), zero, torch.zeros_like(environment.density))
        return duals.pull_back(self.graphs, weights.tolist(), zero, 1.0)[0]


class _Duals:
    """One point, with its T and its u. `totals` are G and the gradient in C, by target."""

    def __init__(self, environment: Environment, tangent: Tensor, h_right: Tensor | None) -> None:
        assert h_right is not None
        self.environment, self.layout = environment, environment.layout
        self.correlator = environment.correlator.reshape(self.layout.matrix_dimensions)
        self.bra = self.correlator.conj_physical().mT
        self.tangent = tangent.reshape(self.correlator.shape)
        self.density = self._matrices(environment.density)
        self.u = hermitian_part(self._matrices(h_right).mT)

    def _matrices(self, vector: Tensor) -> Tensor:
        bond = self.layout.bond
        return vector.reshape(-1, bond, bond).to(self.correlator.dtype)

    def _flat(self, matrices: Tensor) -> Tensor:
        """The Hermitian part, as the environment holds its vectors."""
        return (matrices.real if self.layout.is_plain else hermitian_part(matrices)).reshape(-1)

    def pull_back(
        self, graphs: Sequence[Graph], weights: Sequence[float], costate: Tensor, seed: float
    ) -> tuple[Tensor, np.ndarray]:
        """The gradients of Re ⟨costate, T⟩ + seed × energy, in C and in the weights."""
        environment, correlator, density = self.environment, self.correlator, self.density
        costate = costate.reshape(correlator.shape)
        along = row_overlaps(correlator, costate)
        dual = self._unweighed(costate - times_source(along, correlator))
        self.bras = torch.stack(
            [by_target(self.bra), by_target(dual.conj_physical().mT)]
        )  # C† and W†
        weighted, later = times_source(density, dual), times_target(correlator, self.u)
        z = self._sum_to_the_right(by_target(product(self.bra, weighted)).sum(0))

        pulled = times_target(weighted, self.u) - times_source(along.mH, self.tangent)
        self.totals = torch.stack([by_target(times_source(density, later)), by_target(pulled)])
        g = -row_overlaps(dual, self.tangent)  # the gradient in ρ
        if not self.layout.is_plain:
            shift = REGULARISATION * environment.accuracy * traces(g)
            g = g + shift.view(-1, 1, 1) * self._matrices(environment.identity)
        g = g + row_overlaps(dual, later)

        slopes, start = [], torch.stack([density, z + seed * density])
        for graph, weight in zip(graphs, weights, strict=True):
            right = self._from_right(graph)
            h, h_dual = slices(right[START])
            slopes.append((start[0] * h_dual.mT + start[1] * h.mT).sum().real)
            if weight:
                g = g + weight * (h_dual + seed * h)
                self._from_left(graph, weight * start, right)

        x = self._sum_to_the_left(g)
        solved = times_source(z, later) + times_source(density, times_target(correlator, x))
        gradient, pulled = slices(self.totals.view(2, *correlator.shape))
        pulled = pulled + 2 * solved - times_source(row_overlaps(gradient, correlator), dual)
        return pulled.reshape(self.layout.dimensions), torch.stack(slopes).cpu().numpy()

    def _unweighed(self, vector: Tensor) -> Tensor:
        environment = self.environment
        vector = vector / environment.weights.view(-1, 1, 1, 1)
        if not isinstance(environment, BondedEnvironment):
            return vector
        metric, damping = environment.relative_metric, DAMPING * environment.accuracy
        damped = metric + damping**2 * torch.linalg.inv_ex(metric).inverse
        return times_source(torch.linalg.inv_ex(damped).inverse, vector)

    def _sum_to_the_right(self, source: Tensor) -> Tensor:
        """z = Σ source Eⁿ. Steps with E then put rare nodes right too."""
        environment, source = self.environment, self._flat(source)
        z = environment.solver.solve(source, left=True)
        for _ in range(self.layout.blocks):
            z = source + environment.transfer.act(z, left=True)
        return self._matrices(z)

    def _sum_to_the_left(self, g: Tensor) -> Tensor:
        """x = Σ Eⁿ g. It is found as π x, since g is huge on rare nodes."""
        environment = self.environment
        scale = environment.weights.repeat_interleave(self.layout.bond**2)
        anchors = environment.density / scale, environment.identity * scale
        solver = TransferSolver(
            Rescaled(environment.transfer, scale), *anchors, environment.accuracy
        )
        return self._matrices(
            solver.solve(scale * environment.centred(self._flat(g.mT))) / scale
        ).mT

    def _closed(self, right: Tensor | None) -> Tensor:
        """r C†, and r' C† + r W†. None stands for r = 1 and r' = 0."""
        closed = self.bras
        if right is not None:
            closed = product(right[0], closed)
            closed[1].add_(product(right[1], self.bras[0]))
        return closed.view(2, *self.correlator.shape)

    def _from_right(self, graph: Graph) -> Vectors:
        """r and r' at each channel, stacked."""
        right: Vectors = {}
        self._kept: list[tuple[Tensor, Tensor]] = []  # where calls cost more than memory
        for edge in reversed(graph.edges):
            ket, closed = self._factors(edge, right)
            accumulate(right, edge.source, product(ket, closed).sum(2))
            if self.layout.size <= STACKED_ENTRIES:
                self._kept.append((ket, closed))
        return right

    def _factors(self, edge: Edge, right: Vectors) -> tuple[Tensor, Tensor]:
        return edge.apply(self.correlator, self.layout.levels), self._closed(right.get(edge.target))

    def _from_left(self, graph: Graph, start: Tensor, right: Vectors) -> None:
        """Add each edge to G, and to the gradient in the bra and in the ket."""
        left, totals = {START: start}, self.totals
        in_the_ket = torch.zeros_like(self.correlator)  # the adjoint of that gradient
        for edge in graph.edges:
            ket, closed = self._kept.pop() if self._kept else self._factors(edge, right)
            here = left[edge.source].unsqueeze(2)
            around = product(closed, here.flip(0)).sum(0)
            in_the_ket += _before_edge(edge, around, self.layout.levels)
            l_ket = product(here, ket).view(totals.shape)
            if edge.target == END:
                totals += l_ket
            else:
                r, r_dual = slices(right[edge.target])
                totals += product(l_ket, r)
                totals[1].add_(product(l_ket[0], r_dual))
                carried = product(self.bras[0], l_ket)
                carried[1].add_(product(self.bras[1], l_ket[0]))
                accumulate(left, edge.target, carried.sum(1))
            if graph.last_edge_from[edge.source] is edge:
                del left[edge.source]
        totals[1].add_(by_target(in_the_ket.mH))


def _before_edge(edge: Edge, around: Tensor, levels: int) -> Tensor:
    """From what multiplies K to what multiplies C."""
    if isinstance(edge.factor, Tensor):
        view = around.reshape(levels**edge.first, len(edge.factor), -1)
        around = (view * edge.factor).view(around.shape)
    elif edge.factor != 1:
        around = around * edge.factor
    undone = tuple((position, levels - shift) for position, shift in edge.shifts)
    return shift_sites(around, undone, levels)
