"""Quenches, drives and cooling of finite systems, and their gradients."""

import numpy as np
import pytest
import torch

import torchcps as tc
from experiments.coverage import diagonalisation as exact
from tests.finite.test_ground import random_model
from tests.helpers import array, distance

MPS = {"width": 1, "accuracy": 1e-3}
KNOTS, OMEGA, DELTA = [0, 0.4, 1.2, 1.6], [0, 4, 4, 0], np.array([-4, -3, 3, 4.0])


def assert_covers(path, name, values):
    assert path.converged
    assert (np.abs(path[name] - values) <= path.errors[name] + 1e-9).all()


def sweep(points, delta=DELTA):
    pulses = {"omega": tc.Pulse(KNOTS, OMEGA), "delta": tc.Pulse(KNOTS, delta)}
    return tc.Hamiltonian("rydberg(V=6, range=inf)", lattice=tc.Positions(points), **pulses)


def swept(points, delta=DELTA):
    sites = len(points)
    parts = [
        (lambda t: np.interp(t, KNOTS, OMEGA) / 2, exact.fields(sites, "X")),
        (lambda t: -np.interp(t, KNOTS, delta), exact.fields(sites, "N")),
        (lambda t: 1, exact.van_der_waals(points, 6)),
    ]
    return exact.evolved(exact.product(["down"] * sites), parts, KNOTS[-1:], KNOTS)[0]


def jittered(columns):
    grid = np.array([(x, y) for x in range(columns) for y in range(2)])
    return grid + 0.05 * np.random.default_rng(0).normal(size=grid.shape)


@pytest.mark.parametrize("options, periodic", [({}, True), (MPS, False)])
def test_a_random_quench(options, periodic):
    model, matrix = random_model(10, 1, periodic)
    times, start = [0, 0.3, 0.7], exact.product(["up", "down"] * 5)
    path = tc.evolve("neel", model, times, ["profile(Z)", "entropies", "rate"], **options)
    vectors = exact.evolved(start, [(lambda t: 1, matrix)], times)
    assert path.state.layout.is_vector != bool(options)
    assert_covers(path, "profile(Z)", [exact.profile(one, "Z") for one in vectors])
    assert_covers(
        path, "entropies", [[exact.entropy(one, x) for x in range(1, 10)] for one in vectors]
    )
    assert_covers(path, "rate", [-np.log(abs(np.vdot(start, one)) ** 2) / 10 for one in vectors])
    assert distance(path["energy"], path["energy"][0]) < 1e-4


