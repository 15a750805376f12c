"""Runs that choose their own shape, and their error bars, against closed formulas."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.special import ellipe, j0

import torchcps as tc
from experiments.accuracy import ground, quenches
from tests import rings
from tests.helpers import distance
from torchcps.digits import with_error

QUICK = [
    "Ising, ordered",
    "Ising, near critical",
    "Heisenberg",
    "XXZ, Néel",
    "XXZ, ferromagnet",
    "Majumdar-Ghosh",
    "dimerised XX",
    "Ising with a chiral term",
    "Ising along (1, 1, 1)",
    "Ising along y, in small units",
    "Ising, in large units",
    "Haldane",
    "AKLT",
]


@pytest.mark.parametrize("name", QUICK)
def test_the_energy_lies_within_its_error_bar(name):
    case = ground.CASES[name]
    found = tc.ground_state(case.hamiltonian(), accuracy=case.accuracy)
    error = abs(found.energy - case.energy())
    assert found.converged and not found.warnings
    assert error <= found.energy_error <= case.accuracy
    assert found.energy_error < 30 * error + 1e-13 * abs(found.energy)


@pytest.mark.slow
def test_a_phase_that_is_stable_at_stride_1_is_not_taken_for_the_ground_state():
    """Two of the three colours alone give 0.614, with a variance that falls to zero."""
    case = ground.CASES["SU(3), period 3"]
    found = tc.ground_state(case.hamiltonian(), accuracy=0.1)
    assert found.state.stride == 3 and 0 < found.energy - case.energy() < found.energy_error


def test_the_period_of_a_crystal_is_found():
    found = tc.ground_state("rydberg(omega=1, delta=3, V=300, range=3)")
    assert found.state.stride == 3 and sorted(found.state.profile("Z") > 0) == [False, False, True]


@pytest.mark.parametrize("h", [0.5, 0.9, 1.0, 1.3])
def test_the_error_bars_of_observables(h):
    found = tc.ground_state(f"ising(h={h})")

    def energy(h):
        return -2 / math.pi * (1 + h) * ellipe(4 * h / (1 + h) ** 2)

    field = (energy(h + 1e-5) - energy(h - 1e-5)) / 2e-5
    order = max(0, 1 - h**2) ** (1 / 8)
    assert abs(found.expect("X") - field) < found.error("X") < 1e-3
    assert abs(abs(found.expect("Z")) - order) < found.error("Z") < (0.9 if h == 1 else 1e-2)
    assert found.error(lambda state: state.correlation("Z", "Z", 3)).shape == (4,)


@pytest.mark.parametrize(
    "fixed", [{"width": 3}, {"bond": 2}, {"stride": 2}, {"overlap": 2}, {"basis": "x"}]
)
def test_what_the_user_fixes_stays_fixed(fixed):
    found = tc.ground_state("ising(h=1.3)", accuracy=1e-7, **fixed)
    expected = {"width": 4, "stride": 2} if "overlap" in fixed else fixed
    assert {name: getattr(found.state, name) for name in expected} == expected
    assert 0 < found.energy - tc.exact_energy("ising(h=1.3)") < found.energy_error < 1e-7


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"budget": 0.02}, "budget"),
        ({"max_memory": 1e-4}, "memory"),
        ({"width": 2, "bond": 2}, "fixed-shape"),
    ],
)
def test_an_accuracy_out_of_reach_gives_the_best_result_and_says_so(limit, status):
    with pytest.warns(RuntimeWarning, match="was not reached"):
        found = tc.ground_state("ising(h=1)", accuracy=1e-10, **limit)
    error = found.energy + 4 / math.pi
    assert (found.converged, found.status) == (False, status)
    assert error < found.energy_error < 30 * error


def test_a_given_shape_gets_its_error_from_a_free_search():
    with pytest.warns(RuntimeWarning, match="not the ground state"):
        trapped = tc.ground_state("-ZZ + 1.2*ZIZ + 0.25*X", width=2)
    assert trapped.energy_error > trapped.energy + 1.2 > 0.1
    found = tc.ground_state("ising(h=1)", overlap=2)
    assert 1 < found.energy_error / (found.energy + 4 / math.pi) < 2
    with pytest.raises(tc.InputError, match="give an accuracy"):
        found.error("X")


def test_a_search_goes_on_from_a_state():
    rough = tc.ground_state("ising(h=1.2)", width=3).state
    found = tc.ground_state("ising(h=1.3)", initial=rough, accuracy=1e-7)
    assert 0 < found.energy - tc.exact_energy("ising(h=1.3)") < found.energy_error < 1e-7


def test_a_susceptibility_needs_no_shape():
    h = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h)).expect("X").backward()
    below, at, above = (tc.exact_energy(f"ising(h={0.5 + n * 1e-3})") for n in (-1, 0, 1))
    assert h.grad.item() == pytest.approx((below - 2 * at + above) / 1e-6, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["the paper's quench", "to the critical point", "Néel order under XX"]
)
def test_a_quench_lies_within_its_error_bars(name):
    case = quenches.CASES[name]
    exact = case.exact(case.times)
    path = case.run(list(exact))
    assert not path.warnings and path.accurate_until == case.end
    for observable, values in exact.items():
        assert (np.abs(path[observable] - values) <= path.errors[observable]).all()
        assert path.errors[observable].max() <= case.accuracy


def test_a_complex_drive_against_a_ring():
    times, sites = np.linspace(0, 0.4, 3), 12
    path = tc.evolve("up,up,down", "0.7*XY + 0.5*ZZ + 0.4*Y", times, ["Z@0", "Sp@2"], accuracy=1e-4)
    matrix = rings.hamiltonian(
        [(0.7, [rings.X, rings.Y]), (0.5, [rings.Z] * 2), (0.4, [rings.Y])], sites
    )
    states = rings.evolve(matrix, rings.product([[1, 0], [1, 0], [0, 1]], sites), times)
    for name, operator, site in (("Z@0", rings.Z, 0), ("Sp@2", (rings.X + 1j * rings.Y) / 2, 2)):
        exact = np.array([rings.mean(psi, [operator], site) for psi in states])
        assert (np.abs(path[name] - exact) <= path.errors[name]).all()


def test_a_budget_that_runs_out_names_the_time_up_to_which_the_accuracy_held():
    times = np.linspace(0, 3, 31)
    with pytest.warns(RuntimeWarning, match="held up to t = .* budget ran out"):
        path = tc.evolve("neel", "XX + YY", times, ["Z@0"], budget=0.3)
    errors, held = np.abs(path["Z@0"] - j0(8 * times)), times <= path.accurate_until
    assert 0.7 < path.accurate_until < 2 and errors[held].max() < 1e-3
    assert (errors <= path.errors["Z@0"]).all()


def test_widths_that_agree_are_not_believed():
    """Widths 10, 13 and 16 all give 0.35 at t = 2."""
    model = "power_law_ising(h=-1, alpha=1.5, range=6)"
    with pytest.warns(RuntimeWarning, match="error bars reach"):
        path = tc.evolve("+x", model, [1, 2], ["X"], accuracy=0.02, bond=1, budget=0.5)
    assert path.state.bond == 1 and 0.05 < abs(path["X"][-1] - 0.4629) < path.errors["X"][-1]


def test_a_chosen_shape_goes_on_being_chosen(tmp_path):
    tc.ground_state("ising(h=3)").state.save(tmp_path / "state.pt")
    state = tc.CPS.load(tmp_path / "state.pt")
    assert tc.evolve(state, "ising(h=1)", [0.1]).accuracy == 1e-3
    assert tc.evolve(state.widen(width=2), "ising(h=1)", [0.1]).accuracy is None
    # The stride follows a Hamiltonian that needs a longer one.
    assert tc.evolve(state, "[1, 0.5]*ZZ", [0.1]).state.stride == 2


def test_a_rough_initial_state_shows_in_the_error_bars():
    rough = tc.ground_state("ising(h=1.1)", accuracy=1e-2)
    with pytest.warns(RuntimeWarning, match="initial state is too rough"):
        path = tc.evolve(rough, "ising(h=2)", [0, 0.3], accuracy=1e-4)
    exact = tc.exact_rate("ising(h=1.1)", "ising(h=2)", path.times)
    assert (np.abs(path["rate"] - exact) < path.errors["rate"]).all()


@pytest.mark.parametrize("state", ["+x", tc.CPS.product("+x", width=3)])
def test_functions_are_observed_with_their_shapes(state):
    observe = {
        "X": "X",
        "pairs": lambda state: state.correlation("Y", "Y", 2),
        "matrix": lambda state: state.density_matrix(1),
        "twice": lambda state: 2 * state.expect("X").item(),
    }
    path = tc.evolve(state, "-ZZ", [0, 0.2, 0.4], observe)
    c, s = np.cos(2 * path.times), np.sin(2 * path.times)
    assert distance(path["pairs"], np.transpose([c**0, 0 * c, (c * s) ** 2])) < 1e-3
    assert path["matrix"].shape == path.errors["matrix"].shape == (3, 2, 2)
    assert distance(path["matrix"][:, 0, 1], c**2 / 2) < 1e-3
    assert distance(path["twice"], 2 * path["X"]) < 1e-12
    assert {len(column) for column in path.table().values()} == {3}
    assert "pairs[2]_error" in path.table() and "'matrix'" in repr(path)
    assert all(ax.has_data() for ax in path.plot().axes)


def test_a_module_can_be_copied_in_the_middle_of_its_run():
    module = tc.QuenchModule("+x", "-ZZ + X", [0.1, 0.2], ["X"])
    module._task.step()
    twin = copy.deepcopy(module)
    for one in (module, twin):
        while not one.done:
            one._task.step()
    assert (module.result()["X"] == twin.result()["X"]).all()


def test_the_progress_line_fits_80_columns(capsys):
    found = tc.ground_state("1e-7*ising(h=2) - 123.456", progress=True)
    tc.evolve(found, "ising(h=1)", [0.5], progress=True)
    lines = capsys.readouterr().err.replace("\n", "\r").split("\r")
    assert any("search" in line for line in lines) and any("quench" in line for line in lines)
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tc.ground_state("X", accuracy=0), "accuracy must be above 0"),
        (lambda: tc.ground_state("X", budget=-1), "budget must be above 0"),
        (lambda: tc.ground_state("X", width=4, budget=5), "give an accuracy too"),
        (lambda: tc.ground_state("X", gram="bicgstab"), "needs an overlap"),
        (lambda: tc.evolve("+x", "Z", [1], trust_every=0), "needs the projection error"),
        (lambda: tc.evolve("sideways", "Z", [1]), "Unknown state"),
        (lambda: tc.evolve("+x", "Z", [1], {"f": lambda state: "text"}), "must give a number"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(tc.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-1.27323945, 3.1e-7, "-1.2732394 ± 4e-07"),
        (0.5, 0.012, "0.50 ± 0.02"),
        (123456.7, 20, "1.2346e+05 ± 2e+01"),
        (1e-9, 1e-4, "0 ± 0.0001"),
        (0.55, 2, "0.55 ± 2"),
        (3.0, 0.0, "3.000000000000000 ± 3e-15"),
    ],
)
def test_only_the_digits_that_count(value, error, text):
    assert with_error(value, error) == text


def test_the_false_order_of_a_critical_state_counts_in_its_quench():
    critical = tc.ground_state("ising(h=1)", accuracy=1e-5)
    with pytest.warns(RuntimeWarning, match="was not reached.* initial state is too rough"):
        path = tc.evolve(critical, "ising(h=1)", [0, 0.1], ["Z"], accuracy=1e-2)
    assert (np.abs(path["Z"]) < path.errors["Z"]).all() and path.accurate_until is None
    assert abs(critical.expect("Z")) < critical.error("Z") < 1 and critical.error("entropy") > 0.1


def test_a_ground_state_of_a_given_shape_does_not_count_as_exact():
    narrow = tc.ground_state("ising(h=1.2)", width=2)
    with pytest.warns(RuntimeWarning, match="initial state is too rough"):
        path = tc.evolve(narrow, "ising(h=1.2)", [0], ["X"], accuracy=1e-3)
    assert abs(path["X"] - tc.ground_state("ising(h=1.2)").expect("X").item()) < path.errors["X"]
    assert narrow.state.uncertainty is None


@pytest.mark.parametrize("text", ["XX + YY + 1.999*Z", "XX + YY + 1.997*Z"])
def test_a_dilute_gas_that_stops_after_its_first_round(text):
    with pytest.warns(RuntimeWarning):
        found = tc.ground_state(text, budget=0.05)
    assert found.energy - tc.exact_energy(text) < found.energy_error < 1e-2


def test_a_dilute_gas_whose_search_creeps():
    with pytest.warns(RuntimeWarning):
        found = tc.ground_state("XX + YY + 1.999*Z", budget=0.7)
    assert found.energy - tc.exact_energy("XX + YY + 1.999*Z") < found.energy_error < 1e-3


def test_a_quench_takes_a_width():
    given = tc.evolve("+x", "ising(h=1)", [0.2], ["X"], width=5)
    assert (given.state.width, given.state.bond, given.accuracy) == (5, 1, None)
    grown = tc.evolve("+x", "ising(h=1)", [0.5], ["X"], width=2, stride=2, accuracy=1e-4)
    assert (grown.state.width, grown.state.stride) == (2, 2) and grown.converged
