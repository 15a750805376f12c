"""A larger bond for the same state, with new states along the part of H|ψ⟩ that it misses."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcps.engines.einsum.sweep import Vectors, accumulate, sweep_from_left, sweep_from_right
from torchcps.engines.environment import Environment, matrices
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import hermitian_power, times_source, times_target
from torchcps.engines.environment.transfer import MatrixBra
from torchcps.engines.graph import END, START, Graph, build_graph, shift_sites
from torchcps.formats.state import StateRecord
from torchcps.linalg.arnoldi import generic_vector
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

# A term that skips a plaquette has no part on two neighbouring ones. It counts with this weight.
DISTANT_WEIGHT = 1e-7
SMALLEST_WEIGHT = 1e-12
FILL = 1e-10  # the weight of arbitrary directions beside the wanted ones


def expand_bond(environment: Environment, opsum: OpSum, scale: float, bond: int) -> StateRecord:
    """`scale` is the size of H, and `bond` is at most d times the present one."""
    if bond == environment.layout.block * environment.layout.bond:  # it takes all that there are
        correlator, layout = _completed(environment.correlator, environment.layout)
        return StateRecord(layout, correlator)
    bonded = BondedEnvironment.like(environment.refined())
    graph = build_graph(opsum, bonded.layout, bonded.correlator.device)
    wanted = _wanted_rows(graph, bonded, scale) if graph.channels > 2 else None
    correlator, layout = add_states(bonded.correlator, bonded.layout, bond, wanted)
    return StateRecord(layout, correlator)


def _completed(correlator: Tensor, layout: Layout) -> tuple[Tensor, Layout]:
    old = matrices.rows(correlator.reshape(layout.matrix_dimensions))
    new = torch.linalg.qr(old.detach().mT, mode="complete").Q.mT[:, layout.bond :]
    return _with_rows(old, new, layout)


def _with_rows(old: Tensor, new: Tensor, layout: Layout) -> tuple[Tensor, Layout]:
    tensor, count = matrices.from_rows(torch.cat([old, new], 1), layout.block), new.shape[1]
    return torch.nn.functional.pad(tensor, (0, count)), replace(layout, bond=layout.bond + count)


def _halves(graph: Graph, environment: BondedEnvironment) -> tuple[Vectors, Vectors]:
    """For each inner channel, l K on the plaquette before it and K r on the one after it."""
    correlator, bra = environment.correlator, MatrixBra(environment.correlator)
    left = sweep_from_left(graph, bra, correlator, environment.density)
    right = sweep_from_right(graph, bra, correlator) | {END: environment.identity}
    before: Vectors = {}
    after: Vectors = {}
    for edge in graph.edges:
        ket = edge.apply(correlator, graph.layout.levels)
        if edge.target != END:
            l_ket = times_source(environment.unflatten(left[edge.source]), ket)
            accumulate(before, edge.target, l_ket)
        if edge.source != START:
            ket_r = times_target(ket, environment.unflatten(right[edge.target]).mT)
            accumulate(after, edge.source, ket_r)
    return before, after


def _wanted_rows(graph: Graph, environment: BondedEnvironment, scale: float) -> Tensor:
    """H|ψ⟩ on two plaquettes, as a matrix between their outer indices for each shared node.

    Its left index is orthonormal, and leaves out what a change of the second plaquette can give.
    """
    before, after = _halves(graph, environment)
    weights, relative = environment.weights.view(-1, 1, 1), environment.relative_metric
    root = hermitian_power(relative, 0.5) * weights.sqrt()
    inverse_root = hermitian_power(relative, -0.5, SMALLEST_WEIGHT) / weights.sqrt()

    lefts = torch.cat([matrices.columns(times_source(inverse_root, before[n])) for n in after], 2)
    left_canonical = matrices.columns(times_source(root, environment.correlator)) @ inverse_root
    lefts = lefts - left_canonical @ (left_canonical.mH @ lefts)
    rights = {channel: matrices.rows(half) for channel, half in after.items()}
    # Only the triangle of the left half matters, and it is smaller where d is large.
    neighbours = torch.linalg.qr(lefts, mode="r").R @ torch.cat(list(rights.values()), 1) / scale

    distant = []
    for channel, rows in rights.items():
        weighted = shift_sites(root, graph.carried_shifts[channel], graph.layout.levels) @ rows
        distant.append(DISTANT_WEIGHT * weighted / weighted.norm().clamp_min(1e-300))
    return torch.cat([neighbours, *distant], 1)


def add_states(
    correlator: Tensor, layout: Layout, bond: int, wanted: Tensor | None = None
) -> tuple[Tensor, Layout]:
    """New bond states that nothing leads into yet, so the state stays as it is.

    Their rows are orthogonal to the old rows. They are the leading directions among the rows of
    `wanted`, a matrix with dχ columns for each node, and arbitrary where that has too few.
    """
    count = bond - layout.bond
    old = matrices.rows(correlator.reshape(layout.matrix_dimensions))
    with torch.no_grad():
        length = old.shape[2]
        arbitrary = generic_vector(count * length, old.device).imag.view(count, length)
        candidates = (arbitrary / math.sqrt(length)).to(old.dtype).expand(len(old), -1, -1)
        if wanted is not None:
            sizes = wanted.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
            candidates = torch.cat([wanted / sizes, FILL * candidates], 1)
        candidates = candidates - candidates @ old.mH @ old
        leading = torch.linalg.svd(candidates, full_matrices=False).Vh[:, :count]
        new = matrices.isometry(torch.cat([old, leading], 1).mT).mT[:, layout.bond :]
    return _with_rows(old, new, layout)
