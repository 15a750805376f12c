"""The frame that a state works in: its basis axis, and a half turn of every other site."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.errors import InputError, finite_number
from torchcps.models.extent import Extent
from torchcps.models.lattices import Lattice
from torchcps.models.sites import Site
from torchcps.models.spins import rotation, snap
from torchcps.models.system import System

Basis = str | float
TWISTS = ("z", "x", "y")


class Direction(NamedTuple):
    """A point on the Bloch sphere, in radians."""

    polar: float
    azimuth: float


_AXES = {
    "z": Direction(polar=0.0, azimuth=0.0),
    "x": Direction(polar=math.pi / 2, azimuth=0.0),
    "y": Direction(polar=math.pi / 2, azimuth=math.pi / 2),
}


@dataclass(frozen=True)
class Frame:
    """How the working levels of each site relate to the user's.

    `basis` is the quantisation axis: a name, or a polar angle in the xz plane. `twist` turns odd
    sites by π about an axis of the working frame, where "z" is the basis axis. It lets an odd
    stride hold a pattern of period 2: the Marshall sign ("z") or Néel order ("x", "y").

    In a frame that `is_purified`, each site holds an idle copy too, which `levels` counts.
    """

    levels: int = 2
    basis: Basis = "z"
    twist: str | None = None
    site: Site | None = None
    lattice: Lattice | None = None
    is_purified: bool = False
    extent: Extent | None = None

    @staticmethod
    def of(system: System, basis: Basis = "z") -> "Frame":
        return Frame(system.levels, basis, None, system.site, system.lattice, False, system.extent)

    def __post_init__(self) -> None:
        if getattr(self.basis, "requires_grad", False):
            raise InputError("There is no gradient in the angle of the basis. Give angle.item().")
        if not isinstance(self.basis, str):
            object.__setattr__(self, "basis", finite_number("basis", self.basis))
        elif self.basis not in _AXES:
            raise InputError(f"basis must be z, x, y or an angle in radians, not {self.basis!r}.")
        if self.twist is not None and self.twist not in TWISTS:
            raise InputError(f"twist must be None, z, x or y, not {self.twist!r}.")
        if self.site and self.direction != _AXES["z"]:
            raise InputError(
                f"Only a spin has a basis axis. For {self.site.name}, leave basis out."
            )

    @property
    def system(self) -> System:
        levels = math.isqrt(self.levels) if self.is_purified else self.levels
        return System(levels, self.site, self.lattice, self.extent)

    def purified(self) -> "Frame":
        return replace(self, levels=self.levels**2, is_purified=True)

    def lifted(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix of the site, on all the levels of the frame."""
        return np.kron(matrix, np.eye(len(matrix))) if self.is_purified else matrix

    def on(self, system: System) -> "Frame":
        """With the site and the lattice of an operator, if it names none itself.

        A finite state keeps the order of its sites, and takes the operator's ends and positions.
        """
        if system.extent and not self.extent:
            raise InputError(
                f"The operator is for {system.extent}, and the state is infinite. Name the state, "
                "as in 'up', or make it with the same length=."
            )
        joined, extent = self.system.joined(system), self.extent
        if extent and system.extent:
            extent = replace(system.extent, order=extent.order)
        return replace(self, site=joined.site, lattice=joined.lattice, extent=extent)

    @property
    def direction(self) -> Direction:
        """Polar angle and azimuth of the basis axis."""
        if isinstance(self.basis, str):
            return _AXES[self.basis]
        return Direction(polar=self.basis, azimuth=0.0)

    @property
    def period(self) -> int:
        """The number of sites after which the frame repeats."""
        return 1 if self.twist is None else 2

    def has_basis(self, basis: Basis) -> bool:
        """Whether a name or an angle stands for this frame's axis."""
        return basis != "auto" and Frame(basis=basis).direction == self.direction

    def is_like(self, other: "Frame") -> bool:
        """Whether both have the same working levels, however their axes were named."""
        mine, theirs = (
            (one.levels, one.site, one.lattice, one.is_purified, one.twist, one.direction)
            + (one.extent.order if one.extent else ())
            for one in (self, other)
        )
        return mine == theirs

    def half_turn(self, site: int) -> np.ndarray:
        """The twist of one site, a permutation of its levels with phases."""
        if self.twist is None or site % 2 == 0:
            return np.eye(self.levels, dtype=complex)
        turn = rotation(self.levels, self.twist, math.pi)
        global_phase = turn[:, 0].sum()  # the column has one entry that is not zero
        return snap(turn / global_phase)

    def unitary(self, site: int) -> np.ndarray:
        """Its columns are the working levels of a site, written in the user's frame."""
        return _unitary(self, site % self.period)

    def working(self, matrix: np.ndarray, site: int) -> np.ndarray:
        """A matrix of the user's frame, between the working levels of a site."""
        unitary = self.unitary(site)
        return unitary.conj().T @ self.lifted(matrix) @ unitary


@lru_cache(maxsize=256)
def _unitary(frame: Frame, site: int) -> np.ndarray:
    polar, azimuth = frame.direction
    levels = frame.system.levels
    onto_axis = rotation(levels, "z", azimuth) @ rotation(levels, "y", polar)
    return frame.lifted(onto_axis) @ frame.half_turn(site)
