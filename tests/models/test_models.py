"""Each named model against dense matrices on a ring, in states whose correlations end within the
ring.
"""

import numpy as np
import pytest

import torchcps as tc
from tests import rings
from tests.helpers import array, complex_noise
from tests.rings import I2, SX, SY, SZ, X, Y, Z
from torchcps.models.spins import site_basis, spin_matrices

N = (I2 + Z) / 2
HALF, ONE = (X / 2, Y / 2, Z / 2), (SX, SY, SZ)

CASES = [
    ("ising(J=0.8, h=0.3)", 0.5, [(-0.8, [Z, Z]), (0.3, [X])]),
    ("xy(gamma=0.2, h=0.3)", 0.5, [(-0.6, [X, X]), (-0.4, [Y, Y]), (-0.3, [Z])]),
    ("xxz(delta=0.4, h=0.1)", 0.5, [(1, [X, X]), (1, [Y, Y]), (0.4, [Z, Z]), (-0.1, [Z])]),
    (
        "heisenberg(J=[1, 0.3]) + [0.2, -0.2]*Z",
        0.5,
        [([1, 0.3], [s, s]) for s in (X, Y, Z)] + [([0.2, -0.2], [Z])],
    ),
    ("j1j2(J2=0.4)", 0.5, [(1, [s, s]) for s in HALF] + [(0.4, [s, I2, s]) for s in HALF]),
    (
        "power_law_ising(h=0.3, alpha=1.5, range=6)",
        0.5,
        [(0.3, [X])] + [(-(r**-1.5), [Z, *[I2] * (r - 1), Z]) for r in range(1, 7)],
    ),
    (
        "rydberg(omega=1.2, delta=0.7, V=9, range=3)",
        0.5,
        [(0.6, [X]), (-0.7, [N])] + [(9 / r**6, [N, *[I2] * (r - 1), N]) for r in (1, 2, 3)],
    ),
    ("heisenberg() + 0.3*Sz**2", 1, [(1, [s, s]) for s in ONE] + [(0.3, [SZ @ SZ])]),
    (
        "bilinear_biquadratic(theta=0.5)",
        1,
        [(np.cos(0.5), [s, s]) for s in ONE]
        + [(np.sin(0.5), [a @ b, a @ b]) for a in ONE for b in ONE],
    ),
]


@pytest.mark.parametrize("basis", ["z", "y", 0.4])
@pytest.mark.parametrize(("text", "spin", "terms"), CASES, ids=[case[0] for case in CASES])
def test_model_equals_its_matrices(text, spin, terms, basis):
    block = round(2 * spin + 1) ** 2
    # A product of entangled pairs.
    pairs = tc.CPS(complex_noise(block, 0).expand(block, block), spin=spin, basis=basis)
    sites = 10 if spin == 0.5 else 6
    psi = array(pairs.ring(sites))
    exact = np.vdot(psi, rings.hamiltonian(terms, sites) @ psi).real / sites
    assert pairs.energy(tc.Hamiltonian(text, spin=spin)).item() == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("levels", [2, 3, 4, 7, 21])
def test_spin_algebra(levels):
    s, basis, spin = spin_matrices(levels), site_basis(levels), (levels - 1) / 2
    assert np.allclose(s["Sx"] @ s["Sy"] - s["Sy"] @ s["Sx"], 1j * s["Sz"], rtol=0, atol=1e-12)
    assert np.allclose(
        np.einsum("aij,bji->ab", basis, basis), levels * np.eye(levels**2), rtol=0, atol=1e-11
    )
    state = tc.CPS.product("+y", overlap=1, spin=spin, basis=0.3)
    assert state.expect("Sx**2 + Sy**2 + Sz**2").item() == pytest.approx(
        spin * (spin + 1), abs=1e-11
    )
    assert state.expect("Sy").item() == pytest.approx(spin, abs=1e-12)


def test_a_stride_that_misses_the_cell_is_refused_with_one_that_fits():
    with pytest.raises(tc.InputError, match="overlap of 4"):
        tc.ground_state("heisenberg(J=[1, 0.5])", overlap=3)
    with pytest.raises(tc.InputError, match="overlap of 3"):
        tc.evolve(tc.CPS.product("+x", overlap=2), "[1, 0, 0]*Z", [1])
