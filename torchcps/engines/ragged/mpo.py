"""An invariant MPO by its reduced elements, with a sector for each channel.

The operators that have begun to the left of a cut span a representation. Its generators follow
from those of the cut before, so no one has to write a tensor operator by hand.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from torchcps.engines.mpo import MPO
from torchcps.errors import InputError
from torchcps.models.charges import Conserved
from torchcps.models.groups import Sector, clebsch_gordan, multiplet, spins_of
from torchcps.models.multiplets import Generators, Multiplets, multiplets_of

ROUNDING = 1e-13  # of the largest entry that leads into a channel
INVARIANT = 1e-8  # of a layer, which a compression may have blurred


class Entry(NamedTuple):
    """From the channel `before` to the one `after`, the site gives an operator of twice this
    `rank`, between two of its multiplets.
    """

    before: int
    bra: int
    ket: int
    after: int
    rank: int


@dataclass(frozen=True)
class LayerGraph:
    """The entries of a layer that are not zero, and the sectors of its channels.

    In the channel `start` no term has begun, so its environment is the identity.
    """

    before: tuple[Sector, ...]
    after: tuple[Sector, ...]
    entries: tuple[Entry, ...]
    start: int | None
    key: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", hash((self.before, self.after, self.entries, self.start)))

    def __hash__(self) -> int:
        return self.key


@dataclass(frozen=True, eq=False)
class Layer:
    graph: LayerGraph
    values: np.ndarray


class ReducedMPO(NamedTuple):
    """`backwards` are the same layers, each as it is read from the right.

    Terms come in from `reach` sites before the cell.
    """

    forwards: tuple[Layer, ...]
    backwards: tuple[Layer, ...]
    reach: int


@lru_cache(maxsize=4096)
def shared(graph: LayerGraph) -> LayerGraph:
    """One object for all that are equal, so that plans are found without a comparison."""
    return graph


@lru_cache(maxsize=256)
def passing(graph: LayerGraph) -> Layer:
    """Through which each channel before this graph runs unchanged."""
    entries = tuple(Entry(w, 0, 0, w, 0) for w in range(len(graph.before)))
    return Layer(
        shared(LayerGraph(graph.before, graph.before, entries, graph.start)), np.ones(len(entries))
    )


@cache
def _pattern(before: int, bra: int, ket: int, after: int, rank: int) -> np.ndarray:
    """The part of a layer that one entry of the value 1 stands for."""
    couplings = clebsch_gordan(before, rank, after), clebsch_gordan(ket, rank, bra)
    return np.einsum("wqv,sqr->wrsv", *couplings)


def reduced_layer(
    layer: np.ndarray,
    before: Sequence[Sector],
    after: Sequence[Sector],
    conserved: Conserved,
    start: int,
) -> Layer:
    """`layer` is in the bases of the multiplets, of its channels and of the site."""
    group, site = conserved.group, conserved.site
    axes = [
        Multiplets(tuple(one), layer).slices for one in (before, site.sectors, site.sectors, after)
    ]
    sizes = np.abs(layer)
    is_used = sizes > ROUNDING * sizes.max((0, 1, 2))
    for axis, slices in enumerate(axes):
        is_used = np.logical_or.reduceat(is_used, [one.start for one in slices], axis)
    entries, values, rest = [], [], layer.copy()
    for w, bra, ket, v in np.argwhere(is_used).tolist():
        sectors = before[w], site.sectors[bra], site.sectors[ket], after[v]
        if group.fused(sectors[0], sectors[1])[0][:-1] != group.fused(*sectors[2:])[0][:-1]:
            continue
        block, spins = (
            rest[axes[0][w], axes[1][bra], axes[2][ket], axes[3][v]],
            [k[-1] for k in sectors],
        )
        least = ROUNDING * np.abs(block).max()
        for rank in sorted({*spins_of(spins[0], spins[3])} & {*spins_of(spins[1], spins[2])}):
            pattern = _pattern(*spins, rank)
            if abs(value := np.vdot(pattern, block) / np.vdot(pattern, pattern)) > least:
                entries.append(Entry(w, bra, ket, v, rank))
                values.append(value)
                block -= value * pattern
    if np.abs(rest).max() > INVARIANT * sizes.max():
        raise InputError(f"The couplings do not keep the symmetry {conserved}.")
    return Layer(
        shared(LayerGraph(tuple(before), tuple(after), tuple(entries), start)), np.array(values)
    )


def both_ways(
    layer: np.ndarray, before: Multiplets, after: Multiplets, conserved: Conserved
) -> tuple[Layer, Layer]:
    """The first channel is `start` from the left, and the last one from the right."""
    site, dual = conserved.site.basis, conserved.group.dual
    layer = np.tensordot(np.linalg.inv(before.basis), layer @ after.basis, 1)
    layer = np.einsum("ri,wrjv->wijv", site.conj(), np.einsum("wrsv,sj->wrjv", layer, site))
    # What ends a term is the adjoint of a tensor operator. This turns it into one.
    singlets = [block_diag(*map(_singlet, one.sectors)) for one in (before, after)]
    mirrored = np.tensordot(singlets[1].T, layer.swapaxes(0, 3) @ singlets[0], 1)
    duals = [[dual(sector) for sector in one.sectors] for one in (after, before)]
    return (
        reduced_layer(layer, before.sectors, after.sectors, conserved, 0),
        reduced_layer(mirrored, duals[0], duals[1], conserved, len(after.sectors) - 1),
    )


def _singlet(sector: Sector) -> np.ndarray:
    return math.sqrt(multiplet(sector)) * clebsch_gordan(sector[-1], sector[-1], 0)[..., 0]


def _passed_on(inner: Generators, layer: np.ndarray, conserved: Conserved) -> Generators:
    """The generators on the inner channels after a layer, from those before it."""
    begun, lifted = layer[:-1, ..., 1:-1], conserved.frame.lifted
    if not begun.size:
        return _without_channels(conserved, 0)
    inverse = np.linalg.pinv(begun.reshape(-1, begun.shape[3]))

    def passed(channels: np.ndarray, site: np.ndarray, modulus: int = 0) -> np.ndarray:
        site, by_channel = lifted(site), begun.transpose(0, 3, 1, 2)
        if modulus:
            turned = site @ by_channel @ site.conj().T
            image = np.tensordot(block_diag(1, channels), turned, 1)
        else:
            image = np.tensordot(block_diag(0, channels), by_channel, 1)
            image = image + site @ by_channel - by_channel @ site
        return inverse @ image.transpose(0, 2, 3, 1).reshape(-1, begun.shape[3])

    site = conserved.generators
    abelian = map(passed, inner.abelian, site.abelian, conserved.group.moduli)
    return Generators(tuple(abelian), tuple(map(passed, inner.spin, site.spin)))


def _without_channels(conserved: Conserved, size: int) -> Generators:
    return Generators(
        *(tuple(np.zeros((size, size)) for _ in some) for some in conserved.generators)
    )


def with_ends(inner: Multiplets, trivial: Sector) -> Multiplets:
    return Multiplets((trivial, *inner.sectors, trivial), block_diag(1, inner.basis, 1))


@lru_cache(maxsize=8)
def reduced(mpo: MPO, conserved: Conserved) -> ReducedMPO:
    """What the generators miss at the start has left with the terms, after their `reach`."""
    if mpo.reach is None:
        raise InputError("Symmetries need couplings of a finite range. Give symmetry='none'.")
    group, sites = conserved.group, len(mpo.layers)
    generators = _without_channels(conserved, len(mpo[-mpo.reach]) - 2)
    for site in range(-mpo.reach, 0):
        generators = _passed_on(generators, mpo[site], conserved)

    cuts: list[Multiplets] = []
    known: dict[bytes, Multiplets] = {}  # the cuts in the bulk of a finite system
    for layer in mpo.layers:
        matrices = np.array([*generators.abelian, *generators.spin])
        if (key := (matrices.round(11) + 0.0).tobytes()) not in known:
            size = len(layer) - 2
            inner = (
                multiplets_of(group, generators, size) if size else Multiplets((), np.zeros((0, 0)))
            )
            known[key] = with_ends(inner, group.trivial)
        cuts.append(known[key])
        generators = _passed_on(generators, layer, conserved)

    found: dict[tuple[bytes, int, int], tuple[Layer, Layer]] = {}
    pairs = []
    for x, layer in enumerate(mpo.layers):
        before, after = cuts[x], cuts[(x + 1) % sites]
        if (same := (layer.tobytes(), id(before), id(after))) not in found:
            found[same] = both_ways(layer, before, after, conserved)
        pairs.append(found[same])
    forwards, backwards = zip(*pairs, strict=True)
    return ReducedMPO(forwards, backwards, 0 if conserved.frame.extent else mpo.reach)
