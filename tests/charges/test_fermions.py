"""Signs and strings of fermions, against matrices that are built mode by mode."""

import numpy as np
import pytest

import torchcps as tc
from experiments.coverage import fermions as exact
from experiments.coverage.diagonalisation import bonds
from tests.helpers import array, distance


def random_spinless(sites, seed, periodic, pairing):
    """Complex hops over one and three sites, with its matrix."""
    rng, c = np.random.default_rng(seed), exact.lowering(sites)
    near, far = bonds(sites, periodic), bonds(sites, periodic, 3)
    t, V, e = rng.normal(size=len(near)), rng.normal(size=len(near)), rng.normal(size=sites)
    text = "J*(CdC + dag(CdC)) + V*NN + e*N + 0.4j*Cd*C[3] - 0.4j*Cd[3]*C + D*(CC + dag(CC))"
    model = tc.Hamiltonian(
        text, J=t, V=V, e=e, D=pairing, site="fermion", length=sites, periodic=periodic
    )
    n, pairs = exact.numbers(c), sum(c[x] @ c[y] for x, y in near)
    matrix = exact.hops(c, near, t) + exact.hops(c, far, 0.4j) + pairing * (pairs + pairs.T)
    matrix += sum(v * n[x] @ n[y] for v, (x, y) in zip(V, near, strict=True))
    return model, matrix + sum(value * one for value, one in zip(e, n, strict=True)), c


@pytest.mark.parametrize(
    "sites, periodic, pairing, symmetry",
    [
        (7, False, 0, "none"),
        (8, True, 0, "N"),
        (8, True, 0.7, "Z2"),
        (9, False, 0.7, "none"),
        (13, False, 0, "auto"),
    ],
)
def test_a_random_spinless_model(sites, periodic, pairing, symmetry):
    model, matrix, c = random_spinless(sites, sites, periodic, pairing)
    found = tc.ground_state(model, symmetry=symmetry, accuracy=1e-11)
    (energy,), (vector,) = exact.lowest(matrix)
    assert found.total_energy == pytest.approx(energy, abs=1e-9)
    assert abs(np.vdot(vector, array(found.state.vector()))) > 1 - 1e-8
    for first, operators in (("Cd", [one.T for one in c]), ("C", c)):
        pairs = [[exact.mean(vector, a @ b) for b in c] for a in operators]
        assert distance(found.state.correlation(first, "C"), pairs) < 1e-4
    four = exact.mean(vector, c[1].T @ c[6] @ c[4].T @ c[2])
    assert distance(found.state.expect("Cd@1*C@6*Cd@4*C@2"), four) < 1e-4


@pytest.mark.parametrize("symmetry", ["none", "N", "Sz", "N,Sz", "N,SU2"])
def test_electrons_on_a_rectangle(symmetry):
    fields = np.array([[-1.9, -1.0, -1.5], [-0.8, -1.7, -1.2]])
    model = tc.Hamiltonian(
        "hubbard(U=3) + e*N", e=fields, site="electron", lattice="ladder(3)", length=2
    )
    pairs = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
    matrix, up, down = exact.hubbard(6, pairs, 3, fields=fields.ravel())
    (energy, above), (vector, _) = exact.lowest(matrix, 2)
    found = tc.ground_state(model, symmetry=symmetry, accuracy=1e-11)
    assert above - energy > 0.05 and found.symmetry == symmetry
    assert found.total_energy == pytest.approx(energy, abs=1e-9)
    hops = [[exact.mean(vector, a.T @ b) for b in down] for a in down]
    assert distance(found.state.correlation("Cdnd", "Cdn"), hops) < 1e-4
    pair = exact.mean(vector, up[0].T @ down[1].T @ down[5] @ up[4])
    assert distance(found.state.expect("Cupd@0*Cdnd@1*Cdn@5*Cup@4"), pair) < 1e-4


def test_sites_that_are_reordered_keep_their_signs():
    points = [(0, 0), (3, 0), (1, 0), (4, 0), (2, 0), (6, 0), (5, 0)]
    model = tc.Hamiltonian("t_v(V=1, mu=0.3)", site="fermion", lattice=tc.Positions(points))
    c, pairs = exact.lowering(7), [(0, 2), (2, 4), (4, 1), (1, 3), (3, 6), (6, 5)]
    n = exact.numbers(c)
    (energy,), (vector,) = exact.lowest(
        sum(n[x] @ n[y] for x, y in pairs) - exact.hops(c, pairs) - 0.3 * sum(n)
    )
    found = tc.ground_state(model)
    assert found.total_energy == pytest.approx(energy, abs=1e-9)
    assert abs(np.vdot(vector, array(found.state.vector()))) > 1 - 1e-9
    assert (
        distance(
            found.state.correlation("Cd", "C"),
            [[exact.mean(vector, a.T @ b) for b in c] for a in c],
        )
        < 1e-6
    )


