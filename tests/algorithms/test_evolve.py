import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcps as tc
from tests import rings
from tests.helpers import array, distance, mild_state
from tests.rings import I2, SX, SY, SZ, X, Y, Z
from torchcps.algorithms.evolution.projection_error import DOUBTFUL_INTEGRAL

TIMES = np.linspace(0, 4, 41)
EXACT = tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", TIMES)
UP, DOWN, PLUS = [1, 0], [0, 1], [1, 1]

pytestmark = pytest.mark.filterwarnings(
    "ignore:The quench is doubtful", "ignore:The rate is unreliable"
)


def papers_quench(times=TIMES, **shape):
    return tc.evolve(tc.ground_state("ising(h=1.5)", **shape).state, "ising(h=0.1)", times)


def test_the_papers_quench_is_right_and_trusted():
    path = papers_quench(overlap=6)
    assert (
        distance(
            path["rate"][[5, 10, 20, 30, 40]],
            [0.2197993, 0.3821972, 0.1200960, 0.0800431, 0.3580248],
        )
        < 2e-7
    )
    assert distance(path["rate"], EXACT) == pytest.approx(5.1e-4, abs=5e-6)
    assert path.doubtful_from is None and np.ptp(path["energy"]) < 1e-7


@pytest.mark.parametrize(
    ("shape", "error"), [({"overlap": 1}, 1.1e-1), ({"overlap": 3}, 7.5e-3), ({"width": 8}, 5.8e-4)]
)
def test_the_error_of_other_shapes(shape, error):
    assert distance(papers_quench(**shape)["rate"], EXACT) == pytest.approx(error, rel=0.04)


def test_the_x_basis_is_wrong_and_flagged_before_the_first_cusp():
    path = papers_quench(overlap=5, basis="x")
    assert distance(path["rate"], EXACT) == pytest.approx(0.64, abs=0.005)
    assert path.doubtful_from < TIMES[EXACT[:15].argmax()] - 0.1


@pytest.mark.parametrize(
    "start",
    [lambda: tc.CPS.product("up", overlap=4), lambda: tc.ground_state("-ZZ", overlap=4).state],
)
def test_all_up_under_a_weak_field(start):
    assert (
        distance(
            tc.evolve(start(), "ising(h=0.5)", [0.2, 0.6, 1], ["Z"])["Z"],
            [0.98110, 0.89136, 0.86805],
        )
        < 1e-4
    )


def test_neel_under_xxz():
    path = tc.evolve(
        tc.CPS.product("neel", overlap=6), "XX + YY + 2*ZZ", [0.1, 0.2, 0.3], ["Z@0", "Z@5"]
    )
    ring = [0.85416, 0.55440, 0.33606]
    assert (
        distance(path["Z@0"], ring) < 4e-4 and distance(-path["Z@5"], ring) < 4e-4
    )  # site 5 mirrors site 0


@pytest.mark.parametrize(("width", "error"), [(11, 9.5e-4), (13, 4.5e-4)])
def test_the_long_range_quench(width, error):
    model = "power_law_ising(h=-0.25, alpha=1.5, range=6)"
    path = tc.evolve(
        tc.CPS.product("+x", width=width), model, [0.5, 1, 1.5, 2], ["X"], tol=1e-6, trust_every=0
    )
    assert distance(path["X"], [0.19974, 0.18140, 0.22738, 0.05568]) < error


def test_an_eigenstate_stays_put():
    path = tc.evolve(tc.CPS.product("+x", overlap=3), "-X", [0, 1, 50], ["rate", "X"])
    assert (
        distance(path["rate"], 0) < 1e-13
        and distance(path["X"], 1) < 1e-13
        and path.doubtful_from is None
    )


@pytest.mark.parametrize("basis", ["z", "x", "y", 0.3])
def test_a_spin_turns_the_right_way_in_every_basis(basis):
    path = tc.evolve(
        tc.CPS.product("+x", overlap=2, basis=basis),
        "Z",
        [0.3, 1, 2],
        {"Y": "Y", "up": tc.Operator("Sp")},
    )
    assert (
        distance(path["Y"], np.sin(2 * path.times)) < 1e-7
        and distance(path["up"], np.exp(2j * path.times) / 2) < 1e-7
    )


@pytest.mark.parametrize("shape", [{"overlap": 1}, {"overlap": 3}, {"width": 9}])
def test_the_rate_passes_through_a_cusp(shape):
    times = np.array([0.3, 0.78, np.pi / 4, 0.79, 1.2, np.pi / 2])
    path = tc.evolve(tc.CPS.product("+x", **shape), "-ZZ", times)
    assert (
        distance(path["rate"], -np.log(np.maximum(np.cos(times) ** 2, np.sin(times) ** 2))) < 1e-7
    )


