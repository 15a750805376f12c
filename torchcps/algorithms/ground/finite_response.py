"""How the ground state of a finite system follows its couplings, by linear response.

With the costate λ = ∂L/∂ψ̄ and y = (H − E)⁻¹ λ, the slope in the weight of a part P is
−2 Re ⟨y|P|ψ⟩. On a chain of tensors, λ and y are tangent vectors.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcps.engines.cells.contractions import times_left
from torchcps.engines.cells.halves import CellBackground
from torchcps.engines.cells.kicks import Kick, by_tangent
from torchcps.engines.cells.plane_waves import CellWaves
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.engines.vector import vector_operator
from torchcps.engines.waves import schedule_for_waves
from torchcps.errors import ConvergenceError
from torchcps.linalg.arrays import like
from torchcps.linalg.bicgstab import LinearMap
from torchcps.linalg.conjugate_gradient import conjugate_gradient
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian
from torchcps.models.opsum import per_stride
from torchcps.models.terms import Terms
from torchcps.states.measure.finite import Sums

RESIDUAL_OF_A_VECTOR, RESIDUAL_OF_A_CHAIN = 1e-9, 1e-5  # the tangent space itself is no better
MAX_ITERATIONS = 2000
AT_REST = 1e-12  # a costate that is rounding, over the gradient that it came from


def _inverse(excess: LinearMap, costate: Tensor, residual: float) -> Tensor:
    found = conjugate_gradient(
        excess, costate, lambda x: x, rtol=residual, max_iterations=MAX_ITERATIONS
    )
    if not found.converged:
        raise ConvergenceError(
            "The ground state has no gradient: another level lies as low, or too close to be "
            "resolved. Lift the degeneracy by a small field, or give a tighter accuracy."
        )
    return found.x


def _of_a_vector(state: Environment, hamiltonian: Hamiltonian, gradient: Tensor) -> Kick:
    vector, apply = state.correlator.reshape(-1), vector_operator(hamiltonian, state)
    energy = torch.vdot(vector, apply(vector)).real

    def project(x: Tensor) -> Tensor:
        return x - torch.vdot(vector, x) * vector

    costate = project(gradient.reshape(-1) / 2)
    if costate.norm() <= AT_REST * gradient.norm():
        return Kick([], vector, 0 * vector)
    moved = _inverse(lambda x: project(apply(x) - energy * x), costate, RESIDUAL_OF_A_VECTOR)
    return Kick([], vector, moved)


def _of_a_chain(state: Environment, hamiltonian: Hamiltonian, gradient: Tensor) -> Kick:
    layout, mpo = state.layout, schedule_for_waves(hamiltonian, state.layout).mpo()
    background, turns = CellBackground(cell(state), mpo), cell(state).diagonalised()[1]
    waves = CellWaves(background, background, 1.0, RESIDUAL_OF_A_CHAIN)  # no wave leaves its cell
    natural = like(cell(state).turned(state.natural(gradient / 2), turns), background.tensors[0])
    parts = zip(background.left.centres, site_tensors(layout, natural), strict=True)
    costate = waves.project(flattened([times_left(centre, part) for centre, part in parts]))
    moved = waves.by_site(_inverse(waves, costate, RESIDUAL_OF_A_CHAIN))
    return by_tangent(background.left.tensors, moved, background.tensors)


@torch.no_grad()
def finite_slopes(
    state: Environment, hamiltonian: Hamiltonian, parts: Sequence[Terms], gradient: Tensor
) -> Tensor:
    """`gradient` is that in the correlator. The states ψ ± y/|y| give each slope exactly."""
    layout = state.layout
    kick = (_of_a_vector if layout.is_vector else _of_a_chain)(state, hamiltonian, gradient)
    if not kick.length:
        return gradient.real.new_zeros(len(parts))
    varying = map(algebra.without_constant, parts)
    sums = Sums([per_stride(part, layout.frame, layout.stride) for part in varying])
    above, below = (
        sums(kick.applied(layout, sign / kick.length, 2 * layout.bond)).real for sign in (1, -1)
    )
    return kick.length * (below - above)
