"""Ground states and levels of finite systems, against exact diagonalisation and free fermions."""

import numpy as np
import pytest
import torch

import torchcps as tc
from experiments.coverage import diagonalisation as exact
from tests.helpers import array, distance


def random_model(sites, seed, periodic=False):
    """With its matrix."""
    rng, pairs = np.random.default_rng(seed), exact.bonds(sites, periodic)
    J, K = rng.normal(size=(2, len(pairs)))
    h, g = rng.normal(size=(2, sites))
    text = "J*(XX + YY) + K*ZZ + h*X + g*Y + 0.7*Z@1 + 0.4*Z@0*X@3"
    model = tc.Hamiltonian(text, J=J, K=K, h=h, g=g, length=sites, periodic=periodic)
    matrix = sum(
        exact.couplings(sites, word, pairs, x) for word, x in [("XX", J), ("YY", J), ("ZZ", K)]
    )
    matrix += exact.fields(sites, "X", h) + exact.fields(sites, "Y", g)
    return model, matrix + 0.7 * exact.on_sites(sites, {1: "Z"}) + 0.4 * exact.on_sites(
        sites, {0: "Z", 3: "X"}
    )


def assert_is_lowest(found, matrix):
    (energy,), (vector,) = exact.lowest(matrix)
    sites = found.state.stride
    assert found.converged
    assert -1e-11 < found.total_energy - energy <= sites * found.energy_error + 1e-11
    return vector


