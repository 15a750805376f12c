import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

import torchcps as tc
from tests import rings
from tests.helpers import distance
from tests.rings import X, Y, Z


def lowest(terms, sites):
    values, vectors = eigsh(
        rings.hamiltonian(terms, sites).real,
        1,
        which="SA",
        v0=np.random.default_rng(0).random(2**sites),
    )
    return values[0] / sites, vectors[:, 0]


@pytest.mark.parametrize(
    ("model", "energy"),
    [
        ("ising(h=1)", -4 / np.pi),
        ("2*YY - 2*X + 1", 1 - 8 / np.pi),
        ("ising(h=0.5)", -1.063544409973),
        ("xy(gamma=0, h=0.5)", -(3**0.5) / np.pi - 1 / 6),
        ("heisenberg()", 1 - 4 * np.log(2)),
        ("-SxSx - SySy - SzSz", -0.25),
    ],
)
def test_closed_formulas(model, energy):
    assert tc.exact_energy(model) == pytest.approx(energy, abs=1e-12)


def test_the_xy_energy_equals_a_ring():
    assert tc.exact_energy("xy(gamma=0.6, h=2.5)") == pytest.approx(
        lowest([(-0.8, [X, X]), (-0.2, [Y, Y]), (-2.5, [Z])], 14)[0], abs=1e-8
    )


@pytest.mark.parametrize(
    "model", ["ising(h=1) + 0.1*Z", "xxz(delta=2)", "ising(h=[1, 2])", "ZIZ + X", "t*X"]
)
def test_other_models_have_no_exact_energy(model):
    assert tc.exact_energy(model) is None


def test_the_rate():
    rate = tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", [0.5, 1, 2, 3, 4])
    assert distance(rate, [0.2197981, 0.3821225, 0.1201015, 0.0800569, 0.3577318]) < 1e-7
    times = np.array([0.3, np.pi / 4 - 1e-4, np.pi / 4, 1])
    assert (
        distance(
            tc.exact_rate("-X", "-ZZ", times),
            -np.log(np.maximum(np.cos(times) ** 2, np.sin(times) ** 2)),
        )
        < 1e-7
    )
    start = lowest([(-1, [Z, Z]), (3, [X])], 14)[1]
    (end,) = rings.evolve(rings.hamiltonian([(-1, [Z, Z]), (-0.5, [X])], 14), start + 0j, [0.3])
    assert tc.exact_rate("ising(h=3)", "ising(h=-0.5)", [0.3])[0] == pytest.approx(
        -np.log(abs(start @ end)) / 7, abs=1e-6
    )
    assert tc.exact_rate("ising(h=0.5)", "ising(h=2)", [1]) is None
