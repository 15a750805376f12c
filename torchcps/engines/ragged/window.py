"""Some sites between two environments, with a centre that moves along them."""

from collections.abc import Callable, Sequence

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import Enlarged, Operators, PairOperator, edge, moved
from torchcps.engines.ragged.mpo import Layer, passing
from torchcps.engines.ragged.tensors import (
    Blocks,
    SiteTensor,
    column_space,
    regrouped,
    with_next_site,
)

# From H on two sites and their centre, the isometry of the near one and what is left of the centre.
PairUpdate = Callable[[PairOperator, Blocks], tuple[Blocks, Blocks]]
Layers = tuple[Sequence[Layer], Sequence[Layer]]


def end_of(layer: Layer) -> int:
    """The channel after it in which all terms have ended."""
    return -1 if layer.graph.start == 0 else 0


def _after(environment: Operators, layer: Layer, is_shifted: bool) -> Operators:
    return environment.without_energy(end_of(layer)) if is_shifted else environment


def environments(
    first: Operators,
    layers: Sequence[Layer],
    isometries: Sequence[SiteTensor],
    is_shifted: bool = True,
) -> list[Operators]:
    """`first`, and the one after each site. If they are shifted, they are `without_energy`."""
    found = [first]
    for layer, isometry in zip(layers, isometries, strict=False):
        found.append(_after(moved(found[-1], layer, isometry), layer, is_shifted))
    return found


def _edge(tensor: SiteTensor, layer: Layer) -> Operators:
    return edge(tensor.fusion.group, tensor.fusion.bond, layer, tensors.any_block(tensor.blocks))


class Window:
    """The centre is the last of the tensors `behind`, and the next site the last of those `ahead`.

    `nears` has the environment before each tensor behind. `fars` has the one beyond each tensor
    ahead. `layers` are read in the direction of travel, and `opposite` against it.
    """

    def __init__(
        self,
        centre: Blocks,
        isometries: Sequence[SiteTensor],
        layers: Layers,
        left: Operators | None = None,
        rights: list[Operators] | None = None,
        is_shifted: bool = True,
    ) -> None:
        """`centre` lies on the bond before the right `isometries`. `rights` begin at the far end,
        and the list is used up. Without them and the `left` one, it is a whole finite chain.
        """
        first, *others = isometries
        self.is_mirrored, self.is_shifted = False, is_shifted
        bond = left.placement.ket if left else tensors.row_space(centre)
        self.behind = [
            regrouped(with_next_site(centre, first), bond, first.fusion, self.is_mirrored)
        ]
        self.ahead = others[::-1]
        self._beyond: Operators | None = None  # the centre
        if left is None or rights is None:
            self.begin_with(layers)
            return
        del rights[len(others) :]
        self.nears, self.fars = [left], rights
        self.layers, self.opposite = map(list, layers)

    def begin_with(self, layers: Layers) -> None:
        """At one end of a finite chain."""
        self.layers, self.opposite = map(list, layers)
        self.nears, last = (
            [_edge(self.behind[0], self.layers[0])],
            _edge(self.ahead[0], self.opposite[-1]),
        )
        self.fars = environments(last, self.opposite[::-1], self.ahead[:-1], self.is_shifted)

    def on_the_site(self, update: Callable[[PairOperator, Blocks], Blocks]) -> None:
        """After an `advance`. A site with one level and no operator stands in for the second."""
        assert self._beyond is not None
        at, (fusion, blocks) = len(self.behind) - 1, self.behind.pop()
        near = Enlarged(self.nears[-1], self.layers[at], fusion.levels)
        far = Enlarged(self._beyond, passing(self.opposite[at].graph), (fusion.group.trivial,))
        self.behind.append(SiteTensor(fusion, update(PairOperator(near, far), blocks)))

    def advance(self, update: PairUpdate, sites: int) -> None:
        for _ in range(sites):
            at, centre, following = len(self.behind) - 1, self.behind.pop(), self.ahead.pop()
            self._beyond = self.fars.pop()
            near = Enlarged(self.nears[-1], self.layers[at], centre.fusion.levels)
            far = Enlarged(self._beyond, self.opposite[at + 1], following.fusion.levels)
            basis, rest = update(PairOperator(near, far), with_next_site(centre.blocks, following))
            del far
            isometry = SiteTensor(centre.fusion, basis)
            self.nears.append(_after(near.moved(isometry), self.layers[at], self.is_shifted))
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

    def isometries(self) -> tuple[list[SiteTensor], Blocks]:
        """All sites in the direction of travel, with the centre moved beyond the last one. Also
        gives the centre as it was just beyond its own site.
        """
        last, centre = self.behind[-1].orthonormal()
        return [
            *self.behind[:-1],
            last,
            *gauged(centre, self.ahead[::-1], self.is_mirrored)[0],
        ], centre

    def around(self, isometry: SiteTensor) -> tuple[Operators, Operators]:
        """The near environment and the far one, once the centre has left this isometry behind."""
        assert self._beyond is not None
        layer = self.layers[len(self.behind) - 1]
        return _after(moved(self.nears[-1], layer, isometry), layer, self.is_shifted), self._beyond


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
