"""Telling apart the momenta that plane waves mix.

A state with a stride or a twist repeats only after several sites, so its plane waves mix several
momenta. If the physical state has a shorter period, each level truly has one of them. It shows
which by the local operators that can create it.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchcps.engines.waves import PlaneWaves
from torchcps.linalg.block_lanczos import Eigenpairs
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, expand_matrix, expand_product, merge

PROBES = 2  # of each length
PROBE_STATES = 16  # of the sites under one probe, which is a dense matrix
IMPURITY = 1e-3  # the weight at other momenta, over its own, below which a level has one
FAINT = 1e-2  # the weight of a level in the probes, below which longer ones are tried

Placed = list[OpSum]  # an operator on each site of a period


def image_of(waves: PlaneWaves, placed: Placed, momentum: float) -> Tensor:
    """Of Σ_x e^(iqx) O_x, normalised for each site. x counts the cells of the lattice."""
    unit, share = waves.layout.system.cell, math.sqrt(waves.layout.stride) / len(placed)
    words = (
        (word, share * value * cmath.exp(1j * momentum * (x // unit)))
        for x, opsum in enumerate(placed)
        for word, value in opsum.items()
    )
    return waves.image_of(merge(words))


def random_probes(layout: Layout, period: int) -> list[list[Placed]]:
    """Products of random matrices that repeat with the true `period`, by their lengths."""
    rng, frame, levels = np.random.default_rng(0), layout.frame, layout.levels
    probes: list[list[Placed]] = []
    for length in (n for n in (1, 2, 3) if n == 1 or levels**n <= PROBE_STATES):
        probes.append([])
        for _ in range(PROBES):
            shape = (period, length, levels, levels)
            random = rng.normal(size=shape) + 1j * rng.normal(size=shape)
            placed = []
            for x in range(layout.period):
                sites = range(x, x + length)
                factors = zip(random[x % period], sites, strict=True)
                expansions = [expand_matrix(matrix, frame, site) for matrix, site in factors]
                placed.append(merge(expand_product(sites, expansions)))
            probes[-1].append(placed)
    return probes


class Unfolding:
    """Picks the levels of one `momentum` of the user's frame, above a state of this true period.

    Long probes are dear, and most levels need none. `pay` is asked for so many products with H.
    """

    def __init__(
        self,
        waves: PlaneWaves,
        pay: Callable[[int], bool],
        probes: list[list[Placed]],
        period: int,
        momentum: float,
    ) -> None:
        self.waves, self.pay, self.probes, self.length = waves, pay, probes, 0
        layout = waves.layout
        step = 2 * math.pi * layout.system.cell / layout.period
        self.momenta = [momentum + n * step for n in range(layout.period // period)]
        self.probed = [waves.like.new_zeros(0, waves.size) for _ in self.momenta]

    def _lengthened(self) -> bool:
        products = PROBES * len(self.momenta) * 2**self.length
        if self.length == len(self.probes) or not self.pay(products):
            return False
        for n, q in enumerate(self.momenta):
            images = [image_of(self.waves, one, q) for one in self.probes[self.length]]
            self.probed[n] = torch.cat([self.probed[n], torch.stack(images)])
        self.length += 1
        return True

    def _weights(self, vectors: Tensor) -> list[np.ndarray]:
        """For each momentum, the matrix between these levels of its probes' projector."""
        while True:
            amplitudes = [(one @ vectors.mH).cpu().numpy().conj() for one in self.probed]
            weights = [one.conj().T @ one for one in amplitudes]
            if np.linalg.eigvalsh(np.sum(weights, 0))[0] > FAINT or not self._lengthened():
                return weights

    def is_pure(self, vector: Tensor) -> bool:
        own, *others = (one.item().real for one in self._weights(vector[None]))
        return sum(others) < IMPURITY * own

    def levels(self, found: Eigenpairs, tie: float, is_whole: bool) -> list[tuple[float, Tensor]]:
        """Levels that nearly `tie` mix their momenta, so they are sorted out together.

        Unless the spectrum `is_whole`, the highest such group may lack members, and is left out.
        """
        breaks = np.flatnonzero(np.diff(found.values) > tie) + 1
        groups = np.split(np.arange(len(found.values)), breaks)
        levels: list[tuple[float, Tensor]] = []
        for group in groups if is_whole else groups[:-1]:
            vectors = found.vectors[group.tolist()]
            energies, weights = self._of_own_momentum(found.values[group], vectors)
            combined = torch.as_tensor(weights, device=vectors.device) @ vectors
            levels += zip(energies.tolist(), combined, strict=True)
        return levels

    def _of_own_momentum(
        self, values: np.ndarray, vectors: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of some levels that only the first probes create, and their energies."""
        own, *others = self._weights(vectors)
        whole = own + sum(others)
        whole += (1e-9 * whole.trace().real + 1e-300) * np.eye(len(values))
        shares, combinations = scipy.linalg.eigh(own, whole)
        chosen = np.linalg.qr(combinations[:, shares > 0.5]).Q
        energies, turn = np.linalg.eigh(chosen.conj().T @ (values[:, None] * chosen))
        return energies, (chosen @ turn).T