@pytest.mark.parametrize("options", [{}, MPS])
def test_a_sweep_of_atoms(options):
    path = tc.evolve("down", sweep(jittered(5)), KNOTS[-1:], ["profile(Z)"], **options)
    assert_covers(path, "profile(Z)", exact.profile(swept(jittered(5)), "Z"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_hundred_free_fermions(seed):
    rng = np.random.default_rng(seed)
    J, h = rng.uniform(0.5, 1.5, 99), 2 * rng.normal(size=100)
    model = tc.Hamiltonian("J*(XX + YY) + h*Z", J=J, h=h, length=100)
    path = tc.evolve("neel", model, [0.4, 0.8], ["profile(Z)"])
    filled = np.arange(1, 101) % 2
    assert_covers(path, "profile(Z)", [exact.free_quench(J, h, filled, t) for t in path.times])


def test_an_eigenstate_stays():
    path = tc.evolve("up", tc.Hamiltonian("heisenberg() + Z", length=30), [5.0], ["profile(Z)"])
    assert_covers(path, "profile(Z)", 1.0)


def test_a_ground_state_is_quenched():
    before, first = random_model(13, 3)
    after = tc.Hamiltonian("-ZZ + X", length=13)
    path = tc.evolve(tc.ground_state(before, accuracy=1e-9), after, [0.3], ["profile(Z)"])
    matrix = exact.fields(13, "X") - exact.couplings(13, "ZZ", exact.bonds(13))
    (vector,) = exact.evolved(exact.lowest(first)[1][0], [(lambda t: 1, matrix)], [0.3])
    assert_covers(path, "profile(Z)", exact.profile(vector, "Z"))


@pytest.mark.parametrize("sites", [4, 8])
def test_cooling(sites):
    model, matrix = random_model(sites, 4)
    found = tc.thermal(model, [0.2, 0.6], ["profile(X)"], accuracy=1e-3)
    energies, vectors = np.linalg.eigh(matrix.toarray())
    weights = np.exp(-np.outer(found.betas, energies))
    total = weights.sum(1)
    assert_covers(found, "energy", weights @ energies / total / sites)
    assert_covers(found, "free_energy", -np.log(total) / found.betas / sites)
    local = [
        np.einsum("in,in->n", vectors.conj(), exact.on_sites(sites, {x: "X"}) @ vectors).real
        for x in range(sites)
    ]
    assert_covers(found, "profile(X)", weights @ np.transpose(local) / total[:, None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, couplings",
    [
        ({}, [1, 0.7, 0.2]),
        (MPS, [1, 0, 0]),
        pytest.param(MPS, [1, 0.7, 0.2], marks=pytest.mark.slow),
    ],
    ids=["vector", "at rest", "chain"],
)
def test_the_gradient_of_each_kind_of_observable(options, couplings):
    sites, times, pairs = 10, [0.4, 1.0], exact.bonds(10)
    parts = [
        -exact.couplings(sites, "ZZ", pairs),
        exact.fields(sites, "X"),
        exact.couplings(sites, "YY", pairs),
    ]
    weights, start = np.random.default_rng(0).normal(size=sites), exact.product(["up"] * sites)
    names = ["profile(X)", "YY", "XX@2", "energy", *(["entropy", "rate"] if couplings[1] else [])]

    def values(x):
        matrix = sum(weight * part for weight, part in zip(x, parts, strict=True))
        return sum(
            np.array([
                weights @ exact.profile(vector, "X"),
                exact.mean(vector, parts[2]) / sites,
                exact.mean(vector, exact.on_sites(sites, {2: "X", 3: "X"})),
                exact.mean(vector, matrix) / sites,
                exact.entropy(vector, 5),
                -np.log(abs(np.vdot(start, vector)) ** 2) / sites,
            ])
            for vector in exact.evolved(start, [(lambda t: 1, matrix)], times)
        )  # fmt: skip

    x = torch.tensor(couplings, dtype=torch.float64, requires_grad=True)
    model = tc.Hamiltonian("-J*ZZ + h*X + g*YY", J=x[0], h=x[1], g=x[2], length=sites)
    path = tc.evolve("up", model, times, names, differentiable=True, **options)
    for name, expected in zip(names, exact.slopes(values, array(x)).T, strict=False):
        value = (
            path.tensors[name] @ torch.tensor(weights) if name == names[0] else path.tensors[name]
        )
        (found,) = torch.autograd.grad(value.sum(), x, retain_graph=True)
        assert distance(found, expected) < 1e-3, name


def test_a_function_of_a_product_state_warns_that_it_may_miss_a_slope():
    g = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    model = tc.Hamiltonian("-ZZ + g*YY", g=g, length=6)
    path = tc.evolve(
        "up", model, [0.5], {"f": lambda state: state.expect("YY")}, differentiable=True, **MPS
    )
    with pytest.warns(RuntimeWarning, match="may be incomplete"):
        path.tensors["f"].sum().backward()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, MPS])
def test_the_gradient_in_a_pulse_and_in_positions(options):
    points, signs = jittered(3), np.array([1.0, -1, -1, 1, 1, -1])
    live = [torch.tensor(one, requires_grad=True) for one in (points, DELTA)]
    path = tc.evolve(
        "down", sweep(*live), KNOTS[-1:], ["profile(Z)"], differentiable=True, **options
    )
    in_points = exact.slopes(
        lambda x: signs @ exact.profile(swept(points * [1, x]), "Z"), np.array(1.0)
    )
    in_pulse = exact.slopes(lambda x: signs @ exact.profile(swept(points, x), "Z"), DELTA)
    for profile in (path.tensors["profile(Z)"][0], path.state.profile("Z")):
        found = torch.autograd.grad(profile @ torch.tensor(signs), live, retain_graph=True)
        assert abs(array(found[0])[:, 1] @ points[:, 1] - in_points) < 3e-3
        assert distance(found[1], in_pulse) < 3e-4


def test_the_gradient_passes_from_a_quench_into_its_ground_state():
    X, ZZ = exact.fields(8, "X"), exact.couplings(8, "ZZ", exact.bonds(8))

    def value(h):
        start = exact.lowest(h * X - ZZ)[1][0] + 0j
        return exact.mean(exact.evolved(start, [(lambda t: 1, X / 2 - ZZ)], [0.7])[0], X) / 8

    h = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h, length=8))
    tc.evolve(found, "-ZZ + 0.5*X", [0.7], ["X"], differentiable=True).tensors["X"].sum().backward()
    assert abs(h.grad.item() - exact.slopes(lambda x: value(float(x)), np.array(1.2))) < 1e-4


