"""What every environment offers, and what follows from that alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from torchcps.engines.environment.solver import ACCURACY, TransferSolver
from torchcps.engines.environment.transfer import Bra, Transfer
from torchcps.linalg.implicit import JacobianSolve, implicit
from torchcps.models.layout import Layout

ROW_CAP = 0.5  # the longest move of a row, over which the metric still holds
RARE = 1e-12  # below this weight a row is not converged by a search, and no observable sees it
SMALLEST_WEIGHT = 1e-290  # its inverse does not yet overflow


class Gauge(Protocol):
    """The linear map from a user's tensor to its canonical form."""

    def apply(self, change: Tensor) -> Tensor: ...

    def canonical_gradient(self, gradient: Tensor) -> Tensor:
        """The gradient in the canonical form, from the gradient in the user's tensor."""


@dataclass(eq=False)
class Environment(ABC):
    """A canonical correlator C with the fixed points of its transfer matrix E.

    The right one is the identity. The left one is `density`, the ρ of the formulas, which was
    solved for to `accuracy`. Both are flat vectors, whatever they are made of.
    """

    layout: Layout
    correlator: Tensor
    density: Tensor
    accuracy: float = ACCURACY

    def __post_init__(self) -> None:
        # The user's tensor that C came from, and the gauge between them if they differ.
        self.source: Tensor | None = None
        self.gauge: Gauge | None = None

    # Making one

    @classmethod
    def solved(
        cls,
        layout: Layout,
        correlator: Tensor,
        guess: Tensor | None = None,
        accuracy: float = ACCURACY,
    ) -> Self:
        """For a correlator that is canonical. `guess` is a warm start for ρ."""
        transfer = cls.transfer_of(layout, correlator)
        identity = cls.identity_of(layout, transfer.like)
        if guess is None:
            uniform = identity / (layout.nodes * layout.edge_bond)
            guess = transfer.act(uniform, layout.node_steps, left=True)
        solver = TransferSolver(transfer, guess, identity, accuracy)
        rough = solver.solve(guess, guess, left=True)
        environment = cls(layout, correlator, cls._polish(transfer, rough), accuracy)
        vars(environment).update(transfer=transfer, identity=identity, solver=solver)
        return environment

    @classmethod
    @abstractmethod
    def fix_gauge(cls, layout: Layout, tensor: Tensor, guess: Tensor | None) -> Self:
        """For a tensor in any gauge."""

    def refined(self) -> Self:
        """With ρ at full accuracy, as a measurement needs it."""
        return self.solved(self.layout, self.correlator, self.density)

    def bare(self) -> Self:
        """Without its transfer matrix and its solver, which are large and can be made again."""
        return replace(self)

    @staticmethod
    @abstractmethod
    def normalise(layout: Layout, tensor: Tensor) -> Tensor:
        """Make the rows of each node orthonormal."""

    @staticmethod
    @abstractmethod
    def transfer_of(layout: Layout, correlator: Tensor) -> Transfer: ...

    @staticmethod
    @abstractmethod
    def identity_of(layout: Layout, like: Tensor) -> Tensor: ...

    @staticmethod
    @abstractmethod
    def _polish(transfer: Transfer, density: Tensor) -> Tensor:
        """A solve is right in absolute terms only. Steps with E put rare nodes right too."""

    # Vectors and solves

    @cached_property
    def transfer(self) -> Transfer:
        return self.transfer_of(self.layout, self.correlator)

    @cached_property
    def identity(self) -> Tensor:
        return self.identity_of(self.layout, self.density)

    @cached_property
    def solver(self) -> TransferSolver:
        return TransferSolver(self.transfer, self.density, self.identity, self.accuracy)

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """π: the probability of each node."""

    @property
    def has_empty_states(self) -> bool:
        """Whether some state of the bond has too little weight for the metric to resolve."""
        return False

    @property
    def natural_sizes(self) -> Tensor:
        """How large each entry of a left vector can be, if an operator of norm 1 made it from ρ."""
        return self.density

    def trace(self, left: Tensor) -> Tensor:
        """(l|1)."""
        return (left * self.identity).sum(-1)

    def mean(self, right: Tensor) -> Tensor:
        """(ρ|r)."""
        return (self.density * right).sum(-1)

    def centred(self, right: Tensor) -> Tensor:
        """A right vector without its part along the fixed point."""
        return right - self.mean(right).unsqueeze(-1) * self.identity

    @abstractmethod
    def adjoint(self, vector: Tensor) -> Tensor:
        """The vector with bra and ket exchanged."""

    @abstractmethod
    def on_support(self, vector: Tensor, left: bool) -> Tensor:
        """The vector without its part on states that the chain as good as never visits."""

    def solve(self, rhs: Tensor, left: bool = False) -> Tensor:
        """x with (1 − E + |1)(ρ|) x = rhs, or the same for a row vector if `left`."""
        # The fixed points are known, so they are taken out before the solve and put back exactly.
        part, mode = (self.trace, self.density) if left else (self.mean, self.identity)
        along = part(rhs)
        solution = self.solver.solve(rhs - along * mode, left=left)
        return solution + (along - part(solution)) * mode

    def jacobian_solve(self, left: bool = False) -> JacobianSolve:
        """`solve` and its adjoint, as implicit differentiation asks for them."""

        def solve(rhs: Tensor, adjoint: bool) -> Tensor:
            if not adjoint:
                return self.solve(rhs, left)
            return self.solve(rhs.conj().resolve_conj(), not left).conj().resolve_conj()

        return solve

    # The metric, on vectors in the right tangent gauge

    @abstractmethod
    def times_metric(self, vector: Tensor) -> Tensor:
        """The Gram matrix applied to a tangent vector."""

    @abstractmethod
    def over_metric(self, vector: Tensor) -> Tensor:
        """Its inverse."""

    @abstractmethod
    def project(self, vector: Tensor) -> Tensor:
        """Remove from the rows of `vector` their part along the rows of C."""

    @abstractmethod
    def limit(self, move: Tensor) -> Tensor:
        """Shorten rows to ROW_CAP. The metric barely sees rare rows, so nothing else holds them."""

    def natural(self, gradient: Tensor) -> Tensor:
        """The natural gradient, from a plain gradient in C."""
        return self.project(self.over_metric(gradient))

    def norm_per_site(self, vector: Tensor) -> float:
        squared = torch.vdot(vector.reshape(-1), self.times_metric(vector).reshape(-1)).item().real
        return (abs(squared) / self.layout.stride) ** 0.5

    # Gradients

    @property
    def is_differentiable(self) -> bool:
        return self.source is not None and self.source.requires_grad and torch.is_grad_enabled()

    @property
    def traced(self) -> Self:
        """The same, as a function of `source` if that wants gradients."""
        return self._traced if self.is_differentiable else self

    @cached_property
    def _traced(self) -> Self:
        return self.traced_from(self.source)

    def traced_from(self, source: Tensor | None) -> Self:
        """Both fixed points are differentiated implicitly, so no iteration leaves a graph."""
        assert source is not None
        layout, density = self.layout, self.density
        change = source - source.detach()
        near = self.correlator + (change if self.gauge is None else self.gauge.apply(change))

        # At the solution both residuals have the Jacobian 1 − E + |1)(ρ|, the second transposed.
        def right_residual(right: Tensor, tensor: Tensor) -> Tensor:
            return self.mean(right) * right - self.transfer_of(layout, tensor).act(right)

        def left_residual(left: Tensor, tensor: Tensor) -> Tensor:
            moved = self.transfer_of(layout, tensor).act(left, left=True)
            return left - moved + (self.trace(left) - 1) * density

        right = implicit(self.identity, right_residual, self.jacobian_solve(), near)
        correlator = self.normalise(layout, self._absorb_root(near, right))
        left = implicit(density, left_residual, self.jacobian_solve(left=True), correlator)
        traced = replace(self, correlator=correlator, density=left)
        transfer = self.transfer_of(layout, correlator)  # its first use may be under no_grad
        vars(traced).update(solver=self.solver, identity=self.identity, transfer=transfer)
        return traced

    @abstractmethod
    def _absorb_root(self, tensor: Tensor, right: Tensor) -> Tensor:
        """C[a→b] √r[b]."""

    # One layer of the state, on vectors with the index (node, bond)

    @abstractmethod
    def single_layer(self) -> Transfer:
        """C itself as a matrix."""

    @abstractmethod
    def times_root(self, vectors: Tensor) -> Tensor:
        """√ρ v."""

    @abstractmethod
    def squared_norms(self, vectors: Tensor) -> Tensor:
        """v† ρ v."""


class RegularEnvironment(Environment):
    """Of a state with one tensor, whose nodes are found by index arithmetic."""

    bra_type: ClassVar[type[Bra]]

    @abstractmethod
    def tangent(self, gradient: Tensor, h_right: Tensor) -> Tensor:
        """T, the projection of ρ⁻¹ G + C u. It may write over G."""


def regular(environment: Environment) -> RegularEnvironment:
    """For the kernels, which no cell reaches."""
    assert isinstance(environment, RegularEnvironment)
    return environment
