"""A symmetry group, as far as tensors need it: how its sectors fuse, and their recoupling numbers.

A sector is a tuple of whole numbers: one for each abelian charge, and last twice the spin. Without
spin rotations that one is 0, and every number below is 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

Sector = tuple[int, ...]


@dataclass(frozen=True)
class Group:
    """The modulus n stands for Z_n, and 0 for U(1)."""

    moduli: tuple[int, ...]

    @property
    def trivial(self) -> Sector:
        return (0,) * (len(self.moduli) + 1)

    def sector(self, charges: "Sector | list[int]", spin: int = 0) -> Sector:
        return *(q % n if n else q for q, n in zip(charges, self.moduli, strict=True)), spin

    @cached_property
    def fused(self) -> Callable[[Sector, Sector], tuple[Sector, ...]]:
        return _rules(self.moduli)[0]

    @cached_property
    def dual(self) -> Callable[[Sector], Sector]:
        return _rules(self.moduli)[1]

    def __reduce__(self) -> tuple[type, tuple[tuple[int, ...]]]:
        return Group, (self.moduli,)


@cache
def _rules(moduli: tuple[int, ...]) -> tuple[Any, Any]:
    """Both are asked very often, so each group keeps its answers."""
    group = Group(moduli)

    def fused(first: Sector, second: Sector) -> tuple[Sector, ...]:
        charges = [p + q for p, q in zip(first[:-1], second[:-1], strict=True)]
        return tuple(group.sector(charges, spin) for spin in spins_of(first[-1], second[-1]))

    def dual(sector: Sector) -> Sector:
        return group.sector([-q for q in sector[:-1]], sector[-1])

    return cache(fused), cache(dual)


def multiplet(sector: Sector) -> int:
    """The number of its states."""
    return sector[-1] + 1


# From here on, each argument is twice a spin.


def spins_of(a: int, b: int) -> range:
    return range(abs(a - b), a + b + 1, 2)


def _factorials(*doubled: int) -> int:
    return math.prod(math.factorial(n // 2) for n in doubled)


def _triangle(a: int, b: int, c: int) -> float:
    return math.sqrt(_factorials(a + b - c, a - b + c, b + c - a) / _factorials(a + b + c + 2))


@cache
def clebsch_gordan(a: int, b: int, c: int) -> np.ndarray:
    """⟨a α, b β | c γ⟩ by Racah's formula. Each axis runs from the highest weight down."""
    table = np.zeros((a + 1, b + 1, c + 1))
    for i, j in np.ndindex(a + 1, b + 1) if c in spins_of(a, b) else ():
        alpha, beta = a - 2 * i, b - 2 * j
        if abs(gamma := alpha + beta) > c:
            continue
        falling, rising = (a + b - c, a - alpha, b + beta), (0, c - b + alpha, c - a - beta)
        series = sum(
            (-1) ** (k // 2) / _factorials(*(n - k for n in falling), *(n + k for n in rising))
            for k in range(-min(rising), min(falling) + 1, 2)
        )
        weights = _factorials(a + alpha, a - alpha, b + beta, b - beta, c + gamma, c - gamma)
        table[i, j, (c - gamma) // 2] = math.sqrt((c + 1) * weights) * _triangle(a, b, c) * series
    return table


@cache
def six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    triads = (a, b, c), (a, e, f), (d, b, f), (d, e, c)
    if any(z not in spins_of(x, y) for x, y, z in triads):
        return 0.0
    lows, highs = list(map(sum, triads)), (a + b + d + e, b + c + e + f, a + c + d + f)
    series = sum(
        (-1) ** (k // 2)
        * _factorials(k + 2)
        / _factorials(*(k - n for n in lows), *(n - k for n in highs))
        for k in range(max(lows), min(highs) + 1, 2)
    )
    return series * math.prod(_triangle(*triad) for triad in triads)


@cache
def recoupling(
    ket: tuple[int, int, int], ranks: tuple[int, int, int], bra: tuple[int, int, int]
) -> float:
    """The reduced element of [O ⊗ P] between coupled states, over those of O and P: a 9j symbol.

    Each triple is (first, second, coupled). ⟨j' m'|O_q|j m⟩ is the reduced one × ⟨j m, k q|j' m'⟩.
    """
    (a, b, c), (d, e, f), (g, h, i) = ket, ranks, bra
    nine_j = sum(
        (-1) ** x
        * (x + 1)
        * six_j(a, b, c, f, i, x)
        * six_j(d, e, f, b, x, h)
        * six_j(g, h, i, x, a, d)
        for x in spins_of(a, i)
    )
    return math.sqrt((c + 1) * (f + 1) * (g + 1) * (h + 1)) * nine_j


def regrouping_sign(left: int, site: int, right: int) -> int:
    """Between the singlets (left, (right, site)) and ((left, site), right)."""
    return 1 - (site + right - left) % 4
