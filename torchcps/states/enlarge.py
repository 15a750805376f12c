"""The same state in another layout: a wider plaquette, or a larger or smaller bond."""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchcps.engines.environment import Environment, matrices, normalise
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.linalg.arnoldi import generic_vector
from torchcps.models.layout import Layout

IDLE = 1e-7  # the weight of a bond state that a search has not quite emptied
FILL = 1e-10  # the weight of arbitrary directions beside the wanted ones


def require_larger(old: Layout, new: Layout) -> None:
    shrinks = new.width - new.stride < old.width - old.stride or new.bond < old.bond
    if new.stride % old.stride or shrinks:
        raise InputError(
            f"A state at {old} does not fit in {new}: the new stride must be a multiple of the old "
            "one, and neither width − stride nor the bond may shrink."
        )


def enlarge(correlator: Tensor, old: Layout, new: Layout) -> Tensor:
    """A canonical correlator stays so. It is differentiable."""
    require_larger(old, new)
    layout = replace(new, bond=old.bond)
    if layout != old:
        correlator = _widen(correlator, old, layout)
    while layout.bond < new.bond:
        correlator, layout = add_states(correlator, layout, min(new.bond, most_bond(layout)))
    return correlator


def _widen(correlator: Tensor, old: Layout, new: Layout) -> Tensor:
    """The product of the old plaquettes that end in the new one's last block."""
    unused = (new.width - new.stride) - (old.width - old.stride)  # sites at the start
    entries = correlator.reshape(1, old.entries, 1, old.bond, old.bond)

    def placed(first: int) -> Tensor:
        before = old.levels**first
        after = new.entries // old.entries // before
        return entries.expand(before, -1, after, -1, -1).reshape(new.dimensions)

    factors = map(placed, range(unused, unused + new.stride, old.stride))
    return reduce(torch.mul if old.bond == 1 else torch.matmul, factors)


def truncated(state: Environment, bond: int) -> StateRecord:
    """With no more than `bond` states, and none of them idle."""
    if not isinstance(state, BondedEnvironment):
        return StateRecord(state.layout, state.correlator)
    ordered, _ = state.diagonalised()
    weights = ordered.unflatten(ordered.density).diagonal(dim1=1, dim2=2).real.sum(0)
    layout = replace(state.layout, bond=min(bond, int((weights > IDLE).sum())))
    tensor = ordered.correlator[..., : layout.bond, : layout.bond].reshape(layout.dimensions)
    return StateRecord(layout, normalise(layout, tensor))


def most_bond(layout: Layout) -> int:
    """The rows of a memory are orthonormal vectors of length dχ, so one growth reaches this."""
    return layout.block * layout.bond


def add_states(
    correlator: Tensor, layout: Layout, bond: int, wanted: Tensor | None = None
) -> tuple[Tensor, Layout]:
    """New bond states that nothing leads into yet, so the state stays as it is.

    Their rows are orthogonal to the old rows. They are the leading directions among the rows of
    `wanted`, a matrix with dχ columns for each memory, and arbitrary where that has too few.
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
    tensor = matrices.from_rows(torch.cat([old, new], 1), layout.block)
    return torch.nn.functional.pad(tensor, (0, count)), replace(layout, bond=bond)
