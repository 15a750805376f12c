"""The densities that a user asks for, and the cells that hold them."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from torchcps.errors import InputError, finite_number
from torchcps.models.charges import Charge, Conserved

LONGEST_CELL = 96  # sites
WHOLE = 1e-6  # of a particle for each site, so that 0.333333 is a third

Fillings = dict[Charge, Fraction]  # the mean of the whole numbers of each charge


def density_names(density: Any) -> list[str]:
    if not (isinstance(density, Mapping) and density and all(isinstance(x, str) for x in density)):
        raise InputError(
            f"density is a dictionary such as {{'N': 0.5}} or {{'Sz': 0.1}}, not {density!r}."
        )
    return list(density)


def _shown(charge: Charge, filling: Fraction) -> str:
    value = charge.offset + charge.unit * filling
    return f"{value} = {float(value):.6g}" if value.denominator > 1 else str(value)


def read_fillings(density: Mapping[str, Any], conserved: Conserved, cell: int) -> Fillings:
    """`cell` is that of H, or the whole of a finite system."""
    is_finite, fillings = conserved.frame.extent is not None, {}
    lengths = [cell] if is_finite else range(cell, max(LONGEST_CELL, 2 * cell) + 1, cell)
    for name, given in density.items():
        charge = next(
            (one for one in conserved.charges if one.name == name and not one.modulus), None
        )
        if charge is None:
            raise InputError(f"{name} has no density. Give that of a charge such as N or Sz.")
        if getattr(given, "requires_grad", False):
            raise InputError("There is no gradient in a density, which moves in steps.")
        value, most = finite_number(f"The density of {name}", given), max(charge.levels)
        if not charge.value(0) <= value <= charge.value(most):
            raise InputError(
                f"A site of {conserved.frame.system.site_name} cannot hold the density {name} = "
                f"{value:g}. It lies from {charge.value(0):g} to {charge.value(most):g}."
            )
        filling = (value - charge.value(0)) / float(charge.unit)
        below = max(Fraction(math.floor((filling + WHOLE) * n), n) for n in lengths)
        if filling - below > WHOLE:
            above = min(Fraction(math.ceil(filling * n), n) for n in lengths)
            cause = (
                f"gives no whole number on {cell} sites"
                if is_finite
                else f"needs a cell of more than {lengths[-1]} sites"
            )
            raise InputError(
                f"The density {name} = {value:g} {cause}. The nearest ones that fit are "
                f"{_shown(charge, below)} and {_shown(charge, above)}."
            )
        fillings[charge] = below
    return fillings


def shortest_cell(fillings: Fillings, cell: int) -> int:
    """With whole numbers of each charge, and room for a pair of sites."""
    shortest = math.lcm(cell, *(filling.denominator for filling in fillings.values()))
    return max(shortest, 2)
