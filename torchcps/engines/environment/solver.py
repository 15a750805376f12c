"""Linear solves with a transfer matrix whose leading eigenvalue is 1."""

import torch
from torch import Tensor

from torchcps.engines.environment.transfer import Transfer
from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import LinearMap, bicgstab
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout

ACCURACY = 1e-14  # about the rounding of a transfer step
LEAK = 1e-15  # keeps the matrix regular when the chain falls into parts that never meet
MAX_ITERATIONS = 300
ITERATIONS_PER_BOND = 30  # a larger bond holds longer correlations


def iteration_limit(layout: Layout) -> int:
    return MAX_ITERATIONS + ITERATIONS_PER_BOND * (layout.bond - 1)


class TransferSolver:
    """Solves with 1 − E + |right)(left|, by LU if it is small and by BiCGSTAB if not.

    One of the two vectors is a fixed point of E, and the other need only be a guess at its partner.
    So one matrix serves to find that partner, and every later solve.
    """

    def __init__(self, transfer: Transfer, left: Tensor, right: Tensor, accuracy: float) -> None:
        self.transfer, self.left, self.right, self.accuracy = transfer, left, right, accuracy
        self.iterations = 0
        self.is_iterative = transfer.size > THRESHOLDS.dense_solve
        self._factors: tuple[Tensor, Tensor] | None = None

    def solve(self, rhs: Tensor, guess: Tensor | None = None, left: bool = False) -> Tensor:
        """With `left`, the unknown is a row vector."""
        if not rhs.is_complex() or self.transfer.like.is_complex():
            return self._solve(rhs.to(self.transfer.like.dtype), guess, left)
        # A real matrix takes the real and the imaginary part as a batch of two.
        if guess is not None:
            guess = torch.view_as_real(guess.to(rhs.dtype)).movedim(-1, 0).contiguous()
        parts = self._solve(torch.stack([rhs.real, rhs.imag]), guess, left)
        return torch.complex(parts[0], parts[1])

    def _solve(self, rhs: Tensor, guess: Tensor | None, left: bool) -> Tensor:
        if self._factors is None:
            if self.is_iterative and (solution := self._iterate(rhs, guess, left)) is not None:
                return solution
            self._factors = self._factorise()
        columns = rhs.view(-1, self.transfer.size).T
        # The factors are those of the transpose, and LAPACK offers only its adjoint.
        if left:
            solution = torch.linalg.lu_solve(*self._factors, columns)
        else:
            solution = torch.linalg.lu_solve(*self._factors, columns.conj(), adjoint=True).conj()
        return solution.resolve_conj().T.reshape(rhs.shape)

    def _factorise(self) -> tuple[Tensor, Tensor]:
        matrix = self.transfer.outer(self.right, self.left) - self.transfer.dense()
        matrix.diagonal().add_(1 + LEAK)
        return torch.linalg.lu_factor_ex(matrix.T)[:2]  # LAPACK reads by columns: no copy

    def _iterate(self, rhs: Tensor, guess: Tensor | None, left: bool) -> Tensor | None:
        """None asks for the dense solver."""
        for precondition in (self.transfer.preconditioner(left, self.left), None):
            solution = bicgstab(
                self._operator(left),
                rhs,
                guess,
                precondition,
                rtol=self.accuracy,
                max_iterations=iteration_limit(self.transfer.layout),
                matrix_norm=2 * self.transfer.layout.bond**0.5,
            )
            self.iterations += solution.iterations
            guess = solution.x
            if solution.converged:
                return solution.x
        if self.transfer.size > THRESHOLDS.dense_fallback:
            raise ConvergenceError(
                f"The environment solve ended with {solution.status} at the residual "
                f"{solution.residual:.1e}. The state is close to a superposition of different "
                "phases. Try another seed or a narrower state."
            )
        return None

    def _operator(self, left: bool) -> LinearMap:
        paired, added = (self.right, self.left) if left else (self.left, self.right)

        def apply(x: Tensor) -> Tensor:
            shifted = torch.addcmul(x, (x @ paired).unsqueeze(-1), added)
            return shifted.sub_(self.transfer.act(x, left=left))

        return apply
