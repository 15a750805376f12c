"""Searches and quenches with a hidden bond.

Variational energies come from a separate implementation of VUMPS. At width 1, TeNPy's gives them.
"""

import numpy as np
import pytest
import torch

import torchcps as tc
from tests import rings
from tests.helpers import distance
from tests.rings import X, Z

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AKLT = tc.Hamiltonian("heisenberg() + heisenberg()**2/3", spin=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "width", "bond", "energy"),
    [
        ("ising(h=1)", 1, 8, -1.2732369270),
        ("ising(h=1)", 4, 4, -1.2732363925),
        ("ising(h=1)", 8, 2, -1.2732322626),
        ("heisenberg()", 1, 16, -1.7724022787),
        ("heisenberg()", 6, 4, -1.7721678481),
    ],
)
def test_reference_energies(model, width, bond, energy):
    found = tc.ground_state(model, width=width, bond=bond)
    assert found.converged and found.energy == pytest.approx(energy, abs=1e-8)
    assert found.state.bond == bond
    assert found.state.energy(model).item() == pytest.approx(found.energy, abs=1e-12)


@pytest.mark.parametrize("width", [1, 2])
def test_the_aklt_state_is_exact_at_bond_two(width):
    found = tc.ground_state(AKLT, width=width, bond=2)
    assert found.energy == pytest.approx(-2 / 3, abs=1e-13) and found.variance < 1e-12
    assert distance(found.state.string_order("Sz", "exp(1j*pi*Sz)", [30]), -4 / 9) < 1e-7
    assert found.state.entropy().item() == pytest.approx(np.log(2), abs=1e-7)


def test_the_haldane_chain():
    found = tc.ground_state(tc.Hamiltonian("heisenberg()", spin=1), width=1, bond=32, tol=1e-5)
    assert 0 < found.energy + 1.401484039 < 1e-6


@pytest.mark.parametrize("method", ["lbfgs", "tdvp", "natural-gradient"])
@pytest.mark.parametrize(
    ("model", "shape"), [("ising(h=1.2)", (2, 1)), ("ising(h=0.8) + 0.3*XY + 0.1*Z", (2, 2))]
)
def test_the_methods_reach_one_energy(model, shape, method):
    options = {"width": shape[0], "stride": shape[1], "bond": 2, "starts": 1, "tol": 1e-6}
    found = tc.ground_state(model, method=method, **options)
    assert found.energy == pytest.approx(tc.ground_state(model, **options).energy, abs=1e-9)


def test_vumps_serves_bond_one_too():
    found = tc.ground_state("ising(h=1)", 2, method="vumps")
    assert found.energy == pytest.approx(-1.272280410081, abs=1e-9)


@pytest.mark.slow
def test_a_smaller_state_grows_and_a_bond_beyond_need_does_no_harm():
    small = tc.ground_state("ising(h=1)", width=2).state
    found = tc.ground_state("ising(h=1)", initial=small, width=4, bond=4)
    assert found.energy == pytest.approx(-1.2732363925, abs=1e-8)
    for model, energy in (("-X", -1), ("-ZZ", -1), ("-ZXZ", -1), (AKLT, -2 / 3)):
        assert tc.ground_state(model, width=1, bond=6).energy == pytest.approx(energy, abs=1e-12)


@pytest.mark.parametrize(
    "mixing", [[[1, 0], [0, 1]], [[0, 1], [1, 0]]], ids=["apart", "alternating"]
)
def test_a_bond_that_is_spent_on_two_copies_is_repaired(mixing):
    half = tc.ground_state("ising(h=1.1)", width=1, bond=2)
    copies = torch.kron(torch.tensor(mixing)[None, None] + 0j, half.state.correlator.detach())
    found = tc.ground_state("ising(h=1.1)", initial=tc.CPS(copies, bond=4))
    whole = tc.ground_state("ising(h=1.1)", width=1, bond=4)
    assert (
        found.energy == pytest.approx(whole.energy, abs=1e-10) and whole.energy < half.energy - 1e-5
    )


def test_a_state_that_must_be_two_copies_says_so():
    with pytest.warns(RuntimeWarning, match="period 2|superposition"):
        tc.ground_state("j1j2(J2=0.5)", width=1, bond=3, tol=1e-5)


def test_the_susceptibility_equals_finite_differences():
    def found(h):
        return tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), width=2, bond=2, tol=1e-11)

    h = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    found(h).expect("X").backward()
    slope = float(found(1.2 + 1e-4).expect("X") - found(1.2 - 1e-4).expect("X")) / 2e-4
    assert h.grad.item() == pytest.approx(slope, abs=1e-6)


@pytest.mark.slow
def test_scaling_over_the_bond(result):
    fit = result("scaling", "--model", "ising(h=1)", "--bonds", "3,4,6,8,12")
    assert fit["phase"] == "critical" and abs(fit["kappa"] - 2.03) < 0.3
    assert abs(fit["central_charge"] - 0.5) < fit["central_charge_error"] < 0.05
    assert abs(fit["energy"] + 4 / np.pi) < fit["energy_error"] < 1e-5
    assert tc.scaling("ising(h=1.5)", bonds=[2, 3, 4, 6], width=2).phase == "gapped"


