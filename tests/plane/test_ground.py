"""Ground states of the plane, against series, published values and finite differences."""

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.helpers import distance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HEISENBERG = "SxSx + SySy + SzSz"


def plane(text, **parameters):
    return tc.Hamiltonian(text, lattice="plane", **parameters)


def test_the_ising_model_has_its_series_in_both_phases():
    """Second and fourth order of perturbation theory."""
    ordered, h = tc.ground_state(plane("ZZ - 0.4*X")), 0.4
    assert distance(ordered.energy, -2 - h**2 / 8 - h**4 / 1536) < 1e-6
    assert distance(ordered.state.profile("Z").abs(), 1 - h**2 / 32) < 1e-4
    assert distance(ordered.expect("Z"), 0) < 1e-9 and ordered.energy_error < 1e-4
    free = tc.ground_state(plane("-0.1*YY + Z"))
    assert free.basis == "y" and distance(free.energy, -1 - 0.1**2 / 2 - 15 * 0.1**4 / 32) < 2e-6


@pytest.mark.parametrize(
    "text, width, reached, truth",
    [
        ("-ZZ - 3*X", 2, -3.192517, -3.19494),
        ("-ZZ - 3*X", 3, -3.194584, -3.19494),
        pytest.param("-ZZ - 3*X", 4, -3.194707, -3.19494, marks=pytest.mark.slow),
        (HEISENBERG, 3, -0.66465, -0.669442),
        ("SxSx + SySy", None, -0.547, -0.548824),
    ],
)
def test_energies_and_their_error_bars(text, width, reached, truth):
    """The truths are those of iPEPS for the Ising model, and else of quantum Monte Carlo."""
    found = tc.ground_state(plane(text), width=width)
    assert found.converged and truth < found.energy < reached + 5e-7
    assert found.energy - truth < found.energy_error < 50 * (found.energy - truth)


@pytest.mark.slow
def test_a_frustrated_model_says_so():
    with pytest.warns(RuntimeWarning, match="frustrated.*cylinder"):
        found = tc.ground_state(plane("j1j2(J2=0.5)"))
    assert found.energy < -0.48153 and found.energy - found.energy_error < -0.4968


def test_a_spiral_is_reported():
    with pytest.warns(RuntimeWarning, match="period exceeds two|frustrated"):
        found = tc.ground_state(plane("-XX - YY + along(XY - YX, 1, 0)"), width=2, starts=1)
    assert "period exceeds two" in found.warnings[0]
    assert found.energy - found.energy_error < -1 - np.sqrt(2)


@pytest.mark.parametrize(
    "text, energy",
    [
        ("-ZZ", -2),
        ("-XX - YY - ZZ + 7", 5),
        ("X + Y", -np.sqrt(2)),
        ("ZZ + 2*Z*Z[1,1] + 2*Z*Z[1,-1]", -4),
        ("[1, -2]*X", -1.5),
        ("0*Z", 0),
    ],
)
def test_exact_product_states(text, energy):
    found = tc.ground_state(plane(text), accuracy=1e-5)
    assert found.converged and abs(found.energy - energy) <= found.energy_error < 1e-5


def test_the_answer_does_not_depend_on_the_axes():
    plain = tc.ground_state(plane("-ZZ - 2*X + 0.3*Z"), width=2)
    tilted = tc.ground_state(plane("-(XX + YY + XY + YX)/2 - 2*Z + 0.3*(X + Y)/sqrt(2)"), width=2)
    assert distance(plain.energy, tilted.energy) < 1e-6


@pytest.mark.slow
def test_plaquettes_hold_the_cluster_state():
    """One on each row. Its signs are no product, so the search must begin near them."""
    level = np.arange(16)[:, None] >> np.arange(4) & 1
    start = tc.PlaneCPS(0.45j * np.pi * (level[:, 0] * level[:, 1] + level[:, 2] * level[:, 3]))
    with pytest.warns(RuntimeWarning, match="frustrated"):
        found = tc.ground_state(plane("-Z[-1,0]*X*Z[1,0]"), initial=start)
    assert distance(found.energy, -1) < 1e-5


@pytest.mark.slow
def test_the_methods_agree():
    options = [{}, {"gram": "bicgstab"}, {"method": "lbfgs"}]
    natural, solved, plain = (tc.ground_state(plane("-ZZ - 2.5*X"), **one) for one in options)
    assert distance([solved.energy, plain.energy], natural.energy) < 2e-6
    assert solved.history["solver_iterations"][-1] > 0


@pytest.mark.slow
def test_values_are_differentiable_in_the_couplings():
    def value(h, g):
        found = tc.ground_state(plane("-ZZ - h*X - g*Y", h=h, g=g), width=2, tol=1e-4)
        return found.expect("Z").abs() + found.expect("Y")

    h, g = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, 0.0))
    value(h, g).backward()
    assert h.grad.item() == pytest.approx((value(2.01, 0) - value(1.99, 0)).item() / 0.02, rel=3e-3)
    assert g.grad.item() == pytest.approx(
        value(2, 0.01).item() / 0.01 - value(2, 0).item() / 0.01, rel=3e-3
    )


