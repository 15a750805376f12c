"""Quenches on the plane, against exact series in time, closed formulas and iPEPS."""

import math
from collections import defaultdict

import numpy as np
import pytest

import torchcps as tc
from tests.helpers import distance
from tests.plane.test_ground import plane

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = [(1, 0), (0, 1), (-1, 0), (0, -1)]


def commutator(operator, bond, field):
    """i[H, ·] for H = Σ bond[a] σ^a σ^a + field X. A string is a set of X times a set of Z."""
    total = defaultdict(complex)
    for (xs, zs), value in operator.items():
        near = {frozenset([(x, y), (x + dx, y + dy)]) for x, y in xs | zs for dx, dy in STEPS}
        none = frozenset()
        terms = [(frozenset([site]), none, field) for site in zs]
        for pair in near:
            terms += [(pair, none, bond[0]), (pair, pair, -bond[1]), (none, pair, bond[2])]
        for own_xs, own_zs, weight in terms:
            if sign := weight * ((-1) ** len(own_zs & xs) - (-1) ** len(zs & own_xs)):
                total[xs ^ own_xs, zs ^ own_zs] += 1j * sign * value
    return total


def series(letter, bond, field, mean, times, order):
    operator = {(frozenset([(0, 0)] * (letter == "X")), frozenset([(0, 0)] * (letter == "Z"))): 1}
    total = 0
    for n in range(order + 1):
        total += (
            sum(value * mean(*string) for string, value in operator.items()).real
            * times**n
            / math.factorial(n)
        )
        operator = commutator(operator, bond, field) if n < order else None
    return total


@pytest.mark.slow
def test_an_ising_quench_follows_its_series():
    times = np.array([0.04, 0.08])
    exact = series("X", (0, 0, -1), -2, lambda xs, zs: not zs, times, 9)
    path = tc.evolve("+x", plane("-ZZ - 2*X"), times, ["X"])
    assert (
        distance(path["X"], exact) < 1e-5 and (np.abs(path["X"] - exact) < path.errors["X"]).all()
    )


@pytest.mark.slow
def test_the_neel_state_melts_as_its_series_says():
    times = np.array([0.15])
    exact = series(
        "Z", (0.25, 0.25, 0.1), 0, lambda xs, zs: (not xs) * (-1) ** sum(map(sum, zs)), times, 5
    )
    path = tc.evolve(
        "checkerboard", plane("SxSx + SySy + 0.4*SzSz"), times, ["Z@(0,0)", "profile(Z)"]
    )
    assert distance(path["Z@(0,0)"], exact) < 5e-5
    assert distance(path["profile(Z)"][0], exact * np.array([[1, -1], [-1, 1]])) < 5e-5


@pytest.mark.slow
def test_commuting_couplings_are_exact_at_any_time():
    times = np.array([0.5, 1.5])
    path = tc.evolve("+y", plane("-XX + 0.3*X*X[1,1]"), times, ["Y", "Sp"], accuracy=1e-3)
    exact = np.cos(2 * times) ** 4 * np.cos(0.6 * times) ** 2
    assert (
        path.converged
        and distance(path["Y"], exact) < 1e-6
        and distance(path["Sp"], 0.5j * exact) < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("as_a_function", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_short_pulse_is_not_stepped_over(as_a_function):
    pulse = tc.Pulse([0, 0.7, 0.71, 0.72], [0, 0, 20, 0])
    drive = (lambda t: plane("J*ZZ", J=pulse(t))) if as_a_function else plane("J*ZZ", J=pulse)
    assert distance(tc.evolve("+x", drive, [1], ["X"])["X"], np.cos(0.4) ** 4) < 1e-5


@pytest.mark.slow
def test_the_quench_of_czarnik_dziarmaga_and_corboz():
    with pytest.warns(RuntimeWarning, match="doubtful from t = 0.8"):
        path = tc.evolve("+x", plane("-ZZ - 0.304438*X"), [0.2, 0.4, 0.6, 0.8, 1], ["X"])
    missed = np.abs(path["X"] - [0.7210, 0.2476, 0.0457, 0.0439, 0.0675])
    assert missed[:3].max() < 1e-3 and (missed < path.errors["X"]).all()
    assert distance(path["energy"], -0.304438) < 3e-4


@pytest.mark.slow
def test_a_ground_state_stands_still():
    model = plane("-ZZ - 1.5*X")
    found = tc.ground_state(model)
    path = tc.evolve(found, "-ZZ - 1.5*X", [0, 0.05], ["X", "correlation_length"])
    assert distance(path["X"], found.expect("X").item()) < 1e-4


@pytest.mark.slow
def test_the_preconditioner_saves_iterations():
    found = tc.ground_state(plane("-ZZ - 2*X"))
    paths = [tc.evolve(found, "-ZZ - X", [0.02], ["X"], precondition=one) for one in (True, False)]
    with_it, without = (path["solver_iterations"][-1] for path in paths)
    assert 1.5 * with_it < without and distance(paths[0]["X"], paths[1]["X"]) < 1e-4


def test_a_budget_that_runs_out_leaves_no_numbers():
    with pytest.warns(RuntimeWarning, match="from t = 0.3 on are NaN.*budget"):
        path = tc.evolve("+x", plane("-ZZ - X"), [0, 0.3], ["X"], budget=0.01)
    assert (
        distance(path["X"][0], 1) < 1e-12
        and np.isnan(path["X"][1])
        and np.isinf(path.errors["X"][1])
    )


@pytest.mark.parametrize(
    "state, options, message",
    [
        ("+x", {}, "no rate, so observe operators"),
        ("+x", {"observe": "X", "differentiable": True}, "no gradients through a quench"),
        ("up,up,down", {"observe": "X"}, "repeats after two sites"),
        (tc.PlaneCPS(np.zeros(512)), {"observe": "X", "width": 2}, "cannot shrink"),
    ],
)
def test_bad_input(state, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.evolve(state, plane("ZZ"), [1], **options)


@pytest.mark.slow
def test_spins_that_turn_through_the_axis_of_the_couplings():
    times = np.array([0.15])
    exact = series("Z", (0, 0, 0.3), -5, lambda xs, zs: (-1j) ** len(xs) * (xs == zs), times, 11)
    path = tc.evolve("+y", plane("0.3*ZZ - 5*X"), times, ["Z"])
    assert abs(exact) > 0.98 and distance(path["Z"], exact) < path.errors["Z"] < 5e-3


@pytest.mark.slow
def test_a_quench_from_a_classical_ground_state():
    exact = series("Z", (0, 0, -1), -1, lambda xs, zs: not xs, np.array([0.08]), 9)
    path = tc.evolve(tc.ground_state(plane("-ZZ")), "-ZZ - X", [0.08], ["Z"])
    assert distance(np.abs(path["Z"]), exact) < path.errors["Z"] < 0.01
