"""Some sites between two environments, with a centre that moves along them."""

from collections.abc import Callable, Sequence

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Enlarged, Operators, PairOperator, moved
from torchcps.engines.ragged.mpo import Layer
from torchcps.engines.ragged.tensors import (
    Blocks,
    SiteTensor,
    column_space,
    regrouped,
    with_next_site,
)

# From H on two sites and their centre, the isometry of the near one and what is left of the centre.
PairUpdate = Callable[[PairOperator, Blocks], tuple[Blocks, Blocks]]


def end_of(layer: Layer) -> int:
    """The channel after it in which all terms have ended."""
    return -1 if layer.graph.start == 0 else 0


def environments(
    first: Operators, layers: Sequence[Layer], isometries: Sequence[SiteTensor]
) -> list[Operators]:
    """`first`, and the one after each site. They are `without_energy`."""
    found = [first]
    for layer, isometry in zip(layers, isometries, strict=False):
        found.append(moved(found[-1], layer, isometry).without_energy(end_of(layer)))
    return found


class Window:
    """The centre is the last of the tensors `behind`, and the next site the last of those `ahead`.

    `nears` has the environment before each tensor behind. `fars` has the one beyond each tensor
    ahead. `layers` are read in the direction of travel, and `opposite` against it.
    """

    def __init__(
        self,
        left: Operators,
        rights: list[Operators],
        centre: Blocks,
        isometries: Sequence[SiteTensor],
        layers: tuple[Sequence[Layer], Sequence[Layer]],
    ) -> None:
        """`centre` lies on the bond before the right `isometries`. `rights` begin at the far end,
        and the list is used up."""
        self.nears, self.fars, self.is_mirrored = [left], rights, False
        del rights[len(isometries) - 1 :]
        self.layers, self.opposite = map(list, layers)
        first, *others = isometries
        joined = with_next_site(centre, first)
        self.behind = [regrouped(joined, left.placement.ket, first.fusion, self.is_mirrored)]
        self.ahead = others[::-1]
        self._beyond: Operators | None = None  # the centre

    def advance(self, update: PairUpdate, sites: int) -> None:
        for _ in range(sites):
            at, centre, following = len(self.behind) - 1, self.behind.pop(), self.ahead.pop()
            self._beyond = self.fars.pop()
            near = Enlarged(self.nears[-1], self.layers[at], centre.fusion.levels)
            far = Enlarged(self._beyond, self.opposite[at + 1], following.fusion.levels)
            basis, rest = update(PairOperator(near, far), with_next_site(centre.blocks, following))
            del far
            isometry = SiteTensor(centre.fusion, basis)
            self.nears.append(near.moved(isometry).without_energy(end_of(self.layers[at])))
            self.behind += [
                isometry,
                regrouped(rest, column_space(basis), following.fusion, self.is_mirrored),
            ]

    def turn(self) -> None:
        """After an `advance`."""
        assert self._beyond is not None
        centre, self.is_mirrored = self.behind.pop(), not self.is_mirrored
        seen = tensors.transposed(centre.fusion.group, centre.blocks)
        turned = regrouped(seen, self._beyond.placement.ket, centre.fusion, self.is_mirrored)
        self.behind, self.ahead = [*self.ahead, turned], self.behind
        self.nears, self.fars, self._beyond = (
            [*self.fars, self._beyond],
            self.nears[:-1],
            self.nears[-1],
        )
        self.layers, self.opposite = self.opposite[::-1], self.layers[::-1]

    def on_the_bond(self) -> tuple[Operators, Blocks, Operators]:
        """The centre just beyond its site, between the near environment and the far one."""
        assert self._beyond is not None
        isometry, centre = self.behind[-1].orthonormal()
        layer = self.layers[len(self.behind) - 1]
        return (
            moved(self.nears[-1], layer, isometry).without_energy(end_of(layer)),
            centre,
            self._beyond,
        )

    def isometries(self) -> list[SiteTensor]:
        """All sites in the direction of travel, with the centre moved beyond the last one."""
        last, centre = self.behind[-1].orthonormal()
        return [*self.behind[:-1], last, *gauged(centre, self.ahead[::-1], self.is_mirrored)[0]]


def gauged(
    centre: Blocks, ahead: Sequence[SiteTensor], is_mirrored: bool
) -> tuple[list[SiteTensor], list[Blocks]]:
    """The near isometries from far ones by Gram-Schmidt, and the centre before and after each."""
    found, centres = [], [centre]
    for following in ahead:
        joined = with_next_site(centres[-1], following)
        turned = regrouped(joined, tensors.row_space(centres[-1]), following.fusion, is_mirrored)
        isometry, centre = turned.orthonormal()
        found.append(isometry)
        centres.append(centre)
    return found, centres