def test_an_accuracy_chooses_the_side_or_is_missed_aloud():
    assert tc.ground_state(plane("-ZZ - 0.5*X"), accuracy=1e-3).state.width == 2
    with pytest.warns(RuntimeWarning, match="accuracy 1e-06 was not reached"):
        assert tc.ground_state(plane("-ZZ - 2*X"), accuracy=1e-6, width=2).status == "fixed-shape"
    with pytest.warns(RuntimeWarning, match="budget ran out"):
        assert not tc.ground_state(plane("-ZZ - 3*X"), budget=0.01).converged


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: plane("SzSz", spin=1), "spin 1/2.*cylinder"),
        (lambda: plane("NN", site="fermion"), "no fermions.*cylinder"),
        (lambda: plane("ZZ", length=4), "is infinite"),
        (lambda: plane("Z*Z[0,61]"), "at most 6"),
        (lambda: tc.ground_state(plane("Z*Z[3,0]")), r"Z\[3,0\] spans 4.*cylinder"),
        (lambda: tc.ground_state(plane("Z*Z[0,2]"), width=2), "Give width=3"),
        (lambda: tc.ground_state(plane("[1, 2, 3]*Z")), "two entries"),
        (lambda: tc.ground_state(plane("ZZ"), width=5), r"2\^25 entries.*cylinder"),
        (lambda: tc.ground_state(plane("ZZ"), bond=4), "no bond"),
        (lambda: tc.ground_state(plane("ZZ"), symmetry="Sz"), "no conserved charges"),
        (lambda: tc.ground_state(plane("ZZ"), method="vumps"), "natural-gradient, lbfgs"),
        (lambda: tc.ground_state(plane("t*ZZ")), "constant"),
        (lambda: tc.ground_state(plane("ZZ"), initial=tc.CPS.random(1)), "state must be too"),
        (lambda: tc.excitations(plane("ZZ")), "no spectra.*cylinder"),
        (lambda: tc.thermal(plane("ZZ"), [1]), "no thermal states.*cylinder"),
        (lambda: tc.scaling(plane("ZZ"), widths=[2, 3, 4, 5]), "not for the plane"),
        (lambda: tc.CPS.random(2, lattice="plane"), "PlaneCPS"),
        (lambda: tc.PlaneCPS(np.zeros(16)).entropy(), "no entropy.*cylinder"),
        (lambda: tc.PlaneCPS(np.zeros(17)), "16, 512 or 65,536"),
        (lambda: tc.PlaneCPS(np.zeros(16), np.ones((2, 2))), "unitary"),
        (lambda: tc.to_tenpy(tc.PlaneCPS(np.zeros(16))), "plane has no"),
    ],
)
def test_what_the_plane_lacks_is_refused(call, message):
    with pytest.raises(tc.InputError, match=message):
        call()


def test_an_ordered_state_stays_in_its_own_phase(tmp_path):
    """|ψ|² also has the opposite order, whose weights the search has hardly seen."""
    model = plane("ZZ - 0.264*(Z*Z[1,1] + Z*Z[1,-1]) - 0.73*X - 0.066*Z")
    found = tc.ground_state(model)
    found.state.save(tmp_path / "state.pt")
    second_order = -2.528 - 0.73**2 / (2 * 5.056)
    assert distance(found.energy, second_order) < 1e-4 > found.energy_error
    assert distance(tc.CPS.load(tmp_path / "state.pt").energy(model), found.energy) < 1e-9


@pytest.mark.parametrize("h", [1e-7, 1e-3])
def test_a_weak_field(h):
    found = tc.ground_state(plane(f"-ZZ - {h}*X"))
    assert distance(found.energy, -2 - h**2 / 8) < 1e-9 and found.steps < 20


def test_a_saturated_antiferromagnet_is_not_frustrated():
    assert distance(tc.ground_state(plane("XX + YY + ZZ - 9*Z"), width=2).energy, -7) < 1e-6


def test_a_short_correlation_length_is_that_of_the_correlations():
    state = tc.ground_state(plane("-ZZ - 2.5*X"), width=2).state
    near, far = state.correlation("Z", "Z", [(4, 0), (5, 0)], connected=True).tolist()
    assert state.correlation_length().item() == pytest.approx(1 / np.log(near / far), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("before", ["-ZZ - 4*X", "ZZ + X", "-ZZ"])
def test_an_initial_state_of_another_phase_does_no_harm(before):
    initial, model = tc.ground_state(plane(before), width=2).state, plane("-ZZ - 2*X")
    found = tc.ground_state(model, width=2, initial=initial)
    assert distance(found.energy, tc.ground_state(model, width=2).energy) < 1e-6


def test_an_empty_level_has_no_gradient():
    found = tc.ground_state(plane("-ZZ - h*X", h=torch.zeros((), requires_grad=True)), width=2)
    with pytest.raises(tc.ConvergenceError, match="level of its basis is empty"):
        found.expect("X")


def test_neel_order_and_stripes_of_one_classical_energy_are_both_tried():
    model = plane("j1j2(J2=0.5)")
    with pytest.warns(RuntimeWarning, match="frustrated"):
        found = tc.ground_state(model, width=2)
    assert len(set(found.history["start"])) == 2 and found.energy < -0.4617
