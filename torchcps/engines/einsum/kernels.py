"""Choosing a kernel, and turning its output into the TDVP vector.

A kernel maps a canonical C and its ρ to (G, h). G[a→b] = Σ l[a] K[a→b] r[b], summed over the edges,
is the part of the gradient from terms that touch the plaquette. h is the right vector of the terms
that begin there.
"""

from collections.abc import Callable

from torch import Tensor

from torchcps.engines.einsum.dense import DenseKernel
from torchcps.engines.einsum.grouped import add_groups, split_groups
from torchcps.engines.einsum.stacked import StackedKernel
from torchcps.engines.einsum.sweep import BondKernel, SweepKernel
from torchcps.engines.environment import Environment
from torchcps.engines.environment.base import regular
from torchcps.engines.graph import build_graph
from torchcps.engines.memory import require_bytes
from torchcps.errors import InputError, one_of
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

Kernel = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

KERNELS = ("auto", "dense", "grouped", "sweep", "stacked")
STACKED_ENTRIES = 2**13  # below it, calls cost more than arithmetic
STACKED_TOTAL = 2**19  # entries over all edges
GROUPED_NODES = 128  # from which matrix products beat the sweep over the graph
GPU_DENSE_NODES = 512  # a guess, since no GPU has been measured


def make_kernel(opsum: OpSum, layout: Layout, like: Tensor, name: str = "auto") -> Kernel:
    """For correlators like `like`. A kernel owns buffers, so threads must not share one."""
    one_of("kernel", name, KERNELS)
    if name in ("dense", "grouped") and not layout.is_papers_shape:
        raise InputError(
            f"The {name} kernel needs the paper's shape, width = 2 × stride, not {layout}."
        )
    if name == "auto" and layout.is_papers_shape:
        if like.is_cuda and layout.nodes <= GPU_DENSE_NODES:
            name = "dense"
        elif layout.nodes >= GROUPED_NODES:
            name = "grouped"
    if name == "dense":
        return DenseKernel(opsum, layout, like)
    if name != "grouped":
        return _general_kernel(opsum, layout, like, name)
    groups, others = split_groups(opsum, layout, like)
    general = _general_kernel(others, layout, like, "auto")

    def grouped(correlator: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        gradient, h = general(correlator, density)
        add_groups(groups, correlator, density, gradient, h)
        return gradient, h

    return grouped if groups else general


def _general_kernel(opsum: OpSum, layout: Layout, like: Tensor, name: str) -> Kernel:
    graph = build_graph(opsum, layout, like.device)
    require_bytes(
        graph.channels * layout.size // layout.block * like.element_size(),
        f"At {layout}, a Hamiltonian of this range",
        like.device,
        "Use a smaller size or a shorter range.",
    )
    if not layout.is_plain:
        return BondKernel(graph)
    edges = len(graph.edges)
    is_small = layout.entries <= STACKED_ENTRIES and edges * layout.entries <= STACKED_TOTAL
    if (name == "stacked" and edges) or (name == "auto" and is_small and edges > 1):
        return StackedKernel(graph, like)
    return SweepKernel(graph)


def closed_form(
    environment: Environment, gradient: Tensor, h: Tensor, guess: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """T, the energy per stride, and u = Σ Eⁿ h. T is written over G, and `guess` warm-starts u."""
    energy = environment.mean(h)
    h_right = environment.solver.solve(h - energy * environment.identity, guess)
    if environment.solver.is_iterative:
        # u is the adjoint of ρ, so this leaves only the product of their errors in the energy.
        energy = energy + environment.mean(environment.transfer.act(h_right) - h_right)
    return regular(environment).tangent(gradient, h_right), energy.real, h_right
