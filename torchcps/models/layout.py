"""The layout of a state: its plaquette, its hidden bond, and the frame that it works in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from torchcps.errors import InputError, whole_number
from torchcps.models.frame import Frame
from torchcps.models.lattices import PLANE
from torchcps.models.sectors import Sectors
from torchcps.models.system import System

MAX_BITS = 200  # of a plaquette's configuration, beyond which not even the estimate is tried
MAX_BOND = 10**9
MAX_STRIDE = 10**5
MOST_FUSED_BITS = 24  # an MPS of a given shape with more numbers than this is a cell
SMALL_BLOCK = 81  # configurations of a stride, up to which the automatic path keeps one tensor
FEW_AMPLITUDES = 2**12  # up to which a finite system is a state vector from the start
SMALL_CELL = 16  # the same where H itself has a long cell


@dataclass(frozen=True)
class Layout:
    """A plaquette covers `width` sites, and the next one starts `stride` sites on.

    Each entry of the correlator C is a `bond` × `bond` matrix. The entry for the configuration n
    of a plaquette leads from the node a = n // d to the node b = n % D. A *node* is a
    configuration of the sites that two plaquettes share.

    A *cell* is the MPS with width = stride, but with a tensor for each site in place of their
    product. Its `cuts` are the bonds to the left of each site, and `bond` is the largest. With
    another bond all cuts take that one, and with a wider plaquette it is a cell no more.

    A finite system is one cell, whose cuts narrow to 1 at its ends. Fused, it is a state vector.
    A cell with `sectors` keeps a symmetry. Its bond is then the most states that a cut may take.
    """

    width: int
    stride: int
    bond: int = 1
    frame: Frame = field(default_factory=Frame)
    cuts: tuple[int, ...] = ()
    sectors: Sectors | None = None

    def __post_init__(self) -> None:
        if cuts := self.cuts:
            cuts = cuts if max(cuts) == self.bond else (self.bond,) * len(cuts)
            repeated = (cuts * math.ceil(self.stride / len(cuts)))[: self.stride]
            if self.is_finite:
                repeated = tuple(map(min, repeated, self.fullest_cuts))
                object.__setattr__(self, "bond", max(repeated))
            object.__setattr__(self, "cuts", repeated if self.width == self.stride else ())

    @property
    def is_finite(self) -> bool:
        return self.frame.extent is not None

    @property
    def takes_long_steps(self) -> bool:
        """Whether it evolves by exponentials, and not by Runge-Kutta stages."""
        return self.is_finite or self.sectors is not None

    @property
    def is_vector(self) -> bool:
        return self.is_finite and not self.cuts

    @property
    def fullest_cuts(self) -> tuple[int, ...]:
        """Those with which a finite system holds every state. A total spin adds its own."""
        return _fullest_cuts(
            self.levels, self.stride, 1 + self.sectors.total_spin if self.sectors else 1
        )

    @property
    def is_complete(self) -> bool:
        """Whether it holds every state of a finite system."""
        return self.is_finite and self.cuts in ((), self.fullest_cuts)

    def with_cuts(self, cuts: Sequence[int]) -> "Layout":
        return Layout(len(cuts), len(cuts), max(cuts), self.frame, tuple(cuts))

    def dense(self) -> "Layout":
        """The cell that holds the same state without its sectors."""
        if self.sectors is None:
            return self
        return self.with_cuts([space.states for space in self.sectors.spaces])

    @property
    def symmetry(self) -> str:
        return str(self.sectors.conserved) if self.sectors else "none"

    @property
    def growth(self) -> float:
        """The factor by which the bond lets a state with sectors grow."""
        return (
            self.bond / max(space.states for space in self.sectors.spaces) if self.sectors else 1.0
        )

    def as_cell(self) -> "Layout":
        """The cell with this stride and this bond."""
        return self if self.cuts else self.with_cuts([self.bond] * self.stride)

    def fused(self) -> "Layout":
        """With one tensor for all sites of a cell."""
        return replace(self, bond=self.cuts[0], cuts=()) if self.cuts else self

    @property
    def is_cell(self) -> bool:
        return bool(self.cuts)

    @property
    def edge_bond(self) -> int:
        """The bond between two plaquettes."""
        return self.cuts[0] if self.cuts else self.bond

    @property
    def least_bond(self) -> int:
        """Of the cuts that could be larger."""
        if self.is_finite:
            pairs = zip(self.cuts, self.fullest_cuts, strict=False)
            return min((cut for cut, most in pairs if cut < most), default=MAX_BOND)
        return min(self.cuts, default=self.bond)

    @property
    def site_shapes(self) -> list[tuple[int, int, int]]:
        following = self.cuts[1:] + self.cuts[:1]
        return [(a, self.levels, b) for a, b in zip(self.cuts, following, strict=True)]

    @staticmethod
    def read(
        overlap: int | None,
        width: int | None,
        stride: int | None,
        bond: int | None,
        frame: Frame = Frame(),  # noqa: B008  (it is frozen)
    ) -> "Layout":
        """Check a user's choice. Overlap n is width 2n at stride n. A width alone has the
        stride of the lattice's cell.
        """
        if frame.lattice == PLANE:
            raise InputError(
                "The plane has ground states and quenches only, whose state is a PlaneCPS. "
                "For the rest use a cylinder, such as lattice='square(6, cylinder)'."
            )
        if frame.extent:
            return Layout._read_finite(overlap, width, stride, bond, frame)
        if overlap is not None:
            if width is not None or stride is not None:
                raise InputError("Give either an overlap, or a width with a stride, not both.")
            stride = whole_number("overlap", overlap)
            width = 2 * stride
        if width is None:
            raise InputError(
                "Give the size of the state: an overlap (4 is a quick start), or a width with a "
                "stride."
            )
        width = whole_number("width", width)
        if width == 1 and stride is None:  # an MPS, whose tensor holds the lattice's whole cell
            width = frame.system.cell
        stride = whole_number("stride", frame.system.cell if stride is None else stride)
        if width % stride:
            fitting = max(2, math.ceil(width / stride)) * stride
            raise InputError(
                f"The stride {stride} does not divide the width {width}. "
                f"A width of {fitting} would fit."
            )
        if width == stride and bond is None:
            raise InputError(
                f"Plaquettes must overlap, or share a bond: with stride {stride}, give a width of "
                f"at least {2 * stride}, or a bond such as 8."
            )
        bond = read_bond(1 if bond is None else bond)
        if width == stride and stride > 1 and not can_be_fused(stride, frame.levels, bond):
            return Layout(
                width, whole_number("stride", stride, most=MAX_STRIDE), bond, frame
            ).as_cell()
        if width * math.log2(frame.levels) > MAX_BITS:
            exponent = width * math.log10(frame.levels) + math.log10(16 / 2**30)
            raise InputError(
                f"Width {width} needs about 10^{exponent:.0f} GiB of memory. "
                "Use a smaller width or overlap."
            )
        return Layout(width, stride, bond, frame)

    @staticmethod
    def _read_finite(
        overlap: int | None, width: int | None, stride: int | None, bond: int | None, frame: Frame
    ) -> "Layout":
        """The MPS that holds every state of these plaquettes, whose shared sites join its bond."""
        sites, shared = frame.system.cell, 0
        if overlap is not None or width not in (None, 1, stride):
            endless = Layout.read(overlap, width, stride, bond, Frame(frame.levels))
            shared = endless.width - endless.stride
        states = min(read_bond(1 if bond is None else bond) * frame.levels**shared, MAX_BOND)
        return Layout(sites, sites, states, frame).as_cell()

    def changed(
        self, overlap: int | None, width: int | None, stride: int | None, bond: int | None
    ) -> "Layout":
        """With the sizes that a user gave. What is left out stays as it is."""
        if self.is_finite:
            own = max(self.fullest_cuts) if self.is_vector else self.bond
            given = Layout.read(overlap, width, stride, bond, self.frame)
            return self if bond is None and given.bond <= own else given
        if self.cuts and overlap is None and width in (None, 1, stride or self.stride):
            stride = whole_number("stride", stride or self.stride, most=MAX_STRIDE)
            return replace(self, width=stride, stride=stride, bond=read_bond(bond or self.bond))
        if overlap is None:
            width = self.width if width is None else width
            stride = self.stride if stride is None else stride
        return Layout.read(overlap, width, stride, self.bond if bond is None else bond, self.frame)

    @property
    def levels(self) -> int:
        """s: the states of one site."""
        return self.frame.levels

    @property
    def system(self) -> System:
        return self.frame.system

    @property
    def blocks(self) -> int:
        """k: the strides in a plaquette."""
        return self.width // self.stride

    @property
    def block(self) -> int:
        """d: the configurations of one stride."""
        return self.levels**self.stride

    @property
    def branching(self) -> int:
        """The configurations that one tensor adds: d, or in a cell s."""
        return self.levels if self.cuts else self.block

    @property
    def nodes(self) -> int:
        """D: the configurations of the sites that two neighbouring plaquettes share."""
        return self.levels ** (self.width - self.stride)

    @property
    def entries(self) -> int:
        """dD: the configurations of a plaquette."""
        return self.levels**self.width

    @property
    def size(self) -> int:
        """The numbers in C."""
        if self.sectors:
            return self.sectors.size
        return sum(map(math.prod, self.site_shapes)) if self.cuts else self.entries * self.bond**2

    @property
    def node_steps(self) -> int:
        """The steps after which a node shares no site with the first one."""
        return max(1, self.blocks - 1)

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's kind of state: numbers, on plaquettes that overlap."""
        return self.bond == 1 and self.blocks > 1

    @property
    def is_papers_shape(self) -> bool:
        """Whether C is a dense D×D matrix of numbers."""
        return self.bond == 1 and self.blocks == 2

    @property
    def matrix_dimensions(self) -> tuple[int, int, int, int]:
        """The axes (a, j, α, β): the node, the new block, and the bond on each side."""
        return self.nodes, self.block, self.bond, self.bond

    @property
    def dimensions(self) -> tuple[int, ...]:
        """The axes of C. A plain one has (i, m, j), for a = (i, m) and b = (m, j)."""
        if self.is_plain:
            return self.block, self.nodes // self.block, self.block
        return (self.size,) if self.cuts else self.matrix_dimensions

    @property
    def period(self) -> int:
        """The sites after which a state repeats."""
        return math.lcm(self.stride, self.frame.period, self.system.cell)

    def __str__(self) -> str:
        if self.sectors:
            return f"{self.dense()}, with {self.sectors.conserved}"
        if self.is_finite:
            return f"{self.stride} sites, " + (f"bond {self.bond}" if self.cuts else "state vector")
        if self.cuts:
            return f"a cell of {self.stride} sites, bond {self.bond}"
        plaquette = f"width {self.width}, stride {self.stride}"
        if self.blocks == 2:
            plaquette = f"overlap {self.stride}"
        return plaquette if self.is_plain else f"{plaquette}, bond {self.bond}"


@cache
def _fullest_cuts(levels: int, sites: int, first: int) -> tuple[int, ...]:
    return tuple(
        min(first * levels ** min(x, 64), levels ** min(sites - x, 64), MAX_BOND)
        for x in range(sites)
    )


def wants_a_cell(layout: Layout, cell: int, reaches_far: bool) -> bool:
    """Whether an MPS is cheaper with a tensor for each site, under an H with this `cell`."""
    if layout.is_finite:
        return True
    largest = SMALL_CELL if layout.levels**cell > SMALL_CELL else SMALL_BLOCK
    return reaches_far or (layout.blocks == 1 and layout.block > largest and layout.stride > 1)


def can_be_fused(stride: int, levels: int, bond: int) -> bool:
    return stride * math.log2(levels) + 2 * math.log2(bond) <= MOST_FUSED_BITS


def require_dense(layout: Layout, user: str) -> None:
    if layout.sectors:
        raise InputError(
            f"{user} needs dense tensors, and this state is stored by the sectors of "
            f"{layout.symmetry}. Give it state.canonical(), which is dense."
        )


def read_bond(bond: int) -> int:
    return whole_number("bond", bond, most=MAX_BOND)
