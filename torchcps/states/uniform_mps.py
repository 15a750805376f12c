"""The uniform matrix product state: a CPS whose plaquettes share no site."""

import torch
from torch import Tensor

from torchcps.engines.memory import require_bytes
from torchcps.errors import InputError
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator
from torchcps.models.system import require_infinite
from torchcps.states.cells import block_tensor
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.enlarge import enlarge


class UniformMPS:
    """An infinite MPS whose right-canonical `tensor` (bond, block of `sites` sites, bond) repeats.

    Get one from `from_cps` or `mps_ground_state`, since the constructor is for the package's own
    use. Its measurements are those of a CPS with width = stride, as plain numbers.

    Example:
        >>> tc.UniformMPS.from_cps(tc.CPS.random(overlap=2))
        UniformMPS(bond_dimension=4, sites=2)
    """

    def __init__(self, tensor: Tensor, sites: int, frame: Frame) -> None:
        self.tensor, self.sites, self._frame = tensor, sites, frame

    @staticmethod
    def from_cps(state: CPS) -> "UniformMPS":
        """The same state as an MPS, whose bond holds the shared sites and the hidden bond.

        Args:
            state: any CPS.

        Returns:
            An MPS of the bond dimension D × `state.bond`.

        Example:
            >>> tc.UniformMPS.from_cps(tc.CPS.random(width=3, bond=2)).bond_dimension
            8
        """
        state = require_no_graph(state, "A UniformMPS").without_sectors()
        layout = state.layout.fused()
        require_infinite(layout.system, "A UniformMPS")
        size = layout.nodes * layout.bond
        what = f"As an MPS, a state at {state.layout}"
        require_bytes(5 * 16 * layout.block * size**2, what, state.device)
        with torch.no_grad():
            correlator = enlarge(state.environment().correlator, state.layout, layout)
        tensor = block_tensor(correlator, layout)
        return UniformMPS(tensor, layout.stride, layout.frame)

    def as_cps(self) -> CPS:
        """For the package's own use."""
        layout = Layout(self.sites, self.sites, self.bond_dimension, self._frame)
        return CPS.computed(layout, self.tensor.detach().transpose(0, 1).contiguous()[None])

    @property
    def bond_dimension(self) -> int:
        """The size of its matrices."""
        return len(self.tensor)

    def expect(self, operator: Operator | str) -> float | complex:
        """An expectation value, averaged over the sites.

        Args:
            operator: as text or as an `Operator`.

        Returns:
            A real number if the operator is Hermitian.

        Example:
            >>> up = tc.UniformMPS.from_cps(tc.CPS.product("+z", overlap=1))
            >>> round(up.expect("Z"), 6)
            1.0
        """
        return self.as_cps().expect(operator).item()

    def energy(self, hamiltonian: Operator | str) -> float:
        """The energy per site.

        Args:
            hamiltonian: constant and Hermitian.

        Returns:
            A number.

        Example:
            >>> up = tc.UniformMPS.from_cps(tc.CPS.product("+z", overlap=1))
            >>> round(up.energy("-ZZ"), 6)
            -1.0
        """
        return self.as_cps().energy(hamiltonian).item()

    def entropy(self) -> float:
        """The entanglement entropy of a cut between two blocks.

        Returns:
            A number, in natural units.

        Example:
            >>> up = tc.UniformMPS.from_cps(tc.CPS.product("+z", overlap=1))
            >>> round(up.entropy(), 6)
            0.0
        """
        return self.as_cps().entropy().item()

    def correlation_length(self) -> float:
        """The longest length over which correlations decay.

        Returns:
            A number of sites.

        Example:
            >>> up = tc.UniformMPS.from_cps(tc.CPS.product("+z", overlap=1))
            >>> up.correlation_length()
            0.0
        """
        return self.as_cps().correlation_length().item()

    def rate(self, other: "UniformMPS") -> float:
        """−ln|⟨self|other⟩|² per site.

        Args:
            other: an MPS with the same block of sites, spin and basis.

        Returns:
            A number that is 0 for the same state.

        Example:
            >>> up = tc.UniformMPS.from_cps(tc.CPS.product("+z", overlap=1))
            >>> round(up.rate(up), 6)
            0.0
        """
        if (self.sites, self._frame) != (other.sites, other._frame):
            raise InputError("The rate needs two MPS with the same block of sites, spin and basis.")
        return self.as_cps().rate(other.as_cps()).item()

    def __repr__(self) -> str:
        return f"UniformMPS(bond_dimension={self.bond_dimension}, sites={self.sites})"
