"""The exact answers of the coverage benchmark, against diagonalisation and known values."""

import math
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import eigsh, expm_multiply

from experiments.coverage import free_fermions as exact
from experiments.coverage.free_fermions import Chain

PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
TERMS = [Chain(**{name: 1}) for name in exact.COUPLINGS]
FIELD = Chain(h=1)
CELLS = [
    Chain(jx=-0.7, jy=0.2, d=0.3, g=0.25, h=0.9),
    Chain(jx=[0.9, -0.4], jy=[0.3, 0.5], d=[0.2, -0.4], g=[0.1, 0.3], h=[0.6, -0.2]),
    Chain(jx=[0.9, 0.4, -0.6], jy=0.3, d=[0.5, 0.1, 0.2], g=-0.2, h=[0.1, 0.8, -0.5]),
]


def near(value, tolerance):
    return pytest.approx(value, abs=tolerance, rel=0)


def xy(gamma, h):
    return Chain(jx=-(1 + gamma) / 2, jy=-(1 - gamma) / 2, h=-h)


def word(letters, sites):
    """The Pauli matrices in `letters`, a dictionary by site."""
    factors = [PAULI[letters[j]] if j in letters else np.eye(2) for j in range(sites)]
    return reduce(lambda a, b: sparse.kron(a, b, "csr"), map(sparse.csr_matrix, factors))


def ring(chain, sites):
    total = 0
    for j, (jx, jy, d, g, h) in enumerate(chain.table(sites).T):
        total += h * word({j: "Z"}, sites)
        for (a, b), value in {"XX": jx, "YY": jy, "XY": g + d, "YX": g - d}.items():
            if value:
                total += value * word({j: a, (j + 1) % sites: b}, sites)
    return total


def lowest(chain, sites, count=1):
    start = np.random.default_rng(0).normal(size=2**sites)
    energies, vectors = eigsh(ring(chain, sites), count, which="SA", v0=start, tol=1e-11)
    return np.sort(energies), vectors[:, energies.argmin()]


def mean(matrix, vector):
    return np.vdot(vector, matrix @ vector).real


@pytest.mark.parametrize(
    ("chain", "value", "tolerance"),
    [
        (Chain(jx=1, jy=1, d=0.5, h=-2.2), -2.2027517, 1e-7),
        (Chain(jx=-1, d=0.78, h=-1.5), -1.6772964, 1e-7),
        (Chain(jx=-1, d=0.55, h=-0.5), -1.0795685, 1e-7),
        (xy(1, 1), -4 / math.pi, 1e-13),
        (xy(0.6, 0.8), -1, 1e-13),
        (Chain(jx=1, jy=1, d=0.75), -5 / math.pi, 1e-13),
        (Chain(jx=[1, 0], jy=[1, 0]), -1, 1e-13),
    ],
)
def test_known_energies(chain, value, tolerance):
    assert exact.energy(chain) == near(value, tolerance)


@pytest.mark.parametrize("cell", [1, 2, 3])
@pytest.mark.parametrize("h", [0.3, 1 - 1e-4])
def test_the_kinks_of_a_fermi_sea_cost_no_digits(h, cell):
    chain = Chain(jx=-0.5, jy=-0.5, h=[-h] * cell)
    polarisation = 2 * math.asin(h) / math.pi
    assert exact.ground(chain).expect(FIELD) == near(polarisation, 1e-11)
    assert exact.energy(chain) == near(
        -h * polarisation - 2 * math.sqrt(1 - h * h) / math.pi, 1e-13
    )


def test_the_susceptibility_of_a_product_state():
    below, above = (exact.ground(xy(0.6, 0.8 + step)).expect(FIELD) for step in (-1e-5, 1e-5))
    assert (above - below) / 2e-5 == near(5 / 6, 1e-8)


@pytest.mark.parametrize("chain", CELLS)
def test_ground_states_and_quenches_match_a_ring(chain):
    before = chain + Chain(h=5)  # short correlations, so that 12 sites are many
    energies, vector = lowest(before, 12)
    assert exact.energy(before) == near(energies[0] / 12, 1e-7)
    vector = expm_multiply(-0.3j * ring(chain, 12), vector)
    state = exact.quenched(before, chain, 0.3)
    for term in TERMS:
        assert state.expect(term) == near(mean(ring(term, 12), vector) / 12, 1e-6)
    for axis in "XY":
        pair = word({1: axis, 4: axis}, 12)
        assert state.correlation(axis, 3, 1) == near(mean(pair, vector), 1e-5)


