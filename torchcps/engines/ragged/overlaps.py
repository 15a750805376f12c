"""Two states of a finite system with the same sectors, held against each other."""

from collections.abc import Sequence

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, any_block, each
from torchcps.engines.ragged.window import gauged
from torchcps.models.sectors import Fusion


def _seen_by(bra: Fusion, overlap: Blocks, ket: SiteTensor) -> Blocks:
    """The ket with the bra's bond in its rows."""
    return ket.with_bond_times(overlap, bra.bond).blocks


def _at_the_end(tensor: SiteTensor) -> Blocks:
    return tensors.unit_centre(tensor.fusion.bond, any_block(tensor.blocks))


def distances(
    first: Sequence[SiteTensor], second: Sequence[SiteTensor], centre: Blocks
) -> list[float]:
    """As for dense tensors: by the last site at which the second leaves the states of the first."""
    overlap, found, group = _at_the_end(first[-1]), [], first[0].fusion.group
    centres = gauged(centre, second, is_mirrored=False)[1]
    for own, other, weights in reversed(list(zip(first, second, centres, strict=False))):
        along = _seen_by(own.fusion, overlap, other)
        overlap = tensors.overlaps(own.blocks, along)
        outside = along | each(lambda x, basis, part: x - basis @ part, along, own.blocks, overlap)
        found.append(
            tensors.squared_norm(tensors.times(outside, tensors.transposed(group, weights))) ** 0.5
        )
    return found[::-1]


class LowerState:
    """It follows one pass of a sweep, and gives its own centre in the basis of each pair.

    `centre` is its first site in the direction of travel, and `ahead` are its other isometries.
    `theirs` are those of the state that is swept.
    """

    def __init__(
        self,
        centre: SiteTensor,
        ahead: Sequence[SiteTensor],
        theirs: Sequence[SiteTensor],
        is_mirrored: bool,
    ) -> None:
        self.centre, self.ahead, self.is_mirrored = centre, list(ahead[::-1]), is_mirrored
        self.near, self.behind = _at_the_end(centre), list[SiteTensor]()
        self.fars: list[SiteTensor] = []
        overlap = _at_the_end(ahead[-1])
        for own, other in zip(self.ahead, theirs[::-1], strict=True):
            self.fars.append(SiteTensor(other.fusion, _seen_by(other.fusion, overlap, own)))
            overlap = tensors.overlaps(other.blocks, self.fars[-1].blocks)

    def on_the_pair(self, near: Fusion) -> Blocks:
        """`near` is that of the first site of the two."""
        return tensors.with_next_site(_seen_by(near, self.near, self.centre), self.fars[-1])

    def advance(self, isometry: SiteTensor) -> None:
        """Past the site, to which the sweep has given this isometry."""
        (own, rest), following = self.centre.orthonormal(), self.ahead.pop()
        self.near = tensors.overlaps(isometry.blocks, _seen_by(isometry.fusion, self.near, own))
        joined = tensors.with_next_site(rest, following)
        self.centre = tensors.regrouped(
            joined, tensors.row_space(rest), following.fusion, self.is_mirrored
        )
        self.behind.append(own)
        self.fars.pop()

    def turned(self, theirs: Sequence[SiteTensor]) -> "LowerState":
        """At the end of the pass, for the one back."""
        centre = tensors.from_the_other_side(self.centre, not self.is_mirrored)
        return LowerState(centre, self.behind[::-1], theirs, not self.is_mirrored)
