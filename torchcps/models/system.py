"""What an operator or a state lives on: a kind of site, a lattice, and its extent."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcps.errors import InputError, one_of, suggestion, whole_number
from torchcps.models import sites
from torchcps.models.extent import Extent
from torchcps.models.lattices import (
    CYLINDER,
    GEOMETRIES,
    HELIX,
    OPEN,
    PLANE,
    Lattice,
    Offsets,
    Step,
)
from torchcps.models.ordering import best_order
from torchcps.models.positions import NEAREST, Positions, distances, read_positions
from torchcps.models.sites import Site
from torchcps.models.spins import levels_of, spin_name
from torchcps.models.terms import MAX_CELL
from torchcps.models.tokens import tidy

SiteLike = str | Mapping[str, Any] | Site | None
MAX_HELIX = 60
MAX_COLUMN = 32  # sites
SHORTEST_RING = 3  # in a shorter one, two bonds of a site would be the same one

_CALL = re.compile(
    r"\s*(\w+)\s*(?:\(\s*(?:(?:legs|circumference|L|n|q)\s*=\s*)?([^,()]*?)\s*"
    r"(?:,\s*(?:boundary\s*=\s*)?['\"]?(\w*)['\"]?\s*)?\))?\s*"
)


@dataclass(frozen=True)
class System:
    """Without a `site` it is a spin of this many `levels`, and without a `lattice` a chain.

    Without an `extent` it is infinite.
    """

    levels: int = 2
    site: Site | None = None
    lattice: Lattice | None = None
    extent: Extent | None = None

    @staticmethod
    def read(
        spin: Any = None,
        site: SiteLike = None,
        lattice: str | Lattice | Positions | None = None,
        parameters: Mapping[str, Any] | None = None,
        length: Any = None,
        periodic: Any = None,
    ) -> "System":
        """A size in the text of a site or a lattice may be one of the `parameters`."""
        chosen = read_site(site, parameters or {})
        if chosen and spin is not None:
            raise InputError("Give either a spin or a site, not both.")
        levels = chosen.levels if chosen else 2 if spin is None else levels_of(spin)
        if not isinstance(periodic, bool | np.bool_ | None):
            raise InputError(f"periodic must be True or False, not {periodic!r}.")
        if (positions := read_positions(lattice)) is not None:
            if periodic or length not in (None, len(positions)):
                raise InputError(
                    f"The {len(positions)} positions are the whole system. "
                    "Leave length and periodic out."
                )
            return System(levels, chosen, None, positions.extent())
        assert not isinstance(lattice, Positions)
        infinite = System(levels, chosen, read_lattice(lattice, parameters or {}))
        if infinite.lattice == PLANE:
            _require_fit_for_the_plane(infinite, length is None and not periodic)
        if length is None and periodic:
            raise InputError("A ring needs its length: give length= (--length) with periodic.")
        return infinite if length is None else infinite._cut_to(length, bool(periodic))

    def _cut_to(self, length: Any, periodic: bool) -> "System":
        length = whole_number("length", length, most=MAX_CELL // self.column)
        if periodic and length < SHORTEST_RING:
            raise InputError(
                f"A ring of length {length} is too short: its bonds would count twice. "
                f"The least is {SHORTEST_RING}."
            )
        indices = np.arange(length * self.column)
        system = replace(self, extent=Extent(tuple(indices.tolist()), periodic))
        if self.lattice is None:
            return system
        weights = np.zeros((len(indices),) * 2)
        for offsets in system.bonds():
            for site, offset in enumerate(offsets):
                weights[site, site + (offset or 0)] += bool(offset)
        order = best_order(self.lattice.positions(indices), weights + weights.T)
        return replace(self, extent=Extent(order, periodic))

    @property
    def cell(self) -> int:
        """A finite system is one cell."""
        return self.extent.sites if self.extent else self.lattice.cell if self.lattice else 1

    @property
    def column(self) -> int:
        return self.lattice.column if self.lattice else 1

    @property
    def length(self) -> int | None:
        """In columns."""
        return self.extent.sites // self.column if self.extent else None

    @property
    def grid(self) -> tuple[int, ...]:
        """The axes of the sites of a finite system."""
        return self.cell // self.column, *(self.lattice.grid if self.lattice else ())

    @property
    def is_a_chain(self) -> bool:
        return self.lattice is None and not (self.extent and self.extent.points)

    @property
    def geometry_name(self) -> str:
        return str(self.lattice or self.extent)

    def points(self) -> np.ndarray:
        """The position of each site of a finite system."""
        assert self.extent is not None
        indices = np.arange(self.extent.sites)
        if self.lattice:
            return self.lattice.positions(indices)
        return np.array(self.extent.points) if self.extent.points else indices[:, None] * 1.0

    def offsets(
        self, step: Step, may_be_empty: bool = False, length: float | None = None
    ) -> Offsets:
        """Along the chain, from each place of the cell. On a chain, a step is (sites, 0, 0)."""
        extent, lattice = self.extent, self.lattice
        if extent is None:
            return lattice.offsets(step, length) if lattice else (step[0],)
        if extent.points:
            raise InputError(
                "Sites at given positions have no displacements. Name the sites, as in Z@0*Z@5."
            )
        self.require_room(abs(step[0]))
        targets = [
            extent.reached(site, lattice.offset(site, step, length) if lattice else step[0])
            for site in extent.order
        ]
        if not may_be_empty and all(target is None for target in targets):
            apart = list(step[: lattice.axes]) if lattice else step[0]
            raise InputError(f"No two sites of {extent} lie {apart} apart.")
        return self._offsets_to(targets)

    def _offsets_to(self, targets: list[int | None]) -> Offsets:
        assert self.extent is not None
        places = self.extent.places.tolist()
        return tuple(None if one is None else places[one] - x for x, one in enumerate(targets))

    def require_room(self, span: int) -> None:
        """For a term whose ends lie so many columns apart."""
        if self.extent and self.extent.periodic and span >= (self.length or 0):
            raise InputError(
                f"A ring of length {self.length} is too short for a term that reaches {span} "
                "further, which would wrap around onto itself."
            )

    def bonds(self, are_second: bool = False) -> list[Offsets]:
        """Each pair of nearest neighbours once, or of next-nearest ones."""
        if self.extent and self.extent.points:
            return self._nearest_points(self.extent, are_second)
        if self.lattice is None:
            return [self.offsets((1 + are_second, 0, 0), may_be_empty=True)]
        own = self.lattice.geometry
        steps, length = (own.second_bonds, own.second_length) if are_second else (own.bonds, 1.0)
        return [self.offsets(step, True, length) for step in steps]

    def _nearest_points(self, extent: Extent, are_second: bool) -> list[Offsets]:
        apart = distances(self.points())
        apart[np.tril_indices(extent.sites)] = np.inf
        if are_second:
            apart[apart <= NEAREST * apart.min()] = np.inf
        partners = [np.flatnonzero(row < NEAREST * apart.min()).tolist() for row in apart]
        in_turn = itertools.zip_longest(*(partners[site] for site in extent.order))
        return [self._offsets_to(list(targets)) for targets in in_turn]

    @property
    def is_fermionic(self) -> bool:
        return self.site is not None and self.site.name in sites.FERMIONS

    @property
    def site_name(self) -> str:
        return self.site.name if self.site else f"spin {spin_name(self.levels)}"

    def joined(self, other: "System") -> "System":
        """What holds for both. One that names no site or no lattice takes the other's."""
        if self.levels != other.levels or (self.site and other.site and self.site != other.site):
            raise InputError(
                f"The operator is for {other.site_name}, but {self.site_name} is needed here."
            )
        if self.lattice and other.lattice and self.lattice != other.lattice:
            raise InputError(
                f"The operator is for {other.lattice}, but {self.lattice} is needed here."
            )
        if self.extent and other.extent and self.cell != other.cell:
            raise InputError(
                f"The operator is for {other.extent}, but {self.extent} is needed here."
            )
        extent = self.extent or other.extent
        return System(self.levels, self.site or other.site, self.lattice or other.lattice, extent)

    def keywords(self) -> str:
        """For a repr, beside the spin."""
        named = {"site": self.site and self.site.name, "lattice": self.lattice}
        words = "".join(f", {key}='{value}'" for key, value in named.items() if value)
        if self.extent is None:
            return words
        if self.extent.points:
            return f"{words}, {self.cell} positions"
        return f"{words}, length={self.length}" + ", periodic=True" * self.extent.periodic