def test_times_are_met_exactly_and_the_state_is_left_alone():
    state, times = tc.CPS.product("+x", overlap=1), np.linspace(5, 10, 8)
    before = state.correlator.detach().clone()
    from_zero, from_five = (tc.evolve(state, "Z", times, "Y", start=start) for start in (0, 5))
    assert (
        from_zero.times.tolist() == from_five.times.tolist() == times.tolist()
        and state.correlator.equal(before)
    )
    assert (
        distance(from_zero["Y"], np.sin(2 * times)) < 1e-6
        and distance(from_five["Y"], np.sin(2 * times - 10)) < 1e-6
    )
    from_zero.state.energy("X").backward()
    assert from_zero.state.correlator.grad.isfinite().all()


@pytest.mark.parametrize("integrator", ["dopri5", "rkf45", "dop853"])
@pytest.mark.parametrize("shape", [(3, 1), (4, 2)])
def test_the_energy_is_conserved_to_the_tolerance(shape, integrator):
    for tol in (1e-6, 1e-10):
        path = tc.evolve(
            mild_state(*shape),
            rings.COMPLEX_TEXT,
            [0, 0.2, 0.4],
            [],
            tol=tol,
            integrator=integrator,
        )
        assert np.ptp(path["energy"]) < path.steps * tol


@pytest.mark.parametrize(
    ("integrator", "order", "steps"), [("dopri5", 5, 16), ("rkf45", 5, 16), ("dop853", 8, 4)]
)
@pytest.mark.parametrize("model", ["-ZZ + 0.6*X", "-ZZ + cos(3*t)*X"])
def test_the_integrator_shows_its_order(model, integrator, order, steps):
    def end(steps):
        times = np.linspace(0, 0.6, steps + 1)
        path = tc.evolve(
            mild_state(3, 1),
            model,
            times,
            [],
            tol=1,
            integrator=integrator,
            max_step=1,
            trust_every=0,
        )
        assert path.steps == steps
        return path.state.correlator

    reference = end(16 * steps)
    assert np.log2(
        distance(end(steps), reference) / distance(end(2 * steps), reference)
    ) == pytest.approx(order, abs=0.5)


def test_a_conserved_charge_stays_put():
    path = tc.evolve(mild_state(4, 2), "xxz(delta=0.5)", [0, 0.2, 0.4], ["Z", "X"], tol=1e-10)
    assert np.ptp(path["Z"]) < 1e-8 < 1e-3 < np.ptp(path["X"])


def test_both_gram_routes_give_one_quench():
    state = tc.ground_state("ising(h=1.5)", overlap=3).state
    closed, paper = (
        tc.evolve(state, "ising(h=0.1)", TIMES[:11], ["rate", "X"], gram=g)
        for g in ("closed-form", "bicgstab")
    )
    assert (
        distance(closed["rate"], paper["rate"]) < 1e-8 and distance(closed["X"], paper["X"]) < 1e-8
    )
    assert paper["solver_iterations"][-1] > 0 and 0 < paper["gram_residual"].max() < 1e-10


def test_a_ramp_through_the_transition_equals_a_ring():
    times, coupling, field = (
        [0.5, 1, 1.5],
        rings.hamiltonian([(-1, [Z, Z])], 14),
        rings.hamiltonian([(1, [X])], 14),
    )
    start = rings.product([[1, -1]], 14)
    ring = solve_ivp(
        lambda t, v: -1j * (coupling @ v + (2 - t) * (field @ v)),
        (0, 1.5),
        start,
        "DOP853",
        times,
        rtol=1e-8,
        atol=1e-10,
    )
    path = tc.evolve(
        tc.CPS.product("-x", width=10), "-ZZ + (2 - t)*X", times, ["X", "ZZ"], tol=1e-7
    )
    assert distance(path["X"], [rings.mean(v, [X]) for v in ring.y.T]) < 5e-3
    assert distance(path["ZZ"], [rings.mean(v, [Z, Z]) for v in ring.y.T]) < 5e-3


def test_three_ways_to_write_a_drive_agree():
    models = [
        "-ZZ + cos(3*t)*X",
        tc.Hamiltonian(
            "-ZZ + h*X", h=lambda t: torch.cos(torch.tensor(3 * t, dtype=torch.float64))
        ),
        lambda t: tc.Hamiltonian("-ZZ + h*X", h=np.cos(3 * t)),
    ]
    first, *others = (tc.evolve(mild_state(4, 2), model, [0.3], ["X"]) for model in models)
    for path in others:
        assert (
            max(distance(path[name], first[name]) for name in ("X", "energy", "projection_error"))
            < 1e-11
        )


