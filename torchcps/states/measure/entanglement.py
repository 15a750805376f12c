"""Schmidt values and entropy at a cut between strides: the singular values of M = √ρ C^(k−1)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.errors import warn
from torchcps.linalg.implicit import first_order_only
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.states.measure import finite
from torchcps.states.measure.expectation import in_real_arithmetic

FULL_RANK = 64  # up to this Dχ, all Schmidt values are found
FIRST_RANK = 16
BLOCK_ENTRIES = 2**25  # the most that a block of vectors may hold


class Tail(NamedTuple):
    """The Schmidt values that are left out: those of this total weight, or beyond this rank.

    The whole tail of a noisy state costs O(D³).
    """

    weight: float = 1e-13
    rank: float = math.inf


WHOLE, ROUGH = Tail(), Tail(rank=32)


class Entropy(NamedTuple):
    """With the `error` that its tail may hold, and the `rank` of the values that were found."""

    value: float
    error: float = 0.0
    rank: int = 0


def _in_pieces(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """At a small stride a few vectors are as large as C, so only a few are moved at a time."""
    count = max(1, THRESHOLDS.strip_entries // rows.shape[1])
    return torch.cat([function(rows[n : n + count]) for n in range(0, len(rows), count)])


def _schmidt_vectors(environment: Environment, tail: Tail) -> Tensor:
    """The leading right singular vectors of M as rows, from a sketch and without forming M.

    The squared Schmidt values add up to 1, so the weight that a sketch misses is known exactly.
    """
    layout, layer = environment.layout, environment.single_layer()
    size, steps = layer.size, layout.blocks - 1
    rank = size if size <= FULL_RANK or steps == 0 else min(size, FIRST_RANK * layout.bond)
    generator = torch.Generator("cpu").manual_seed(0)

    def times_adjoint(sketch: Tensor) -> Tensor:
        weighted = environment.times_root(sketch.to(layer.like)).conj()
        return layer.act(weighted.resolve_conj(), steps, left=True).conj()

    def times_matrix(rows: Tensor) -> Tensor:
        return environment.times_root(layer.act(rows, steps))

    while True:
        sketch = torch.randn(rank, size, generator=generator, dtype=torch.float32, device="cpu")
        space = torch.linalg.qr(_in_pieces(times_adjoint, sketch).T).Q.T
        image = _in_pieces(times_matrix, space)
        weights, rotation = torch.linalg.eigh((image @ image.mH).T)
        del image
        missed = 1 - weights.sum().item()
        missed = min(missed, (size - rank) * weights[0].item())  # rounding puts a floor under it
        if rank == size or missed < tail.weight or rank >= tail.rank:
            break
        if 2 * rank * size > BLOCK_ENTRIES:
            warn(f"The {rank} largest Schmidt values miss a weight of {missed:.1e}.")
            break
        rank = min(2 * rank, size)
        del space
    return rotation.flip(1).T @ space


def schmidt_weights(environment: Environment, tail: Tail = WHOLE) -> Tensor:
    """The squared Schmidt values. With the vectors held fixed, first derivatives are exact."""
    if isinstance(environment, SectorEnvironment):
        return environment.all_weights()
    with torch.no_grad():
        fixed = in_real_arithmetic(environment)
        vectors = _schmidt_vectors(fixed, tail)
    traced = environment.traced if environment.is_differentiable else fixed
    layer, steps = traced.single_layer(), traced.layout.blocks - 1

    def weigh(rows: Tensor) -> Tensor:
        return traced.squared_norms(layer.act(rows.to(layer.like.dtype), steps))

    return first_order_only(_in_pieces(weigh, vectors), "The entanglement spectrum")


def schmidt_values(environment: Environment, cut: int | None = None) -> Tensor:
    """A finite system is by default cut in the middle of its chain."""
    if environment.layout.is_finite:
        middle = environment.layout.stride // 2
        return finite.schmidt_weights(environment, [middle if cut is None else cut])[0].sqrt()
    return schmidt_weights(environment).clamp_min(1e-300).sqrt().sort(descending=True).values


def _small_entropy(environment: Environment) -> float:
    """With M as a dense matrix in NumPy, whose calls cost a tenth of torch's."""
    layout = environment.layout
    nodes, d, bond, _ = layout.matrix_dimensions
    correlator = environment.correlator.detach().resolve_conj().numpy()
    density = environment.density.detach().numpy().reshape(nodes, bond, bond)
    size, entry = nodes * bond, np.arange(layout.entries)
    layer = np.zeros((nodes, nodes, bond, bond), correlator.dtype)
    layer[entry // d, entry % nodes] = correlator.reshape(-1, bond, bond)
    power = np.linalg.matrix_power(layer.swapaxes(1, 2).reshape(size, size), layout.blocks - 1)
    weighted = (density @ power.reshape(nodes, bond, size)).reshape(size, size)
    weights = np.maximum(np.linalg.eigvalsh(power.conj().T @ weighted), 0.0)
    return abs(float(weights @ np.log(np.maximum(weights, 1e-300))))


def entropy_without(environment: Environment, tail: Tail) -> Entropy:
    """The tail counts as if each of its values were as large as the last one that is known."""
    size = environment.layout.nodes * environment.layout.edge_bond
    if tail is WHOLE or size <= FULL_RANK:
        return Entropy(entropy(environment).item())
    weights = schmidt_weights(environment, tail).clamp_min(1e-300)
    missed, last = max(1 - weights.sum().item(), 1e-300), max(weights.min().item(), 1e-16)
    least, most = -missed * math.log(last), missed * math.log(size / missed)
    value = (-weights * weights.log()).sum().abs().item() + least
    return Entropy(value, abs(most - least) + missed, len(weights))


def entropy(environment: Environment, cut: int | None = None) -> Tensor:
    layout = environment.layout
    if layout.is_finite:
        return finite.entropies(environment, [layout.stride // 2 if cut is None else cut])[0]
    is_small = layout.nodes * layout.bond <= THRESHOLDS.dense_entropy and not layout.is_cell
    if is_small and environment.correlator.is_cpu and not environment.is_differentiable:
        return torch.tensor(_small_entropy(environment), dtype=torch.float64, device="cpu")
    weights = schmidt_weights(environment).clamp_min(1e-300)
    return (-weights * weights.log()).sum().abs()
