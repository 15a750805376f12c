"""The Hamiltonian as a compressed matrix product operator."""

from torchcps.engines.mpo.compression import Compressor
from torchcps.engines.mpo.operator import MPO

__all__ = ["MPO", "Compressor"]