def _require_fit_for_the_plane(system: System, is_infinite: bool) -> None:
    if not is_infinite:
        raise InputError(
            "The plane is infinite. A finite array is lattice='ladder(6)' with length=6."
        )
    if system.site or system.levels != 2:
        cause = "fermions" if system.is_fermionic else f"room for the tables of {system.site_name}"
        raise InputError(
            f"The plane is for spin 1/2, and has no {cause}. "
            "Use a cylinder, such as lattice='square(4, cylinder)'."
        )


def require_infinite(system: System, user: str) -> None:
    if system.lattice == PLANE:
        raise InputError(
            f"{user} is not for the plane. Use a cylinder: lattice='square(6, cylinder)'."
        )
    if system.extent:
        raise InputError(f"{user} needs an infinite system, and this is {system.extent}.")


def names_in(*texts: Any) -> set[str]:
    """The parameters that the text of a site or a lattice may name."""
    calls = (_CALL.fullmatch(tidy(text)) for text in texts if isinstance(text, str))
    return {call[2] for call in calls if call and call[2]}


def _call(what: str, text: Any, known: list[str], example: str) -> tuple[str, str, str | None]:
    call = _CALL.fullmatch(tidy(text)) if isinstance(text, str) else None
    if call is None:
        raise InputError(f"A {what} is text such as '{example}', not {text!r}.")
    name = call[1].lower()
    if name not in known:
        raise InputError(
            f"Unknown {what} '{call[1]}'. There are {', '.join(known)}.{suggestion(name, known)}"
        )
    return name, call[2] or "", call[3]


