"""Ground states whose energies are known without torchcps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

import torchcps as tc
from experiments.accuracy import dmrg


class Case(NamedTuple):
    text: str
    accuracy: float
    exact: object  # a number, or a function that finds it
    spin: float = 0.5

    def hamiltonian(self):
        return tc.Hamiltonian(self.text, spin=self.spin)

    def energy(self):
        return self.exact() if callable(self.exact) else self.exact


def mean(function, **options):
    return quad(function, 0, np.pi, epsabs=1e-14, epsrel=1e-13, limit=200, **options)[0] / np.pi


def xy(gamma, h):
    kinks = [math.acos(h)] if abs(h) < 1 else None
    return -mean(lambda k: math.hypot(h - math.cos(k), gamma * math.sin(k)), points=kinks)


def xxz(delta):
    """Bethe ansatz, for XX + YY + Δ ZZ with Δ > −1."""
    if delta > 1:
        eta = math.acosh(delta)
        series = sum(1 / (math.exp(2 * n * eta) + 1) for n in range(1, 100))
        return delta - 2 * math.sinh(eta) * (1 + 4 * series)
    gamma = math.acos(delta)

    def kernel(x):
        return math.sinh((np.pi - gamma) * x) / (math.sinh(np.pi * x) * math.cosh(gamma * x))

    return delta - 4 * math.sin(gamma) * quad(kernel, 0, 60, epsabs=1e-14)[0]


def rydberg(omega, delta, strength, reach, pattern):
    terms = {"X": omega / 2, "n": -delta}
    terms |= {"n" + "I" * (r - 1) + "n": strength / r**6 for r in range(1, reach + 1)}
    text = f"rydberg(omega={omega}, delta={delta}, V={strength}, range={reach})"
    return Case(text, 1e-6, lambda: dmrg.energy(terms, pattern))


EXCHANGE = "(SxSx + SySy + SzSz)"
DIAGONAL = "(X + Y + Z)"

CASES = {
    "Ising, ordered": Case("ising(h=0.5)", 1e-10, xy(1, 0.5)),
    "Ising, near critical": Case("ising(h=1.05)", 1e-8, xy(1, 1.05)),
    "Ising, critical": Case("ising(h=1)", 1e-7, xy(1, 1)),
    "XY, oscillating": Case("xy(gamma=0.3, h=0.5)", 1e-8, xy(0.3, 0.5)),
    "XX": Case("XX + YY", 1e-5, 2 * xy(0, 0)),
    "XX in a field": Case("xy(gamma=0, h=0.6)", 1e-5, xy(0, 0.6)),
    "Heisenberg": Case("heisenberg()", 1e-4, 1 - 4 * math.log(2)),
    "XXZ, Δ = −0.5": Case("xxz(delta=-0.5)", 1e-5, xxz(-0.5)),
    "XXZ, Néel": Case("xxz(delta=2)", 1e-7, xxz(2)),
    "XXZ, ferromagnet": Case("xxz(delta=-1.2)", 1e-8, -1.2),
    "Majumdar-Ghosh": Case("j1j2(J2=0.5)", 1e-8, -3 / 8),
    "Ising, antiferromagnet in two fields": Case(
        "ZZ + 0.4*X + 0.7*Z", 1e-7, lambda: dmrg.energy({"ZZ": 1, "X": 0.4, "Z": 0.7}, "ud")
    ),
    "ANNNI, period 4": Case(
        "-ZZ + 1.2*ZIZ + 0.25*X",
        1e-6,
        lambda: dmrg.energy({"ZZ": -1, "ZIZ": 1.2, "X": 0.25}, "uudd"),
    ),
    "Rydberg, period 3": rydberg(1, 3, 300, 3, "udd"),
    "Rydberg, period 4": rydberg(1, 4, 3000, 4, "uddd"),
    "dimerised XX": Case(
        "[1, 0.6]*(XX + YY)", 1e-8, -mean(lambda k: abs(1 + 0.6 * np.exp(1j * k)))
    ),
    "cluster": Case("-ZXZ - 0.6*X", 1e-7, xy(1, 0.6)),
    "spiral, complex": Case("XX + YY + 0.75*(XY - YX)", 1e-4, 2.5 * xy(0, 0)),
    "Ising with a chiral term": Case("-XX - 0.5*Z + 0.3*(XY - YX)", 1e-8, xy(1, 0.5)),
    "Ising along (1, 1, 1)": Case(
        f"-{DIAGONAL}*{DIAGONAL}[1]/3 + 0.8*(X - Y)/sqrt(2)", 1e-8, xy(1, 0.8)
    ),
    "Ising along y, in small units": Case("1e-9*(-YY + 1.3*Z)", 1e-17, 1e-9 * xy(1, 1.3)),
    "Ising, in large units": Case("1e6*(-XX + 0.9*Y) + 3e7", 0.1, 1e6 * xy(1, 0.9) + 3e7),
    "Haldane": Case(EXCHANGE, 1e-6, -1.401484038971, 1),  # White and Huse 1993
    "AKLT": Case(f"{EXCHANGE} + {EXCHANGE}**2/3", 1e-9, -2 / 3, 1),
    "Takhtajan-Babujian": Case(f"{EXCHANGE} - {EXCHANGE}**2", 1e-3, -4, 1),
    "SU(3), period 3": Case(
        f"{EXCHANGE} + {EXCHANGE}**2", 2e-3, 2 - math.log(3) - math.pi / 27**0.5, 1
    ),
    "biquadratic, dimers": Case(f"-{EXCHANGE}**2", 1e-3, -1 + (xxz(1.5) - 1.5) / 2, 1),
}