@pytest.mark.parametrize("chain", CELLS)
def test_thermal_states_match_a_ring(chain):
    sites, beta = 9 if chain.cell == 3 else 8, 0.2
    energies, vectors = np.linalg.eigh(ring(chain, sites).toarray())
    partition = np.exp(-beta * energies).sum()
    weights = np.exp(-beta * energies) / partition
    expected = {
        "energy": weights @ energies,
        "free_energy": -math.log(partition) / beta,
        "entropy": -weights @ np.log(weights),
        "specific_heat": beta**2 * (weights @ energies**2 - (weights @ energies) ** 2),
    }
    per_site = {name: value / sites for name, value in expected.items()}
    assert exact.thermodynamics(chain, beta) == near(per_site, 1e-5)
    density, state = (vectors * weights) @ vectors.conj().T, exact.thermal(chain, beta)
    pair = word({0: "X", 2: "X"}, sites)
    assert state.correlation("X", 2, 0) == near((pair @ density).trace().real, 1e-4)
    assert state.expect(FIELD) == near((ring(FIELD, sites) @ density).trace().real / sites, 1e-5)


def test_a_far_thermal_correlation_of_the_classical_chain():
    far = exact.thermal(Chain(jy=1), 2).correlation("Y", 39)
    assert far == near(-(math.tanh(2) ** 39), 1e-12)


@pytest.mark.parametrize(("j", "h"), [(0.6, 3), (0.6, -3), (-0.6, 3), (-0.6, -3)])
def test_levels_have_the_momenta_of_the_spins(j, h):
    chain, sites, q = Chain(jx=j, jy=0.1, d=0.2, g=0.15, h=h), 8, math.pi / 4
    energies, vectors = np.linalg.eigh(ring(chain, sites).toarray())
    wave = sum(np.exp(1j * q * x) * word({x: "X"}, sites) for x in range(sites))
    brightest = np.abs(vectors.conj().T @ (wave @ vectors[:, 0])).argmax()
    assert exact.lowest_level(chain, q) == near(energies[brightest] - energies[0], 1e-4)


def test_a_level_in_the_continuum_is_not_given():
    assert exact.lowest_level(xy(0.1, 1.05), math.pi) is None
    assert exact.lowest_level(xy(1, 0.5), 1) is None


@pytest.mark.parametrize(
    ("chain", "phase", "gap"),
    [
        (xy(1, 1 + 1e-4), "disordered", 2e-4),
        (xy(1, 0.5), "ordered", 2),
        (xy(0.3, 0.5), "ordered", 1.2 * math.sqrt(1 - 0.25 / 0.91)),
        (xy(1, 1), "gapless", 0),
        (xy(0, 1), "gapless", 0),
        (Chain(jx=1), "ordered", 4),
        (Chain(jx=[1, 0.6], jy=[1, 0.6]), "disordered", 0.8),
        (Chain(jx=-1, d=0.75 + 1e-6, h=-1.5), "gapless", 0),
        (Chain(jx=[1, -2, 0.5], h=[0.5, 1, 2]), "gapless", 0),
    ],
)
def test_phases_and_gaps(chain, phase, gap):
    assert exact.phase(chain) == phase
    assert exact.gap(chain) == near(gap, 1e-12)


def test_ising_dimers_without_a_field_have_no_unique_ground_state():
    assert exact.has_flat_zero_band(Chain(jx=[1, 0]))
    assert not exact.has_flat_zero_band(Chain(jx=[1, 1e-4]))


def test_the_order_parameter():
    assert exact.order(xy(1, 0.5), "X") == near(0.75 ** (1 / 8), 1e-13)
    assert exact.order(xy(1, 1), "X") == exact.order(Chain(jx=-1, d=0.55, h=-0.5), "X") == 0
    assert exact.order(Chain(jx=-1, d=0.5, h=-0.5), "X") is None
    # A doubled cell takes the route through Pfaffians in place of the formula.
    for jx, signs in ((-1, [1]), (1, [1, -1])):
        uniform, doubled = (Chain(jx=jx, jy=0.2, d=0.1, g=0.3, h=h) for h in (0.4, [0.4, 0.4]))
        for axis in "XY":
            assert exact.order(uniform, axis, signs) == near(
                exact.order(doubled, axis, signs), 1e-10
            )


@pytest.mark.parametrize(
    ("chain", "length"),
    [
        (xy(1, 0.1), 0.5 / math.log(10)),
        (xy(1, 2), 1 / math.log(2)),
        (xy(1, 2) + Chain(d=0.4), 1 / math.log(2)),
        (xy(0.6, 0.3), 1 / math.log(4)),
        (xy(0.6, 0.8), 0),
        (xy(0, 1.2), 0),
        (Chain(jx=0.5, jy=0.5, g=0.5), 0),
        (Chain(jx=[1, 0], jy=[0.5, 0], h=0.2), 0),
        (Chain(jx=[1, 0.5], h=[2, 1]), 2 / math.log(4)),
    ],
)
def test_known_lengths(chain, length):
    assert exact.correlation_length(chain) == near(length, 1e-9)


def test_the_length_of_a_cell_is_that_of_its_correlations():
    chain = Chain(jx=[1, 0.6], jy=[0.2, 0.3], h=[1.5, 1.2])
    first, second = (exact.ground(chain).correlation("X", r) * math.sqrt(r) for r in (40, 60))
    length = 20 / math.log(first / second)  # the correlation is e^(−r/ξ) / √r
    assert exact.correlation_length(chain) == pytest.approx(length, rel=0.01)
