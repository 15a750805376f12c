"""Choosing a kernel, and turning its output into the TDVP vector."""

from collections.abc import Callable

from torch import Tensor

from torchcps.errors import InputError, one_of
from torchcps.kernels.automaton import build_automaton
from torchcps.kernels.chain import MarkovChain
from torchcps.kernels.dense import DenseKernel
from torchcps.kernels.grouped import add_groups, split_groups
from torchcps.kernels.memory import require_bytes
from torchcps.kernels.shape import Shape
from torchcps.kernels.sweep import StackedKernel, SweepKernel
from torchcps.kernels.transfer import act_right, by_column, by_row, row_overlaps
from torchcps.models.flips import Flips

Kernel = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

KERNELS = ("auto", "dense", "grouped", "sweep", "stacked")
STACKED_ENTRIES = 2**13
STACKED_TOTAL = 2**19  # entries over all edges
GROUPED_MEMORIES = 128
GPU_DENSE_MEMORIES = 512


def make_kernel(flips: Flips, shape: Shape, like: Tensor, name: str = "auto") -> Kernel:
    """A kernel for correlators with the type and device of `like`. It owns buffers, so threads must not share it."""
    one_of("kernel", name, KERNELS)
    if name in ("dense", "grouped") and shape.blocks != 2:
        raise InputError(
            f"The {name} kernel needs the paper's shape, width = 2 × stride, not {shape}."
        )
    if name == "auto" and shape.blocks == 2:
        if like.is_cuda and shape.memories <= GPU_DENSE_MEMORIES:
            name = "dense"
        elif shape.memories >= GROUPED_MEMORIES:
            name = "grouped"
    if name == "dense":
        return DenseKernel(flips, shape, like)
    if name != "grouped":
        return _general_kernel(flips, shape, like, name)
    groups, others = split_groups(flips, shape, like)
    general = _general_kernel(others, shape, like, "auto")

    def grouped(correlator: Tensor, stationary: Tensor) -> tuple[Tensor, Tensor]:
        gradient, energy = general(correlator, stationary)
        add_groups(groups, correlator, stationary, gradient, energy)
        return gradient, energy

    return grouped if groups else general


def _general_kernel(flips: Flips, shape: Shape, like: Tensor, name: str) -> Kernel:
    automaton = build_automaton(flips, shape, like.device)
    edges = len(automaton.edges)
    vectors = automaton.nodes * shape.memories * like.element_size()
    require_bytes(
        vectors,
        f"At {shape}, a Hamiltonian of this range",
        like.device,
        "Use a smaller size or a shorter range.",
    )
    small = (
        edges > 1 and shape.entries <= STACKED_ENTRIES and edges * shape.entries <= STACKED_TOTAL
    )
    if edges and (name == "stacked" or (name == "auto" and small)):
        return StackedKernel(automaton, like.dtype, like.device)
    return SweepKernel(automaton)


def closed_form(
    chain: MarkovChain, gradient: Tensor, energy: Tensor, guess: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """T, the energy per stride, and u, from a kernel's G and h. T is written over G, and `guess` warm-starts u."""
    correlator, law = chain.correlator, chain.stationary
    mean = (law * energy).sum()
    future = chain.solve_anchored(energy - mean, guess)
    if (
        chain.iterative
    ):  # u is the adjoint of π, so this leaves only the product of their errors in the energy
        mean = mean + (law * (act_right(chain.transitions, future) - future)).sum()
    vector = gradient.mul_(by_row(law.reciprocal(), gradient)).addcmul_(
        correlator, by_column(future, gradient)
    )
    along = row_overlaps(correlator, vector)
    return vector.addcmul_(correlator, by_row(along, vector), value=-1), mean.real, future
