"""The sites of a finite system, and the order in which its chain runs through them.

A *site* is numbered as the user does, and its *place* is where it stands on the chain. Terms and
states count places, so sites are translated on the way in and on the way out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcps.errors import InputError

Points = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Extent:
    """`order` holds the site at each place. Only an array of atoms has `points`, by site."""

    order: tuple[int, ...]
    periodic: bool = False
    points: Points = ()

    def __hash__(self) -> int:
        """Frames are keys of caches, and a thousand sites would make each look-up slow."""
        return hash((self.sites, self.periodic))

    @property
    def sites(self) -> int:
        return len(self.order)

    @cached_property
    def places(self) -> np.ndarray:
        """The place of each site."""
        return np.argsort(self.order)

    @cached_property
    def is_in_order(self) -> bool:
        return self.order == tuple(range(self.sites))

    def place(self, site: int) -> int:
        if not 0 <= site < self.sites:
            raise InputError(
                f"The site {site} is outside the system, whose sites are 0 to {self.sites - 1}."
            )
        return int(self.places[site])

    def reached(self, site: int, offset: int | None) -> int | None:
        """The site so many further on, or None if that is beyond an open end."""
        if offset is None:
            return None
        target = (site + offset) % self.sites if self.periodic else site + offset
        return target if 0 <= target < self.sites else None

    def __str__(self) -> str:
        kind = "an array" if self.points else "a ring" if self.periodic else "an open system"
        return f"{kind} of {self.sites} sites"
