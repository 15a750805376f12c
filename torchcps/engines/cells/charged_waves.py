"""The plane waves of a symmetric cell that change its charges by given amounts.

A wave of an odd number of fermions leaves a string of parities behind. On a symmetric state that is
a sign on one bond, and half a turn of the momentum for each fermion in the cell.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchcps.engines.cells.charges import (
    Turned,
    all_turns,
    by_charges,
    lowering,
    on_the_host,
    turned,
)
from torchcps.engines.cells.contractions import mirrored, times_left, times_right
from torchcps.engines.cells.halves import CellBackground, LeftCell
from torchcps.engines.cells.plane_waves import CellWaves
from torchcps.engines.einsum.plane_waves import Residual
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, like
from torchcps.models.charges import Change, Conserved
from torchcps.models.letters import PARITY, letter_matrix

OTHER_SPIN = 0.1  # the squared norm of S⁺ on a wave, from which its total spin is not the one asked


class ChargedCut:
    """The states of one half at a cut: their `charges` as rows, and their `basis` as columns."""

    def __init__(
        self, turns: Sequence[Turned], cut: int, conserved: Conserved, other: Array
    ) -> None:
        unitaries = [one.by_cut[cut] for one in turns]
        bases = by_charges(unitaries, conserved)
        self.charges = np.array([q for q, one in bases.items() for _ in one.T])
        self.basis = like(np.hstack(list(bases.values())) + 0j, other)
        if conserved.rotates:
            self.lowering = like(lowering(*unitaries[-2:]) + 0j, other)


class ChargedBackground(CellBackground):
    """`penalty` lifts the multiplets with more total spin than the `change` asks for."""

    def __init__(self, state: CellEnvironment, mpo: MPO, change: Change, penalty: float) -> None:
        super().__init__(state, mpo)
        self.change, self.penalty, conserved = change, penalty, change.conserved
        density, cuts = self.state.densities[0].T, range(len(self.tensors) + 1)
        turns = all_turns(self.tensors, density, conserved)
        self.cuts = [ChargedCut(turns, x, conserved, self.tensors[0]) for x in cuts]
        self.strings: Turned | None = None
        if change.is_odd:
            self.strings = turned(self.tensors, density, letter_matrix(self.layout.levels, PARITY))

    def cuts_of(self, left: LeftCell) -> list[ChargedCut]:
        if "cuts" not in vars(left):
            centre, conserved = left.centres[0], self.change.conserved
            turns = all_turns(mirrored(left.tensors), centre @ dagger(centre), conserved)
            vars(left)["cuts"] = [
                ChargedCut(turns, -1 - x, conserved, centre) for x in range(len(left.tensors))
            ]
        return vars(left)["cuts"]


class ChargedWaves(CellWaves):
    after: ChargedBackground

    def __init__(
        self,
        before: Any,
        after: Any,
        momentum: float,
        accuracy: float,
        left: LeftCell | None = None,
    ) -> None:
        super().__init__(
            before,
            after,
            momentum + (after.strings.phase if after.strings else 0.0),
            accuracy,
            left,
        )
        self.momentum, self._lefts = momentum, after.cuts_of(self.left)
        self._masks, self.dimension = [], 0
        for site, (near, own, far) in enumerate(
            zip(self._lefts, after.cuts, after.cuts[1:], strict=False)
        ):
            pairs = near.charges[:, None] + own.charges
            centre = on_the_host(dagger(near.basis) @ self.left.centres[site] @ own.basis.conj())
            wanted = (
                pairs[np.unravel_index(np.abs(centre).argmax(), centre.shape)] + after.change.sector
            )
            triples = (
                near.charges[:, None, None]
                + after.change.conserved.level_charges[:, None]
                + far.charges
            )
            self._masks.append(
                like(1.0 * self._vanishes(triples - wanted), self.left.centres[site])
            )
            self.dimension += int(
                self._vanishes(triples - wanted).sum() - self._vanishes(pairs - wanted).sum()
            )

    def _vanishes(self, charges: np.ndarray) -> np.ndarray:
        moduli = [modulus or 2**62 for modulus in (*self.after.change.conserved.group.moduli, 0)]
        return (charges % moduli == 0).all(-1)

    def _projected(self, parts: Sequence[Array]) -> Tensor:
        masked = []
        for part, shape, mask, near, far in zip(
            parts, self.shapes, self._masks, self._lefts, self.after.cuts[1:], strict=True
        ):
            by_charge = times_left(
                dagger(near.basis), times_right(part.reshape(shape), far.basis.conj())
            )
            masked.append(times_left(near.basis, times_right(mask * by_charge, far.basis.T)))
        return super()._projected(masked)

    @cached_property
    def _site_lowering(self) -> Array:
        return like(self.after.change.conserved.generators.spin[2], self.after.tensors[0])

    def _stepped(self, waves: Sequence[Array], is_up: bool) -> list[Array]:
        """S⁺ or S⁻ of the whole chain on each part of a wave."""
        found = []
        for wave, near, far in zip(waves, self._lefts, self.after.cuts[1:], strict=True):
            left, own, right = (
                dagger(x) if is_up else x
                for x in (near.lowering, self._site_lowering, far.lowering)
            )
            found.append(times_left(left, wave) + own @ wave + times_right(wave, right.T))
        return found

    def _halves(self, vector: Tensor) -> tuple[list[Array], list[Array], Tensor]:
        behind, ahead, image = super()._halves(vector)
        if self.after.change.conserved.rotates:
            there_and_back = self._stepped(self._stepped(self.by_site(vector), True), False)
            image = image + self.after.penalty * self._projected(there_and_back)
        return behind, ahead, image

    def residual(self, vector: Tensor) -> Residual:
        found = super().residual(vector)
        if self.after.change.conserved.rotates:
            raised = flattened(self._stepped(self.by_site(vector), True))
            return found._replace(norm=math.inf) if arrays.norm(raised) ** 2 > OTHER_SPIN else found
        return found

    def _opening(self, site: int, ket: Array) -> Array:
        if (strings := self.after.strings) is None:
            return ket
        cells, cut = divmod(site, self.layout.stride)
        return times_left(
            like(strings.by_cut[cut].T * np.exp(-1j * cells * strings.phase), ket), ket
        )
