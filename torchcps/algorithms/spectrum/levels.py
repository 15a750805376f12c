"""The lowest levels at one momentum of the user's frame.

A state with a stride or a twist repeats only after several sites, so its plane waves mix several
momenta. If the physical state has a shorter period, each level truly has one of them. It shows
which by the local operators that can create it.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchcps.algorithms.spectrum.symmetry import local_states, true_period
from torchcps.engines.einsum.plane_waves import Background, PlaneWaves
from torchcps.engines.memory import require_bytes
from torchcps.engines.schedule import Schedule
from torchcps.errors import ConvergenceError, InputError
from torchcps.linalg.block_lanczos import (
    SMALLEST_BASIS,
    Eigenpairs,
    lowest_eigenpairs,
    spectral_weights,
)
from torchcps.models import terms as algebra
from torchcps.models.flips import Flips, expand_matrix, expand_product, merge, place
from torchcps.models.operator import Hamiltonian
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS

RESIDUAL = 3e-5  # in units of the largest coupling. A level's error is its square over a gap
ROUGH_RESIDUAL = 1e-2
DEPTH = 120  # of the Lanczos run for the dynamical structure factor
MOST_LEVELS = 256  # that are searched for those of one momentum
PROBES = 2  # of each length
PROBE_STATES = 16
SOLVE_SHARE = 0.01  # of the residual
TIE = 0.02  # in units of the largest coupling
IMPURITY = 1e-3


@dataclass(frozen=True)
class Levels:
    """`weights` are those of the operator. Its `poles` and `residues` cover all plane waves."""

    energies: np.ndarray
    weights: np.ndarray
    poles: np.ndarray
    residues: np.ndarray


class Solver:
    """A momentum is the phase for each `unit` of sites, which is the cell of the lattice."""

    def __init__(self, state: CPS, hamiltonian: Hamiltonian, operator: Terms | None) -> None:
        self.layout = layout = state.layout
        self.unit, self.device = layout.system.cell, state.device
        schedule = Schedule(hamiltonian, layout.frame, layout.stride)
        self.scale = schedule.scale
        self.background = Background(state.environment(), schedule.flips())
        self.local = local_states(state)
        self.period = true_period(self.local, hamiltonian.cell)
        self.operator = None if operator is None else algebra.without_constant(operator)
        if self.operator and hamiltonian.cell % algebra.cell_of(self.operator):
            raise InputError(
                "The couplings of the operator must repeat as those of H do. For a staggered one, "
                "give its uniform form, and add π to the momentum."
            )
        self._probes = self._random_probes() if self.period < layout.period else []

    @property
    def capacity(self) -> int:
        """The levels that one momentum has."""
        return self.background.dimension * self.period // self.layout.stride

    def require_room(self, count: int) -> None:
        if count > self.capacity:
            raise InputError(
                f"count is {count}, and a state at {self.layout} holds no more than "
                f"{self.capacity} at each momentum. Ask for fewer levels, or use a larger state."
            )
        vectors = 2 * max(SMALLEST_BASIS, 8 * count) + 3 * len(self.background.graph.edges)
        vectors += DEPTH if self.operator else 0
        require_bytes(16 * vectors * self.layout.size, f"Finding {count} levels", self.device)

    def _random_probes(self) -> list[list[Flips]]:
        """Products of random matrices on a few sites, on each site of a period."""
        rng, frame, levels = np.random.default_rng(0), self.layout.frame, self.layout.levels
        probes = []
        for length in (n for n in (1, 2, 3) if n == 1 or levels**n <= PROBE_STATES):
            for _ in range(PROBES):
                shape = (self.period, length, levels, levels)
                random = rng.normal(size=shape) + 1j * rng.normal(size=shape)
                placed = []
                for x in range(self.layout.period):
                    sites = range(x, x + length)
                    factors = zip(random[x % self.period], sites, strict=True)
                    expansions = [expand_matrix(matrix, frame, site) for matrix, site in factors]
                    placed.append(merge(expand_product(sites, expansions)))
                probes.append(placed)
        return probes

    def _image(self, waves: PlaneWaves, placed: list[Flips], momentum: float) -> Tensor:
        """Of Σ_x e^(iqx) O_x, normalised for each site."""
        share = math.sqrt(self.layout.stride) / len(placed)
        words = (
            (word, share * value * cmath.exp(1j * momentum * (x // self.unit)))
            for x, flips in enumerate(placed)
            for word, value in flips.items()
        )
        return waves.image_of(merge(words))

    def _sectors(self, momentum: float, residual: float) -> list[PlaneWaves]:
        """With a twist, the momentum of each plaquette may also be half a turn on."""
        each = momentum * self.layout.stride / self.unit
        turns = self.layout.period // self.layout.stride
        accuracy = SOLVE_SHARE * residual
        return [PlaneWaves(self.background, each + n * math.pi, accuracy) for n in range(turns)]

    def _of_first_momentum(
        self, probed: list[Tensor], values: np.ndarray, vectors: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of some levels that only the first probes create, and their energies."""
        amplitudes = [(one @ vectors.mH).cpu().numpy().conj() for one in probed]
        own, *others = (one.conj().T @ one for one in amplitudes)
        whole = own + sum(others)
        whole += (1e-9 * whole.trace().real + 1e-300) * np.eye(len(values))
        shares, combinations = scipy.linalg.eigh(own, whole)
        chosen = np.linalg.qr(combinations[:, shares > 0.5]).Q
        energies, turn = np.linalg.eigh(chosen.conj().T @ (values[:, None] * chosen))
        return energies, (chosen @ turn).T

    def _unfolded(
        self, probed: list[Tensor], found: Eigenpairs, is_whole: bool
    ) -> list[tuple[float, Tensor]]:
        """Levels that nearly tie mix their momenta, so they are sorted out together.

        Unless the spectrum `is_whole`, the highest such group may lack members, and is left out.
        """
        breaks = np.flatnonzero(np.diff(found.values) > TIE * self.scale) + 1
        groups = np.split(np.arange(len(found.values)), breaks)
        levels: list[tuple[float, Tensor]] = []
        for group in groups if is_whole else groups[:-1]:
            vectors = found.vectors[group.tolist()]
            energies, weights = self._of_first_momentum(probed, found.values[group], vectors)
            combined = torch.as_tensor(weights, device=self.device) @ vectors
            levels += zip(energies.tolist(), combined, strict=True)
        return levels

    def _is_pure(self, probed: list[Tensor], vector: Tensor) -> bool:
        own, *others = ((one @ vector.conj()).norm().item() ** 2 for one in probed)
        return sum(others) < IMPURITY * own

    def _probed(self, waves: PlaneWaves, momentum: float) -> list[Tensor]:
        """The probes at this momentum, and at each other one that the plane waves mix with it."""
        step = 2 * math.pi * self.unit / self.layout.period
        momenta = (momentum + n * step for n in range(self.layout.period // self.period))
        return [torch.stack([self._image(waves, one, q) for one in self._probes]) for q in momenta]

    def _lowest(
        self, waves: PlaneWaves, probed: list[Tensor], count: int, tolerance: float, below: float
    ) -> list[tuple[float, Tensor]]:
        """Up to `count` levels of the first probed momentum, or all that lie `below`."""
        background, generator = self.background, torch.Generator("cpu").manual_seed(0)
        known: list[Tensor] = []

        def guess() -> Tensor:
            if known:
                return known.pop()
            size = (self.layout.size,)
            random = torch.randn(size, dtype=torch.complex128, generator=generator, device="cpu")
            return random.to(self.device)

        searched = min(count, background.dimension)
        while True:
            found = lowest_eigenpairs(
                waves, background.project, guess, searched, background.dimension, tolerance
            )
            if found.residuals.max() > 10 * tolerance:
                raise ConvergenceError(
                    f"The levels did not converge (residual {found.residuals.max():.1e})."
                )
            if not probed:
                return list(zip(found.values.tolist(), found.vectors, strict=True))
            is_last = searched >= min(background.dimension, MOST_LEVELS)
            levels = self._unfolded(probed, found, is_whole=True)
            # A level that only its own probes create is complete, whatever lies above it.
            is_pure = len(levels) >= count and self._is_pure(probed, levels[count - 1][1])
            if not (is_last or is_pure):
                levels = self._unfolded(probed, found, is_whole=False)
            if is_last or len(levels) >= count or found.values[-1] > below + TIE * self.scale:
                return levels[:count]
            known += [found.vectors[n] for n in range(searched)]
            searched = min(2 * searched, background.dimension)

    @torch.no_grad()
    def at(self, momentum: float, count: int, rough: bool = False, weighs: bool = True) -> Levels:
        """A `rough` one serves to survey the band."""
        residual = ROUGH_RESIDUAL if rough else RESIDUAL
        energies: list[float] = []
        weights: list[float] = []
        poles, residues = [np.zeros(0)], [np.zeros(0)]
        for waves in self._sectors(momentum, residual):
            below = sorted(energies)[count - 1] if len(energies) >= count else math.inf
            probed = self._probed(waves, momentum) if self._probes else []
            found = self._lowest(waves, probed, count, residual * self.scale, below)
            energies += [energy for energy, _ in found]
            if self.operator and weighs:
                frame, sites = self.layout.frame, range(self.layout.period)
                image = self._image(
                    waves, [place(self.operator, frame, [x]) for x in sites], momentum
                )
                weights += [abs(torch.vdot(one, image).item()) ** 2 for _, one in found]
                depth = min(DEPTH, self.background.dimension)
                more = spectral_weights(waves, self.background.project, image, depth)
                poles.append(more[0])
                residues.append(more[1])
            else:
                weights += [0.0] * len(found)
        if len(energies) < count:
            raise InputError(
                f"Only {len(energies)} levels of momentum {momentum:g} were found among the lowest "
                f"{MOST_LEVELS} at {self.layout}. Ask for fewer, or use a shorter stride."
            )
        order = np.argsort(energies, kind="stable")[:count]
        chosen = np.take(energies, order), np.take(weights, order)
        return Levels(*chosen, np.concatenate(poles), np.concatenate(residues))
