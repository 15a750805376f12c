"""A uniform matrix product state and what can be measured on it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.kernels.dense import block_products
from torchcps.kernels.memory import require_bytes
from torchcps.kernels.transfer import to_dense
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.linalg.bicgstab import LinearMap
from torchcps.models import terms as algebra
from torchcps.models.flips import per_stride
from torchcps.models.frame import Frame
from torchcps.models.operator import Operator, as_hamiltonian, as_operator
from torchcps.mps.contractions import Transfer, expectation, step_right
from torchcps.states.cps import CPS, require_no_graph, require_state
from torchcps.states.expectation import is_hermitian


class UniformMPS:
    """An infinite MPS whose right-canonical `tensor` (bond, block of `sites` sites, bond) repeats.

    Get one from `from_cps` or `mps_ground_state`. Measurements are plain numbers, in the user's frame.
    """

    def __init__(self, tensor: Tensor, sites: int, frame: Frame) -> None:
        self.tensor, self.sites, self._frame = tensor, sites, frame

    @staticmethod
    def from_cps(state: CPS) -> "UniformMPS":
        """The same state, with bond dimension D: A^i[a, b] = C[a→b] where a begins with i."""
        shape = require_no_graph(require_state("state", state), "A UniformMPS")._shape
        require_bytes(
            5 * 16 * shape.block * shape.memories**2, f"As an MPS, a state at {shape}", state.device
        )
        chain = state._gauged().chain
        memory = torch.arange(shape.memories, device=state.device)
        tensor = chain.correlator.new_zeros(shape.memories, shape.block, shape.memories)
        tensor[memory, memory // (shape.memories // shape.block)] = to_dense(chain.correlator)
        return UniformMPS(tensor, shape.stride, state._frame)

    @property
    def bond_dimension(self) -> int:
        return len(self.tensor)

    @cached_property
    def _density(self) -> Tensor:
        return Transfer(self.tensor).density

    def expect(self, operator: Operator | str) -> float | complex:
        """⟨operator⟩ averaged over the sites."""
        terms = algebra.freeze(algebra.anchor(as_operator(operator, self._frame.levels).terms))
        products = block_products(
            per_stride(terms, self._frame, self.sites), self.sites, self._frame.levels, self.tensor
        )
        value = complex(expectation(products, self.tensor, self._density).item()) / self.sites
        return value.real if is_hermitian(terms) else value

    def energy(self, hamiltonian: Operator | str) -> float:
        return self.expect(as_hamiltonian(hamiltonian, self._frame.levels)).real

    def entropy(self) -> float:
        weights = torch.linalg.eigvalsh(self._density).clamp_min(0)
        return abs(torch.xlogy(weights, weights).sum().item())

    def correlation_length(self) -> float:
        identity = torch.eye(
            self.bond_dimension, dtype=self.tensor.dtype, device=self.tensor.device
        )
        second = self._leading(
            lambda x: (
                step_right(x, self.tensor, self.tensor) - (self._density * x).sum() * identity
            ),
            self,
        )
        return (
            0.0
            if second < 1e-13
            else math.inf
            if second > 1 - 1e-14
            else -self.sites / math.log(second)
        )

    def rate(self, other: "UniformMPS") -> float:
        """The return rate −ln|⟨other|self⟩|² per site."""
        if (self.sites, self._frame) != (other.sites, other._frame):
            raise InputError("The rate needs two MPS with the same block of sites, spin and basis.")
        overlap = self._leading(lambda x: step_right(x, other.tensor, self.tensor), other)
        return max(0.0, -2 * math.log(overlap) / self.sites) if overlap else math.inf

    def _leading(self, apply: LinearMap, bra: "UniformMPS") -> float:
        start = generic_vector(bra.bond_dimension * self.bond_dimension, self.tensor.device)
        return abs(
            leading_eigenpair(
                lambda v: apply(v.view(bra.bond_dimension, -1)).flatten(), start, atol=1e-15
            )[0]
        )

    def __repr__(self) -> str:
        return f"UniformMPS(bond_dimension={self.bond_dimension}, sites={self.sites})"