def _size(what: str, written: str, parameters: Mapping[str, Any], least: int, most: int) -> int:
    value = parameters.get(written, written)
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = 0.5
    if not (number.is_integer() and least <= number <= most):
        given = f"{number:g}" if number != 0.5 else f"'{value}'" if written else "nothing"
        raise InputError(f"{what} must be a whole number from {least} to {most}, not {given}.")
    return int(number)


def read_site(site: SiteLike, parameters: Mapping[str, Any]) -> Site | None:
    if site is None or isinstance(site, Site):
        return site
    if isinstance(site, Mapping):
        return sites.custom(site)
    name, written, extra = _call("site", site, [*sites.KINDS, *sites.FERMIONS], "boson(3)")
    if name in sites.FERMIONS:
        if written or extra is not None:
            raise InputError(f"The site {name} takes no number.")
        return sites.FERMIONS[name]()
    if extra is not None:
        raise InputError(f"{name} takes one number, as in {name}(3).")
    make, least, most = sites.KINDS[name]
    return make(_size(f"The n of {name}(n)", written, parameters, least, most))


def read_lattice(lattice: str | Lattice | None, parameters: Mapping[str, Any]) -> Lattice | None:
    if lattice is None or isinstance(lattice, Lattice):
        return lattice
    name, written, boundary = _call(
        "lattice", lattice, ["chain", *GEOMETRIES, "plane"], "square(6)"
    )
    if name == "chain":
        if written:
            raise InputError("A chain takes no circumference.")
        return None
    if name == "plane":
        if written or boundary is not None:
            raise InputError(
                "The plane takes no circumference. The side of its plaquettes is width=."
            )
        return PLANE
    if name == "ladder" and boundary not in (None, OPEN):
        raise InputError("A ladder has open edges. To close it, use square(legs, cylinder).")
    if name != "ladder":
        boundary = one_of("The boundary", (boundary or HELIX).lower(), (HELIX, CYLINDER))
    geometry = GEOMETRIES[name]
    most = MAX_HELIX if boundary == HELIX else MAX_COLUMN // len(geometry.sites)
    what = "The legs of ladder(legs)" if name == "ladder" else f"The circumference of {name}(L)"
    size = _size(what, written, parameters, geometry.smallest, most)
    return Lattice(name, size, boundary or OPEN)
