"""Quenches, drives and thermal states with a symmetry."""

import numpy as np
import pytest
from scipy.special import j0, jv

import torchcps as tc
from experiments.coverage import diagonalisation as spins
from experiments.coverage import fermions as exact
from tests.helpers import distance


def assert_covers(path, name, truth):
    assert path.converged and (np.abs(path[name] - truth) <= path.errors[name] + 1e-9).all()


def test_the_neel_state_melts_as_a_bessel_function():
    times = np.arange(7.0)
    path = tc.evolve("neel", "SxSx + SySy", times, ["Sz@0", "entropy"])
    assert path.symmetry == "Sz" and path.state.symmetry == "none"
    assert_covers(path, "Sz@0", j0(2 * times) / 2)
    assert path.state.expect("Sz", 0).item() == pytest.approx(path["Sz@0"][-1], abs=1e-5)


@pytest.mark.parametrize("symmetry", ["Sz", "SU2", "Z2"])
def test_the_same_with_the_symmetry_on_and_off(symmetry):
    first = tc.ground_state("[1, 0.3]*(XX + YY + ZZ)", accuracy=1e-9)
    observed, times = ["ZZ@0", "X*X[2]", "entropy", "rate"], [0.15, 0.3]
    on, off = (
        tc.evolve(first, "[0.7, 1]*(XX + YY + ZZ)", times, observed, symmetry=one)
        for one in (symmetry, "none")
    )
    assert (on.symmetry, off.symmetry) == (symmetry, "none")
    for name in observed:
        assert (np.abs(on[name] - off[name]) <= on.errors[name] + off.errors[name]).all(), name


def test_a_later_field_drops_to_the_smaller_symmetry():
    first = tc.ground_state("[1, 0.3]*(XX + YY + ZZ)", symmetry="SU2")
    kept = {"": "SU2", " + [1, 0]*Z": "Sz", " + [1, 0]*X": "Sx", " + [1, 0]*X + Z": "none"}
    for field, symmetry in kept.items():
        assert (
            tc.evolve(first, "heisenberg()" + field, [0.05], ["ZZ"], accuracy=1e-2).symmetry
            == symmetry
        )


@pytest.mark.slow
@pytest.mark.parametrize("second", [0, 0.6])
@pytest.mark.parametrize("is_driven", [False, True])
def test_a_finite_chain_against_its_matrix(second, is_driven):
    sites, times, fields = 10, [0.3, 0.8], np.random.default_rng(0).normal(size=10)
    text = (
        f"{'sin(3*t)' if is_driven else 1}*(XX + YY) + 0.5*ZZ + h*Z"
        + f" + {second}*(X*X[2] + Y*Y[2])" * bool(second)
    )
    path = tc.evolve(
        "up,up,down",
        tc.Hamiltonian(text, h=fields, length=sites),
        times,
        ["profile(Z)"],
        symmetry="Sz",
    )
    hops = [
        sum(spins.couplings(sites, word, spins.bonds(sites, False, r)) for word in ("XX", "YY"))
        for r in (1, 2)
    ]
    rest = (
        0.5 * spins.couplings(sites, "ZZ", spins.bonds(sites))
        + spins.fields(sites, "Z", fields)
        + second * hops[1]
    )
    parts = [
        ((lambda t: np.sin(3 * t)) if is_driven else (lambda _: 1), hops[0]),
        (lambda _: 1, rest),
    ]
    vectors = spins.evolved(spins.product((["up", "up", "down"] * 4)[:sites]), parts, times)
    assert path.symmetry == path.state.symmetry == "Sz"
    assert_covers(path, "profile(Z)", [spins.profile(one, "Z") for one in vectors])


def test_a_hole_in_a_longer_cell_stays_where_it_is_put():
    path = tc.evolve(
        "1,1,1,0", tc.Hamiltonian("t_v(V=0)", site="fermion"), [0, 0.5], ["profile(N)"]
    )
    holes = [
        [sum(jv(x - 3 + 4 * n, 2 * t) ** 2 for n in range(-9, 9)) for x in range(4)]
        for t in path.times
    ]
    assert path.symmetry == "N"
    assert_covers(path, "profile(N)", 1 - np.array(holes))


def test_electrons_leave_their_pairs():
    model = tc.Hamiltonian("hubbard(U=0)", site="electron")
    path = tc.evolve("double,empty", model, [0.4, 0.8], ["N@0"])
    assert path.symmetry == "N,SU2"
    assert_covers(path, "N@0", 1 + j0(4 * path.times))


def test_the_thermal_xx_chain():
    k, betas = np.linspace(0, 2 * np.pi, 500, endpoint=False), np.array([0.5, 2, 6])
    band = np.cos(k) - 0.3
    filled = 1 / (1 + np.exp(betas[:, None] * band))
    hot = tc.thermal(
        "SxSx + SySy - 0.3*Sz",
        betas,
        ["Sz", "susceptibility(Sz)", "specific_heat", "free_energy"],
        accuracy=1e-3,
    )
    assert hot.symmetry == "Sz"
    assert_covers(hot, "energy", (filled * band).mean(1) + 0.15)
    assert_covers(hot, "free_energy", np.log(1 - filled).mean(1) / betas + 0.15)
    assert_covers(hot, "susceptibility(Sz)", betas * (filled * (1 - filled)).mean(1))
    assert_covers(hot, "specific_heat", betas**2 * (filled * (1 - filled) * band**2).mean(1))


@pytest.mark.slow
@pytest.mark.parametrize("periodic, symmetry", [(False, "N,Sz"), (True, "N,SU2")])
def test_thermal_electrons(periodic, symmetry):
    model = tc.Hamiltonian("hubbard(U=3, mu=1)", site="electron", length=4, periodic=periodic)
    hot = tc.thermal(model, [0.3, 0.8], ["free_energy"], symmetry=symmetry, accuracy=2e-3)
    levels = exact.lowest(exact.hubbard(4, spins.bonds(4, periodic), 3, fields=-1.0)[0], 256)[0]
    weights = np.exp(-np.outer(hot.betas, levels))
    assert_covers(hot, "energy", weights @ levels / weights.sum(1) / 4)
    assert_covers(hot, "free_energy", -np.log(weights.sum(1)) / hot.betas / 4)
    assert distance(hot.state.energy(model), hot["energy"][-1]) < 1e-8


def test_what_is_refused():
    with pytest.raises(tc.InputError, match="initial state does not have the symmetry SU2"):
        tc.evolve("neel", "heisenberg()", [1], ["Z"], symmetry="SU2")
    with pytest.raises(tc.InputError, match=r"broken by the term '0.2\*t\*X'"):
        tc.evolve("neel", "heisenberg() + 0.2*t*X", [1], ["Z"], symmetry="Sz")
    with pytest.raises(tc.InputError, match="does not go with differentiable"):
        tc.evolve("neel", "heisenberg()", [1], ["Z"], symmetry="Sz", differentiable=True)
