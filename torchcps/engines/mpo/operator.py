"""A matrix product operator (MPO) that repeats, and sums of such."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchcps.linalg.arrays import Array, contiguous, is_complex, like, zeros

COPIED_ENTRIES = 20_000  # in a product with a layer, from which its calls no longer count
STIFF = 1e3
DROPPED_NORM = 4  # a dropped singular value changes J(q) twice, and acts on both of its sites


class LayerMatrix:
    """A layer with the rows (s', v) and the columns (w, s).

    Most channels only pass a site, and their rows are copies, which cost a tenth of a product.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def _copies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The column that each row copies, and the rows that do more, with their entries."""
        is_copy = ((self.matrix != 0).sum(1) == 1) & (self.matrix.sum(1) == 1)
        others = np.flatnonzero(~is_copy)
        return np.abs(self.matrix).argmax(1), others, self.matrix[others]

    def __matmul__(self, batch: Array) -> Array:
        if not isinstance(batch, np.ndarray):
            return self.matrix @ batch
        if batch.dtype.kind == "c" and self._real is not None:
            return (self._real @ batch.view(batch.real.dtype)).view(batch.dtype)
        if batch.shape[0] * batch.shape[2] * len(self.matrix) < COPIED_ENTRIES:
            return self.matrix @ batch
        sources, others, entries = self._copies
        if 2 * len(others) > len(sources) or batch.dtype != entries.dtype:
            return self.matrix @ batch
        product = batch.take(sources, 1)
        product[:, others] = entries @ batch
        return product

    @cached_property
    def _real(self) -> "LayerMatrix | None":
        """A real layer acts on the two parts of complex numbers alike, at half the cost."""
        if not is_complex(self.matrix) or self.matrix.imag.any():
            return None
        return LayerMatrix(contiguous(self.matrix.real))


@dataclass(frozen=True, eq=False)
class MPO:
    """`layers[x][w, s', s, v]` leads from the channel w, over the site x, to the channel v.

    No term has begun in the channel `start`, and all have ended in the channel `end`. The others
    are the inner ones. A term that enters a cell has been in those for at most `reach` sites, or
    for ever if that is None. None enters a finite system. `error` is the largest singular value of
    the couplings that the compression has dropped.
    """

    layers: tuple[Array, ...]
    reach: int | None
    error: float = 0.0
    start: int = 0
    end: int = -1
    _converted: dict[Any, "MPO"] = field(default_factory=dict, repr=False)

    def __getitem__(self, site: int) -> Array:
        return self.layers[site % len(self.layers)]

    @property
    def width(self) -> int:
        """Its bond dimension."""
        return max(len(layer) for layer in self.layers)

    @property
    def lost_variance(self) -> float:
        """Per site, about the most that the dropped couplings can have in any state."""
        return (DROPPED_NORM * self.error) ** 2

    @cached_property
    def is_stiff(self) -> bool:
        """Whether the couplings of a few sites dwarf those of the others."""
        sizes = [float(abs(layer[..., -1]).max()) for layer in self.layers]
        return max(sizes) > STIFF * float(np.median(sizes))

    @property
    def is_real(self) -> bool:
        return not is_complex(self.layers[0])

    def like(self, array: Array) -> "MPO":
        """In the library, the type and the device of an array."""
        key = array.dtype, getattr(array, "device", None)
        if key not in self._converted:
            layers = tuple(like(layer, array) for layer in self.layers)
            self._converted[key] = replace(self, layers=layers, _converted={})
        return self._converted[key]

    @cached_property
    def mirrored(self) -> "MPO":
        """As it is read from right to left."""
        layers = tuple(layer.swapaxes(0, 3) for layer in reversed(self.layers))
        return MPO(layers, self.reach, self.error, start=self.end, end=self.start)

    @cached_property
    def _matrices(self) -> list[LayerMatrix]:
        moved = (layer.swapaxes(0, 1).swapaxes(1, 3).swapaxes(2, 3) for layer in self.layers)
        return [LayerMatrix(contiguous(x).reshape(x.shape[0] * x.shape[1], -1)) for x in moved]

    def matrix(self, site: int) -> LayerMatrix:
        return self._matrices[site % len(self.layers)]


def weighted_sum(weights: Sequence[Any], parts: Sequence[MPO]) -> MPO:
    """The inner channels stand side by side. All parts have the same number of layers."""
    layers, widest = [], next((part for part in parts if not part.is_real), parts[0])
    for site, first in enumerate(widest.layers):
        rows, columns = (2 + sum(p[site].shape[axis] - 2 for p in parts) for axis in (0, 3))
        layer = zeros((rows, *first.shape[1:3], columns), first)
        layer[0, ..., 0] = layer[-1, ..., -1] = first[0, ..., 0]
        row = column = 1
        for weight, part in zip(weights, parts, strict=True):
            own = part[site]
            before = slice(row, row := row + own.shape[0] - 2)
            after = slice(column, column := column + own.shape[3] - 2)
            layer[0, ..., after] = own[0, ..., 1:-1]
            layer[before, ..., after] = own[1:-1, ..., 1:-1]
            layer[before, ..., -1] = weight * own[1:-1, ..., -1]
            layer[0, ..., -1] += weight * own[0, ..., -1]
        layers.append(layer)
    reaches = [part.reach for part in parts]
    reach = None if None in reaches else max(one or 0 for one in reaches)
    errors = (abs(weight) * p.error for weight, p in zip(weights, parts, strict=True) if p.error)
    return MPO(tuple(layers), reach, float(sum(errors)))


def real_if_possible(mpo: MPO) -> MPO:
    if any(np.abs(layer.imag).max() > 1e-14 * np.abs(layer).max() for layer in mpo.layers):
        return mpo
    return MPO(tuple(layer.real.copy() for layer in mpo.layers), mpo.reach, mpo.error)
