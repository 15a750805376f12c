"""Expectation values of Pauli strings that fit into a face.

A string is X^F times a diagonal table o, so ⟨O⟩ = Σ_s ψ*(s with F flipped) o(s) ψ(s). That is the
same classical model, but with other weights on the faces that touch a flipped block.
"""

import itertools
from collections import defaultdict
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.plane.contraction import Contraction
from torchcps.engines.plane.corners import (
    Boundary,
    Projectors,
    absorbed,
    around_a_face,
    as_matrices,
    new_corners,
    new_edges,
    projectors,
    quadrants,
    shells,
)
from torchcps.engines.plane.faces import (
    FACE,
    Masks,
    Motions,
    all_around,
    flipped,
    following,
    masks_of,
    previous,
    signs,
    turned,
)
from torchcps.models.plane import PauliString, PauliSum, flipped_sites

Tables = dict[Masks, Tensor]  # the diagonal factor that goes with each set of flips

NO_FLIPS: Masks = (0, 0, 0, 0)


def fits_a_face(string: PauliString) -> bool:
    """For one that begins in the first cell."""
    return all(max(x, y) < 4 for x, y, _ in string)


@lru_cache(4096)
def _placed(string: PauliString, motions: Motions) -> tuple[Masks, Masks]:
    """Its flips and its factors of Z, in the symmetric copy that flips the fewest blocks."""
    choices = []
    for image in {motion.of_string(string) for motion in motions}:
        for dx, dy in itertools.product((0, 2), repeat=2):
            moved = tuple((x + dx, y + dy, letter) for x, y, letter in image)
            if fits_a_face(moved):
                flips = masks_of(flipped_sites(moved))
                diagonal = masks_of((x, y) for x, y, letter in moved if letter != 1)
                choices.append((-flips.count(0), flips, diagonal))
    _, flips, diagonal = min(choices, key=lambda one: (-one[1].count(0), *one[1:]))
    return flips, diagonal


def tables_of(operator: PauliSum, motions: Motions, is_real: bool, device: torch.device) -> Tables:
    """For states that these motions keep. A real state sees only the real part of a table."""
    groups: dict[Masks, dict[Masks, complex]] = defaultdict(lambda: defaultdict(complex))
    for string, coefficient in operator.items():
        flips, diagonal = _placed(string, motions)
        groups[flips][diagonal] += coefficient * 1j ** sum(letter == 2 for _, _, letter in string)
    tables = {}
    for flips, parts in groups.items():
        factors = np.array(list(parts.values()))
        factors = factors.real if is_real or not factors.imag.any() else factors
        upper, lower = (
            np.array([np.outer(*map(signs, masks[half : half + 2])).ravel() for masks in parts])
            for half in (0, 2)
        )
        if factors.any():
            tables[flips] = torch.as_tensor((upper.T * factors) @ lower, device=device).view(FACE)
    return tables


def flipped_weights(amplitudes: Tensor, direction: int, masks: Masks) -> Tensor:
    """The masks are those of a, b, c and d, as that direction sees them."""
    face = turned(amplitudes, direction)
    return face * flipped(face, masks).conj()


class Flipped:
    """The faces around flipped blocks, inside one boundary that has all four directions."""

    def __init__(
        self, amplitudes: Tensor, boundary: Boundary, cut: Projectors | None = None
    ) -> None:
        self.amplitudes, self.boundary = amplitudes, boundary
        self._cuts = {0: cut.all_around()} if cut else {}

    @cached_property
    def shells(self) -> Tensor:
        return shells(self.boundary).to(self.amplitudes.dtype)

    def around(self, masks: Masks) -> Tensor:
        """The weights of four corner faces, each with its inner block flipped."""
        return torch.stack(
            [flipped_weights(self.amplitudes, r, (0, 0, mask, 0)) for r, mask in enumerate(masks)]
        )

    def cut(self, mask: int) -> Projectors:
        """Those of the cuts that end in a block with these flips."""
        if mask not in self._cuts:
            with torch.no_grad():
                halves = quadrants(self.around((mask,) * 4), self.shells)
            self._cuts[mask] = projectors(
                halves, following(halves), self._cuts[0].closing.shape[-1]
            )
        return self._cuts[mask]


class Windows:
    """Sums of strings, on one contraction."""

    def __init__(self, contraction: Contraction) -> None:
        self.contraction = contraction

    def expect(self, tables: Tables) -> Tensor:
        values = [self._value(flips, table) for flips, table in tables.items()]
        return sum(values, 0 * self.contraction.probabilities[NO_FLIPS])

    def _value(self, flips: Masks, table: Tensor) -> Tensor:
        if flips == NO_FLIPS:
            return (self.contraction.probabilities * table).sum()
        self.contraction.work += 1e-2 + 1.2e-3 * self.contraction.boundary.bond**2
        if flips.count(0) == 3:
            return self._in_a_block(flips, table)
        return self._across_blocks(flips, table) / self._norm_of_nine

    @cached_property
    def _inner(self) -> Flipped:
        return Flipped(self.contraction.amplitudes, self.contraction.whole)

    def _in_a_block(self, flips: Masks, table: Tensor) -> Tensor:
        """The four faces around the block are contracted with nothing cut off."""
        own = (flips.index(max(flips)) + 2) % 4  # the quadrant that holds the table
        faces = list(self._inner.around((max(flips),) * 4))
        faces[own] = faces[own] * turned(table, own)
        weights = torch.stack([face.to(faces[own].dtype) for face in faces])
        return _closed(quadrants(weights, self._inner.shells)) / self._norm_of_four

    @cached_property
    def _norm_of_four(self) -> Tensor:
        boundary, weights = self.contraction.boundary, self.contraction.weights
        faces = torch.stack([turned(weights, r) for r in range(len(boundary.corners))])
        return _closed(all_around(quadrants(faces, shells(boundary))))

    @cached_property
    def _outer(self) -> Flipped:
        last = self.contraction.layers[-1]
        return Flipped(self.contraction.amplitudes, last.before.all_around(), last.cut)

    def _across_blocks(self, flips: Masks, table: Tensor | float) -> Tensor:
        """The last layer is grown again, with the flips and with projectors that suit them."""
        outer, edges = self._outer, self._outer.boundary.edges
        dtype, ahead = outer.amplitudes.dtype, (*flips[1:], flips[0])

        def chosen(part: str, masks: Masks) -> Tensor:
            return torch.stack(
                [getattr(outer.cut(one), part)[r].to(dtype) for r, one in enumerate(masks)]
            )

        in_corners = absorbed(outer.around(flips), edges, chosen("closing", flips))
        corners = new_corners(in_corners, outer.boundary, previous(chosen("opening", ahead)))
        sides = torch.stack(
            [flipped_weights(outer.amplitudes, r, (0, 0, ahead[r], flips[r])) for r in range(4)]
        )
        in_edges = absorbed(sides, edges, chosen("closing", ahead))
        ring = Boundary(corners, new_edges(in_edges, chosen("opening", flips)))
        return (flipped_weights(outer.amplitudes, 0, flips) * table * around_a_face(ring)).sum()

    @cached_property
    def _norm_of_nine(self) -> Tensor:
        return self._across_blocks(NO_FLIPS, 1.0).real


def _closed(quadrant: Tensor) -> Tensor:
    first, second, third, fourth = as_matrices(quadrant)
    return ((first @ second) * (third @ fourth).mT).sum()