@pytest.mark.parametrize("centre", [2.3, 8])
def test_a_late_pulse_is_not_stepped_over(centre):
    path = tc.evolve(
        tc.CPS.product("+x", overlap=1), f"exp(-((t - {centre})/0.1)**2)*Z", [30], ["Y"]
    )
    assert path["Y"][0] == pytest.approx(np.sin(0.2 * np.pi**0.5), abs=1e-6)


def test_a_spin_one_quench_equals_a_ring():
    terms = [(1, [SX, SX]), (1, [SY, SY]), (1, [SZ, SZ]), (0.5, [SZ @ SZ])]
    ring = rings.evolve(
        rings.hamiltonian(terms, 10), rings.product([[1, 0, 0], [0, 0, 1]], 10), [0.2, 0.4]
    )
    model = tc.Hamiltonian("heisenberg() + 0.5*Sz**2", spin=1)
    paths = [
        tc.evolve(tc.CPS.product("neel", width=w, spin=1), model, [0.2, 0.4], ["Sz@0"], tol=1e-6)
        for w in (4, 6, 8)
    ]
    errors = [distance(path["Sz@0"], [rings.mean(v, [SZ]) for v in ring]) for path in paths]
    assert errors[2] < 2e-4 and errors[2] < errors[1] / 5 < errors[0] / 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "spinors", "model", "terms", "watched", "end"),
    [
        (
            "neel",
            [UP, DOWN],
            "xxz(delta=2)",
            [(1, [X, X]), (1, [Y, Y]), (2, [Z, Z])],
            ("Z@0", Z),
            0.7,
        ),
        (
            "+x",
            [PLUS],
            "-ZZ - 0.5*ZIZ - 0.4*X",
            [(-1, [Z, Z]), (-0.5, [Z, I2, Z]), (-0.4, [X])],
            ("X", X),
            2.5,
        ),
    ],
)
def test_the_flag_comes_before_the_error_does(start, spinors, model, terms, watched, end):
    times = np.linspace(0, end, 15)
    ring = rings.evolve(rings.hamiltonian(terms, 16), rings.product(spinors, 16), times)
    path = tc.evolve(tc.CPS.product(start, overlap=4), model, times, [watched[0]], tol=1e-6)
    errors = np.abs(path[watched[0]] - [rings.mean(v, [watched[1]]).real for v in ring])
    assert times[3] < path.doubtful_from < end
    assert errors[times < path.doubtful_from].max() < 0.01 < 0.03 < errors.max()


@pytest.mark.parametrize("shape", [{"width": 9}, {"overlap": 6}])
def test_a_rate_that_rests_on_rare_nodes_is_right_or_flagged(shape):
    with pytest.warns(RuntimeWarning, match="rate is unreliable"):
        path = tc.evolve(
            tc.CPS.product("up", **shape), "X", [0.5, 1, 1.2, 1.3, 1.4, 1.5, 1.65, 2, 3]
        )
    errors, quiet = (
        np.abs(path["rate"] + np.log(np.cos(path.times) ** 2)),
        path["rate_noise"] < 1e-3,
    )
    assert quiet[[0, 1, -2, -1]].all() and errors[quiet].max() < 1e-4


def test_a_superposition_that_tdvp_cannot_leave_is_flagged():
    assert tc.evolve(tc.CPS(np.eye(2)), "ising(h=1)", [0.3]).doubtful_from < 0.1


def test_the_projection_error_can_be_thinned_or_switched_off():
    state = tc.CPS.product("+x", overlap=2)
    dense, thin, off = (
        tc.evolve(state, "ising(h=0.5)", TIMES[:16], trust_every=n) for n in (1, None, 0)
    )
    assert (
        distance(dense["projection_error_integral"], thin["projection_error_integral"])
        < DOUBTFUL_INTEGRAL / 5
    )
    assert "projection_error" not in off and distance(dense["rate"], off["rate"]) == 0
    assert distance(array(dense.state.correlator), array(off.state.correlator)) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [0, 2, 1]}, "out of order.*1 follows 2"),
        ({"times": [1, 1]}, "out of order"),
        ({"times": [-1, 1]}, "before the start"),
        ({"times": []}, "empty"),
        ({"times": [0, np.nan]}, "finite"),
        ({"observe": ["entrpy"]}, "Did you mean 'entropy'"),
        ({"observe": {"time": "X"}}, "cannot be the name"),
        ({"integrator": "euler"}, "dopri5, rkf45"),
        ({"tol": 1e-20}, "at least"),
        ({"hamiltonian": "sqrt(0.5 - t)*X"}, "not Hermitian at t"),
        ({"hamiltonian": "X/t"}, "at t = 0"),
        ({"hamiltonian": "ZZ + Z + X"}, "even stride"),
    ],
)
def test_bad_input_gets_its_cause(options, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.evolve(
            tc.CPS.product("neel", overlap=1), **({"hamiltonian": "X", "times": [1]} | options)
        )
