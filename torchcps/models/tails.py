"""Couplings that reach far: a power law without an end, as a sum of exponentials.

The string ((0, a), (1, DECAY + k), (2, b)) stands for Σ_r (1 − λ) λ^(r−1) a_0 b_r, with λ the
k-th of the `RATIOS`. Its coefficient is thus the sum of its couplings over all distances.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.terms import DECAY, Key, String, Terms

# r^−α = ∫ x^α exp(−x r) d(ln x) / Γ(α). The trapezoid rule with this spacing errs by 1e-11 of that
# at α = 6, and by 1e-6 at α = 20. So the nearest couplings are put right one by one. The slowest
# node stands in for all that reach still further.
SPACING = 0.25
RATES = np.exp(SPACING * np.arange(-64, 19))
RATIOS = np.exp(-RATES)
LARGEST_EXPONENT = 20
CORRECTED, EXACT_EXPONENT = 3, 3.0  # distances, and the α up to which none needs it
NEAR = 32  # sites, beyond which two-site couplings are summed by distance and compressed
KEPT = 12  # sites, to which `shortened` cuts them
ENDLESS: Terms = {algebra.IDENTITY: np.array([math.inf + 0j])}  # the value of range=inf


def power_law_weight(alpha: Any, k: int) -> Any:
    """The share of Σ_r r^−α that the k-th exponential holds."""
    value = algebra.as_number(alpha)
    if value.imag or not 1 < value.real <= LARGEST_EXPONENT:
        raise InputError(
            f"With range=inf, alpha must lie above 1, where the energy per site is finite, and be "
            f"at most {LARGEST_EXPONENT}. It is {value.real:g}. Give a finite range."
        )
    library: Any = torch if isinstance(alpha, Tensor) else math
    alpha, rate = alpha.real, float(RATES[k])
    measure = SPACING * rate**alpha / library.exp(library.lgamma(alpha))
    if k:
        return measure / math.expm1(rate)
    # Two geometric series, since 1 / (eˣ − 1) = 1/x − 1/2 this far down.
    first, second = (1 - library.exp(-SPACING * power) for power in (alpha - 1, alpha))
    return measure * (1 / (rate * first) - 1 / (2 * second))


def power_law_rest(alpha: Any, distance: int) -> Any:
    """What the exponentials leave of r^−α at this distance."""
    shares = (-np.expm1(-RATES) * RATIOS ** (distance - 1)).tolist()
    return distance**-alpha - sum(power_law_weight(alpha, k) * one for k, one in enumerate(shares))


def decaying(string: String, k: int) -> String:
    """From a string on two sites."""
    (_, first), (_, second) = string
    return (0, first), (1, DECAY + k), (2, second)


def ratio_of(string: String) -> float:
    return float(RATIOS[string[1][1] - DECAY])


def is_infinite(terms: Terms) -> bool:
    return any(algebra.decays(string) for _, string in terms)


def is_far(string: String) -> bool:
    return algebra.decays(string) or (len(string) == 2 and string[1][0] - string[0][0] > NEAR)


def reaches_far(terms: Terms) -> bool:
    """Whether couplings fill a range too long to be followed one by one."""
    distances = {string[-1][0] - string[0][0] for _, string in terms if is_far(string)}
    return len(distances) > NEAR or is_infinite(terms)


def shortened(terms: Terms) -> Terms:
    """A likeness of short range, for guesses at the phase, the frame and the symmetries."""
    if not reaches_far(terms):
        return terms
    short: Terms = {}
    sums: dict[tuple[Any, ...], np.ndarray] = {}
    for (couplings, string), pattern in terms.items():
        if algebra.decays(string):
            ratio, ends = ratio_of(string), (couplings, string[0], string[2][1], len(pattern))
            by_distance = np.outer((1 - ratio) * ratio ** np.arange(KEPT), pattern)
            sums[ends] = sums.get(ends, 0) + by_distance
        elif len(string) != 2 or string[1][0] - string[0][0] <= KEPT:
            short[Key(couplings, string)] = pattern
    spelt = (
        (Key(couplings, (first, (first[0] + r, second))), pattern)
        for (couplings, first, second, _), by_distance in sums.items()
        for r, pattern in enumerate(by_distance, start=1)
    )
    return algebra.collect([*short.items(), *spelt])
