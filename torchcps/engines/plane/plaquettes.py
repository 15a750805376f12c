"""The parameters of a state on the plane: log ψ = Σ θ(configuration) over all plaquettes.

A *table* has a row for each kind of plaquette in the cell of 2×2 sites, and a column for each
configuration. The spin at (x, y) of a plaquette is bit side·y + x of that. The entries that a
symmetry maps onto each other share one parameter.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.plane.faces import (
    FACE,
    MOTIONS,
    Motion,
    Motions,
    Q,
    bit_in_face,
    distinct_directions,
)
from torchcps.models.plane import CELL, Site2D

STRIDES = {2: 1, 3: 1, 4: 2}  # by side
RAREST = 1e-13  # a floor under the probabilities that are divided by
FROZEN = 1e-9  # rarer entries hardly move. Unseen, they could come to favour another phase.


def origins(side: int) -> tuple[Site2D, ...]:
    return CELL if STRIDES[side] == 1 else CELL[:1]


def _sites(side: int, origin: Site2D = (0, 0)) -> list[Site2D]:
    """In the order of their bits."""
    return [(origin[0] + x, origin[1] + y) for y in range(side) for x in range(side)]


def _gathered(count: int, bits: list[int]) -> np.ndarray:
    """For each of so many numbers, the one that is made of these of its bits."""
    numbers = np.arange(count)
    return sum((((numbers & bit) > 0) << n for n, bit in enumerate(bits)), 0 * numbers)


@lru_cache(72)
def _moved_entries(side: int, motion: Motion) -> np.ndarray:
    """The place in the flat table to which a motion takes each entry."""
    rows = []
    for origin in origins(side):
        images = [motion(*site) for site in _sites(side, origin)]
        corner = min(images)
        sources = [1 << images.index(site) for site in _sites(side, corner)]
        row = origins(side).index((corner[0] % 2, corner[1] % 2))
        rows.append((row << side**2) + _gathered(1 << side**2, sources))
    return np.concatenate(rows)


def fitting(side: int, motions: Motions) -> Motions:
    """Those that take plaquettes to plaquettes."""
    return tuple(one for one in motions if STRIDES[side] == 1 or one.shift == (0, 0))


@lru_cache(16)
def _inside(side: int, outer: int, origin: Site2D) -> tuple[np.ndarray, np.ndarray]:
    """The entries that the plaquettes within a larger one read, and the share of each in it.

    A face counts as a plaquette of side 4, with its own order of bits if `outer` is 0.
    """
    larger = outer or 4
    bit_of = {
        site: 1 << n if outer else bit_in_face(*site)
        for n, site in enumerate(_sites(larger, origin))
    }
    steps = range(0, larger - side + 1, STRIDES[side])
    sharing = [sum((a - b) % STRIDES[larger] == 0 for b in steps) for a in steps]
    entries, shares = [], []
    for (dx, along), (dy, down) in itertools.product(zip(steps, sharing, strict=True), repeat=2):
        x, y = origin[0] + dx, origin[1] + dy
        bits = [bit_of[site] for site in _sites(side, (x, y))]
        row = origins(side).index((x % 2, y % 2))
        entries.append((row << side**2) + _gathered(1 << larger**2, bits))
        shares.append(1 / (along * down))
    return np.array(entries), np.array(shares)


def symmetries_of(table: Tensor) -> Motions:
    side, flat = side_of(table), table.detach().flatten().cpu().numpy()
    allowed = 1e-12 * np.abs(flat).max()
    kept = (
        one
        for one in fitting(side, MOTIONS)
        if np.abs(flat[_moved_entries(side, one)] - flat).max() <= allowed
    )
    return tuple(kept)


def side_of(table: Tensor) -> int:
    return next(side for side in STRIDES if table.shape[-1] == 1 << side**2)


def widened(table: Tensor, side: int) -> Tensor:
    """The same state with larger plaquettes."""
    rows = []
    for origin in origins(side):
        entries, shares = (
            torch.as_tensor(one, device=table.device)
            for one in _inside(side_of(table), side, origin)
        )
        rows.append(shares.to(table.dtype) @ table.flatten()[entries])
    return torch.stack(rows)


def product_table(spinors: Tensor, side: int = 2) -> Tensor:
    """Of a product state, whose `spinors[x, y]` have no zero."""
    configurations = torch.arange(16, device=spinors.device)
    rows = [
        sum(
            spinors[x % 2, y % 2].log()[configurations >> n & 1]
            for n, (x, y) in enumerate(_sites(2, origin))
        )
        for origin in CELL
    ]
    return widened(torch.stack(rows) / 4, side)  # type: ignore[arg-type]


class Plaquettes:
    """Those of one side, for states that these `motions` keep."""

    def __init__(self, side: int, motions: Motions, device: torch.device) -> None:
        self.side, self.motions, self.device = side, fitting(side, motions), device
        self.directions = distinct_directions(self.motions)
        lowest = np.min([_moved_entries(side, motion) for motion in self.motions], axis=0)
        _, orbits, sizes = np.unique(lowest, return_inverse=True, return_counts=True)
        entries, shares = _inside(side, 0, (0, 0))
        self._orbits, self._sizes, self._reads, self._shares = (
            torch.as_tensor(one, device=device) for one in (orbits, sizes, orbits[entries], shares)
        )

    def __len__(self) -> int:
        return len(self._sizes)

    def table(self, theta: Tensor) -> Tensor:
        return theta[self._orbits].view(-1, 1 << self.side**2)

    def tied(self, table: Tensor) -> Tensor:
        """The parameters of the nearest symmetric table."""
        return self.summed(table) / self._sizes

    def summed(self, table: Tensor) -> Tensor:
        """The transpose of `table`."""
        return table.new_zeros(len(self)).index_add(0, self._orbits, table.flatten())

    def on_a_face(self, theta: Tensor) -> Tensor:
        """The share of one face in log ψ."""
        read = theta.index_select(0, self._reads.flatten()).view(-1, Q**4)
        return (self._shares.to(theta.dtype) @ read).view(FACE)

    def from_a_face(self, face: Tensor) -> Tensor:
        """The transpose of `on_a_face`. It turns the probabilities of a face into those of θ."""
        total = face.new_zeros(len(self))
        for reads, share in zip(self._reads, self._shares.tolist(), strict=True):
            total.index_add_(0, reads, face.flatten(), alpha=share)
        return total

    @cached_property
    def _regions(self) -> tuple[Tensor, Tensor]:
        """A plaquette, its four overlaps with one neighbour, and its four with three neighbours.

        For each, the configuration that an entry has there, and the region's count in the entropy.
        """
        side, stride = self.side, STRIDES[self.side]
        spans = [(range(side), 1), (range(side - stride), -0.5), (range(stride, side), -0.5)]
        entries, places, counts = np.arange(len(self._orbits)), [], []
        for n, ((xs, along), (ys, down)) in enumerate(itertools.product(spans, repeat=2)):
            outside = sum(
                1 << k for k, (x, y) in enumerate(_sites(side)) if x not in xs or y not in ys
            )
            places.append(n * len(entries) + (entries & ~outside))
            counts.append(along * down)
        labels = np.unique(np.array(places), return_inverse=True)[1].reshape(len(places), -1)
        return torch.as_tensor(labels, device=self.device), torch.tensor(
            counts, dtype=torch.float64, device=self.device
        )

    def inverse_metric(self, probabilities: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of the Gram matrix in Kikuchi's approximation, which is exact on a chain.

        It is 1/p on the plaquettes, less 1/p on the overlaps of two, plus 1/p on those of four.
        """
        labels, counts = self._regions
        size = int(labels[-1].max()) + 1

        def marginals(dual: Tensor) -> Tensor:
            by_entry = (dual / self._sizes)[self._orbits].repeat(len(labels))
            return dual.new_zeros(size).index_add_(0, labels.flatten(), by_entry)

        inverse = 1 / (marginals(probabilities.clamp_min(0)) + RAREST)
        damping = (probabilities / (probabilities + FROZEN * self._sizes)).sqrt()

        def raised(dual: Tensor) -> Tensor:
            by_region = (inverse * marginals(damping * dual))[labels]
            return damping * self.tied(counts.to(dual.dtype) @ by_region)

        return raised


@lru_cache(12)
def plaquettes(side: int, motions: Motions, device: torch.device) -> Plaquettes:
    return Plaquettes(side, motions, device)
