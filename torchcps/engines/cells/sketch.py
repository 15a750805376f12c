"""The variance of the energy to a few per cent, at the cost of one layer of the MPO and not two.

As in `variance`, H|ψ⟩ is parted by the last site at which it leaves the right Schmidt states. To
the left of that site, its part along the left Schmidt states is followed exactly. The rest is
folded onto a few rows with random signs, which keeps its squared norm on average (a count sketch).
"""

from collections.abc import Sequence

import numpy as np

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import columns, rows
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, library, like

FEWEST_ROWS = 96  # the relative error goes with the inverse root of the rows


def folded(rest: Array, count: int, rng: np.random.Generator) -> Array:
    """Onto so many rows, with random signs."""
    if len(rest) <= count:
        return rest
    folds = -(-len(rest) // count)
    order = np.resize(rng.permutation(len(rest)), folds * count)
    signs = rng.choice([-1.0, 1.0], len(order)) * (np.arange(len(order)) < len(rest))
    shuffled = rest[order].reshape(count, folds, -1)
    return (like(signs.reshape(count, 1, folds), rest) @ shuffled)[:, 0]


class Sketch:
    """The terms that have not ended, with the rows (left Schmidt state, and then the rest)."""

    def __init__(self, mpo: MPO, site: int, centre: Array, fewest_rows: int = FEWEST_ROWS) -> None:
        self.fewest_rows = fewest_rows
        self.mpo, self.site, self.rng = mpo, site, np.random.default_rng(0)
        self.left = arrays.zeros((len(centre), len(mpo[site]), centre.shape[1]), centre)
        self.left[:, mpo.start] = centre

    def move(self, isometry: Array, tensor: Array) -> Array:
        """Past a site with this left `isometry` and right `tensor`. Gives it `half_applied`."""
        half = contractions.half_applied(self.left, self.mpo.matrix(self.site), tensor)
        basis, bond = columns(isometry), tensor.shape[2]
        along = arrays.dagger(basis) @ half[: len(basis)]
        rest = library(half).concatenate([half[: len(basis)] - basis @ along, half[len(basis) :]])
        rest = folded(rest, max(self.fewest_rows, bond), self.rng)
        self.left = (
            library(half).concatenate([along, rest]).reshape(len(along) + len(rest), -1, bond)
        )
        self.left[:, self.mpo.end] = 0
        self.site += 1
        return half

    def departures(self, isometry: Array, tensor: Array, right: Array) -> tuple[float, float]:
        """Move, and give the squared norm of what leaves at that site: within the tangent space,
        and outside of it.
        """
        image = (self.move(isometry, tensor) @ rows(right).T).reshape(-1, rows(tensor).shape[1])
        leaving, states = contractions.off_the_rows(image, tensor), len(isometry)
        return arrays.norm(leaving[:states]) ** 2, arrays.norm(leaving[states:]) ** 2


def sketched_variance(
    lefts: Sequence[Array],
    centres: Sequence[Array],
    tensors: Sequence[Array],
    rights: Sequence[Array],
    mpo: MPO,
    fewest_rows: int = FEWEST_ROWS,
) -> float:
    """Of one cell in the mixed gauge, with its right environments, under an MPO of finite reach."""
    assert mpo.reach is not None
    sites = len(tensors)
    sketch = Sketch(mpo, -mpo.reach, centres[-mpo.reach % sites], fewest_rows)
    for site in range(-mpo.reach, 0):
        sketch.move(lefts[site % sites], tensors[site % sites])
    return sum(sum(sketch.departures(*one)) for one in zip(lefts, tensors, rights, strict=True))
