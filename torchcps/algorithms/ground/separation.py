"""Whether an infinite system would rather separate into phases than keep a uniform density."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from torchcps.models.charges import Charge
from torchcps.models.frame import Frame
from torchcps.models.opsum import per_stride
from torchcps.models.terms import Terms

MOST_PATTERNS, LONGEST_PATTERN = 256, 4


def energy_of_a_mixture(
    terms: Terms, frame: Frame, cell: int, fillings: Mapping[Charge, Fraction]
) -> float:
    """The lowest that long domains of simple patterns have per site, at these mean fillings."""
    energies, charges = [], []
    for period in (
        n for n in range(1, LONGEST_PATTERN + 1) if frame.levels**n <= MOST_PATTERNS or n == 1
    ):
        patterns, sites = (
            np.array(list(itertools.product(range(frame.levels), repeat=period))),
            math.lcm(period, cell),
        )
        energy = np.zeros(len(patterns))
        for word, value in per_stride(terms, frame, sites).items():
            if not any(factor.shift for _, factor in word):
                energy += (
                    value * math.prod(factor.values[patterns[:, x % period]] for x, factor in word)
                ).real
        energies.append(energy / sites)
        charges.append([np.array(charge.levels)[patterns].mean(1) for charge in fillings])
    rows = np.vstack([np.hstack(charges), np.ones(sum(map(len, energies)))])
    unit = np.abs(np.concatenate(energies)).max() or 1.0
    found = linprog(
        np.concatenate(energies) / unit, A_eq=rows, b_eq=[*map(float, fillings.values()), 1.0]
    )
    return unit * found.fun if found.success else math.inf
