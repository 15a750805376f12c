"""What is measured on the plane: local operators, two-point functions, and their Fourier sum."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.plane import channels
from torchcps.engines.plane.contraction import Contraction, Precision
from torchcps.engines.plane.corners import Boundary
from torchcps.engines.plane.faces import MOTIONS, Motions, transposed
from torchcps.engines.plane.plaquettes import plaquettes, side_of
from torchcps.engines.plane.strips import PlaneStrips, rows_of
from torchcps.engines.plane.windows import Windows, fits_a_face, tables_of
from torchcps.errors import warn
from torchcps.models import terms as algebra
from torchcps.models.plane import CELL, PauliString, PauliSum, Site2D, at_sites, in_bases, product
from torchcps.models.terms import Terms

FINE = Precision(cutoff=1e-6, change=1e-11, tail=1e-5)
FOR_PAIRS = replace(FINE, cheap_bond=8)  # two operators feel the root of what is cut off
DECAYED = 1e-5  # correlations that have fallen by this are left out of a structure factor
FURTHEST = 32  # sites, in that sum
ROUGHEST = 1e-4  # a singular value that may be cut off without a warning


class Values:
    """Those of the state with this table, which the `motions` keep."""

    def __init__(
        self, table: Tensor, bases: np.ndarray, phase: Tensor, motions: Motions = MOTIONS[:1]
    ) -> None:
        self.shape, self.bases = plaquettes(side_of(table), motions, table.device), bases
        is_real = not (table.requires_grad or table.imag.any())
        self._log_face = self.shape.on_a_face(self.shape.tied(table.real if is_real else table))
        self.phase, start = phase, Boundary.leaning(phase, self.shape.directions)
        self.contraction = Contraction(self._log_face, self.shape.directions, FINE, start)
        self._windows = Windows(self.contraction)
        self._strips: dict[bool, tuple[int, PlaneStrips]] = {}
        self._rows = 0  # that the strings ahead will need
        self._strings: dict[PauliString, Tensor] = {}
        if self.contraction.is_degenerate:
            warn("This state is critical, or a superposition of ordered ones.")
        if (lost := self.contraction.layers[-1].cut.lost) > ROUGHEST:
            warn(f"The contraction of this state is rough: its values may be off by {lost:.0e}.")

    def of_a_sum(self, operator: PauliSum) -> Tensor:
        """A complex number, for an operator in the user's frame."""
        working = in_bases(operator, self.bases)
        near = {string: one for string, one in working.items() if fits_a_face(string)}
        tables = tables_of(near, self.shape.motions, False, self.shape.device)
        far = (
            one * self._of_a_string(string) for string, one in working.items() if string not in near
        )
        return sum(far, self._windows.expect(tables).to(torch.complex128))

    def _of_a_string(self, string: PauliString) -> Tensor:
        """Correlations are most accurate along the channel, so a string is laid flat."""
        if string in self._strings:
            return self._strings[string]
        flat = min(
            (rows_of(one), one)
            for one in (motion.of_string(string) for motion in self.shape.motions)
        )[1]
        mirrored = tuple(sorted((y, x, letter) for x, y, letter in flat))
        if flat in self._strings:
            value = self._strings[flat]
        elif fits_a_face(flat):
            tables = tables_of({flat: 1}, self.shape.motions, False, self.shape.device)
            value = self._windows.expect(tables).to(torch.complex128)
        elif rows_of(mirrored) < rows_of(flat):
            value = self._strips_for(mirrored, is_transposed=True).expect(mirrored)
        else:
            value = self._strips_for(flat, is_transposed=False).expect(flat)
        self._strings[string] = self._strings[flat] = value
        return value

    def _strips_for(self, string: PauliString, is_transposed: bool) -> PlaneStrips:
        rows, strips = self._strips.get(is_transposed, (0, None))
        if strips is None or rows < rows_of(string):
            rows = max(rows_of(string), self._rows)
            face = transposed(self._log_face) if is_transposed else self._log_face
            start = self.contraction.boundary.detached()
            if is_transposed:
                start = Boundary.leaning(transposed(start.phase), self.shape.directions)
            strips = PlaneStrips(
                Contraction(face, self.shape.directions, FOR_PAIRS, start, spare=rows)
            )
            self._strips[is_transposed] = rows, strips
        return strips

    def mean(self, terms: Terms, origins: Sequence[Site2D] = CELL) -> Tensor:
        return self.of_a_sum(at_sites(terms, origins)) / len(origins)

    def pairs(
        self,
        first: Terms,
        second: Terms,
        steps: Sequence[Site2D],
        origins: Sequence[Site2D],
        connected: bool,
    ) -> Tensor:
        """⟨first_r second_(r + step)⟩ for each step, as the mean over these r."""
        self._rows = max(min(map(abs, step)) for step in steps) // 2 + 2
        means = {
            (n, site): self.mean(terms, [site]) if connected else 0
            for n, terms in enumerate((first, second))
            for site in CELL
        }
        values = []
        for (dx, dy), (x, y) in itertools.product(steps, origins):
            pair = product(at_sites(first, [(x, y)]), at_sites(second, [(x + dx, y + dy)]))
            strings = in_bases(pair, self.bases).items()
            apart = means[0, (x % 2, y % 2)] * means[1, ((x + dx) % 2, (y + dy) % 2)]
            values.append(
                sum((one * self._of_a_string(s) for s, one in strings), 0 * self._of_a_string(()))
                - apart
            )
        return torch.stack(values).view(len(steps), -1).mean(1)

    def structure_factor(self, terms: Terms, momenta: np.ndarray) -> Tensor:
        """The pairs in the other half of the plane are the conjugates of these."""
        decay = max(self.contraction.decay, 1e-3)
        reach = min(4 + 2 * math.log(DECAYED) / math.log(decay), FURTHEST)
        if (left := decay ** (reach / 2)) > 100 * DECAYED:
            warn(
                f"The structure factor sums up to {FURTHEST} sites, where correlations "
                f"have only fallen by {left:.0e}."
            )
        grid = itertools.product(range(-int(reach), int(reach) + 1), repeat=2)
        steps = [(dx, dy) for dx, dy in grid if (dy, dx) >= (0, 0) and math.hypot(dx, dy) <= reach]
        values = self.pairs(algebra.adjoint(terms), terms, steps, CELL, connected=True)
        phases = np.exp(1j * momenta @ np.array(steps).T) * [1 + any(step) for step in steps]
        return (torch.as_tensor(phases, device=values.device) @ values).real

    def correlation_length(self) -> Tensor:
        """In sites, along the axis where it is longer."""
        axes = range(min(self.shape.directions, 2))
        slowest = torch.stack([channels.decay(self.contraction.whole, axis) for axis in axes]).max()
        return -2 / slowest.log() if slowest > 0 else slowest
