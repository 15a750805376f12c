"""A state that is an eigenstate, but not the lowest, must not pass for the ground state."""

import numpy as np
import pytest
from scipy.integrate import quad

import torchcps as tc
from experiments.coverage import free_fermions as exact
from experiments.coverage.free_fermions import Chain

pytestmark = pytest.mark.filterwarnings("ignore:The accuracy")

# The text, the same chain for free fermions, and the energy of the unstable eigenstate.
UNSTABLE = {
    "magnons": ("XX + YY + 0.5*(XY - YX) - 2.2*Z", Chain(jx=1, jy=1, d=0.5, h=-2.2), -2.2),
    "fermions": ("-XX - 1.5*Z + 0.78*(XY - YX)", Chain(jx=-1, d=0.78, h=-1.5), -1.6719262),
    "walls": ("-XX - 0.5*Z + 0.55*(XY - YX)", Chain(jx=-1, d=0.55, h=-0.5), -1.0635444),
    "walls along y": ("-YY - 0.3*X + 0.6*(YZ - ZY)", Chain(jx=-1, d=0.6, h=-0.3), -1.0226295),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSTABLE)
def test_excitations_of_negative_energy_condense(name):
    text, chain, trap = UNSTABLE[name]
    lowest = exact.energy(chain)
    found = tc.ground_state(text, accuracy=(trap - lowest) / 4)
    assert 0 < found.energy - lowest < found.energy_error <= (trap - lowest) / 4
    assert found.converged


@pytest.mark.slow
def test_magnons_condense_in_one_of_two_valleys():
    found = tc.ground_state("j1j2(J2=0.35) - 2.04*Sz", accuracy=1e-4, budget=6)
    assert found.energy < -0.68322 and found.energy - found.energy_error < -0.68328


def test_bound_pairs_condense_where_one_particle_costs_energy():
    """A gas of pairs is one of hard-core bosons, whose band is known."""
    model = tc.Hamiltonian("-(BdB + BBd) - 2.5*N*(N - 1) + 3.19*N", site="boson(2)")

    def band(momentum):
        return min(0.0, 6.38 - np.sqrt(25 + 16 * np.cos(momentum / 2) ** 2))

    with pytest.warns(RuntimeWarning):
        found = tc.ground_state(model, accuracy=1e-4)
    assert found.energy < quad(band, 0, 1, limit=200)[0] / np.pi / 2


def test_a_plateau_ends_where_the_field_closes_the_gap():
    """The gap of this dimerised chain is 1.6, and a flip gains 2h."""
    for field in (0.79, 0.803):
        found = tc.ground_state(f"[1, 0.2]*(XX + YY)/2 - {field / 2}*Z*2", accuracy=1e-5)
        lowest = exact.energy(Chain(jx=[0.5, 0.1], jy=[0.5, 0.1], h=-field))
        assert -1e-12 < found.energy - lowest < found.energy_error < 1e-5


def test_the_error_bars_cover_a_gas_too_dilute_to_be_held():
    chain = Chain(jx=-1, d=0.5001, h=-0.0)
    found = tc.ground_state("-XX + 0.5001*(XY - YX)", budget=2)
    assert found.energy - exact.energy(chain) < found.energy_error
    assert abs(found.expect("XX") - exact.ground(chain).expect(Chain(jx=1))) < found.error("XX")


@pytest.mark.parametrize("seed", range(3))
def test_an_idle_bond_does_not_end_a_descent(seed):
    text, start = UNSTABLE["magnons"][0], tc.CPS.random(width=1, bond=24 // (1 + seed), seed=seed)
    with pytest.warns(RuntimeWarning) as caught:
        found = tc.ground_state(text, initial=start, method="lbfgs")
    is_warned = any("negative energy" in str(one.message) for one in caught)
    assert found.energy < -2.2 + 1e-6
    # Rounding decides how far it escapes. A trapped state must warn, and the true one must not.
    assert found.energy > -2.2027517 + 1e-5 if is_warned else found.energy < -2.2001


@pytest.mark.slow
def test_a_given_shape_hears_of_its_instability(result):
    text, chain, trap = UNSTABLE["fermions"]
    with pytest.warns(RuntimeWarning, match="negative energy.* about 5...-03"):
        tc.ground_state(text, width=1, bond=4)
    found = result("ground", "--model", text, "--width", 1, "--bond", 4)
    assert trap - exact.energy(chain) < found["energy_error"] < 0.05


def test_a_command_with_a_given_shape_has_an_error_bar(result):
    found = result("ground", "--model", "ising(h=1)", "--overlap", 2)
    assert 1 < found["energy_error"] / (found["energy"] + 4 / np.pi) < 3


@pytest.mark.slow
def test_a_resume_goes_on_from_the_check(result):
    words = ["ground", "--model", UNSTABLE["magnons"][0], "--accuracy", 5e-4]
    assert not result(*words, "--budget", 0.15, "--out", "run")["converged"]
    resumed, direct = result("resume", "run", "--budget", 60), result(*words, "--budget", 60)
    assert resumed["converged"] and resumed | {"folder": 0} == direct | {"folder": 0}


@pytest.mark.slow
def test_bound_triples_condense_where_pairs_cost_energy():
    """On a ring of 48, three magnons lie 0.0179 below the polarised state."""
    with pytest.warns(RuntimeWarning, match="not reached"):
        found = tc.ground_state("j1j2(J2=0.33, J1=-1) - 0.05363*Sz", budget=4)
    assert found.energy - found.energy_error < -0.194315 - 0.0179 / 48


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_check_that_runs_out_raises_no_false_alarm():
    found = tc.ground_state("xy(gamma=0.5, h=1)", overlap=4, basis="x")
    assert found.energy == pytest.approx(exact.energy(Chain(jx=-0.75, jy=-0.25, h=-1)), abs=1e-3)