def test_an_early_report_may_outweigh_the_last_by_far():
    h = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    path = tc.evolve(
        "up", tc.Hamiltonian("h*X", h=h, length=3), [1.0, 2.0], ["Z"], differentiable=True
    )
    (path.tensors["Z"] @ torch.tensor([1, 1e-6], dtype=torch.float64)).backward()
    assert h.grad.item() == pytest.approx(-2 * np.sin(1.2), abs=1e-3)


@pytest.mark.parametrize("sites, spin", [(11, 0.5), (7, 1)])
def test_gates_follow_a_drive_that_jumps(sites, spin):
    J = np.random.default_rng(0).uniform(0.5, 1.5, sites - 1)
    text = "J*(SxSx + cos(3*t)*SySz) + Pulse([0.3, 0.6], [4], steps)*Sy + Sz@0"
    model = tc.Hamiltonian(text, J=J, spin=spin, length=sites)
    vector = tc.evolve("up", model, [0.5, 1], ["profile(Sx)"], accuracy=1e-6)
    path = tc.evolve("up", model, [0.5, 1], ["profile(Sx)"], **MPS)
    assert vector.state.layout.is_vector and not path.state.layout.is_complete
    assert_covers(path, "profile(Sx)", vector["profile(Sx)"])
    assert_covers(path, "energy", vector["energy"])


@pytest.mark.parametrize("options", [{}, MPS])
@pytest.mark.parametrize("apart", [0.45, 0.3, 0.05])
def test_atoms_far_within_the_blockade_radius(apart, options):
    points = jittered(3)
    points[3] = points[2] + [0, apart]
    path = tc.evolve("down", sweep(points), KNOTS[-1:], ["profile(Z)", "profile(X)"], **options)

    X, N, V = (
        one.toarray()
        for one in (exact.fields(6, "X"), exact.fields(6, "N"), exact.van_der_waals(points, 6))
    )
    vector, step = exact.product(["down"] * 6), KNOTS[-1] / 800
    for time in step * (np.arange(800) + 0.5):
        energies, states = np.linalg.eigh(
            np.interp(time, KNOTS, OMEGA) / 2 * X - np.interp(time, KNOTS, DELTA) * N + V
        )
        vector = states @ (np.exp(-1j * step * energies) * (states.T @ vector))
    assert path.steps < 300  # at the least distance, V t is 6e8
    assert_covers(path, "profile(Z)", exact.profile(vector, "Z"))
    assert_covers(path, "profile(X)", exact.profile(vector, "X"))


def test_two_close_atoms_that_begin_excited_keep_their_true_coupling():
    model = tc.Hamiltonian("rydberg(omega=0.01, delta=0, V=1000, range=inf)", length=2)
    path = tc.evolve("+x", model, [0.01], ["X"])
    assert path["X"] == pytest.approx((1 + np.cos(10)) / 2, abs=1e-3)
