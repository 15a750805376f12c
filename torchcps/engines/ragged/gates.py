"""TEBD with sectors, in the form of `cells/gates.py`: right isometries, and no division."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Enlarged, PairOperator, edge
from torchcps.engines.ragged.mpo import Layer, both_ways
from torchcps.engines.ragged.tensors import (
    Blocks,
    SiteTensor,
    any_block,
    column_space,
    each,
    gram,
    regrouped,
)
from torchcps.engines.ragged.truncation import Truncation
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, dagger, library, positive_qr
from torchcps.models.charges import Conserved
from torchcps.models.groups import Sector
from torchcps.models.multiplets import Multiplets, multiplets_of

PROBES = 6  # random vectors, which measure the weight that a sector has lost


@cache
def _on_the_first_site(conserved: Conserved) -> tuple[np.ndarray, Multiplets, Layer]:
    """All matrices with one entry, as the channels of a gate."""
    frame, group = conserved.frame, conserved.group
    levels = frame.system.levels
    units = np.array(list(map(frame.lifted, np.eye(levels**2).reshape(-1, levels, levels))))
    channels = multiplets_of(group, conserved.generators.on_operators(group), levels**2)
    return (
        units,
        channels,
        both_ways(units.transpose(1, 2, 0)[None], _no_channel(conserved), channels, conserved)[0],
    )


def _no_channel(conserved: Conserved) -> Multiplets:
    return Multiplets((conserved.group.trivial,), np.ones((1, 1)))


@lru_cache(maxsize=2048)
def _reduced_gate(entries: bytes, conserved: Conserved) -> tuple[Layer, Layer]:
    """Its first site from the left, and its second from the right."""
    units, channels, first = _on_the_first_site(conserved)
    gate = np.frombuffer(entries, dtype=complex).reshape((conserved.frame.levels,) * 4)
    second = np.einsum("aij,ikjl->akl", units, gate) / units[0].sum()
    return first, both_ways(second[..., None], channels, _no_channel(conserved), conserved)[1]


def _applied(gate: tuple[Layer, Layer], left: SiteTensor, right: SiteTensor) -> SiteTensor:
    """On the product of two right isometries. Its rows are the left bond with the first site."""
    near, like = tensors.from_the_other_side(left, is_mirrored=False), any_block(left.blocks)
    sides = [
        Enlarged(edge(one.fusion.group, one.fusion.bond, layer, like), layer, one.fusion.levels)
        for one, layer in zip((near, right), gate, strict=True)
    ]
    operator = PairOperator(*sides)
    pair = operator.flat(tensors.with_next_site(near.blocks, right))
    return SiteTensor(near.fusion, operator.blocks(operator(pair)))


@cache
def _random_table(size: int) -> np.ndarray:
    return np.random.default_rng(0).choice(np.array([-1, 1], dtype=np.int8), (size, size // 2))


def _random(rows: int, columns: int, like: Array) -> Array:
    return arrays.like(
        _random_table(2 ** max(rows, 2 * columns, 64).bit_length())[:rows, :columns], like
    )


def _subspace(block: Array, old: Array, more: int) -> tuple[Array, Array]:
    """Close to the leading columns, and the triangle in them. The `old` ones were close already."""
    if old.shape[1] + more < block.shape[1]:
        start = library(block).concatenate([old, _random(len(block), more, block)], 1)
        block = block @ positive_qr(dagger(dagger(start) @ block))[0]
    return positive_qr(block)


def _lost_weight(block: Array, basis: Array) -> float:
    """It is the norm of a small vector, so no digits cancel."""
    probed = block @ _random(block.shape[1], PROBES, block)
    return arrays.norm(probed - basis @ (dagger(basis) @ probed)) ** 2 / PROBES


@dataclass(frozen=True)
class Gates:
    """A sector may grow by the share `growth` and `more` states in each gate. Once the bond is
    `full`, the sectors compete only in the first two layers of a step, and for less.
    """

    conserved: Conserved
    truncation: Truncation
    growth: float = 0.2
    more: int = 6
    full: float = 0.9
    late_growth: float = 0.08

    def _leading(self, weighted: Blocks, old: Blocks, is_first: bool) -> tuple[Blocks, Blocks]:
        """The new right isometry, and the centre before it as it is seen from the right."""
        is_full = column_space(old).states >= self.full * self.truncation.bond
        adapts = is_first or not is_full
        share, more = (self.late_growth if is_full else self.growth) * adapts, self.more * adapts
        if adapts:
            old = {m: block[:, :0] for m, block in weighted.items()} | old
        found = each(lambda x, y: _subspace(x, y, more + int(share * y.shape[1])), weighted, old)
        basis, centre = ({m: pair[n] for m, pair in found.items()} for n in (0, 1))
        if not adapts:
            return basis, centre
        leading = self.truncation.leading_states(each(gram, centre)).states
        turns = {m: arrays.like(vectors, basis[m]) for m, vectors in leading.items()}
        return tensors.times(basis, turns), each(_row_norms, tensors.overlaps(turns, centre))

    def _on_a_bond(
        self, gate: np.ndarray, centre: Blocks, left: SiteTensor, right: SiteTensor, is_first: bool
    ) -> tuple[SiteTensor, Blocks, SiteTensor, float]:
        """The two sites with the centre between them, and the weight that was lost."""
        group = self.conserved.group
        pair = _applied(_reduced_gate((gate + 0j).tobytes(), self.conserved), left, right)
        weighted = tensors.transposed(group, pair.with_bond_times(centre).blocks)
        basis, between = self._leading(weighted, right.blocks, is_first)
        lost: dict[Sector, float] = each(_lost_weight, weighted, basis)
        lost |= {m: arrays.norm(block) ** 2 for m, block in weighted.items() if m not in basis}
        rest = tensors.overlaps(basis, tensors.transposed(group, pair.blocks))
        return (
            regrouped(rest, column_space(basis), pair.fusion, is_mirrored=True),
            tensors.transposed(group, between),
            SiteTensor(right.fusion, basis),
            sum(lost.values()) / tensors.squared_norm(between),
        )

    def apply(
        self, layers: Iterable[np.ndarray], sites: list[SiteTensor], centres: list[Blocks]
    ) -> np.ndarray:
        """On the even and the odd bonds in turn, in place. Gives the weight that each has lost."""
        lost = np.zeros(len(sites))
        for n, gates in enumerate(layers):
            for x, gate in zip(range(n % 2, len(sites), 2), gates, strict=False):
                y = (x + 1) % len(sites)
                sites[x], centres[y], sites[y], weight = self._on_a_bond(
                    gate, centres[x], sites[x], sites[y], n < 2
                )
                lost[x] += weight
        return lost


def _row_norms(block: Array) -> Array:
    """As a diagonal matrix, which has the same Gram matrix if the rows are orthogonal."""
    return arrays.identity(len(block), block) * (abs(block) ** 2).sum(1) ** 0.5
