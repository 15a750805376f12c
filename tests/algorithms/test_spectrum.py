"""Excitations against free fermions, exact rings, and the same ansatz by brute force."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch

import torchcps as tc
from tests import rings
from tests.helpers import array, complex_noise, distance
from torchcps.algorithms.spectrum.band import Band, survey_momenta
from torchcps.algorithms.spectrum.levels import Solver
from torchcps.algorithms.spectrum.true_period import in_true_period
from torchcps.engines.einsum.plane_waves import PlaneWaves
from torchcps.runs.scans import workers
from torchcps.states.partners import broken_symmetries, local_states

MOMENTA = np.linspace(0, np.pi, 4)
CHIRAL = "-XX - 2.5*Z + 0.3*(XY - YX)"


def ising_band(h, momenta):
    return 2 * np.sqrt(1 + h**2 - 2 * h * np.cos(momenta))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "error"),
    [
        ({"accuracy": 1e-9}, 1e-6),
        ({"width": 4}, 4.5e-4),
        ({"overlap": 3}, 3e-4),
        ({"width": 2, "stride": 2, "bond": 4}, 1e-3),
        ({"width": 3, "bond": 2, "basis": "x"}, 1e-2),
    ],
)
def test_the_ising_band(shape, error):
    found = tc.excitations(tc.ground_state("ising(h=1.5)", **shape), MOMENTA)
    assert distance(found.energies[:, 0], ising_band(1.5, MOMENTA)) < error
    assert abs(found.gap - 1) < error and abs(found.gap_momentum) < 0.01
    assert distance(found.continuum[[0, -1]], [2, 6]) < 0.02 + error


def test_the_gap_is_found_away_from_the_momenta_that_were_asked_for():
    fine = np.linspace(-np.pi, np.pi, 100_001)
    found = tc.excitations(CHIRAL, [-1, 1])
    band = ising_band(2.5, fine) + 1.2 * np.sin(fine)
    assert distance(found.energies[:, 0], np.interp([-1, 1], fine, band)) < 1e-4
    assert (
        abs(found.gap - band.min()) < 1e-4 and abs(found.gap_momentum - fine[band.argmin()]) < 0.01
    )


def test_the_momentum_is_that_of_the_users_frame_where_the_state_alternates():
    ground = tc.ground_state("ZZ + 3*X")
    found = tc.excitations(ground, [np.pi, 2.5], operator="Z")
    assert ground.state.period == 2 and found.period == 1 and found.gap_momentum == np.pi
    assert distance(found.energies[:, 0], ising_band(3, np.pi - found.momenta)) < 1e-4
    assert distance(found.weights[:, 0], ground.state.structure_factor("Z", found.momenta)) < 2e-3


def test_the_effective_hamiltonian_is_hermitian():
    for shape in ({"width": 3, "bond": 2}, {"width": 4, "stride": 2}, {"width": 1, "bond": 3}):
        state = tc.CPS.random(**shape, seed=1).requires_grad_(False)
        background = Solver(state, tc.Hamiltonian(rings.COMPLEX_TEXT), None).background
        other = Solver(
            tc.CPS.random(**shape, seed=2).requires_grad_(False),
            tc.Hamiltonian(rings.COMPLEX_TEXT),
            None,
        )
        for after in (background, other.background):
            for left in (background.left, background.left.completed()):
                waves = PlaneWaves(background, after, 0.7, 1e-13, left)
                u, v = (waves.project(complex_noise(waves.size, seed)) for seed in (0, 1))
                assert distance(torch.vdot(u, waves(v)), torch.vdot(waves(u), v)) < 1e-10


def test_the_same_plane_waves_by_brute_force_for_a_band_that_is_not_even():
    sites, text = 14, "-0.3*XX - 2.5*Z + 0.3*(XY - YX) + 0.4*Y + 0.1*ZXY"
    X, Y, Z = rings.X, rings.Y, rings.Z
    terms = [
        (-0.3, [X, X]),
        (-2.5, [Z]),
        (0.3, [X, Y]),
        (-0.3, [Y, X]),
        (0.4, [Y]),
        (0.1, [Z, X, Y]),
    ]
    ground = tc.ground_state(text, width=2, basis="x")
    assert ground.state.period == 1
    entries, index = (
        array(ground.state.correlator).reshape(-1),
        rings.plaquette_indices(2, 1, 2, sites),
    )
    plain, turned = entries[index].prod(1), array(ground.state.ring(sites))
    matrix = rings.hamiltonian(terms, sites)
    energy = np.vdot(turned, matrix @ turned).real

    momenta = 2 * np.pi * np.array([3, -3]) / sites
    with pytest.warns(RuntimeWarning, match="continuum"):
        found = tc.excitations(ground, momenta, count=2)
    for momentum, ours in zip(momenta, found.energies, strict=True):
        phases = np.exp(1j * momentum * np.arange(sites))
        waves = np.array([plain * ((index == n) @ phases) / entries[n] for n in range(4)])
        for site in range(sites):
            waves = (rings.turn(2, "y", np.pi / 2) @ waves.reshape(4 * 2**site, 2, -1)).reshape(
                4, -1
            )
        basis = scipy.linalg.orth(waves.T, 1e-8)
        assert distance(ours, np.linalg.eigvalsh(basis.conj().T @ (matrix @ basis)) - energy) < 1e-6
    assert abs(found.energies[0, 0] - found.energies[1, 0]) > 1


def test_two_bound_states():
    """Rings of 16, 18 and 20 (python -m experiments.spectra rings) approach them geometrically."""
    found = tc.excitations(tc.ground_state("-ZZ - X - 0.1*Z", accuracy=1e-10), [0], count=2)
    first, second, third = np.array([[1.57995, 2.378], [1.58228, 2.485], [1.58285, 2.532]])
    limit = third + (third - second) ** 2 / (2 * second - first - third)
    assert abs(found.energies[0, 0] - limit[0]) < 1e-4 and not found.warnings
    assert third[1] < found.energies[0, 1] < limit[1]


def test_the_gap_above_the_aklt_state():
    """Its bond of 2 alone gives 20/27. The reference is from exact rings."""
    exchange = "(SxSx + SySy + SzSz)"
    found = tc.excitations(tc.Hamiltonian(f"{exchange} + {exchange}**2/3", spin=1), [np.pi])
    assert abs(found.gap - 0.7002) < 1e-4 and found.gap_error < 2e-4


@pytest.mark.filterwarnings("ignore:.*continuum")
def test_a_bound_pair_above_the_vacuum():
    model = tc.Hamiltonian("-(BdB + BBd) - 2.5*N*(N - 1) + 3.3*N", site="boson(2)")
    found = tc.excitations(model, [0, 1], count=2)
    pair = 6.6 - np.sqrt(25 + 16 * np.cos(found.momenta / 2) ** 2)
    assert abs(found.gap - pair[0]) < min(found.gap_error, 1e-4) and found.gap_error < 1e-3
    assert (np.abs(found.energies[:, 0] - pair) < found.errors[:, 0]).all()
    # One boson cannot decay into pairs, so it stays a level in their continuum.
    assert abs(found.energies[0, 1] - 1.3) < 1e-9 and found.in_continuum[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "gap", "resolution"),
    [
        ("j1j2(J2=0.5)", 0.2339, 2e-4),  # published numerics
        ("ising(h=0.5)", 2.0, 1e-5),
        ("ZZ + 0.7*Y", 1.2, 1e-5),
        ("-XX - 0.5*Z + 0.2*(XY - YX)", None, 1e-5),
    ],
)
def test_the_gap_of_an_ordered_chain_is_that_of_two_domain_walls(text, gap, resolution):
    fine = np.linspace(-np.pi, np.pi, 100_001)
    gap = gap or 2 * (ising_band(0.5, fine) + 0.8 * np.sin(fine)).min()
    with pytest.warns(RuntimeWarning) as caught:
        found = tc.excitations(text, [0])
    assert abs(found.gap - gap) < resolution and found.gap_error < 0.25 * gap
    assert any("One wall costs" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", [{}, {"width": 3}, {"width": 1, "bond": 2}])
def test_each_level_lies_within_its_error_bar(shape):
    """Above the one particle, all levels lie at the edge of the continuum."""
    with pytest.warns(RuntimeWarning):
        found = tc.excitations(tc.ground_state("ising(h=1.5)", **shape), [0, 1], count=2)
    fine = np.linspace(-np.pi, np.pi, 100_001)
    edges = [(ising_band(1.5, fine) + ising_band(1.5, q - fine)).min() for q in found.momenta]
    exact = np.transpose([ising_band(1.5, found.momenta), edges])
    assert (np.abs(found.energies - exact) < found.errors).all()
    assert found.errors[:, 0].max() < (0.2 if shape else 1e-4)
    assert (found.table()["energy_error"] == found.errors.ravel()).all()


def test_a_spectrum_keeps_its_budget():
    ground = tc.ground_state("ising(h=1.1)")
    with pytest.warns(RuntimeWarning, match="not converged, .* budget ran out"):
        found = tc.excitations(ground, [0, 1], budget=0.1)
    assert not found.converged
    assert (
        np.abs(found.energies[:, 0] - ising_band(1.1, found.momenta)) < found.errors[:, 0]
    ).all()
    with pytest.raises(tc.InputError, match="Raise budget"):
        tc.excitations(ground, np.linspace(0, 1, 50_000))


@pytest.mark.slow
def test_a_spectrum_that_ran_out_resumes_with_more_budget(command, result):
    words = ["spectrum", "--model", "ising(h=1.1)", "--momenta", "0", "--accuracy", 1e-9]
    assert "raise budget" in command(*words, "--budget", 0.02, "--out", "run")[1]
    more, fresh = result("resume", "run", "--budget", 60), result(*words, "--budget", 60)
    assert more["converged"] and not more["warnings"] and more["energies"] == fresh["energies"]
    assert abs(more["gap"] - 0.2) < more["gap_error"] < 1e-4


@pytest.mark.slow
def test_the_haldane_triplet():
    ground = tc.ground_state(tc.Hamiltonian("heisenberg()", spin=1), accuracy=1e-5)
    found = tc.excitations(ground, [np.pi], count=3)
    assert distance(found.energies, 0.41048) < 1e-4 and found.gap_momentum == np.pi


@pytest.mark.slow
def test_the_gap_of_a_ladder():
    ground = tc.ground_state(
        tc.Hamiltonian("SxSx + SySy + SzSz", lattice="ladder(2)"), accuracy=1e-4
    )
    found = tc.excitations(ground, [np.pi])
    assert abs(found.gap - 0.5023) < 5e-4 and found.gap_momentum == np.pi


@pytest.mark.parametrize("shape", [{"accuracy": 1e-8}, {"overlap": 2}])
def test_the_weights_add_up_to_the_static_structure_factor(shape):
    ground, momenta = tc.ground_state("ising(h=2)", **shape), [0, np.pi / 2]
    found = tc.excitations(ground, momenta, operator="Z")
    static = array(ground.state.structure_factor("Z", momenta))
    assert distance([residues.sum() for _, residues in found.poles], static) < 1e-5
    exact = 2 * (1 - 2.0**-2) ** (1 / 4) * 2 / ising_band(2, found.momenta)  # one particle's
    assert distance(found.weights[:, 0] / exact, 1) < (1e-4 if "accuracy" in shape else 0.03)
    omega = np.linspace(-300, 300, 60_001)
    assert distance(found.structure_factor(omega, 0.1).sum(1) * 0.01, static) < 1e-3


@pytest.mark.slow
def test_rare_configurations_give_no_low_level():
    with pytest.warns(RuntimeWarning, match="domain wall"):
        found = tc.excitations(tc.ground_state("ising(h=0.1)", width=9), [0])
    assert 2 * 2 * (1 - 0.1) < found.gap < 3.7  # two walls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "shape", "cause"),
    [
        ("ising(h=1)", {"width": 2}, "not converged enough"),
        ("ZZ + 0.3*X + 0.2*Z", {}, "domain wall"),
        ("-ZZZ + 0.3*X", {}, "domain wall"),
        ("ZZ + 3*X", {}, "1 of 1 levels lie in the two-particle continuum"),
    ],
)
def test_warnings(text, shape, cause):
    with pytest.warns(RuntimeWarning) as caught:
        tc.excitations(tc.ground_state(text, **shape), [0] if "3*X" in text else [1])
    assert any(cause in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("text", "breaks"), [("", True), ("+ 0.1*[1, 0]*Z", False)])
def test_a_state_that_prefers_one_leg_has_a_twin(text, breaks):
    model = tc.Hamiltonian(f"2*rungs(ZZ) - legs(ZZ) + 0.2*X + 0.3*Z {text}", lattice="ladder(2)")
    state = tc.CPS.product("up,down", width=2, lattice="ladder(2)")
    assert bool(broken_symmetries(local_states(state.environment()), model)) == breaks


@pytest.mark.slow
def test_the_gap_of_a_helix_lies_in_one_of_many_valleys():
    model, fine = (
        tc.Hamiltonian("XX + YY - 7*Z", lattice="triangular(7)"),
        np.linspace(0, np.pi, 10**5),
    )
    band = 14 + 4 * (np.cos(fine) + np.cos(6 * fine) + np.cos(7 * fine))  # of one flipped spin
    found = tc.excitations(model, [1.0])
    assert abs(found.gap - band.min()) < 1e-5
    assert abs(found.gap_momentum - fine[band.argmin()]) < 1e-3


def test_a_twist_that_is_a_symmetry_is_taken_out():
    ground = tc.ground_state(tc.Hamiltonian("heisenberg()", spin=1), width=1, bond=12)
    plain = in_true_period(ground.state, model := ground.hamiltonian())
    assert (ground.state.period, plain.period) == (2, 1)
    assert abs(plain.energy(model) - ground.energy) < 1e-6
    ordered = tc.ground_state("ZZ + 0.5*X", width=1, bond=3)
    assert in_true_period(ordered.state, ordered.hamiltonian()) is ordered.state


def test_bad_input():
    with pytest.raises(tc.InputError, match="add π to the momentum"):
        tc.excitations("ZZ + 3*X", [0], operator="[1, -1]*Z")
    ground = tc.ground_state("ising(h=2)", width=2)
    with pytest.raises(tc.InputError, match="no more than 2"):
        tc.excitations(ground, [0], count=3)
    with pytest.raises(tc.InputError, match="result of ground_state"):
        tc.excitations(ground.state, [0])
    with pytest.raises(tc.InputError, match="needs an operator"):
        tc.excitations(ground, [0]).structure_factor([1], 0.1)


@pytest.mark.slow
def test_the_command_keeps_its_momenta(result, command, monkeypatch):
    words = ["spectrum", "--model", "ising(h=2)", "--width", 4, "--operator", "Z", "--out", "run"]
    first = result(*words, "--momenta", "0,pi/2,pi")
    assert distance(np.ravel(first["energies"]), ising_band(2, np.array(first["momenta"]))) < 1e-4
    assert tc.CPS.load("run").width == 4
    assert "needs --operator" in command(*words[:5], "--broadening", 0.1)[2]
    rows = list(csv.DictReader(Path("run/structure_factor.csv").read_text().splitlines()))
    assert float(rows[0]["structure_factor"]) == first["structure_factor"]["values"][0][0]

    run_point, ran = workers.run_point, []
    monkeypatch.setattr(workers, "run_point", lambda *given: ran.append(given) or run_point(*given))
    more = result("resume", "run", "--momenta", "0,1,pi/2,pi", "--broadening", 0.3)
    assert len(ran) == 1 and more["energies"][2:] == first["energies"][1:]
    assert more["structure_factor"]["broadening"] == 0.3
    assert f"Gap: {first['gap']:.7g} at the momentum 0" in command("resume", "run")[1]
    assert (
        command("plot", "run")[0] == 0
        and "another --out" in command("resume", "run", "--max-steps", 9000)[2]
    )


def test_a_flat_band_has_a_gap_whatever_its_rounding():
    for noise in np.random.default_rng(0).integers(-1, 2, (300, 5)):
        levels = dict(zip(survey_momenta(True, 8), 6 + np.spacing(6.0) * noise, strict=True))
        gap, _ = Band(levels, True, 8).minimum(lambda _: 6.0, lambda: True)
        assert gap == pytest.approx(6)
