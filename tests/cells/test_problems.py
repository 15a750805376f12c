"""Each kind of problem on a long cell, against free fermions."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0, zeta

import torchcps as tc
from tests.cells import free
from torchcps.linalg.thresholds import THRESHOLDS, using


def fields(count, seed=0, size=1.5):
    return np.random.default_rng(seed).uniform(-size, size, count)


def chain(values):
    return tc.Hamiltonian("XX + YY + h*Z", h=values)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "seed"), [(7, 0), (10, 1), (24, 2), (70, 3)])
def test_a_ground_state(count, seed):
    found = tc.ground_state(chain(fields(count, seed)), accuracy=1e-5)
    energy, profile = free.ground(fields(count, seed))
    assert found.state.layout.is_cell and found.converged
    assert -1e-8 < found.energy - energy < found.energy_error
    assert found.state.energy(chain(fields(count, seed))).item() == pytest.approx(found.energy)
    error = np.abs(found.state.profile("Z").detach().numpy()[:count] - profile)
    assert (error < found.error(lambda state: state.profile("Z")[:count])).all()


def test_a_cut_with_no_coupling_keeps_a_small_bond():
    couplings = [1, 1, 1, 1, 1, 1, 1, 1, 1, 0]
    found = tc.ground_state(tc.Hamiltonian("J*(XX + YY)", J=couplings), accuracy=1e-9)
    exact = np.minimum(4 * np.cos(np.pi * np.arange(1, 11) / 11), 0).sum() / 10
    assert found.energy == pytest.approx(exact, abs=1e-9)
    assert found.state.layout.cuts[0] < found.state.bond / 3


def test_a_given_bond_and_each_method():
    model, energies = chain(fields(26)), []
    for method in (None, "lbfgs"):
        found = tc.ground_state(model, width=1, bond=3, method=method, tol=1e-5, starts=1)
        assert found.converged and found.state.layout.cuts == (3,) * 26
        energies.append(found.energy)
    assert np.abs(np.array(energies) - free.ground(fields(26))[0]).max() < 0.02


@pytest.mark.filterwarnings("ignore:The accuracy")
def test_a_product_eigenstate_just_below_saturation_is_not_taken_for_the_ground_state():
    values = fields(8, size=0.2)
    values = values - free.bands(values)[0].min() / 2 - 0.01
    found, (energy, _) = tc.ground_state(chain(values), budget=6), free.ground(values)
    assert energy < -values.mean() - 1e-4
    assert abs(found.energy - energy) < found.energy_error < 5e-3


@pytest.mark.slow
def test_a_quench():
    times, pattern = [0.2, 0.5], np.arange(12) % 2 == 0
    path = tc.evolve("neel", chain(fields(12)), times, ["Z@0", "Z@5", "rate", "entropy"])
    exact = np.array([free.quenched(fields(12), pattern, time) for time in times])
    assert path.state.layout.is_cell and path.converged
    for site in (0, 5):
        assert (np.abs(path[f"Z@{site}"] - exact[:, site]) < path.errors[f"Z@{site}"]).all()


def test_a_thermal_state():
    cooled = tc.thermal(chain(fields(8)), [0.2, 0.5], accuracy=1e-3)
    exact = [free.thermal_energy(fields(8), beta) for beta in (0.2, 0.5)]
    assert cooled.state.layout.is_cell
    assert (np.abs(cooled["energy"] - exact) < cooled.errors["energy"]).all()


@pytest.mark.slow
def test_a_cold_cell_keeps_its_symmetry():
    cooled = tc.thermal(
        tc.Hamiltonian("-J*ZZ", J=1 + fields(6, size=0.2)), [25], ["Z"], accuracy=1e-3
    )
    assert abs(cooled["Z"][0]) < cooled.errors["Z"][0] < 1e-3


@pytest.mark.filterwarnings("ignore:.*continuum")
def test_a_gap():
    values = np.where(np.arange(8) % 2, 1.5, -1.5) + fields(8, size=0.3)
    found = tc.ground_state(chain(values), accuracy=1e-7)
    spectrum = tc.excitations(found, [0.1], operator="X")
    exact = np.abs(free.bands(values)[0]).min()
    assert abs(spectrum.gap - exact) < spectrum.gap_error + 1e-6 and spectrum.gap_error < 1e-2


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_gradient_of_a_ground_state():
    values = np.where(np.arange(8) % 2, 2.0, -2.0) + fields(8, size=0.3)
    h = torch.tensor(values, requires_grad=True)
    tc.ground_state(chain(h), accuracy=1e-6).expect("Z", 0).backward()
    steps = 1e-5 * np.eye(8)
    exact = [(free.ground(values + x)[1][0] - free.ground(values - x)[1][0]) / 2e-5 for x in steps]
    np.testing.assert_allclose(h.grad, exact, atol=5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_gradient_of_a_quench():
    values, pattern = fields(8), np.arange(8) % 2 == 0
    h = torch.tensor(values, requires_grad=True)
    tc.evolve("neel", chain(h), [0.4], ["Z@0"], differentiable=True).tensors["Z@0"][0].backward()
    above, below = (
        np.array([free.quenched(values + x, pattern, 0.4)[0] for x in step * np.eye(8)])
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(h.grad, (above - below) / 2e-5, atol=1e-3)


@pytest.mark.slow
def test_sweeps_steps_and_waves_run_on_torch_tensors_as_on_numpy_arrays():
    values = np.where(np.arange(6) % 2, 2.5, -2.5) + fields(6, size=0.3)

    def results():
        found = tc.ground_state(chain(values), accuracy=1e-5)
        path = tc.evolve("neel", chain(values), [0.1], ["Z@0"])
        state = tc.ground_state("power_law_ising(h=6, alpha=4, range=inf)", accuracy=1e-4)
        level = tc.excitations(state, [0.5], budget=3).energies.item()
        return found.energy, path["Z@0"][0], state.energy, level

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        on_numpy = results()
        with using(replace(THRESHOLDS, numpy_on_cpu=False)):
            on_torch = results()
    assert (np.abs(np.subtract(on_torch, on_numpy)) < [1e-5, 1e-4, 1e-4, 2e-2]).all()


def test_couplings_that_skip_sites_are_three_chains_in_one():
    found = tc.ground_state(
        tc.Hamiltonian("-Z*Z[3] + h*X", h=[2, 3, 4] * 2 + [2, 3, 4 + 1e-9]), accuracy=1e-4
    )
    exact = np.mean([tc.exact_energy(f"ising(h={h})") for h in (2, 3, 4)])
    assert found.converged and 0 < found.energy - exact + 1e-9 < found.energy_error


@pytest.mark.parametrize("method", ["natural-gradient", "tdvp"])
def test_the_comparison_methods_search_a_cell(method):
    model = tc.Hamiltonian("-ZZ + h*X", h=3 + fields(7, size=0.5))
    found, swept = (tc.ground_state(model, accuracy=1e-3, method=one) for one in (method, None))
    assert found.converged and abs(found.energy - swept.energy) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("sites", "seed"), [(9, 0), (12, 1), (16, 2), (24, 3), (24, 4)])
def test_bonds_of_random_signs_pin_no_domain_wall(sites, seed):
    rng = np.random.default_rng(seed)
    bonds = rng.uniform(0.2, 1.5, sites) * rng.choice([-1, 1], sites)
    found = tc.ground_state(tc.Hamiltonian("J*ZZ", J=bonds))
    assert found.energy == pytest.approx(-np.abs(bonds).mean(), abs=1e-9)


@pytest.mark.parametrize("shape", [{}, {"width": 1, "bond": 4}])
def test_an_antiferromagnet_of_infinite_range_orders(shape):
    found = tc.ground_state("power_law_ising(h=0, J=-1, alpha=2, range=inf)", **shape)
    assert found.energy == pytest.approx(-(np.pi**2) / 12, abs=1e-8)


@pytest.mark.parametrize("alpha", [3, 4, 6, 8, 12, 20])
def test_a_steep_power_law_sums_to_the_zeta_function(alpha):
    model = tc.Hamiltonian("power_law_ising(h=0, alpha=a, range=inf)", a=alpha)
    energy = tc.CPS.product("up", width=1).energy(model).item()
    assert energy == pytest.approx(-zeta(alpha), abs=1e-13)


@pytest.mark.slow
def test_a_given_mps_follows_an_infinite_range(result):
    model = "power_law_ising(h=0, alpha=3, range=inf)"
    exact = np.prod(np.cos(2 * 0.2 / np.arange(1.0, 3000) ** 3)) ** 2
    path = tc.evolve("+x", model, [0.2], ["X"], width=1, bond=6, tol=1e-6)
    assert path["X"][0] == pytest.approx(exact, abs=1e-4) and path.accuracy is None
    words = [
        "--width",
        "1",
        "--bond",
        "6",
        "--time",
        "0.2",
        "--every",
        "0.2",
        "--tol",
        "1e-6",
        "--observe",
        "X",
    ]
    found = result("quench", "--state", "+x", "--model", model, *words)
    assert found["observables"]["X"][-1] == pytest.approx(exact, abs=1e-4)


def test_a_given_mps_takes_the_stride_of_a_long_cell(result):
    model = f"XX + YY + {np.linspace(0, 1, 24).round(2).tolist()}*Z"
    path = tc.evolve("neel", model, [0.02], ["Z@0"], width=1, bond=4, tol=1e-6)
    assert path["Z@0"][0] == pytest.approx(j0(8 * 0.02), abs=1e-5) and path.state.stride == 24
    words = [
        "--width",
        "1",
        "--bond",
        "4",
        "--time",
        "0.02",
        "--every",
        "0.02",
        "--tol",
        "1e-6",
        "--observe",
        "Z@0",
    ]
    found = result("quench", "--state", "neel", "--model", model, *words)
    assert found["observables"]["Z@0"][-1] == pytest.approx(path["Z@0"][0], abs=1e-6)


def test_an_odd_cell_needs_no_second_one_for_its_signs():
    bonds = [1, -0.5, 2, 0.7, 1.3, 0.2, 0.9, 1, 0.3]
    found = tc.ground_state(tc.Hamiltonian("J*ZZ", J=bonds), stride=9)
    assert found.energy == pytest.approx(-np.abs(bonds).mean(), abs=1e-9)


def test_wide_plaquettes_do_not_use_up_the_budget_of_a_cylinder():
    """The reference is of second order in ZZ, which flips two neighbours."""
    model = tc.Hamiltonian("0.9*ZZ + 0.1*XX - 4.2*X", lattice="square(6, cylinder)")
    found = tc.ground_state(model, accuracy=1e-4, budget=15)
    assert found.converged
    assert found.energy == pytest.approx(-4 - 2 * 0.9**2 / (4 * 4.2 - 12 * 0.1), abs=1e-2)
