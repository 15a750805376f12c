"""The lowest levels of a state vector, and on a ring those at each momentum."""

import cmath
import math
from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.budget import Account, Prices
from torchcps.engines.environment import Environment
from torchcps.engines.memory import require_bytes
from torchcps.engines.vector import vector_operator
from torchcps.errors import InputError
from torchcps.linalg.block_lanczos import SMALLEST_BASIS, Eigenpairs, lowest_eigenpairs
from torchcps.models.charges import Conserved
from torchcps.models.groups import Sector
from torchcps.models.operator import Hamiltonian, size
from torchcps.states.measure.fermions import exchange_signs
from torchcps.states.measure.finite import extent_of

RESIDUAL = 0.1  # of the accuracy. The error of a level is at most its residual
INVARIANT = 1e-9  # of the size of H


class VectorLevels:
    """`like` is a state vector of the system."""

    def __init__(
        self, like: Environment, hamiltonian: Hamiltonian, accuracy: float, account: Account
    ) -> None:
        self.like, self.layout, self.account = like, like.layout, account
        self.apply, self.scale = vector_operator(hamiltonian, like), size(hamiltonian.terms)
        self.tolerance = min(RESIDUAL * accuracy, 1e-7 * self.scale)
        self.generator = torch.Generator().manual_seed(0)

    def _random(self) -> Tensor:
        vector = torch.randn(
            self.layout.entries, generator=self.generator, dtype=torch.complex128, device="cpu"
        )
        return vector.to(self.like.correlator.device)

    def lowest(self, count: int, project: Callable[[Tensor], Tensor] = torch.clone) -> Eigenpairs:
        entries, price = self.layout.entries, Prices.of(self.layout, self.layout.stride).evaluation
        vectors = 2 * max(SMALLEST_BASIS, 8 * count)
        require_bytes(
            16 * vectors * entries, f"Finding {count} levels", self.like.correlator.device
        )
        may_go_on = partial(self.account.pays, count * price)
        return lowest_eigenpairs(
            self.apply, project, self._random, count, entries, self.tolerance, may_go_on
        )

    @cached_property
    def _translation(self) -> tuple[list[int], Tensor | float]:
        """The place that each one takes its site from, and the signs of the fermions."""
        extent, column = extent_of(self.layout), self.layout.system.column
        sources = [int(extent.places[(site - column) % extent.sites]) for site in extent.order]
        if not self.layout.system.is_fermionic:
            return sources, 1.0
        signs = exchange_signs(self.layout.frame, sources)
        return sources, torch.from_numpy(signs).to(self.like.correlator.device)

    def _translated(self, vector: Tensor) -> Tensor:
        """By one column."""
        sources, signs = self._translation
        return signs * vector.view([self.layout.levels] * len(sources)).permute(sources).reshape(-1)

    def in_sector(self, conserved: Conserved, sector: Sector) -> Tensor:
        """1 on its amplitudes, and 0 on all others."""
        is_in = np.ones(self.layout.entries, dtype=bool)
        for charge, total in zip(conserved.charges, sector, strict=False):
            sums = reduce(
                np.add.outer, [np.array(charge.levels, dtype=np.int16)] * self.layout.stride
            ).reshape(-1)
            is_in &= (sums % charge.modulus if charge.modulus else sums) == total
        return torch.from_numpy(1.0 * is_in).to(self.like.correlator.device)

    def at_momentum(self, vector: Tensor, momentum: float) -> Tensor:
        """Its part with the momentum of Σ e^(iqx) O_x."""
        length, total = self.layout.system.length or 1, vector
        for _ in range(length - 1):
            total = vector + cmath.exp(1j * momentum) * self._translated(total)
        return total / length

    def require_momenta(self, momenta: list[float]) -> None:
        length, probe = self.layout.system.length or 1, self._random()
        change = self.apply(self._translated(probe)) - self._translated(self.apply(probe))
        if change.norm() > INVARIANT * self.scale * probe.norm():
            raise InputError("The couplings differ along the ring, so its levels have no momenta.")
        for momentum in momenta:
            if abs(math.remainder(momentum * length / math.tau, 1)) > 1e-3:
                raise InputError(
                    f"The momenta of a ring of length {length} are multiples of 2π/{length}, and "
                    f"{momentum:g} is none."
                )

    def by_momentum(
        self, ground: Tensor, momenta: list[float], count: int, mask: Tensor | float = 1.0
    ) -> tuple[Tensor, list[Eigenpairs]]:
        """A ground state with one momentum, from which these count, and the levels above it."""
        step = math.tau / (self.layout.system.length or 1)
        zone = (np.arange(self.layout.system.length or 1) * step).tolist()
        own = max(zone, key=lambda one: round(self.at_momentum(ground, one).norm().item(), 6))
        ground = self.at_momentum(ground, own)
        ground = ground / ground.norm()

        def project(momentum: float, vector: Tensor) -> Tensor:
            return mask * self.at_momentum(vector - torch.vdot(ground, vector) * ground, momentum)

        sectors = (partial(project, own + step * round(one / step)) for one in momenta)
        return ground, [self.lowest(count, sector) for sector in sectors]
