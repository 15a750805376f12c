"""The MPO of H(t) = Σ weight(t) × part, whose parts are compressed once."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchcps.engines.mpo.compression import Compressor
from torchcps.engines.mpo.operator import MPO, weighted_sum
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.letters import letter_matrix
from torchcps.models.spins import snap
from torchcps.models.terms import Terms


class DrivenMPO:
    """A part that only holds fields needs no channel, so each site may have a drive of its own."""

    def __init__(self, parts: Sequence[Terms], frame: Frame) -> None:
        self.frame, self.period = frame, math.lcm(frame.period, *map(algebra.cell_of, parts))
        is_field = np.array([all(len(string) == 1 for _, string in part) for part in parts])
        self.of_fields, self.of_couplings = np.flatnonzero(is_field), np.flatnonzero(~is_field)
        coupled = [parts[n] for n in self.of_couplings.tolist()] or [{}]
        self.compressors = [Compressor(part, frame, self.period) for part in coupled]
        self.fields = np.array([self._matrices(parts[n]) for n in self.of_fields.tolist()])

    def _matrices(self, part: Terms) -> np.ndarray:
        """Of each site, in the working frame."""
        frame, levels = self.frame, self.frame.system.levels
        matrices = np.zeros((self.period, frame.levels, frame.levels), dtype=complex)
        for (_, ((_, letter),)), pattern in part.items():
            matrix = letter_matrix(levels, letter)
            working = [snap(frame.working(matrix, site)) for site in range(frame.period)]
            matrices += np.resize(pattern, self.period)[:, None, None] * np.resize(
                working, matrices.shape
            )
        return matrices

    def mpo(self, weights: np.ndarray, tolerance: float) -> MPO:
        own = weights[self.of_couplings].tolist() or [1.0]
        # A power of two for the weight lets a part keep its MPO from one time to the next.
        sizes = [2.0 ** math.frexp(weight)[1] for weight in own]
        parts = [
            one.mpo(tolerance / size) for one, size in zip(self.compressors, sizes, strict=True)
        ]
        summed = parts[0] if own == [1.0] else weighted_sum(own, parts)
        if not len(self.of_fields):
            return summed
        fields = np.tensordot(weights[self.of_fields], self.fields, 1)
        fields = fields if fields.imag.any() else fields.real
        layers = [layer.astype(np.result_type(layer, fields)) for layer in summed.layers]
        for layer, field in zip(layers, fields, strict=True):
            layer[0, ..., -1] += field
        return replace(summed, layers=tuple(layers), _converted={})
