"""What an operator or a state lives on: a kind of site, and a lattice."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchcps.errors import InputError, one_of, suggestion
from torchcps.models import sites
from torchcps.models.lattices import CYLINDER, GEOMETRIES, HELIX, OPEN, Lattice
from torchcps.models.sites import Site
from torchcps.models.spins import levels_of, spin_name
from torchcps.models.tokens import tidy

SiteLike = str | Mapping[str, Any] | Site | None
MAX_HELIX = 60
MAX_COLUMN = 32  # sites

_CALL = re.compile(
    r"\s*(\w+)\s*(?:\(\s*(?:(?:legs|circumference|L|n|q)\s*=\s*)?([^,()]*?)\s*"
    r"(?:,\s*(?:boundary\s*=\s*)?['\"]?(\w*)['\"]?\s*)?\))?\s*"
)


@dataclass(frozen=True)
class System:
    """Without a `site` it is a spin of this many `levels`, and without a `lattice` a chain."""

    levels: int = 2
    site: Site | None = None
    lattice: Lattice | None = None

    @staticmethod
    def read(
        spin: Any = None,
        site: SiteLike = None,
        lattice: str | Lattice | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> "System":
        """A size in the text of either may be one of the `parameters`."""
        chosen = read_site(site, parameters or {})
        if chosen and spin is not None:
            raise InputError("Give either a spin or a site, not both.")
        levels = chosen.levels if chosen else 2 if spin is None else levels_of(spin)
        return System(levels, chosen, read_lattice(lattice, parameters or {}))

    @property
    def cell(self) -> int:
        return self.lattice.cell if self.lattice else 1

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
        return System(self.levels, self.site or other.site, self.lattice or other.lattice)

    def keywords(self) -> str:
        """For a repr, beside the spin."""
        named = {"site": self.site and self.site.name, "lattice": self.lattice}
        return "".join(f", {key}='{value}'" for key, value in named.items() if value)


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
    name, written, extra = _call("site", site, list(sites.KINDS), "boson(3)")
    if extra is not None:
        raise InputError(f"{name} takes one number, as in {name}(3).")
    make, least, most = sites.KINDS[name]
    return make(_size(f"The n of {name}(n)", written, parameters, least, most))


def read_lattice(lattice: str | Lattice | None, parameters: Mapping[str, Any]) -> Lattice | None:
    if lattice is None or isinstance(lattice, Lattice):
        return lattice
    name, written, boundary = _call("lattice", lattice, ["chain", *GEOMETRIES], "square(6)")
    if name == "chain":
        if written:
            raise InputError("A chain takes no circumference.")
        return None
    if name == "ladder" and boundary not in (None, OPEN):
        raise InputError("A ladder has open edges. To close it, use square(legs, cylinder).")
    if name != "ladder":
        boundary = one_of("The boundary", (boundary or HELIX).lower(), (HELIX, CYLINDER))
    geometry = GEOMETRIES[name]
    most = MAX_HELIX if boundary == HELIX else MAX_COLUMN // len(geometry.sites)
    what = "The legs of ladder(legs)" if name == "ladder" else f"The circumference of {name}(L)"
    size = _size(what, written, parameters, geometry.smallest, most)
    return Lattice(name, size, boundary or OPEN)
