"""Quenches whose observables are known without torchcps, mostly from large rings."""

import math
from typing import NamedTuple

import numpy as np

import torchcps as tc
from experiments.accuracy import rings

UP, DOWN = np.array([1.0, 0]), np.array([0, 1.0])
SPINORS = {
    "up": [UP],
    "down": [DOWN],
    "+x": [UP + DOWN],
    "+y": [UP + 1j * DOWN],
    "neel": [UP, DOWN],
    "up,up,down": [UP, UP, DOWN],
    "0": [np.array([0, 1.0, 0])],
}


class Case(NamedTuple):
    """`start` names a product state, or is a Hamiltonian whose ground state begins the quench."""

    start: str
    text: str
    end: float
    accuracy: float
    exact: object  # from the times to the values by name
    spin: float = 0.5
    reports: int = 11

    @property
    def times(self):
        return np.linspace(0, self.end, self.reports)

    def hamiltonian(self):
        return tc.Hamiltonian(self.text, spin=self.spin)

    def run(self, observe, **options):
        start = self.start
        if start not in SPINORS:
            start = tc.ground_state(start, accuracy=self.accuracy**2)
        return tc.evolve(
            start, self.hamiltonian(), self.times, observe, accuracy=self.accuracy, **options
        )


def on_ring(start, terms, end, accuracy, words, sites=18, drive=None, text=""):
    def exact(times):
        return rings.follow(rings.product(SPINORS[start], sites), terms, words, times, sites, drive)

    written = " + ".join(f"({value})*{word}" for word, value in terms.items()) + text
    return Case(
        start, written.replace("Q", "Sz**2"), end, accuracy, exact, 1 if sites < 13 else 0.5
    )


def ising(before, after, end, accuracy):
    """Free fermions give ⟨X⟩ and the rate."""
    k = (np.arange(20_000) + 0.5) * np.pi / 20_000
    old, new = (h - np.exp(1j * k) for h in (before, after))
    angle, turn = np.angle(new), np.angle(new) - np.angle(old)

    def exact(times):
        phases = 2 * np.abs(new) * times[:, None]
        field = np.cos(angle) * np.cos(turn) + np.sin(angle) * np.sin(turn) * np.cos(2 * phases)
        rate = -np.log(1 - (np.sin(turn) * np.sin(phases)) ** 2).mean(1) / 2
        return {"X": -field.mean(1), "rate": rate}

    return Case(f"ising(h={before})", f"ising(h={after})", end, accuracy, exact, reports=21)


def melting(times):
    from scipy.special import j0

    return {"Z@0": j0(8 * times)}


def long_range(h, values):
    """The sources of these values are in `experiments.tasks`."""
    text = f"power_law_ising(h={h}, alpha=1.5, range=6)"
    return Case("+x", text, 2, 3e-3, lambda _: {"X": np.array([1, *values])}, reports=5)


EXCHANGE = {"SxSx": 1, "SySy": 1, "SzSz": 1}

CASES = {
    "the paper's quench": ising(1.5, 0.1, 4, 1e-3),
    "to the critical point": ising(2, 1, 1.5, 1e-4),
    "Néel order under XX": Case("neel", "XX + YY", 1, 1e-3, melting),
    "Néel order under XXZ": on_ring("neel", {"XX": 1, "YY": 1, "ZZ": 2}, 0.6, 1e-3, ["Z@0", "XX"]),
    "tilted field": on_ring("+y", {"ZZ": -1, "X": 0.9045, "Z": 0.809}, 1.5, 1e-4, ["Y", "ZZ"]),
    "confinement": on_ring("up", {"ZZ": -1, "X": -0.25, "Z": -0.2}, 8, 1e-4, ["Z", "X"], 16),
    "frustrated": on_ring("+x", {"ZZ": -1, "ZIZ": 0.6, "X": 0.5}, 1, 1e-3, ["X", "YZ"]),
    "period 3": on_ring("up,up,down", {"XX": 1, "YY": 0.4, "Z": 0.3}, 0.8, 1e-3, ["Z@0"]),
    "complex": on_ring("+x", {"XY": 0.7, "YX": -0.3, "ZZ": 0.5, "Y": 0.4}, 1, 1e-3, ["X", "Z"]),
    "along y, in large units": on_ring("up", {"YY": 2e5, "Z": 1e5}, 8e-6, 1e-5, ["Z", "XX"]),
    "three spins": on_ring("up", {"XZX": 1, "Z": 0.6}, 0.7, 1e-3, ["Z"], 20),
    "spin 1": on_ring("0", EXCHANGE | {"Q": 0.5}, 0.8, 1e-3, ["SzSz", "SxSx"], 12),
    "driven": on_ring(
        "+x", {"ZZ": -1}, 1.5, 1e-4, ["X"], 16, ({"X": 1}, lambda t: math.cos(3 * t)), "+cos(3*t)*X"
    ),
    "long range, weak field": long_range(-0.25, [0.19974, 0.18140, 0.22738, 0.05568]),
    "long range, strong field": long_range(-1, [0.2370, 0.6237, 0.3191, 0.4629]),
}
