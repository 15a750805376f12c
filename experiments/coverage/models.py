"""Random chains: generic ones, and those at or near a point where something degenerates."""

import math
from dataclasses import replace

import numpy as np

from experiments.coverage.free_fermions import Chain


def _uniform(rng, low, high, size=None):
    """With few digits, so that a case is easy to read."""
    return np.round(rng.uniform(low, high, size), 2)


def _sign(rng):
    return rng.choice([-1, 1])


def _xy(gamma, h, d=0.0):
    return Chain(jx=-(1 + gamma) / 2, jy=-(1 - gamma) / 2, d=d, h=-h)


def generic(rng, cell=None):
    cell = cell or rng.choice([1, 2, 3], p=[0.5, 0.3, 0.2])

    def varied(value):
        signs = rng.choice([1, -1], cell, p=[0.9, 0.1])
        return np.round(value * signs * rng.uniform(0.6, 1.4, cell), 2)

    def sometimes(chance, size):
        return varied(rng.uniform(-size, size) * (rng.random() < chance))

    jx = varied(rng.uniform(0.5, 1))
    jy = [0 * jx, jx, varied(rng.uniform(-0.8, 0.8))][rng.choice(3, p=[0.25, 0.2, 0.55])]
    return Chain(jx, jy, d=sometimes(0.4, 1), g=sometimes(0.25, 0.5), h=sometimes(0.9, 2.2))


# Each of these lies at the signed distance `delta` from its special point.


def product_circle(rng, delta):
    gamma = _uniform(rng, 0.1, 0.95)
    twist = rng.choice([0, 0, _uniform(rng, -0.45, 0.45)]) * gamma  # the gap closes at γ/2
    return _xy(gamma, math.sqrt(1 - gamma**2) + delta, twist)


def saturation(rng, delta):
    twist = rng.choice([0, _uniform(rng, -0.8, 0.8)])
    return _xy(0, math.hypot(1, 2 * twist) * (1 + delta), twist)


def critical_field(rng, delta):
    if rng.random() < 0.6:
        return _xy(rng.choice([1, _uniform(rng, 0.2, 1)]), 1 + delta)
    bonds, fields = _uniform(rng, 0.6, 1.4, (2, rng.choice([2, 3])))
    fields[0] *= (1 + delta) * bonds.prod() / fields.prod()  # Ising is critical at Π h = Π J
    return Chain(jx=bonds, h=fields)


def critical_xx(rng, delta):
    """Either an anisotropy or a dimerisation opens its gap."""
    if rng.random() < 0.6:
        return _xy(delta, _uniform(rng, 0, 0.9))
    return Chain(jx=[1, 1 + delta], jy=[1, 1 + delta])


def chiral_onset(rng, delta):
    gamma, h = rng.choice([1, _uniform(rng, 0.2, 1)]), _uniform(rng, 0.1, 1.8)
    onset = math.sqrt(gamma**2 + max(h**2 - 1, 0)) / 2
    return _xy(gamma, h, _sign(rng) * onset * (1 + delta))


def zero_couplings(rng, delta):
    """Free spins in a field, or bonds without one."""
    chain = generic(rng)
    if rng.random() < 0.5:
        return replace(delta * chain, h=_uniform(rng, 0.5, 1.5, chain.cell))
    return replace(chain, h=delta)


def dimers(rng, delta):
    jx, jy, d, g, h = generic(rng, cell=2).table()
    bonds = rng.permutation([1, delta])
    return Chain(jx * bonds, jy * bonds, d * bonds, g * bonds, h)


def classical_ising(rng, delta):
    return Chain(jx=1, **{rng.choice(["h", "h", "jy", "d"]): delta})


SPECIAL = (
    product_circle,
    saturation,
    critical_field,
    critical_xx,
    chiral_onset,
    zero_couplings,
    dimers,
    classical_ising,
)


def _disguised(rng, chain):
    """The same physics in other couplings, by turning all spins or every other one."""
    jx, jy, d, g, h = chain.table()
    if rng.random() < 0.5:  # every other spin by π about Z
        jx, jy, d, g = -jx, -jy, -d, -g
    if rng.random() < 0.5:  # all by π about X
        d, g, h = -d, -g, -h
    if rng.random() < 0.3:  # all by π/2 about Z
        jx, jy, g = jy, jx, -g
    if rng.random() < 0.15:  # all by any angle about Z
        middle = (jx + jy) / 2
        pairing = ((jx - jy) / 2 + 1j * g) * np.exp(2j * rng.uniform(0, np.pi))
        jx, jy, g = middle + pairing.real, middle - pairing.real, pairing.imag
    return Chain(jx, jy, d, g, h)


def draw_chain(rng, is_special):
    """A chain with couplings near 1, and the name of its family."""
    if not is_special:
        return _disguised(rng, generic(rng)), "generic"
    family = SPECIAL[rng.integers(len(SPECIAL))]
    delta = 0.0 if rng.random() < 0.4 else _sign(rng) * rounded(10 ** rng.uniform(-4, -1))
    return _disguised(rng, family(rng, delta)), f"{family.__name__} {delta:+g}"


def draw_unit(rng):
    """The overall scale of the couplings."""
    return 1.0 if rng.random() < 0.6 else rounded(10 ** rng.uniform(-3, 3))


def rounded(number):
    return float(f"{number:.2g}")
