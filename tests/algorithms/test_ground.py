"""Variational values come from a separate implementation of the method, and exact ones from closed
formulas.
"""

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.helpers import distance

CRITICAL = tc.Hamiltonian("ising(h=1)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overlap", "energy", "length", "entropy"),
    [
        (1, -1.269768995472, 0.688598, 0.0525378),
        (2, -1.272280410081, 1.423010, 0.0993086),
        (4, -1.272990441435, 2.865733, 0.1514903),
        (6, -1.273127875502, 4.299924, 0.1834670),
        (8, -1.273176480409, 5.729884, 0.2065222),
        (10, -1.273199085727, 7.15765, 0.224558),
    ],
)
def test_critical_ising(overlap, energy, length, entropy):
    found = tc.ground_state(CRITICAL, overlap=overlap)
    assert found.converged is True and found.energy == pytest.approx(energy, abs=1e-9)
    assert found.state.energy(CRITICAL).item() == pytest.approx(found.energy, abs=1e-13)
    assert found.state.correlation_length().item() == pytest.approx(length, rel=1e-4)
    assert found.state.entropy().item() == pytest.approx(entropy, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "energy"),
    [
        ("ising(h=1)", {"overlap": 1, "basis": "x"}, -1.264914715061),
        ("ising(h=1)", {"overlap": 2, "basis": "x"}, -1.269787891602),
        ("ising(h=1)", {"overlap": 4, "basis": "x"}, -1.272052919363),
        ("ising(h=1)", {"overlap": 6, "basis": "x"}, -1.272645547614),
        ("ising(h=1)", {"width": 4}, -1.272634805540),
        ("ising(h=1)", {"width": 8, "stride": 1}, -1.273111059910),
        ("ising(h=1)", {"width": 14}, -1.273200338659),
        ("ising(h=0.5)", {"overlap": 4}, -1.063544408865),
        ("heisenberg()", {"overlap": 2}, -1.715026517),
        ("heisenberg()", {"overlap": 3}, -1.742928758),
        ("heisenberg()", {"overlap": 3, "basis": 0.7}, -1.742928758),
        ("heisenberg()", {"overlap": 4}, -1.754227420),
        ("heisenberg()", {"overlap": 6}, -1.763699256),
        ("SxSx+SySy+SzSz", {"overlap": 3}, -1.742928758 / 4),
        ("0.5*(SpSm+SmSp)+SzSz", {"overlap": 3}, -1.742928758 / 4),
        ("xy(gamma=0, h=0.5)", {"overlap": 2}, -0.703649472),
        ("ZZ + X", {"overlap": 1}, -1.269768995472),
        ("XX + Z", {"overlap": 1}, -1.264914715061),
        ("-YY + X", {"overlap": 2, "basis": "y"}, -1.272280410081),
        ("-ZZ + Y", {"overlap": 2}, -1.272280410081),
    ],
)
def test_reference_energies(model, options, energy):
    found = tc.ground_state(model, **options)
    assert found.converged and found.energy == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize(
    ("h", "shape", "above"), [(0.5, {"overlap": 7}, 8.8e-13), (0.7, {"width": 16}, 5.7e-13)]
)
def test_gapped_chains_reach_the_last_digits(h, shape, above):
    model = tc.Hamiltonian("ising(h=h)", h=h)
    assert tc.ground_state(model, **shape).energy - tc.exact_energy(model) == pytest.approx(
        above, abs=2e-14
    )


