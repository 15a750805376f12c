"""The force on a state of the plane, its Gram matrix, and the TDVP vector S⁻¹F.

With O_k(s) the number of plaquettes that read the parameter θ_k, and all sums for one cell,

    F_k = ⟨O_k H⟩ − ⟨O_k⟩⟨H⟩ = ∂E/∂θ_k*,        S_kl = ⟨O_k O_l⟩ − ⟨O_k⟩⟨O_l⟩.

S is the susceptibility of the classical model, so a product with it is one more derivative.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcps.engines.plane.contraction import Contraction, Precision
from torchcps.engines.plane.corners import Boundary
from torchcps.engines.plane.plaquettes import RAREST, Plaquettes, plaquettes, side_of
from torchcps.engines.plane.windows import Tables, Windows
from torchcps.linalg.bicgstab import LinearMap, Solution, bicgstab

SITES = 4  # of a cell


class Evaluation:
    """A state under one Hamiltonian. `start` is the boundary of a state nearby."""

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __init__(
        self,
        shape: Plaquettes,
        theta: Tensor,
        hamiltonian: Tables,
        precision: Precision,
        start: Boundary | None = None,
    ) -> None:
        self.shape, self.theta = shape, theta
        log_face = shape.on_a_face(theta.detach()).requires_grad_()
        self.contraction = Contraction(log_face, shape.directions, precision, start)
        self._energy = Windows(self.contraction).expect(hamiltonian).real
        self.energy = self._energy.item() / SITES

    @property
    def boundary(self) -> Boundary:
        return self.contraction.boundary.detached()

    @cached_property
    def force(self) -> Tensor:
        slope = self.contraction.slope(self._energy, None, self.contraction.precision.tail)
        return self.shape.from_a_face(slope) / 2

    @cached_property
    def probabilities(self) -> Tensor:
        """⟨O_k⟩."""
        return self.shape.from_a_face(self.contraction.probabilities.detach()).clamp_min(0)

    @cached_property
    def precondition(self) -> LinearMap:
        return self.shape.inverse_metric(self.probabilities)

    def covariance(self, on_a_face: Tensor, tail: float) -> Tensor:
        """Of each O_k with the sum of a table over all faces."""
        if on_a_face.is_complex():
            return torch.complex(
                *(self.covariance(one, tail) for one in (on_a_face.real, on_a_face.imag))
            )
        slope = self.contraction.slope(self.contraction.probabilities, on_a_face, tail)
        return self.shape.from_a_face(slope.real) / 2

    def gram(self, vector: Tensor, tail: float) -> Tensor:
        return self.covariance(self.shape.on_a_face(vector), tail)

    def solve(
        self, dual: Tensor, rtol: float, most: int, is_preconditioned: bool = True
    ) -> Solution:
        """S x = dual. In units of √p the residual of each entry counts as it does in the state."""
        root = (self.probabilities + RAREST).sqrt()
        scaled = bicgstab(
            lambda y: self.gram(y / root, rtol) / root,
            dual / root,
            precondition=(lambda y: root * self.precondition(root * y))
            if is_preconditioned
            else None,
            rtol=rtol,
            max_iterations=most,
        )
        return Solution(scaled.x / root, scaled.status, scaled.iterations, scaled.residual)


def narrowed(table: Tensor, phase: Tensor, shape: Plaquettes, precision: Precision) -> Tensor:
    """The θ of smaller plaquettes that fits log ψ best, over the configurations of the state."""
    own = plaquettes(side_of(table), shape.motions, shape.device)
    state = Evaluation(own, own.tied(table), {}, precision, Boundary.leaning(phase, own.directions))
    state.shape, log_face = shape, state.contraction.log_face.detach()
    return state.precondition(state.covariance(log_face, precision.tail))
