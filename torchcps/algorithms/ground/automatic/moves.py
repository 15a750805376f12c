"""The next layout of a branch: whichever of width and bond has bought more for its cost."""

import itertools
import math
from dataclasses import replace

from torchcps.algorithms.ground.automatic.origins import Fixed
from torchcps.algorithms.ground.branch import FIRST_ROUNDS, Branch
from torchcps.models.layout import SMALL_BLOCK, Layout
from torchcps.states.enlarge import most_bond

BOND_FACTOR = 1.5  # about three times the work, so that little is spent beyond the accuracy
DOUBLED_UP_TO = 8  # below this bond a round costs little but Python
CELL_DOUBLED_UP_TO = 32  # the same for a cell, which makes more calls
FIRST_FINITE_BOND = 8  # after the bond 2, which lets a cat state form. Any between costs as much
DOUBLED_PRODUCTS = 3e4  # the same on each site of a state with sectors
MOST_ROUNDS_OF_A_SMALL_SYSTEM = 12  # whose bond holds every state, so that only sweeps are left
AIMED = 1.25  # so much below the accuracy, since a round that falls just short is wasted
LEAST_FACTOR, LEAST_STRETCH, MOST_FACTOR = 1.25, 1.7, 2.3  # of a bond with sectors
USUAL_GAIN = 1.0  # of a bond: the variance falls as the inverse of the cost


def relative_cost(layout: Layout) -> float:
    return layout.size * layout.bond * layout.blocks


def _with_larger_bond(layout: Layout, most: int | None) -> Layout:
    factor = 2 if layout.bond < DOUBLED_UP_TO and layout.block < 8 else BOND_FACTOR
    if layout.blocks == 1 and layout.bond < (
        CELL_DOUBLED_UP_TO if layout.is_cell else DOUBLED_UP_TO
    ):
        factor = 2
    bond = min(math.ceil(factor * layout.bond), most_bond(layout), most or 10**9)
    return replace(layout, bond=bond)


def _gains(branch: Branch) -> dict[str, float]:
    """For the last move of each kind, the power of the cost with which the variance fell."""
    gains = {}
    for before, after in itertools.pairwise(branch.rounds):
        fall = math.log(max(before.variance, 1e-300) / max(after.variance, 1e-300))
        rise = math.log(relative_cost(after.layout) / relative_cost(before.layout))
        gains["bond" if after.layout.bond > before.layout.bond else "width"] = fall / rise
    return gains


def _factor_for(branch: Branch, excess: float) -> float:
    """Of the bond, with which the variance is likely to fall `excess` times."""
    before, after = branch.rounds[-2:]
    rise, fall = after.layout.bond / before.layout.bond, before.variance / after.variance
    return (
        (AIMED * excess) ** min(math.log(rise) / math.log(fall), 1.0)
        if min(rise, fall) > 1
        else math.inf
    )


def _with_sectors(branch: Branch, most: int | None, excess: float) -> Layout:
    """One sweep fills any larger bond, so the last two rounds aim at the one that is needed."""
    layout = branch.last.layout
    assert layout.sectors is not None
    factor = 2.0 if layout.sectors.products < DOUBLED_PRODUCTS * layout.stride else LEAST_STRETCH
    if len(branch.rounds) >= FIRST_ROUNDS and 1 < excess < math.inf:
        needed = _factor_for(branch, excess)
        factor = (
            max(needed, LEAST_FACTOR)
            if needed <= MOST_FACTOR
            else min(factor, needed / LEAST_STRETCH)
        )
    bond = math.ceil(factor * min(layout.bond, most or 2 * layout.bond / layout.growth))
    return replace(layout, bond=min(max(bond, layout.bond), most or bond))


def next_layouts(branch: Branch, fixed: Fixed, excess: float = math.inf) -> list[Layout]:
    """The better first. There is none if the user has fixed both sizes.

    `excess` is its error over the accuracy.
    """
    layout = branch.last.layout
    if layout.sectors:
        is_last = layout.is_complete and len(branch.rounds) > MOST_ROUNDS_OF_A_SMALL_SYSTEM
        return (
            []
            if is_last or layout.bond == fixed.bond
            else [_with_sectors(branch, fixed.bond, excess)]
        )
    if layout.is_finite:
        is_last = layout.is_complete or layout.bond == fixed.bond
        if 1 < layout.bond < FIRST_FINITE_BOND and not is_last:
            return [replace(layout, bond=min(FIRST_FINITE_BOND, fixed.bond or FIRST_FINITE_BOND))]
        return [] if is_last else [_with_larger_bond(layout, fixed.bond)]
    wider = replace(layout, width=layout.width + layout.stride)
    deeper = _with_larger_bond(layout, fixed.bond)
    is_long = layout.is_cell and layout.block > SMALL_BLOCK
    if fixed.bond is not None:
        return [deeper] if layout.bond < fixed.bond else [] if fixed.width or is_long else [wider]
    if fixed.width or layout.blocks == 1:  # an MPS stays one, since the wide branch races it
        return [deeper]
    gains = _gains(branch)
    has_had_bond = "bond" in gains or len(branch.rounds) < 3
    if has_had_bond and gains.get("width", math.inf) > gains.get("bond", USUAL_GAIN):
        return [wider, deeper]
    return [deeper, wider]
