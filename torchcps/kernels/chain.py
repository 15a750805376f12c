"""The Markov chain P = |C|² of a canonical correlator: its stationary law, and solves with 1 − P + 1πᵀ."""

import functools
import math

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.kernels.transfer import (
    SMALL_BLOCK,
    SMALL_VECTOR,
    act_left,
    act_power,
    act_right,
    by_row,
    column_sums,
    elementwise_step,
    memory_steps,
    project_rows,
    row_overlaps,
    scale_rows,
    squared_modulus,
    to_dense,
)
from torchcps.linalg.bicgstab import LinearMap, bicgstab
from torchcps.linalg.buffers import conjugate

DENSE_MEMORIES = 128  # up to this D, one LU factorisation beats two Krylov solves
FALLBACK_MEMORIES = 4096
ACCURACY = 1e-14
LEAK = 1e-15  # keeps the matrix regular when the chain falls into parts that never meet
SMALLEST_WEIGHT = 1e-290
PRIMES = (5, 7, 11, 13, 17, 19, 23, 29, 31)


class MarkovChain:
    """`stationary` is π. `iterations` counts the BiCGSTAB iterations so far, and `guess` is a warm start for π."""

    def __init__(
        self, correlator: Tensor, guess: Tensor | None = None, accuracy: float = ACCURACY
    ) -> None:
        self.correlator, self.accuracy = correlator, accuracy
        self.transitions = squared_modulus(correlator)
        self.size = correlator.shape[0] * correlator.shape[1]
        self.steps = memory_steps(correlator)
        self.iterations = 0
        self._factors: tuple[Tensor, Tensor] | None = None
        if guess is None:
            guess = act_power(
                self.transitions,
                self.transitions.new_full((self.size,), 1 / self.size),
                self.steps,
                True,
            )
        self._anchor = guess
        self.iterative = self.size > DENSE_MEMORIES
        if not self.iterative:
            self._factorize()
        law = self.solve_anchored(guess, guess, left=True).clamp_min(0)
        # A solve is right in absolute terms only. Products of positive numbers make small entries right in relative terms.
        law = act_power(self.transitions, law, self.steps + 1, left=True)
        self.stationary = (law / law.sum()).clamp_min_(SMALLEST_WEIGHT)

    def solve(self, rhs: Tensor, guess: Tensor | None = None, left: bool = False) -> Tensor:
        """x with (1 − P + 1πᵀ) x = rhs, or with xᵀ(1 − P + 1πᵀ) = rhsᵀ if `left`."""
        # The stationary mode is known, so it is taken out before the solve and put back exactly.
        law = self.stationary
        if left:
            total = rhs.sum()
            x = self.solve_anchored(rhs - total * law, guess, left)
            return x + (total - x.sum()) * law
        mean = (law * rhs).sum()
        x = self.solve_anchored(rhs - mean, guess, left)
        return x + (mean - (law * x).sum())

    def _factorize(self) -> None:
        matrix = self._anchor - to_dense(self.transitions)
        matrix.diagonal().add_(1 + LEAK)
        self._factors = torch.linalg.lu_factor_ex(matrix.T)[
            :2
        ]  # LAPACK reads by columns, so this needs no transposing

    def solve_anchored(self, rhs: Tensor, guess: Tensor | None, left: bool = False) -> Tensor:
        """Solve with 1 − P + 1gᵀ, where g is the guess for π. One matrix then serves π and every later solve.

        For a right-hand side of mean zero, the result is that of `solve` up to a constant.
        """
        if self._factors is None:
            if (x := self._iterate(rhs, guess, left)) is not None:
                return x
            self._factorize()
        assert self._factors is not None
        if rhs.is_complex():
            parts = torch.linalg.lu_solve(
                *self._factors, torch.view_as_real(rhs.resolve_conj()), adjoint=not left
            )
            return torch.complex(parts[:, 0], parts[:, 1])
        return torch.linalg.lu_solve(*self._factors, rhs.unsqueeze(1), adjoint=not left).squeeze(1)

    def _iterate(self, rhs: Tensor, guess: Tensor | None, left: bool) -> Tensor | None:
        """BiCGSTAB, with real and imaginary parts as a batch of two. None asks for the dense solver."""
        b, x = (
            torch.stack([v.real, v.imag]) if v is not None and v.is_complex() else v
            for v in (rhs, guess)
        )
        assert b is not None
        for precondition in (self._preconditioner(left), None):
            solution = bicgstab(
                self._operator(left),
                b,
                x,
                precondition,
                rtol=self.accuracy,
                max_iterations=300,
                matrix_norm=2,
            )
            self.iterations, x = self.iterations + solution.iterations, solution.x
            if solution.converged:
                return torch.complex(x[0], x[1]) if rhs.is_complex() else x
        if self.size > FALLBACK_MEMORIES:
            raise ConvergenceError(
                f"The environment solve ended with {solution.status} at the residual {solution.residual:.1e}. "
                "The state is close to a superposition of different phases. Try another seed or a narrower state."
            )
        return None

    def _operator(self, left: bool) -> LinearMap:
        transitions, anchor = self.transitions, self._anchor
        if left:
            return lambda x: torch.addcmul(x, x.sum(-1, keepdim=True), anchor).sub_(
                act_left(transitions, x)
            )
        return lambda x: (x + (x @ anchor).unsqueeze(-1)).sub_(act_right(transitions, x))

    def _preconditioner(self, left: bool) -> LinearMap:
        """For k = 2, the inverse diagonal. Else 1 + P + … + P^(m−1), which turns 1 − P into 1 − P^m.

        P^m has few large eigenvalues once m outlasts the memory. A prime m keeps it regular on periodic chains.
        """
        if self.steps == 1:
            diagonal = 1 + LEAK - self.transitions[:, 0].diagonal() + self._anchor
            return lambda x: x / diagonal
        terms = next(prime for prime in PRIMES if prime >= self.steps)
        if self.size <= SMALL_VECTOR or self.transitions.shape[0] > SMALL_BLOCK:
            return _GeometricSum(self.transitions, terms, left)
        step = elementwise_step(self.transitions, left)
        return lambda x: functools.reduce(lambda total, _: step(total).add_(x), range(1, terms), x)

    def natural(self, gradient: Tensor) -> Tensor:
        """The inverse Gram matrix applied to a plain gradient."""
        return project_rows(self.correlator, scale_rows(gradient, self.stationary.reciprocal()))

    def plain(self, natural: Tensor) -> Tensor:
        """The plain gradient of a gauge-invariant function, from its natural gradient.

        Invariance means that as much flows into each memory as out of it, which fixes the part along each row.
        """
        weighted = scale_rows(natural, self.stationary)
        inflow = column_sums(conjugate(self.correlator).mul_(weighted))
        return weighted.addcmul_(self.correlator, by_row(self.solve(inflow, left=True), natural))

    def to_right_gauge(self, vector: Tensor) -> Tensor:
        """The vector in the right tangent gauge that changes the state as `vector` does."""
        potential = self.solve(row_overlaps(self.correlator, vector))
        return project_rows(
            self.correlator, vector + self.correlator * potential.view(1, *vector.shape[1:])
        )


class _GeometricSum:
    """x ↦ (1 + P + … + P^(terms−1)) x by Horner's rule. Fixed buffers make each term a single call into torch."""

    def __init__(self, transitions: Tensor, terms: int, left: bool) -> None:
        self.matrices = transitions.permute(1, 2, 0) if left else transitions.permute(1, 0, 2)
        self.terms, self.left = terms, left
        self.buffers: list[Tensor] = []

    def __call__(self, x: Tensor) -> Tensor:
        if not self.buffers:
            middle, d, _ = self.matrices.shape
            count = math.prod(x.shape[:-1])
            self.buffers = [x.new_empty(x.shape) for _ in range(3)]
            rows = [buffer.view(count, d, middle).permute(2, 1, 0) for buffer in self.buffers]
            columns = [buffer.view(count, middle, d).permute(1, 2, 0) for buffer in self.buffers]
            self.read, self.write = (rows, columns) if self.left else (columns, rows)
        self.buffers[0].copy_(x)
        source = 0
        for term in range(1, self.terms):
            target = 1 + term % 2
            torch.baddbmm(self.write[0], self.matrices, self.read[source], out=self.write[target])
            source = target
        return self.buffers[source].clone()
