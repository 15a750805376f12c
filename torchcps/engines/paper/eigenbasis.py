"""The paper's Gram solve, in the eigenbasis of the transfer matrix.

With the right eigenvectors of E = |C|² in R, L = (R⁻¹)ᵀ, and R̃, L̃ without the leading pair (r, l),
the vectors dC = (R̃ B Lᵀ) ./ conj(C) are those in the left tangent gauge.
"""

import torch
from torch import Tensor

from torchcps.engines.einsum.dense import DenseKernel
from torchcps.engines.environment.sparse import squared_modulus
from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import Solution, bicgstab

MAX_CONDITION = 1e11
RESIDUAL = 1e-12
ACCEPTED_RESIDUAL = 1e-10  # rounding in the eigenbasis can put RESIDUAL out of reach
MAX_ITERATIONS = 3000

_ADVICE = "Use the default gram='closed-form', which needs no eigenbasis, or a smaller overlap."


class Eigenbasis:
    def __init__(self, correlator: Tensor) -> None:
        self.matrix = correlator[:, 0].to(torch.complex128)
        transfer = squared_modulus(self.matrix)
        if not transfer.min() > 0:
            raise ConvergenceError(
                f"The paper's route divides by the correlator, which holds a zero. {_ADVICE}"
            )
        try:
            values, right = torch.linalg.eig(transfer)
        except torch.linalg.LinAlgError:
            raise ConvergenceError(
                f"The transfer matrix is too ill-conditioned to be diagonalised. {_ADVICE}"
            ) from None
        order = values.real.argsort(descending=True)
        self.values, self.right = values[order], right[:, order]
        self.left = torch.linalg.inv_ex(self.right).inverse.T
        condition = (
            (torch.linalg.matrix_norm(self.right, 1) * torch.linalg.matrix_norm(self.left.T, 1))
            .nan_to_num(torch.inf, torch.inf)
            .item()
        )
        if not condition < MAX_CONDITION:
            raise ConvergenceError(
                f"The eigenbasis of the transfer matrix is too ill-conditioned "
                f"(condition number {condition:.1e}), "
                f"as it is near product states and at large overlap. {_ADVICE}"
            )
        self.weights = torch.outer(self.left[:, 0], self.right[:, 0]).real / transfer

    def expand(self, coordinates: Tensor) -> Tensor:
        """R̃ B Lᵀ."""
        return self.right[:, 1:] @ coordinates @ self.left.T

    def contract(self, matrix: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        return self.right[:, 1:].mH @ matrix @ self.left.conj()

    def gram(self, coordinates: Tensor) -> Tensor:
        return self.contract(self.weights * self.expand(coordinates))

    def precondition(self, coordinates: Tensor) -> Tensor:
        """The paper's guess at the inverse: it would be exact with the leading pair left in."""
        return (
            self.left[:, 1:].T
            @ (self.left[:, 1:].conj() @ coordinates @ self.right.mH / self.weights)
            @ self.right
        )

    def right_hand_side(self, kernel: DenseKernel) -> Tensor:
        """⟨∂ψ|H|ψ⟩. In the left gauge only terms on the plaquette or to its left contribute."""
        density = (self.left[:, 0] * self.right[:, 0]).real
        local, _, behind = kernel.contract(self.matrix.unsqueeze(1), density)
        tail = self.left[:, 1:] @ (behind @ self.right[:, 1:] / (1 - self.values[1:]))
        return self.contract(local[:, 0] / self.matrix + tail[:, None])


def left_gauge_tangent(
    kernel: DenseKernel, correlator: Tensor, precondition: bool = True
) -> tuple[Tensor, Solution]:
    """T in the left gauge, and the record of the solve, which may not have converged."""
    basis = Eigenbasis(correlator)
    solution = bicgstab(
        basis.gram,
        basis.right_hand_side(kernel),
        precondition=basis.precondition if precondition else None,
        rtol=RESIDUAL,
        max_iterations=MAX_ITERATIONS,
    )
    return (basis.expand(solution.x) / basis.matrix.conj()).unsqueeze(1), solution


def require_solved(solution: Solution) -> None:
    if not solution.residual <= ACCEPTED_RESIDUAL:
        raise ConvergenceError(
            f"The Gram solve ended with {solution.status} at the residual "
            f"{solution.residual:.1e} after {solution.iterations} iterations: "
            f"the eigenbasis is too ill-conditioned. {_ADVICE}"
        )