def test_the_order_parameter_past_the_transition():
    order = [
        abs(tc.ground_state("ising(h=1.1)", overlap=n).state.expect("Z").item()) for n in (1, 2, 4)
    ]
    assert order == pytest.approx([0.62575, 0.23431, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("degrees", "branches"),
    [(10, (-1.272396852, -1.272128654)), (45, (-1.271038655, -1.268765165))],
)
def test_the_starts_report_both_branches(degrees, branches):
    found = tc.ground_state(CRITICAL, overlap=2, basis=np.radians(degrees))
    energies = [start.energy for start in found.starts]
    assert (min(energies), max(energies), found.energy) == pytest.approx(
        (*branches, branches[0]), abs=1e-9
    )


def test_the_automatic_basis_beats_a_fine_grid():
    found = tc.ground_state(CRITICAL, overlap=2, basis="auto")
    grid = {
        angle: tc.ground_state(CRITICAL, 2, basis=angle, starts=2).energy
        for angle in np.radians(range(0, 91, 3))
    }
    assert found.converged and found.energy <= min(grid.values())
    assert abs(found.basis) == pytest.approx(min(grid, key=grid.get), abs=np.radians(3))
    assert found.state.basis == found.basis and found.state.energy(
        CRITICAL
    ).item() == pytest.approx(found.energy, abs=1e-13)


@pytest.mark.slow
def test_exact_ground_states_have_no_variance():
    cluster, dimers = tc.ground_state("-ZXZ", overlap=2), tc.ground_state("j1j2(J2=0.5)", overlap=4)
    assert (cluster.energy, cluster.state.entropy().item()) == pytest.approx(
        (-1, np.log(2)), abs=1e-9
    )
    assert dimers.energy == pytest.approx(-3 / 8, abs=1e-12)
    assert (
        max(cluster.variance, dimers.variance)
        < 1e-12
        < tc.ground_state(CRITICAL, overlap=2).variance
    )


def test_antiferromagnets_report_in_the_users_frame():
    state = tc.ground_state("heisenberg()", overlap=3).state
    assert max(state.expect(word).item() for word in ("XX", "YY", "ZZ")) < -0.4
    assert (
        distance(
            tc.ground_state("ZZ + 0.5*X", width=8).state.profile("Z"),
            np.array([1, -1]) * 0.75 ** (1 / 8),
        )
        < 1e-7
    )


def test_a_spin_one_chain_comes_down_towards_the_haldane_energy():
    energies = [
        tc.ground_state(tc.Hamiltonian("heisenberg()", spin=1), width=w).energy for w in (3, 5, 7)
    ]
    assert -1.401484 < energies[2] < 0.99 * -1.401484 < energies[1] < energies[0]


@pytest.mark.parametrize(
    "options", [{"method": "tdvp"}, {"method": "natural-gradient"}, {"gram": "bicgstab"}]
)
@pytest.mark.parametrize("model", ["ising(h=1)", "ising(h=0.8) + 0.3*XY + 0.1*Z"])
def test_the_methods_reach_one_energy_and_never_go_up(model, options):
    found = tc.ground_state(model, overlap=3, starts=1, **options)
    assert found.converged and found.energy == pytest.approx(
        tc.ground_state(model, overlap=3).energy, abs=1e-9
    )
    assert np.diff(found.history["energy"]).max() < 1e-13


def test_imaginary_time_passes_where_a_fixed_step_fails():
    assert tc.ground_state(CRITICAL, overlap=6, method="tdvp").energy == pytest.approx(
        -1.273127875502, abs=1e-9
    )


def test_singular_and_stationary_starts():
    up = tc.CPS.product("up", overlap=4)
    assert tc.ground_state(CRITICAL, initial=up).energy == pytest.approx(-1.272990441435, abs=1e-9)
    assert up.expect("Z").item() == 1
    for overlap in (2, 3, 4):
        for method in ("lbfgs", "tdvp"):
            found = tc.ground_state(
                "-ZZ", initial=tc.CPS.product("neel", overlap), method=method, max_steps=300
            )
            assert found.energy == pytest.approx(-1, abs=1e-7)


def test_a_state_that_grows_counts_all_its_steps():
    found = tc.ground_state(CRITICAL, width=12)
    assert (
        set(found.history["width"]) == {10, 11, 12}
        and found.steps == len(found.history["step"]) < found.evaluations
    )


def test_a_search_that_did_not_converge_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        short, strict = (
            tc.ground_state(CRITICAL, 3, max_steps=2),
            tc.ground_state(CRITICAL, 2, tol=1e-30),
        )
    assert (short.converged, short.status, strict.converged, strict.status) == (
        False,
        "max-steps",
        False,
        "stalled",
    )


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_and_constants_do_not_matter(unit):
    found = tc.ground_state(tc.Hamiltonian("u*(ising(h=1) + 1000)", u=unit), overlap=2)
    assert found.converged and found.energy / unit - 1000 == pytest.approx(
        -1.272280410081, abs=1e-9
    )


def test_a_seed_fixes_the_result_and_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (
        tc.ground_state("-ZXZ", 2, seed=seed).state.correlator for seed in (3, 3, 4)
    )
    assert first.equal(again) and not first.equal(other) and before.equal(torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"tol": -1}, "above 0"),
        ({"starts": 0}, "at least 1"),
        ({"overlap": 17}, "GiB"),
        ({"initial": "up"}, "must be a CPS"),
        ({"gram": "bicgstab", "method": "adam"}, "goes with"),
        ({"precondition": False}, "only with"),
    ],
)
def test_bad_options_get_their_cause(options, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.ground_state(CRITICAL, **({"overlap": 2} | options))
