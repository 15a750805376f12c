"""The same state in another layout: a wider plaquette, or a larger or smaller bond."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchcps.engines.einsum.expansion import add_states
from torchcps.engines.environment import Environment, normalise
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.memory import require_memory
from torchcps.engines.ragged.state import dense
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.states import cells

MOST_SHARED_BOND = 4096  # of the MPS that holds overlapping plaquettes
IDLE = 1e-7  # the weight of a bond state that a search has not quite emptied


def require_larger(old: Layout, new: Layout) -> None:
    old = old if new.is_cell else old.fused()
    shrinks = new.width - new.stride < old.width - old.stride or new.bond < old.bond
    if new.is_cell:
        pairs = zip(cells.as_a_cell(old, old.stride).cuts * new.stride, new.cuts, strict=False)
        shrinks = any(after < before for before, after in pairs)
    if new.stride % old.stride or shrinks:
        raise InputError(
            f"A state at {old} does not fit in {new}: the new stride must be a multiple of the old "
            "one, and neither width − stride nor the bond may shrink."
        )


def at_bond_of(old: Layout, new: Layout) -> Layout:
    """The new layout before its bond has grown."""
    return cells.as_a_cell(old, new.stride) if new.is_cell else replace(new, bond=old.edge_bond)


def enlarge(correlator: Tensor, old: Layout, new: Layout) -> Tensor:
    """A canonical correlator stays so. It is differentiable."""
    require_larger(old, new)
    if new.is_cell:
        return cells.padded(cells.split(correlator, old) * (new.stride // old.stride), new)
    if old.is_cell:
        require_memory(old.fused(), "state", correlator.device)
        correlator, old = cells.fused(correlator, old), old.fused()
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
    if isinstance(state, CellEnvironment):
        return _truncated_cell(state, bond)
    if not isinstance(state, BondedEnvironment):
        return StateRecord(state.layout, state.correlator)
    ordered, _ = state.diagonalised()
    weights = ordered.unflatten(ordered.density).diagonal(dim1=1, dim2=2).real.sum(0)
    layout = replace(state.layout, bond=min(bond, int((weights > IDLE).sum())))
    tensor = ordered.correlator[..., : layout.bond, : layout.bond].reshape(layout.dimensions)
    return StateRecord(layout, normalise(layout, tensor))


def _truncated_cell(state: CellEnvironment, bond: int) -> StateRecord:
    ordered, _ = state.diagonalised()
    cuts = [min(bond, int((rho.diagonal().real > IDLE).sum())) for rho in ordered.densities]
    tensors = cells.cut_down(ordered.tensors, cuts)
    return StateRecord(state.layout.with_cuts([len(one) for one in tensors]), flattened(tensors))


def cell_environment(state: Environment) -> CellEnvironment:
    """Of the same state as a cell, with the same gradients."""
    state = dense(state)
    traced, layout = state.traced, cells.as_a_cell(state.layout, state.layout.period)
    if isinstance(traced, CellEnvironment) and traced.layout == layout:
        return traced
    if state.layout.nodes > 1 and layout.bond > MOST_SHARED_BOND:
        raise InputError(
            f"This needs the state as an MPS, whose bond would be {layout.bond} at {state.layout}. "
            f"The limit is {MOST_SHARED_BOND}. Use a narrower state."
        )
    require_memory(layout, "state", traced.correlator.device)
    density = traced.density.to(traced.correlator.dtype).view(-1, *[state.layout.edge_bond] * 2)
    correlator = enlarge(traced.correlator, state.layout, layout)
    # Two nodes stay coherent until the sites in which they differ have left.
    transfer = CellEnvironment.transfer_of(layout, correlator)
    density = transfer.act(torch.block_diag(*density).reshape(-1), state.layout.blocks - 1, True)
    return CellEnvironment(layout, correlator, density)


def fused_state(state: StateRecord) -> StateRecord:
    """With one tensor for a whole stride."""
    layout = state.layout.fused()
    return replace(state, layout=layout, correlator=enlarge(state.correlator, state.layout, layout))


def most_bond(layout: Layout) -> int:
    """The rows of a node are orthonormal vectors of length dχ, so one growth reaches this."""
    return layout.branching * layout.bond