def test_a_scan_varies_the_bond_unless_the_model_has_that_name():
    points = tc.scan("ising(h=1)", {"bond": [1, 2]}, width=4)
    assert [point["bond"] for point in points] == [1, 2]
    assert [point["energy"] + 4 / np.pi for point in points] == pytest.approx(
        [6.0e-4, 3.4e-5], rel=0.02
    )
    (point,) = tc.scan("-bond*ZZ", {"bond": [2.5]}, width=2)
    assert point["energy"] == pytest.approx(-2.5)


def exact_magnetisation(h, times):
    """⟨X⟩ of free fermions, from +x under −ZZ − h X."""
    k = (np.arange(2000) + 0.5) * np.pi / 2000
    energy = 2 * np.sqrt(1 + h * h - 2 * h * np.cos(k))
    return [1 - np.mean(2 * (2 * np.sin(k) * np.sin(energy * t) / energy) ** 2) for t in times]


@pytest.mark.parametrize(
    ("shape", "bond"), [({"width": 1}, 12), ({"width": 3}, 4), ({"overlap": 2}, 4)]
)
def test_the_bond_grows_from_a_product_state(shape, bond):
    times = [0, 0.02, 0.5, 1]
    path = tc.evolve(tc.CPS.product("+x", **shape), "-ZZ - 0.7*X", times, ["X", "rate"], bond=bond)
    assert distance(path["X"], exact_magnetisation(0.7, times)) < 1e-5
    assert distance(path["rate"], tc.exact_rate("-X", "-ZZ - 0.7*X", times)) < 1e-4
    assert path["bond"][1] <= 2 < path["bond"][-1] == path.state.bond <= bond
    assert np.ptp(path["energy"]) < 1e-7


def test_a_term_that_skips_plaquettes_is_followed():
    path = tc.evolve(tc.CPS.product("+x", width=1), "-Z*Z[3]", [0.2, 0.5], ["X"], bond=8, tol=1e-6)
    assert distance(path["X"], np.cos(2 * path.times) ** 2) < 1e-5


def test_the_long_range_quench():
    model, times = "power_law_ising(h=-1, alpha=1.5, range=6)", [0.5, 1, 1.5, 2]
    path = tc.evolve(tc.CPS.product("+x", width=7), model, times, ["X"], bond=8, tol=1e-4)
    assert distance(path["X"], [0.2370, 0.6237, 0.3191, 0.4629]) < 1e-3


def test_a_drive_from_a_state_on_the_axis_equals_a_ring():
    pulse, times = tc.Pulse([0.2, 0.5, 0.9], [1.5, -0.7], kind="steps"), [0.1, 0.5, 1]
    coupling, field = rings.hamiltonian([(-1, [Z, Z])], 12), rings.hamiltonian([(1, [X])], 12)
    psi, exact = rings.product([[1, 0]], 12), []
    for start, end in zip([0, 0.1, 0.2, 0.5, 0.9], [0.1, 0.2, 0.5, 0.9, 1], strict=True):
        (psi,) = rings.evolve(coupling + pulse(start) * field, psi, [end - start])
        exact += [rings.mean(psi, [Z])] if end in times else []
    model = tc.Hamiltonian("-ZZ + h*X", h=pulse)
    path = tc.evolve(tc.CPS.product("up", width=2), model, times, ["Z"], bond=6, tol=1e-7)
    assert distance(path["Z"], exact) < 2e-5 and path["bond"][0] == 1


def test_the_x_basis_finds_the_cusps_once_it_has_a_bond():
    times = np.linspace(0, 3, 31)
    start = tc.ground_state("ising(h=1.5)", width=2, bond=4, basis="x").state
    path = tc.evolve(start, "ising(h=0.1)", times, bond=8, tol=1e-6)
    assert distance(path["rate"], tc.exact_rate("ising(h=1.5)", "ising(h=0.1)", times)) < 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("field", "width", "bond"), [(0.5, 1, 8), (0.3, 2, 4), (5.0, 1, 8)])
def test_a_bond_to_spare_does_not_spoil_a_susceptibility(field, width, bond):
    h = torch.tensor(field, dtype=torch.float64, requires_grad=True)
    found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), width=width, bond=bond)
    k = (np.arange(2000) + 0.5) * np.pi / 2000
    exact = -np.mean(np.sin(k) ** 2 / (1 + field**2 - 2 * field * np.cos(k)) ** 1.5)
    assert torch.autograd.grad(found.expect("X"), h)[0].item() == pytest.approx(exact, rel=1e-5)


def test_a_term_longer_than_the_width_grows_the_bond_of_a_state_on_the_axis():
    path = tc.evolve(tc.CPS.product("up", width=3), "XIIX", [0.1], ["Z"], bond=8)
    assert path["Z"][0] == pytest.approx(np.cos(0.2) ** 2, abs=2e-6)


def test_a_bond_that_cuts_a_multiplet_converges():
    found = tc.ground_state("heisenberg()", width=1, bond=8, max_steps=600)
    assert found.converged and found.energy == pytest.approx(-1.7710494034734, abs=1e-10)
