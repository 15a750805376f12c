"""The pairs of sites of a finite system, for couplings that fall with their distance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcps.errors import InputError
from torchcps.models import bonds, scalars
from torchcps.models import terms as algebra
from torchcps.models.positions import Positions, distances
from torchcps.models.system import System
from torchcps.models.terms import Terms

PLAIN_EXPONENT = 50  # up to which no power of a distance can overflow


class SitePairs(NamedTuple):
    """Each pair once. A coupling that is a list is read on the first of its two sites."""

    firsts: np.ndarray
    seconds: np.ndarray
    distances: np.ndarray


def pairs_of(system: System) -> SitePairs:
    """On a ring each pair is at its shortest distance, and begins where that way begins."""
    extent, lattice = system.extent, system.lattice
    assert extent is not None
    firsts, seconds = np.triu_indices(extent.sites, 1)
    if extent.points:
        return SitePairs(firsts, seconds, distances(np.array(extent.points))[firsts, seconds])

    def apart(origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if lattice is None:
            return (targets - origins).astype(float)
        return np.linalg.norm(lattice.separations(origins, targets)[0], axis=-1)

    direct = apart(firsts, seconds)
    around = apart(seconds, firsts + extent.sites) if extent.periodic else direct
    wraps = around < direct - 1e-9
    ends = np.where(wraps, seconds, firsts), np.where(wraps, firsts, seconds)
    return SitePairs(*ends, np.minimum(direct, around))


def power_law(
    inner: Terms, alpha: Terms, reach: float, system: System, positions: Positions | None
) -> Iterator[Terms]:
    """Two-site words times r^−alpha, on the pairs within `reach`. `positions` carry gradients."""
    extent, levels, every = system.extent, system.levels, pairs_of(system)
    assert extent is not None
    is_near = every.distances <= reach * (1 + 1e-9)
    if len(is_near) and not is_near.any():
        raise InputError(
            f"range is {reach:g}, and the nearest sites lie {every.distances.min():g} apart. It is "
            "a distance, in the units of the positions. range=inf couples all pairs."
        )
    firsts, seconds, lengths = (column[is_near] for column in every)
    origins, offsets = extent.places[firsts], extent.places[seconds] - extent.places[firsts]
    plain = scalars.plain_number(alpha)
    if positions and reach < math.inf:
        inner = algebra.multiply(_while_the_same_pairs(positions, every, reach), inner, levels)
    for offset in np.unique(offsets).tolist():
        chosen, by_place = np.flatnonzero(offsets == offset), np.ones(extent.sites)
        by_place[origins[chosen]] = lengths[chosen]
        if positions is None and abs(plain) <= PLAIN_EXPONENT and not plain.imag:
            weights = algebra.constant(by_place**-plain.real)
        else:
            entries = [algebra.constant(length) for length in by_place]
            for n in chosen.tolist() if positions else ():
                entries[origins[n]] = _live_distance(positions, int(firsts[n]), int(seconds[n]))
            exponent = algebra.scale(alpha, -1)
            weights = scalars.power(scalars.over_cell(entries, levels), exponent, levels)
        has_pair = np.isin(np.arange(extent.sites), origins[chosen])
        steps = tuple(offset if has else None for has in has_pair)
        yield bonds.spread(algebra.multiply(weights, inner, levels), [steps])


def _live_distance(positions: Positions | None, first: int, second: int) -> Terms:
    assert positions is not None
    name = f"The distance of the sites {first} and {second}"
    return scalars.coupling(name, lambda _: positions.distance(first, second), timed=False)


def _while_the_same_pairs(positions: Positions, every: SitePairs, reach: float) -> Terms:
    """The factor 1, since the pairs that a range couples are chosen once."""
    longest = reach * (1 + 1e-9)

    def one(_: float | None) -> float:
        now = distances(positions.array())[every.firsts, every.seconds]
        if ((now <= longest) != (every.distances <= longest)).any():
            raise InputError(
                f"The sites have moved, and other pairs now lie within the range {reach:g}. Make "
                "the Hamiltonian anew, or give range=inf."
            )
        return 1.0

    return scalars.coupling("The range", one, timed=False)
