"""An MPS that alternates in its frame only, as one that repeats from site to site.

Its plane waves then have one momentum each, and need not be sorted out.
"""

from dataclasses import replace

import torch

from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.search import Search
from torchcps.engines.environment.transfer import MatrixTransfer
from torchcps.errors import ConvergenceError
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.models.operator import Hamiltonian, size
from torchcps.states.cps import CPS

SYMMETRIC = 0.999  # the overlap per site with the turned state
TOLERANCE = 1e-5  # of the gradient, in units of the largest coupling
MAX_STEPS = 100
ROUNDING = 1e-13
EXCESS = 0.1  # the energy that may be lost, in units of the variance over the largest coupling


@torch.no_grad()
def untwisted(state: CPS, hamiltonian: Hamiltonian) -> CPS:
    """The state itself, unless the twist U is a symmetry of it.

    Then U C = g C g⁻¹ with g² ∝ 1, and C U C C U C … is the product of one tensor C g. A bond that
    cuts a multiplet breaks this a little, which a short search mends.
    """
    layout = state.layout
    if layout.frame.twist is None or layout.width > 1:
        return state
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
    plain = replace(layout, frame=replace(layout.frame, twist=None))
    first, scale = CPS.of(plain, correlator @ left @ right), size(hamiltonian.terms_at())
    allowed = EXCESS * state.variance(hamiltonian).item() / scale + ROUNDING * scale
    highest = state.energy(hamiltonian).item() + allowed
    if first.energy(hamiltonian).item() > highest:
        options = SearchOptions(
            initial=first, method="lbfgs", tol=TOLERANCE * scale, max_steps=MAX_STEPS
        )
        first = CPS.from_record(Search(hamiltonian, options).run().latest())
    if first.energy(hamiltonian).item() > highest:
        return state
    return first.with_uncertainty(state.uncertainty)