def test_the_t_j_chain_is_the_hubbard_space_without_pairs():
    hopping, up, down = exact.hubbard(5, bonds(5), 0)
    n, z = (
        [a + sign * b for a, b in zip(exact.numbers(up), exact.numbers(down), strict=True)]
        for sign in (1, -1)
    )
    plus = [a.T @ b for a, b in zip(up, down, strict=True)]
    exchange = sum(
        (plus[x] @ plus[y].T + plus[x].T @ plus[y]) / 2 + (z[x] @ z[y] - n[x] @ n[y]) / 4
        for x, y in bonds(5)
    )
    doubles = sum(a @ b for a, b in zip(exact.numbers(up), exact.numbers(down), strict=True))
    model = tc.Hamiltonian("t_j(J=0.6)", site="projected_electron", length=5)
    (energy,), _ = exact.lowest(hopping + 0.6 * exchange, 1, (doubles, 0), (sum(n), 4))
    assert tc.ground_state(model, density={"N": 0.8}).total_energy == pytest.approx(
        energy, abs=1e-5
    )
    levels = exact.lowest(hopping + 0.6 * exchange, 3**5, (doubles, 0))[0]
    hot = tc.thermal(model, [0.7])
    assert (
        abs(hot["energy"][0] - np.average(levels, weights=np.exp(-0.7 * levels)) / 5)
        <= hot.errors["energy"][0]
    )


def test_a_filled_band_and_its_momentum_distribution():
    model = tc.Hamiltonian("-[1, 0.5]*(CdC + dag(CdC))", site="fermion")
    found, k = (
        tc.ground_state(model, accuracy=1e-10),
        np.linspace(-np.pi, np.pi, 400, endpoint=False),
    )
    hop = 1 + 0.5 * np.exp(-2j * k)
    assert found.energy == pytest.approx(-np.abs(hop).mean() / 2, abs=1e-9)
    occupied = (1 + (np.exp(1j * k) * hop / np.abs(hop)).real) / 2
    assert distance(found.state.structure_factor("C", k[::50]), occupied[::50]) < 1e-4
    pairs = [(occupied * np.cos(k * r)).mean() for r in range(7)]
    assert distance(found.state.correlation("Cd", "C", 6), pairs) < 1e-4


@pytest.mark.parametrize("mu", [0.8, 3.0])
def test_the_kitaev_chain(mu):
    found = tc.ground_state(
        tc.Hamiltonian(f"kitaev(mu={mu}, delta=0.7)", site="fermion"), accuracy=1e-9
    )
    k = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    kinetic = -2 * np.cos(k) - mu
    band = np.hypot(kinetic, 1.4 * np.sin(k))
    assert found.energy == pytest.approx((kinetic - band).mean() / 2, abs=1e-8)
    hops = [((1 - kinetic / band) / 2 * np.cos(k * r)).mean() for r in range(5)]
    assert distance(found.state.correlation("Cd", "C", 4), hops) < 2e-4


def test_free_fermions_on_a_cylinder():
    """Its rungs make a ring of three, whose bands are a chain's."""
    model = tc.Hamiltonian("t_v(V=0, mu=-3.2)", site="fermion", lattice="square(3, cylinder)")
    found, k = (
        tc.ground_state(model, accuracy=1e-3),
        np.linspace(0, 2 * np.pi, 20000, endpoint=False),
    )
    energy = np.minimum(-2 * np.cos(k) - 2 + 3.2, 0).mean() / 3
    assert -1e-7 < found.energy - energy <= found.energy_error


@pytest.mark.parametrize("text", ["CdC + dag(CdC) + 0.3*(C + Cd)", "NN + CN + dag(CN)"])
def test_an_odd_term_is_refused_by_name(text):
    with pytest.raises(tc.InputError, match=r"The term '.*C.*' has an odd number of fermions"):
        tc.Hamiltonian(text, site="fermion")
