"""A state whose tensors repeat less often than its physics does, as an MPS with the true period.

Its plane waves then have one momentum each, and need not be sorted out.
"""

from dataclasses import replace

import numpy as np
import torch

from torchcps.algorithms.ground.given.strategy import search_in_shape
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.engines.environment.transfer import MatrixTransfer
from torchcps.errors import ConvergenceError
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.models.layout import SMALL_BLOCK, Layout
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.tails import is_infinite, reaches_far
from torchcps.states.cells import as_a_cell
from torchcps.states.construction import product_correlator
from torchcps.states.cps import CPS
from torchcps.states.partners import local_states, one_site, true_period

SYMMETRIC = 0.999  # the overlap per site with the turned state
TOLERANCE = 1e-5  # of the gradient, in units of the largest coupling
MAX_STEPS = 100  # it starts next to its minimum
FRESH_STEPS = 300  # of a search from a product state
LARGEST_FRESH_BOND = 32  # a larger state would cost more to find again than its levels do
ALIKE = 0.02  # the local states of two states in one phase and with one order
ROUNDING = 1e-13
EXCESS = 0.1  # the energy that may be lost, in units of the variance over the largest coupling


def fresh_mps(state: CPS, hamiltonian: Hamiltonian, local: np.ndarray, most: int) -> CPS:
    """Found from the product state nearest to the `local` states, with a bond of at `most` this."""
    layout, period = state.layout, true_period(local, hamiltonian.cell)
    if layout.width == layout.stride == period and layout.frame.twist is None:
        return state
    mps = Layout(period, period, 1, replace(layout.frame, twist=None))
    mps = mps.as_cell() if layout.is_cell else mps
    likeliest = np.linalg.eigh(one_site(local, layout.levels))[1][:period, :, -1]
    spinors = [mps.frame.unitary(0).conj().T @ spinor for spinor in likeliest]
    options = SearchOptions(
        initial=CPS.of(mps, product_correlator(spinors, mps)).to(state.device),
        bond=min(most, 2 * layout.bond * layout.nodes),
        method=None if mps.is_cell else "lbfgs",
        tol=TOLERANCE / 10 * size(hamiltonian.terms_at()),
        max_steps=FRESH_STEPS,
    )
    return CPS.from_record(search_in_shape(hamiltonian, options).run().latest())


@torch.no_grad()
def in_true_period(state: CPS, hamiltonian: Hamiltonian) -> CPS:
    """The state itself, unless one with a shorter period is as good."""
    layout = state.layout
    if layout.is_cell and layout.block <= SMALL_BLOCK and not reaches_far(hamiltonian.terms):
        return in_true_period(_in_layout(state, layout.fused()), hamiltonian)
    if reaches_far(hamiltonian.terms) and (layout.blocks == 1 or is_infinite(hamiltonian.terms)):
        return _in_layout(state, as_a_cell(layout, layout.period))
    if layout.is_cell:
        return state
    if layout.width == 1:
        return state if layout.frame.twist is None else _untwisted(state, hamiltonian)
    is_small = layout.bond * layout.nodes <= LARGEST_FRESH_BOND
    if state.uncertainty is None or layout.frame.lattice is not None or not is_small:
        return state
    local = local_states(state.environment())
    if true_period(local, hamiltonian.cell) == layout.period:
        return state
    fresh = fresh_mps(state, hamiltonian, local, LARGEST_FRESH_BOND)
    is_alike = np.abs(local_states(fresh.environment())[0] - local[0]).max() < ALIKE
    if not is_alike or fresh.energy(hamiltonian).item() > _highest(state, hamiltonian):
        return state
    return fresh.with_uncertainty(state.uncertainty)


def _in_layout(state: CPS, layout: Layout) -> CPS:
    return state.in_layout(layout).with_uncertainty(state.uncertainty)


def _highest(state: CPS, hamiltonian: Hamiltonian) -> float:
    """The energy up to which another state is as good."""
    scale = size(hamiltonian.terms_at())
    allowed = EXCESS * state.variance(hamiltonian).item() / scale + ROUNDING * scale
    return state.energy(hamiltonian).item() + allowed


def _untwisted(state: CPS, hamiltonian: Hamiltonian) -> CPS:
    """The state itself, unless the twist U is a symmetry of it.

    Then U C = g C g⁻¹ with g² ∝ 1, and C U C C U C … is the product of one tensor C g. A bond that
    cuts a multiplet breaks this a little, which a short search mends.
    """
    layout = state.layout
    correlator = state.environment().correlator
    twist = torch.as_tensor(layout.frame.half_turn(1), device=state.device)
    mixed = MatrixTransfer(layout, correlator, torch.einsum("jk,akpq->ajpq", twist, correlator))
    try:
        value, vector = leading_eigenpair(mixed.act, generic_vector(mixed.size, state.device), 1e-9)
    except ConvergenceError:
        return state
    if abs(value) < SYMMETRIC:
        return state
    left, _, right = torch.linalg.svd(vector.view(layout.bond, -1).mT)
    straight = replace(layout, frame=replace(layout.frame, twist=None))
    first, scale = CPS.of(straight, correlator @ left @ right), size(hamiltonian.terms_at())
    highest = _highest(state, hamiltonian)
    if first.energy(hamiltonian).item() > highest:
        options = SearchOptions(
            initial=first, method="lbfgs", tol=TOLERANCE * scale, max_steps=MAX_STEPS
        )
        first = CPS.from_record(search_in_shape(hamiltonian, options).run().latest())
    if first.energy(hamiltonian).item() > highest:
        return state
    return first.with_uncertainty(state.uncertainty)
