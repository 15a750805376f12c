"""A search finds the lowest phase that its stride fits, and says so when a lower one exists."""

import itertools

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import eigsh

import torchcps as tc
from tests import rings
from tests.rings import X, Z

CRYSTAL = "ZZZ - 0.1*Z + 0.3*X"

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ring_energy(terms, sites=12):
    start = np.random.default_rng(0).random(2**sites)
    return eigsh(rings.hamiltonian(terms, sites).real, 4, which="SA", v0=start)[0].min() / sites


@pytest.mark.parametrize("shape", [{"overlap": 2}, {"width": 3}])
@pytest.mark.parametrize(
    ("text", "spin", "energy"),
    [
        ("-SzSz + 1.1*Sz^2", 1, 0),
        ("-SzSz + 0.9*Sz^2", 1, -0.1),
        ("-SxSx + 1.1*Sx^2", 1, 0),
        ("-SzSz + 1.05*Sz^2", 1.5, 0.05 / 4),
    ],
)
def test_states_that_point_nowhere_are_found(text, spin, energy, shape):
    found = tc.ground_state(tc.Hamiltonian(text, spin=spin), **shape)
    assert found.converged and found.energy == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize("shape", [{"overlap": 6}, {"width": 9, "stride": 3}])
def test_a_crystal_of_period_three(shape):
    energy = tc.ground_state(CRYSTAL, **shape).energy
    assert energy == pytest.approx(-1.048328, abs=1e-6)
    assert energy == pytest.approx(ring_energy([(1, [Z, Z, Z]), (-0.1, [Z]), (0.3, [X])]), abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_classical_chains_equal_brute_force(seed):
    words = ["Z", "ZZ", "ZIZ", "ZZZ", "ZIIZ"]
    couplings = np.random.default_rng(seed).normal(size=len(words))
    spins = np.array(list(itertools.product((1, -1), repeat=12)))
    energies = sum(
        value
        * np.prod(
            [np.roll(spins, -x, 1) for x, letter in enumerate(word) if letter == "Z"], 0
        ).mean(1)
        for word, value in zip(words, couplings, strict=True)
    )
    period = next(
        p
        for p in (1, 2, 3, 4, 6, 12)
        if (np.roll(best := spins[energies.argmin()], p) == best).all()
    )
    text = " + ".join(f"{value}*{word}" for word, value in zip(words, couplings, strict=True))
    assert tc.ground_state(text, overlap=max(period, 2)).energy == pytest.approx(
        energies.min(), abs=1e-8
    )


def test_a_rival_wins_by_its_correlations():
    """The ferromagnet is the best product state here, and the cluster phase ends below it."""
    frustrated = tc.ground_state("-ZXZ - 0.7*ZZ", overlap=4)
    assert frustrated.energy == pytest.approx(
        ring_energy([(-1, [Z, X, Z]), (-0.7, [Z, Z])], 14), abs=2e-3
    )


@pytest.mark.parametrize(
    ("model", "shape", "advice"),
    [
        (CRYSTAL, {"overlap": 4}, "period 3.*overlap of 3"),
        (CRYSTAL, {"width": 6}, "period 3|superposition"),
        ("ZZ + 0.3*X + 0.5*Z", {"overlap": 3}, "period 2|superposition"),
        ("j1j2(J2=0.5)", {"overlap": 3}, "period 2.*-0.37"),
        ("rydberg(omega=1, delta=3, V=200, range=4)", {"overlap": 4}, "period 3"),
    ],
)
def test_a_lower_period_that_does_not_fit_is_named(model, shape, advice):
    with pytest.warns(RuntimeWarning, match=advice) as caught:
        found = tc.ground_state(model, **shape)
    assert (
        found.warnings == [str(warning.message) for warning in caught]
        and caught[0].filename == __file__
    )


def test_an_initial_state_in_the_wrong_phase_is_named():
    with pytest.warns(RuntimeWarning, match="initial state led to a local minimum"):
        tc.ground_state("-ZZ - 0.2*Z + 0.3*X", initial=tc.CPS.product("down", 2))
    tc.ground_state("-ZZ + 0.3*X", initial=tc.CPS.product("down", 2))


@pytest.mark.parametrize(
    "options", [{}, {"method": "tdvp"}, {"method": "natural-gradient"}, {"basis": 0.3}]
)
def test_a_constant_changes_the_energy_and_nothing_else(options):
    plain, shifted = (
        tc.ground_state(text, overlap=4, tol=1e-6, **options)
        for text in ("-ZZ + X", "1e7*I - ZZ + X")
    )
    assert (
        shifted.state.correlator.equal(plain.state.correlator)
        and shifted.variance == plain.variance
    )
    assert shifted.energy == plain.energy + 1e7 == shifted.history["energy"].min()
    assert options or plain.variance == pytest.approx(3.58e-4, abs=1e-6)


def test_a_constant_changes_no_quench_gradient_or_mps():
    state = tc.ground_state("ising(h=1.5)", overlap=3).state
    plain = tc.evolve(state, "ising(h=0.5)", [0.3], ["rate", "X"])
    for constant in ("1e9", "[1e9, 0]*2", "1e9*t/0.3"):
        path = tc.evolve(state, f"ising(h=0.5) + {constant}", [0.3], ["rate", "X"])
        assert path["energy"][0] == pytest.approx(plain["energy"][0] + 1e9, abs=1e-6)
        assert all(
            path[name] == pytest.approx(plain[name], abs=1e-7)
            for name in ("rate", "X", "projection_error")
        )
    gradients = [
        torch.autograd.grad(state.energy(text), state.correlator)[0] for text in ("ZZ", "ZZ + 1e12")
    ]
    assert gradients[0].equal(gradients[1]) and tc.tangent(state, "ZZ").equal(
        tc.tangent(state, "ZZ + 1e12")
    )
    assert state.correlation("X + 1e9", "X", 9, connected=True).equal(
        state.correlation("X", "X", 9, connected=True)
    )
    first, second = (
        tc.mps_ground_state(text, 2).state.tensor for text in ("-ZZ + 2*X", "1e9 - ZZ + 2*X")
    )
    assert first.equal(second)


def test_the_best_basis_does_not_depend_on_the_units():
    found = tc.ground_state("1e-13*ising(h=1)", overlap=2, basis="auto")
    assert found.energy * 1e13 == pytest.approx(-1.2724814, abs=1e-7)


@pytest.mark.parametrize("method", ["adam", "natural-gradient", "lbfgs"])
def test_the_callers_inference_mode_does_not_matter(method):
    with torch.inference_mode():
        options = {"method": method, "tol": 1e-3}
        inside = tc.ground_state("ising(h=1)", initial=tc.CPS.product("up", 1), **options).energy
    assert (
        inside == tc.ground_state("ising(h=1)", initial=tc.CPS.product("up", 1), **options).energy
    )


@pytest.mark.parametrize(
    ("text", "spin", "overlap", "energy"),
    [
        ("-Z*Z[2] + 0.3*(XX + YY) - 0.5*X", 0.5, 6, -1.092414),  # a ring of 14
        ("-Sz*Sz[2] + 0.5*(SxSx + SySy) - 0.5*Sx", 1, 2, -1.102239),  # the best of many starts
    ],
)
def test_fluctuations_split_two_product_states_of_one_energy(text, spin, overlap, energy):
    found = tc.ground_state(tc.Hamiltonian(text, spin=spin), overlap)
    assert found.energy == pytest.approx(energy, abs=1e-5)


@pytest.mark.parametrize("shape", [{"overlap": 1}, {"overlap": 2}, {"width": 4}])
@pytest.mark.parametrize("model", ["-ZXZ + 1.5*X", "rydberg(omega=1, delta=0, range=2, V=10)"])
def test_a_uniform_phase_gets_no_warning_of_a_period(model, shape):
    assert not tc.ground_state(model, **shape).warnings