@pytest.mark.parametrize("sites, periodic", [(4, False), (7, True), (13, False), (13, True)])
def test_a_random_model(sites, periodic):
    model, matrix = random_model(sites, sites, periodic)
    found = tc.ground_state(model)
    vector = assert_is_lowest(found, matrix)
    missed = np.abs(array(found.state.profile("X")) - exact.profile(vector, "X"))
    assert (missed <= found.error("profile(X)") + 1e-9).all()
    assert (
        abs(found.state.entropy().item() - exact.entropy(vector, sites // 2))
        <= found.error("entropy") + 1e-9
    )


def test_one_site():
    found = tc.ground_state(tc.Hamiltonian("3*X + 4*Z", length=1))
    assert found.total_energy == pytest.approx(-5)


@pytest.mark.parametrize("lattice, wraps", [("ladder(7)", False), ("square(7, cylinder)", True)])
def test_a_rectangle_is_reordered_and_reported_in_the_users_order(lattice, wraps):
    fields = np.random.default_rng(0).normal(size=(2, 7))
    found = tc.ground_state(tc.Hamiltonian("ZZ + 2*X + h*Z", h=fields, lattice=lattice, length=2))
    pairs = [(y, y + 7) for y in range(7)]
    pairs += [(x + a, x + b) for x in (0, 7) for a, b in exact.bonds(7, wraps)]
    matrix = (
        exact.couplings(14, "ZZ", pairs)
        + 2 * exact.fields(14, "X")
        + exact.fields(14, "Z", fields.ravel())
    )
    vector = assert_is_lowest(found, matrix)
    assert found.state.order != tuple(range(14))
    assert distance(found.state.profile("Z"), exact.profile(vector, "Z").reshape(2, 7)) < 2e-3
    assert abs(np.vdot(vector, array(found.state.vector()))) > 1 - 1e-4


def test_an_array_of_atoms_in_any_order():
    rng = np.random.default_rng(1)
    points = rng.permutation([(x, y) for x in range(5) for y in range(3)])[:13] + 0.05 * rng.normal(
        size=(13, 2)
    )
    model = tc.Hamiltonian(
        "rydberg(omega=1, delta=2, V=4, range=inf)", lattice=tc.Positions(points)
    )
    matrix = exact.fields(13, "X", 0.5) - exact.fields(13, "N", 2) + exact.van_der_waals(points, 4)
    found = tc.ground_state(model)
    vector = assert_is_lowest(found, matrix)
    missed = np.abs(array(found.state.profile("Z")) - exact.profile(vector, "Z"))
    assert (missed <= found.error("profile(Z)")).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_free_fermions(seed):
    rng = np.random.default_rng(seed)
    J, h = rng.uniform(0.5, 1.5, 99), rng.normal(size=100)
    found = tc.ground_state(tc.Hamiltonian("J*(XX + YY) + h*Z", J=J, h=h, length=100))
    energy, profile = exact.free_ground(J, h)
    assert 0 < found.energy - energy / 100 < found.energy_error < 2e-6
    assert (np.abs(array(found.state.profile("Z")) - profile) < found.error("profile(Z)")).all()


@pytest.mark.parametrize(
    "text, energy",
    [("-ZZ", -19), ("ZZ + 0*X", -19), ("-XX - YY - ZZ", -19), ("XX + YY + 5*Z", -100)],
)
def test_product_ground_states(text, energy):
    found = tc.ground_state(tc.Hamiltonian(text, length=20))
    assert found.converged and abs(found.total_energy - energy) <= 20 * found.energy_error


def test_an_ordered_chain_tunnels():
    found = tc.ground_state(tc.Hamiltonian("-ZZ - 0.5*X", length=14), accuracy=1e-9)
    assert_is_lowest(
        found, -exact.couplings(14, "ZZ", exact.bonds(14)) - exact.fields(14, "X", 0.5)
    )
    assert abs(found.expect("Z").item()) < 1e-2


def test_a_given_bond_and_an_initial_state():
    model, matrix = random_model(10, 0)
    small = tc.ground_state(model, width=1, bond=3)
    assert small.state.bond == 3 and small.accuracy is None
    excess = small.energy - exact.lowest(matrix)[0][0] / 10
    assert 1e-8 < excess <= small.energy_error
    assert_is_lowest(tc.ground_state(model, initial=small.state, accuracy=1e-8), matrix)


@pytest.mark.parametrize("sites", [5, 13])
def test_levels_and_their_weights(sites):
    model, matrix = random_model(sites, 2)
    found = tc.excitations(model, count=3, operator="X@2")
    energies, vectors = exact.lowest(matrix, 4)
    assert found.converged and found.gap == found.energies[0]
    assert (np.abs(found.energies - energies[1:] + energies[0]) <= found.errors + 1e-12).all()
    weights = (
        np.abs(vectors[1:].conj() @ (exact.on_sites(sites, {2: "X"}) @ vectors[0])) ** 2 / sites
    )
    assert distance(found.weights, weights) < 1e-4
    assert abs(np.vdot(vectors[2], array(found.states[1].vector()))) > 0.999
    assert list(found.table()) == ["level", "energy", "weight", "energy_error"]


@pytest.mark.slow
def test_a_triplet_and_a_hundred_sites():
    found = tc.excitations(tc.Hamiltonian("heisenberg()", length=14), count=4)
    energies = exact.lowest(exact.exchange(14, exact.bonds(14)), 5)[0]
    assert (np.abs(found.energies - energies[1:] + energies[0]) <= found.errors).all()

    rng = np.random.default_rng(0)
    J, h = rng.uniform(0.5, 1.5, 99), rng.uniform(0.5, 2.5, 100)
    found = tc.excitations(tc.Hamiltonian("-J*ZZ - h*X", J=J, h=h, length=100), count=2)
    assert (np.abs(found.energies - 2 * exact.ising_modes(J, h)[0][:2]) <= found.errors).all()


def test_a_magnon_on_a_ring_knows_its_direction():
    model = tc.Hamiltonian("XY - YX + 9*Z", length=6, periodic=True)
    momenta = 2 * np.pi * np.arange(6) / 6
    found = tc.excitations(model, momenta, operator="X")
    infinite = tc.excitations("XY - YX + 9*Z", momenta)
    assert (np.abs(found.energies - infinite.energies) <= found.errors + infinite.errors).all()
    assert np.ptp(found.energies) > 6
    assert distance(found.weights, 1) < 1e-6


@pytest.mark.parametrize(
    "system, arguments, cause",
    [
        ({"length": 6}, {"momenta": [0]}, "Momenta need a ring .* open system of 6"),
        ({"length": 6, "periodic": True}, {"momenta": [1]}, "multiples of 2π/6"),
        ({"length": 30, "periodic": True}, {"momenta": [0]}, "need its state vector"),
        ({"length": 2}, {"count": 4}, "only 3 levels"),
        ({}, {"accuracy": 1e-3}, "as accurate as its ground state"),
    ],
)
def test_levels_that_do_not_exist(system, arguments, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.excitations(tc.Hamiltonian("-ZZ + 3*X", **system), **arguments)


@pytest.mark.parametrize(
    "sites, field, allowed", [(8, 1.2, 1e-6), (13, 1.2, 1e-4), (13, 0.0, 1e-6)]
)
def test_the_gradient_of_a_ground_state(sites, field, allowed):
    parts = [exact.fields(sites, "X"), exact.on_sites(sites, {3: "Z"})]
    fixed = -exact.couplings(sites, "ZZ", exact.bonds(sites)) + exact.fields(sites, "Z", 0.3)

    def value(weights):
        vector = exact.lowest(fixed + weights[0] * parts[0] + weights[1] * parts[1])[1][0]
        return exact.profile(vector, "X")[3]

    x = torch.tensor([field, 0.2], dtype=torch.float64, requires_grad=True)
    model = tc.Hamiltonian("-ZZ + 0.3*Z + h*X + g*Z@3", h=x[0], g=x[1], length=sites)
    tc.ground_state(model, accuracy=1e-10).expect("X@3").backward()
    assert distance(x.grad, exact.slopes(value, array(x))) < allowed


def test_the_force_on_each_atom():
    def energy(points):
        return exact.lowest(
            exact.fields(5, "X", 0.5) - exact.fields(5, "N") + exact.van_der_waals(points, 3)
        )[0][0]

    points = np.array([[0, 0], [1, 0.1], [2, 0], [0.4, 1], [1.6, 1.1]])
    live = torch.tensor(points, requires_grad=True)
    model = tc.Hamiltonian("rydberg(omega=1, delta=1, V=3, range=inf)", lattice=tc.Positions(live))
    (5 * tc.ground_state(model).expect(model)).backward()
    assert distance(live.grad, exact.slopes(energy, points)) < 1e-6


def jittered_array(seed, omega):
    """With its matrix."""
    grid = np.array([(x, y) for x in range(4) for y in range(4)])
    points = grid + np.random.default_rng(seed).normal(0, 0.1, grid.shape)
    text = f"rydberg(omega={omega}, delta=2, V=12, range=inf)"
    matrix = exact.van_der_waals(points, 12) - exact.fields(16, "N", 2)
    return tc.Hamiltonian(text, lattice=tc.Positions(points)), matrix + exact.fields(
        16, "X", omega / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed, omega", [(3, 0), (8, 0), (18, 0.02)])
def test_a_strong_blockade_keeps_its_best_pattern(seed, omega):
    model, matrix = jittered_array(seed, omega)
    assert_is_lowest(tc.ground_state(model), matrix)


@pytest.mark.slow
@pytest.mark.parametrize("seed, omega, count", [(4, 0.1, 1), (0, 0, 4)])
def test_levels_that_differ_on_many_sites(seed, omega, count):
    model, matrix = jittered_array(seed, omega)
    levels, (lowest, *above) = (
        tc.excitations(model, count=count),
        exact.lowest(matrix, count + 1)[0],
    )
    assert (np.abs(levels.energies - (above - lowest)) <= levels.errors + 1e-10).all()
    assert levels.converged


def test_the_levels_of_a_classical_chain():
    levels = tc.excitations(tc.Hamiltonian("-ZZ + 0.1*Z", length=14), count=4)
    assert levels.energies == pytest.approx([2.2, 2.2, 2.4, 2.4], abs=1e-9)


def test_one_close_pair_leaves_the_accuracy_as_it_is():
    points = np.r_[0, 0.05, 1:13][:, None]
    found = tc.ground_state(
        tc.Hamiltonian("rydberg(omega=1, delta=1, range=inf)", lattice=tc.Positions(points))
    )
    matrix = exact.van_der_waals(points, 1) - exact.fields(14, "N") + exact.fields(14, "X", 0.5)
    allowed = np.flatnonzero(matrix.diagonal().real < 1e6)  # the rest shifts E by 1e-8
    (energy,), _ = exact.lowest(matrix[allowed][:, allowed])
    assert (
        found.converged and abs(found.total_energy - energy) < 14 * found.energy_error + 1e-7 < 1e-4
    )


def test_the_response_to_a_far_coupling_that_is_off():
    J = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    found = tc.ground_state(tc.Hamiltonian("ising(h=1.5) + 0.2*Z + J*Z@0*Z@13", J=J, length=14))
    (slope,) = torch.autograd.grad(found.expect("Z@0*Z@13"), J)
    ends = exact.on_sites(14, {0: "Z", 13: "Z"})
    matrix = (
        exact.fields(14, "X", 1.5)
        + exact.fields(14, "Z", 0.2)
        - exact.couplings(14, "ZZ", exact.bonds(14))
    )
    vectors = [exact.lowest(matrix + step * ends)[1][0] for step in (1e-3, -1e-3)]
    above, below = (np.vdot(one, ends @ one).real for one in vectors)
    assert slope.item() == pytest.approx((above - below) / 2e-3, rel=0.01)


def test_sites_that_move_into_range_are_refused():
    points = torch.tensor([[0.0, 0], [1, 0], [2, 0], [3, 0]], dtype=torch.float64)
    model = tc.Hamiltonian("rydberg(omega=1, delta=1, range=1.5)", lattice=tc.Positions(points))
    points[3, 0] = 3.2
    fresh = tc.Hamiltonian("rydberg(omega=1, delta=1, range=1.5)", lattice=tc.Positions(points))
    assert tc.ground_state(model).energy == pytest.approx(tc.ground_state(fresh).energy, abs=1e-12)
    points[3] = 1
    with pytest.raises(ValueError, match="other pairs now lie within the range"):
        tc.ground_state(model)
