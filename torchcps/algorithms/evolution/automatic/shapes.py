"""The shapes that a quench can try, in families that grow in one way each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torchcps.algorithms.couplings import covering_width
from torchcps.formats.records import stored
from torchcps.models.layout import FEW_AMPLITUDES, Layout

BOND_FACTOR = 1.5  # about three times the work, so that the trials before it cost less than it
FIRST_SIZE = 256  # numbers in C. A smaller state saves nothing, since Python takes its time
MOST_FIRST_ENTRIES = 2**13  # up to which the first plaquette may cover both sides of a site
MOST_WIDE_ENTRIES = 2**24  # beyond which overlapping plaquettes are no rival to a cell
FIRST_CELL_BOND = 8  # a smaller one saves nothing either
FIRST_FINITE_BOND = 12  # its exponentials make more calls still
FIRST_SECTOR_BOND, CHEAP_BOND, CHEAP_FACTOR = 40, 200, 2.5  # gates cost little but their calls
MOST_AMPLITUDES = 2**22  # of a state vector, whose H then takes a few GiB
FAR = 3  # sites, from which shared spins are likelier to win than a bond
TIGHTER = 0.1  # times tol, with which a bond grows three times earlier
SMALLEST_TOLERANCE = 1e-13  # the solves are no better


@stored("shape")
@dataclass(frozen=True)
class Shape:
    """The bond of `layout` is the limit up to which it grows."""

    layout: Layout
    tol: float


@dataclass(frozen=True)
class Family:
    """Its shapes begin at `first`, and grow in their width or in their bond, or not at all.

    From the bond of `with_sectors` on, they take that layout. A reserve waits until a trial fails.
    """

    first: Shape
    grows: str | None
    with_sectors: Layout | None = None
    is_reserve: bool = False

    def after(self, shape: Shape, has_spare_bond: bool, is_tol_fixed: bool) -> Shape | None:
        """Where the bond was not what limited a run, it must grow earlier."""
        layout = shape.layout
        if has_spare_bond:
            tol = TIGHTER * shape.tol
            if is_tol_fixed or tol < SMALLEST_TOLERANCE:
                return None
            shape = Shape(layout, tol)
            if self.grows != "bond":
                return shape
        if self.grows == "width":
            sites = layout.stride * (2 if layout.block == 2 else 1)
            return replace(shape, layout=replace(layout, width=layout.width + sites))
        if self.grows == "bond":
            is_cheap = layout.sectors and not layout.is_finite and layout.bond < CHEAP_BOND
            larger = replace(
                layout, bond=math.ceil((CHEAP_FACTOR if is_cheap else BOND_FACTOR) * layout.bond)
            )
            if self.with_sectors and larger.bond >= self.with_sectors.bond:
                larger = replace(self.with_sectors, bond=larger.bond)
            return replace(shape, layout=larger) if has_spare_bond or larger != layout else None
        return None


def tolerance(accuracy: float, layout: Layout) -> float:
    """With a bond, tol also sets the threshold of growth, which goes with its square root."""
    tol = (
        accuracy / 30
        if layout.is_plain or layout.takes_long_steps
        else min(accuracy / 30, 4 * accuracy**2)
    )
    return min(max(tol, SMALLEST_TOLERANCE), 1e-3)


def _first_bond(layout: Layout) -> Layout:
    bond = max(layout.bond, FIRST_CELL_BOND) if layout.is_cell else layout.bond
    while replace(layout, bond=bond).size < FIRST_SIZE or bond == 1:
        bond = math.ceil(BOND_FACTOR * bond)
    return replace(layout, bond=bond)


def _first_width(layout: Layout, reach: int) -> Layout:
    """If it is cheap, a plaquette holds a site with all that it is coupled to."""
    layout = replace(layout, width=max(layout.width, covering_width(reach + 2, layout.stride)))
    while layout.size < FIRST_SIZE or (
        layout.width < 2 * reach + 1 and layout.size * layout.block <= MOST_FIRST_ENTRIES
    ):
        layout = replace(layout, width=layout.width + layout.stride)
    return layout


def _finite_layouts(
    start: Layout, width: int | None, bond: int | None
) -> Iterator[tuple[Layout, str | None]]:
    """An MPS, and a state vector where that may be as cheap."""
    if bond and start.is_cell:
        yield replace(start, bond=bond), None
        return
    may_fuse = width is None or start.is_vector
    if start.is_cell and not (may_fuse and start.entries <= FEW_AMPLITUDES):
        yield replace(start, bond=max(start.bond, FIRST_FINITE_BOND)), "bond"
    if may_fuse and (start.entries <= MOST_AMPLITUDES or start.is_vector):
        yield start.fused(), None


def first_layouts(
    start: Layout, regular: Layout, reach: int, width: int | None, bond: int | None
) -> Iterator[tuple[Layout, str | None]]:
    """For each family, with what it grows. The likeliest comes first. `reach` is that of the
    diagonal couplings, and `width` and `bond` are what the user fixed. If `start` is a cell, wider
    plaquettes begin in the `regular` layout of the same state.
    """
    if start.is_finite:
        yield from _finite_layouts(start, width, bond)
        return
    if width is not None:
        layout = start if width == start.width else replace(regular, width=width)
        yield (replace(layout, bond=bond), None) if bond else (_first_bond(layout), "bond")
        return
    may_widen = regular.entries * regular.block <= MOST_WIDE_ENTRIES
    if start.is_cell and not (reach and may_widen):
        yield (replace(start, bond=bond), None) if bond else (_first_bond(start), "bond")
        return
    if bond is not None:
        layout = replace(regular, bond=bond)
        yield _first_width(layout, reach) if bond == 1 else layout, "width"
        return
    is_far = reach >= FAR
    if is_far:
        yield _first_width(regular, reach), "width"
    yield _first_bond(start), "bond"
    if is_far and start.width < (covering := covering_width(reach + 1, start.stride)):
        yield _first_bond(replace(regular, width=covering)), "bond"
    if reach and not is_far:
        yield _first_width(regular, reach), "width"
