"""Levels by their charge, and single domain walls."""

import numpy as np
import pytest
from scipy.special import ellipk

import torchcps as tc
from experiments.coverage import diagonalisation as spins
from experiments.coverage import fermions as exact
from tests.helpers import distance

pytestmark = pytest.mark.filterwarnings("ignore:.*two-particle continuum")


def assert_covers(levels, truth, most):
    assert (
        np.abs(levels.energies - np.reshape(truth, levels.energies.shape)) <= levels.errors + 1e-8
    ).all()
    assert levels.errors.max() < most


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_the_particles_and_holes_of_an_insulator(step):
    """The operator alone picks the charge."""
    model = tc.Hamiltonian("-[1, 0.3]*(CdC + dag(CdC)) + 0.2*N", site="fermion")
    found, k = (
        tc.ground_state(model, density={"N": 0.5}, accuracy=1e-9),
        np.array([0.0, 0.5, 1.2, 2.6]),
    )
    levels = tc.excitations(found, k, operator="Cd" if step > 0 else "C")
    hop = 1 + 0.3 * np.exp(-2j * k)
    assert_covers(levels, np.abs(hop) + 0.2 * step, 1e-3)
    assert (
        distance(levels.weights[:, 0], (1 - step * (np.exp(1j * k) * hop / np.abs(hop)).real) / 2)
        < 1e-3
    )
    assert levels.gap == pytest.approx(0.7 + 0.2 * step, abs=1e-4)


def test_one_fermion_above_the_vacuum_and_in_a_full_band():
    k = np.array([-2.0, 0.0, 0.7])
    text = "-(CdC + dag(CdC)) + 0.3j*(CdC - dag(CdC))"
    band = -2 * np.cos(k) - 0.6 * np.sin(k)
    empty, full = (
        tc.ground_state(tc.Hamiltonian(text, site="fermion"), density={"N": n}) for n in (0, 1)
    )
    assert_covers(tc.excitations(empty, k, charge={"N": 1}), band, 1e-3)
    assert_covers(tc.excitations(full, -k, charge={"N": -1}), -band, 1e-3)


@pytest.mark.slow
def test_a_triplet_splits_in_a_field():
    found = tc.ground_state("[1, 0.2]*(XX + YY + ZZ) - 0.3*Z", accuracy=1e-8)
    up, level, down = (
        tc.excitations(found, [0.4], charge={"Sz": sz}).energies.item() for sz in (1, 0, -1)
    )
    assert (level - up, down - level) == pytest.approx((0.6, 0.6), abs=1e-3)
    assert up == pytest.approx(tc.excitations(found, [0.4]).energies.item(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The state is not converged", "ignore:Some levels")
def test_the_charge_gap_of_the_hubbard_chain():
    found = tc.ground_state(
        tc.Hamiltonian("hubbard(U=8)", site="electron"), density={"N": 1}, accuracy=1e-4
    )
    more, fewer = (tc.excitations(found, [np.pi / 2], charge={"N": n}, budget=40) for n in (1, -1))
    assert abs(more.gap + fewer.gap - exact.mott_gap(8)) < more.gap_error + fewer.gap_error < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("charge", [{"N": 1}, {"N": -1, "Sz": 0.5}, {"Sz": 1}, None])
def test_the_levels_of_a_finite_system_by_sector(charge):
    fields = [0.3, -0.2, 0.1, 0.0, 0.5, -0.4]
    model = tc.Hamiltonian("hubbard(U=3) + e*N", e=fields, site="electron", length=6)
    matrix, up, down = exact.hubbard(6, spins.bonds(6), 3, fields=fields)
    ups, downs = sum(exact.numbers(up)), sum(exact.numbers(down))
    (ground,), (vector,) = exact.lowest(matrix, 1, (ups + downs, 6))
    fixed = [(ups + downs, 6 + (charge or {}).get("N", 0))]
    fixed += [((ups - downs) / 2, charge["Sz"])] if "Sz" in (charge or {}) else []
    energies, vectors = (one[charge is None :][:3] for one in exact.lowest(matrix, 4, *fixed))
    operator = "Cdn" if charge == {"N": -1, "Sz": 0.5} else None
    levels = tc.excitations(
        tc.ground_state(model, density={"N": 1}),
        count=3,
        charge=charge,
        operator=operator,
        accuracy=1e-6,
    )
    assert_covers(levels, energies - ground, 1e-6)
    if operator:
        assert distance(levels.weights, np.abs(vectors @ (sum(down) @ vector)) ** 2 / 6) < 1e-4


def test_the_momenta_of_fermions_on_a_ring():
    """An even number of them changes sign when one goes round."""
    model, k = (
        tc.Hamiltonian("t_v(V=0) + 0.3j*(CdC - dag(CdC))", site="fermion", length=7, periodic=True),
        np.arange(-3, 4) * 2 * np.pi / 7,
    )
    band = -2 * np.cos(k) - 0.6 * np.sin(k)
    empty = np.argsort(band)[2:]
    found = tc.ground_state(model, density={"N": 2 / 7})
    levels = tc.excitations(found, k[empty], count=3, operator="Cd")
    assert distance((levels.weights * levels.energies).sum(1)[:2], band[empty][:2] / 7 * 7) < 1e-5


def test_the_kinks_of_the_ising_chain():
    k = np.array([0.0, 0.7, 2.0, np.pi])
    walls = tc.excitations("ising(h=0.5)", k, kind="wall")
    assert_covers(walls, 2 * np.sqrt(1.25 - np.cos(k)), 1e-2)
    assert abs(walls.gap - 1) <= walls.gap_error < 1e-3


@pytest.mark.slow
def test_the_spinons_of_the_neel_phase():
    """With cosh η = Δ, the modulus has the nome exp(−η)."""
    nome, n, k = np.exp(-np.arccosh(3)), np.arange(1, 30), np.array([0.0, 0.6, np.pi / 2])
    m = 16 * nome * np.prod((1 + nome ** (2 * n)) / (1 + nome ** (2 * n - 1))) ** 8
    band = np.sqrt(8) * ellipk(m) / np.pi * np.sqrt(1 - m * np.cos(k) ** 2)
    assert_covers(tc.excitations("SxSx + SySy + 3*SzSz", k, kind="wall"), band, 1e-2)


@pytest.mark.slow
def test_the_spinons_of_the_heisenberg_chain():
    k = np.array([0.5, 1.0, np.pi / 2])
    assert_covers(tc.excitations("SxSx + SySy + SzSz", k, kind="wall"), np.pi / 2 * np.sin(k), 0.2)


@pytest.mark.parametrize(
    "model, options, message",
    [
        ("ising(h=2)", {"kind": "wall"}, "breaks no discrete symmetry"),
        ("ising(h=2)", {"kind": "kink"}, "kind"),
        ("ising(h=2)", {"charge": {"Sz": 1}}, "broken by the term"),
        ("heisenberg()", {"charge": {"Sz": 0.5}}, "steps of 1"),
        ("heisenberg()", {"charge": 1}, "charge is a dictionary"),
        ("-Z", {"charge": {"Sz": 1}}, "No level .* has this charge"),
        (
            tc.Hamiltonian("heisenberg()", length=4),
            {"charge": {"Sz": 2}, "count": 2},
            "only 1 levels",
        ),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.excitations(model, **options)
