"""The next layout of a branch: whichever of width and bond has bought more for its cost."""

import itertools
import math
from dataclasses import replace

from torchcps.algorithms.ground.automatic.origins import Fixed
from torchcps.algorithms.ground.branch import Branch
from torchcps.models.layout import SMALL_BLOCK, Layout
from torchcps.states.enlarge import most_bond

BOND_FACTOR = 1.5  # about three times the work, so that little is spent beyond the accuracy
DOUBLED_UP_TO = 8  # below this bond a round costs little but Python
CELL_DOUBLED_UP_TO = 32  # the same for a cell, which makes more calls
FIRST_FINITE_BOND = 8  # after the bond 2, which lets a cat state form. Any between costs as much
DOUBLED_PRODUCTS = 3e4  # the same on each site of a state with sectors
MOST_ROUNDS_OF_A_SMALL_SYSTEM = 12  # whose bond holds every state, so that only sweeps are left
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


def next_layouts(branch: Branch, fixed: Fixed) -> list[Layout]:
    """The better first. There is none if the user has fixed both sizes."""
    layout = branch.last.layout
    if layout.sectors:
        is_cheap = layout.sectors.products < DOUBLED_PRODUCTS * layout.stride
        bond = math.ceil(
            (2 if is_cheap else BOND_FACTOR) * min(layout.bond, fixed.bond or 2 * layout.dense().bond)
        )
        larger = replace(layout, bond=min(max(bond, layout.bond), fixed.bond or bond))
        is_last = layout.bond == fixed.bond or (
            layout.is_complete and len(branch.rounds) > MOST_ROUNDS_OF_A_SMALL_SYSTEM
        )
        return [] if is_last else [larger]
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
