"""The nodes of a state with a symmetry: at each cut, the sectors of all that lies to its right."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.models.charges import Conserved
from torchcps.models.groups import Group, Sector, multiplet

Levels = tuple[Sector, ...]  # the sector of each multiplet of a site


class Space(NamedTuple):
    """So many multiplets in each of some rising sectors."""

    sectors: tuple[Sector, ...]
    dims: tuple[int, ...]

    @staticmethod
    def of(dims: dict[Sector, int]) -> "Space":
        sectors = tuple(sorted(sector for sector, dim in dims.items() if dim))
        return Space(sectors, tuple(dims[sector] for sector in sectors))

    def as_dict(self) -> dict[Sector, int]:
        return dict(zip(self.sectors, self.dims, strict=True))

    @property
    def states(self) -> int:
        return sum(dim * multiplet(sector) for sector, dim in self.as_dict().items())


@dataclass(frozen=True, eq=False)
class Edges:
    """Edge n leads from the node `sources[n]` through the level `through[n]` to `targets[n]`.

    They are in the order of their targets, which count in `fused`.
    """

    fused: tuple[Sector, ...]
    sources: np.ndarray
    through: np.ndarray
    targets: np.ndarray


@lru_cache(maxsize=4096)
def edges_of(group: Group, sectors: tuple[Sector, ...], levels: Levels) -> Edges:
    pairs = itertools.product(enumerate(sectors), enumerate(levels))
    edges = sorted((m, a, s) for (a, node), (s, level) in pairs for m in group.fused(node, level))
    fused = tuple(dict.fromkeys(m for m, _, _ in edges))
    index = {sector: n for n, sector in enumerate(fused)}
    return Edges(fused, *np.array([(a, s, index[m]) for m, a, s in edges]).reshape(-1, 3).T)


class Fusion:
    """A bond with one more site. Each edge fills some rows of its fused sector."""

    def __init__(self, group: Group, bond: Space, levels: Levels) -> None:
        self.group, self.bond, self.levels = group, bond, levels
        self.edges = edges = edges_of(group, bond.sectors, levels)
        sizes = np.array(bond.dims, dtype=int)[edges.sources]
        dims = np.bincount(edges.targets, sizes, len(edges.fused)).astype(int)
        self.space = Space(edges.fused, tuple(dims.tolist()))
        self.dims = self.space.as_dict()
        self.stops = sizes.cumsum() - (dims.cumsum() - dims)[edges.targets]
        self.starts = self.stops - sizes

    @cached_property
    def rows(self) -> dict[Sector, dict[tuple[Sector, int], slice]]:
        """By the fused sector, and then by the node and the level."""
        found: dict[Sector, dict[tuple[Sector, int], slice]] = {m: {} for m in self.space.sectors}
        columns = (
            self.edges.sources,
            self.edges.through,
            self.edges.targets,
            self.starts,
            self.stops,
        )
        for a, s, m, start, stop in zip(*(one.tolist() for one in columns), strict=True):
            found[self.space.sectors[m]][self.bond.sectors[a], s] = slice(start, stop)
        return found


fusion_of = lru_cache(maxsize=4096)(Fusion)


@dataclass(frozen=True)
class Sectors:
    """`totals` are the abelian charges of a cell. Each site gives up its share of them, so that the
    same nodes come back after a cell. The first cut of a finite system holds its total spin.
    """

    conserved: Conserved
    totals: tuple[int, ...]
    spaces: tuple[Space, ...]

    @property
    def group(self) -> Group:
        return self.conserved.group

    @property
    def total_spin(self) -> int:
        """Twice that of a finite system, and 0 for an infinite one."""
        return self.spaces[0].sectors[0][-1] if self.conserved.frame.extent else 0

    def levels(self, site: int) -> Levels:
        sites = len(self.spaces)
        shares = [
            total * (site % sites + 1) // sites - total * (site % sites) // sites
            for total in self.totals
        ]
        return _shifted(self.group, self.conserved.site.sectors, tuple(shares))

    def after(self, site: int) -> Space:
        is_last = self.conserved.frame.extent and site + 1 == len(self.spaces)
        return (
            Space.of({self.group.trivial: 1})
            if is_last
            else self.spaces[(site + 1) % len(self.spaces)]
        )

    def fusion(self, site: int) -> Fusion:
        """Of a site with all that lies to its right."""
        return fusion_of(self.group, self.after(site), self.levels(site))

    @cached_property
    def shapes(self) -> list[dict[Sector, tuple[int, int]]]:
        """Of the matrices of each site, as they follow each other in the correlator."""
        by_site = ((self.fusion(x).dims, space.as_dict()) for x, space in enumerate(self.spaces))
        return [{m: (rows[m], dim) for m, dim in dims.items()} for rows, dims in by_site]

    @cached_property
    def size(self) -> int:
        return sum(rows * columns for site in self.shapes for rows, columns in site.values())

    @cached_property
    def products(self) -> int:
        """The multiplications that one channel takes across the cell."""
        return sum(rows * columns**2 for site in self.shapes for rows, columns in site.values())


@lru_cache(maxsize=256)
def _shifted(group: Group, levels: Levels, shares: tuple[int, ...]) -> Levels:
    return tuple(
        group.sector([q - share for q, share in zip(level[:-1], shares, strict=True)], level[-1])
        for level in levels
    )


def states_in(conserved: Conserved, sector: Sector, sites: int, most: int) -> int:
    """The multiplets of a sector on so many sites, as far as they are fewer than `most`."""
    group = conserved.group
    counts = {group.trivial: 1}
    for _ in range(sites):
        reached: Counter[Sector] = Counter()
        for (node, count), level in itertools.product(counts.items(), conserved.site.sectors):
            reached.update(dict.fromkeys(group.fused(node, level), count))
        counts = {node: min(count, most) for node, count in reached.items()}
    return counts.get(sector, 0)
