"""Lattices that are infinite along x, and the chain that runs through their sites.

The site (x, y, s) has the index n·(x·L + y) + s on the chain, with n sites in a unit cell and L
cells around. On a helix, y runs on into the next column.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcps.errors import InputError

Step = tuple[int, int, int]  # in x, in y, and from one site of the unit cell to another
Offsets = tuple[int | None, ...]  # along the chain, from each site of the lattice's `cell`

HELIX, CYLINDER, OPEN = "helix", "cylinder", "open"
MAX_OFFSET = 400
PLANE_REACH = 6  # the longest displacement in an operator on the plane
_ROOT = math.sqrt(3)


@dataclass(frozen=True)
class Geometry:
    """Lengths are in units of the nearest distance. `bonds` hold each nearest pair once, and
    `second_bonds` each pair at the `second_length`. A step counts only from the sites where it has
    that length.
    """

    along: tuple[float, float]
    around: tuple[float, float]
    sites: tuple[tuple[float, float], ...]
    bonds: tuple[Step, ...]
    smallest: int  # below this circumference, two bonds of a site would be the same one
    corner: float = math.pi  # momenta up to this along each axis reach the usual orders
    second_bonds: tuple[Step, ...] = ((1, 1, 0), (1, -1, 0))
    second_length: float = math.sqrt(2)


_SQUARE = (1.0, 0.0), (0.0, 1.0), ((0.0, 0.0),), ((0, 1, 0), (1, 0, 0))

GEOMETRIES = {
    "ladder": Geometry(*_SQUARE, smallest=2),
    "square": Geometry(*_SQUARE, smallest=3),
    "triangular": Geometry(
        (_ROOT / 2, 0.5),
        (0.0, 1.0),
        ((0.0, 0.0),),
        ((0, 1, 0), (1, 0, 0), (1, -1, 0)),
        smallest=3,
        corner=4 * math.pi / 3,
        second_bonds=((1, 1, 0), (1, -2, 0), (2, -1, 0)),
        second_length=_ROOT,
    ),
    "honeycomb": Geometry(
        (1.5, _ROOT / 2),
        (0.0, _ROOT),
        ((0.0, 0.0), (0.5, _ROOT / 2)),
        ((0, 0, 1), (0, 1, -1), (1, 0, -1)),
        smallest=2,
        corner=4 * math.pi / 3,
        second_bonds=((0, 1, 0), (1, 0, 0), (1, -1, 0)),
        second_length=_ROOT,
    ),
    "kagome": Geometry(
        (_ROOT, 1.0),
        (0.0, 2.0),
        ((0.0, 0.0), (0.0, 1.0), (_ROOT / 2, 0.5)),
        ((0, 0, 1), (0, 0, 2), (0, 1, -1), (1, 0, -2), (1, -1, -1)),
        smallest=2,
        corner=4 * math.pi / 3,
        second_bonds=((1, -1, 1), (1, 0, -1), (0, -1, 2), (1, -1, -2), (0, 1, 1)),
        second_length=_ROOT,
    ),
}


@dataclass(frozen=True)
class Lattice:
    kind: str
    circumference: int
    boundary: str

    def __str__(self) -> str:
        """As a user writes it."""
        if self.kind == "plane":
            return self.kind
        boundary = f", {CYLINDER}" if self.boundary == CYLINDER else ""
        return f"{self.kind}({self.circumference}{boundary})"

    @property
    def geometry(self) -> Geometry:
        return GEOMETRIES["square" if self.kind == "plane" else self.kind]

    @property
    def sublattices(self) -> int:
        return len(self.geometry.sites)

    @property
    def column(self) -> int:
        """The sites with the same x."""
        return self.sublattices * self.circumference

    @property
    def cell(self) -> int:
        """The sites after which the couplings of the chain repeat."""
        return self.sublattices if self.boundary == HELIX else self.column

    @property
    def grid(self) -> tuple[int, ...]:
        """The axes of one column."""
        return (self.circumference, *([self.sublattices] if self.sublattices > 1 else []))

    def coordinates(self, index: int) -> Step:
        cell, s = divmod(index, self.sublattices)
        return (*divmod(cell, self.circumference), s)

    def index(self, x: int, y: int, s: int) -> int | None:
        """None if there is no such site."""
        is_outside = self.boundary == OPEN and not 0 <= y < self.circumference
        if is_outside or not 0 <= s < self.sublattices:
            return None
        y = y % self.circumference if self.boundary == CYLINDER else y
        return self.sublattices * (x * self.circumference + y) + s

    def site_at(self, coordinates: Step) -> int:
        """The index of a site that a user names."""
        index = self.index(*coordinates)
        if index is None:
            raise InputError(f"{self} has no site {coordinates[: self.axes]}.")
        return index

    def offset(self, origin: int, step: Step, length: float | None = None) -> int | None:
        """None if the step leads nowhere from this site, or does not have this `length` there."""
        x, y, s = self.coordinates(origin)
        if (target := self.index(x + step[0], y + step[1], s + step[2])) is None:
            return None
        if length and self.sublattices > 2:
            along, around, sites = map(
                np.array, (self.geometry.along, self.geometry.around, self.geometry.sites)
            )
            way = step[0] * along + step[1] * around + sites[s + step[2]] - sites[s]
            return target - origin if math.isclose(math.hypot(*way), length) else None
        return target - origin

    def offsets(self, step: Step, length: float | None = None) -> Offsets:
        if self.kind == "plane" and max(map(abs, step)) > PLANE_REACH:
            raise InputError(
                f"A displacement on the plane is at most {PLANE_REACH} along each axis. "
                "For two distant sites, measure a correlation."
            )
        offsets = tuple(self.offset(origin, step, length) for origin in range(self.cell))
        if all(offset is None for offset in offsets):
            raise InputError(f"No two sites of {self} lie {list(step[: self.axes])} apart.")
        return offsets

    @property
    def axes(self) -> int:
        return 2 if self.sublattices == 1 else 3

    def read_step(self, entries: Sequence[int], what: str = "A displacement") -> Step:
        if not 2 <= len(entries) <= self.axes:
            third = ", or [x, y, s] with s for the sublattice" if self.axes == 3 else ""
            raise InputError(f"{what} on {self} is [x, y]{third}, not {list(entries)}.")
        x, y, s = (*entries, 0)[:3]
        return x, y, s

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """In the plane, on a new last axis."""
        cells, s = np.divmod(indices, self.sublattices)
        x, y = np.divmod(cells, self.circumference)
        geometry = self.geometry
        in_cell = np.array(geometry.sites)[s]
        return x[..., None] * geometry.along + y[..., None] * geometry.around + in_cell

    @cached_property
    def winding(self) -> np.ndarray | None:
        """The vector that leads once around, back to the same site."""
        if self.boundary == OPEN:
            return None
        along, around = np.array(self.geometry.along), np.array(self.geometry.around)
        return self.circumference * around - (along if self.boundary == HELIX else 0)

    def separations(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shortest way from sites to sites, twice. The two differ where two ways tie."""
        apart = self.positions(second) - self.positions(first)
        if self.winding is None:
            return apart, apart
        turns = (apart @ self.winding / (self.winding @ self.winding))[..., None]
        lower, upper = np.round(turns - 1e-9), np.round(turns + 1e-9)
        return apart - lower * self.winding, apart - upper * self.winding

    def pairs_within(self, reach: float) -> list[tuple[float, Offsets]]:
        """Each pair of sites once, at its shortest distance, if that is at most `reach`."""
        furthest = self.column * (math.ceil(reach / self.geometry.along[0]) + 2)
        if furthest > MAX_OFFSET:
            raise InputError(f"The range {reach:g} on {self} spans over {MAX_OFFSET} sites.")
        pairs = []
        for origin, offset in itertools.product(range(self.cell), range(1, furthest)):
            way, _ = self.separations(np.array(origin), np.array(origin + offset))
            if (distance := math.hypot(*way)) <= reach * (1 + 1e-9):
                only_here = tuple(offset if site == origin else None for site in range(self.cell))
                pairs.append((distance, only_here))
        return pairs

    def colours(self, pattern: str) -> list[int]:
        """0 or 1 for each site of a period of "checkerboard" or "stripes"."""
        sites = [self.coordinates(index) for index in range(2 * self.column)]
        if pattern == "stripes":
            return [x % 2 for x, _, _ in sites]
        if self.kind == "honeycomb":
            return [s for _, _, s in sites]
        colours = [(x + y) % 2 for x, y, _ in sites]
        for origin, step in itertools.product(range(len(sites)), self.geometry.bonds):
            offset = self.offset(origin, step, 1.0)
            if offset is not None and colours[origin] == colours[(origin + offset) % len(sites)]:
                remedy = (
                    ""
                    if self.kind in ("triangular", "kagome")
                    else " Use an odd helix or an even cylinder."
                )
                raise InputError(f"A checkerboard does not close around {self}.{remedy}")
        return colours


# Its text is read on a helix that no operator reaches around, and that holds a checkerboard.
PLANE = Lattice("plane", 61, HELIX)
