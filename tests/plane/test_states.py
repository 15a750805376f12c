"""Measurements on the plane, against Onsager, against sums over spins, and by second routes."""

import copy
import itertools

import numpy as np
import pytest
import torch
from scipy.special import ellipk

import torchcps as tc
from tests.helpers import distance

PAULI = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def spins(side):
    """By configuration, x and y."""
    bits = np.arange(1 << side**2)[:, None] >> np.arange(side**2) & 1
    return 1 - 2 * bits.reshape(-1, side, side).transpose(0, 2, 1)


def classical_ising(coupling, along_y=None):
    """|ψ|² is the Boltzmann weight. Two plaquettes share each bond."""
    s = spins(2)
    bonds = coupling * (s[:, 0] * s[:, 1]).sum(1) + (coupling if along_y is None else along_y) * (
        s[..., 0] * s[..., 1]
    ).sum(1)
    return tc.PlaneCPS(bonds / 4).requires_grad_(False)


def onsager_bonds(coupling):
    k, t = 2 * np.sinh(2 * coupling) / np.cosh(2 * coupling) ** 2, np.tanh(2 * coupling)
    return (1 + 2 / np.pi * (2 * t**2 - 1) * ellipk(k**2)) / t


def random_state(side, seed, size=0.1):
    rng = np.random.default_rng(seed)
    return tc.PlaneCPS(size * rng.normal(size=(4, 1 << side**2, 2)) @ [1, 2j]).requires_grad_(False)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_onsagers_energy_and_correlation_length(width):
    state = classical_ising(0.3).widen(width=width)
    assert distance(state.expect("ZZ"), onsager_bonds(0.3)) < 1e-8
    exact = -1 / (np.log(np.tanh(0.3)) + 0.6)
    assert 0.85 * exact < state.correlation_length() < exact  # a bond cuts the continuum off


def test_onsagers_magnetisation():
    state = classical_ising(0.55)
    with pytest.warns(RuntimeWarning, match="superposition"):
        assert distance(state.expect("ZZ"), onsager_bonds(0.55)) < 1e-6
    assert distance(state.correlation("Z", "Z", [(40, 0)]), (1 - np.sinh(1.1) ** -4) ** 0.25) < 1e-5


def test_the_susceptibility_has_its_high_temperature_series():
    series = np.polyval([34876, 13492, 5172, 1972, 740, 276, 100, 36, 12, 4, 1], np.tanh(0.12))
    assert distance(classical_ising(0.12).structure_factor("Z", [(0, 0)]), series) < 1e-4


def test_uncoupled_chains_decay_along_their_own_axis():
    state, t = classical_ising(0, along_y=0.5), np.tanh(0.5)
    assert distance(state.correlation("Z", "Z", 7), [np.eye(8)[0], t ** np.arange(8)]) < 1e-9
    assert distance(state.correlation_length(), -1 / np.log(t)) < 1e-7
    assert distance(state.expect("X"), np.cosh(0.5) ** -2) < 1e-9
    exact = (1 - t**2) / (1 - 2 * t * np.cos(1.0) + t**2)
    assert distance(state.structure_factor("Z", [(0.3, 1.0)]), exact) < 1e-4


def by_summing(theta, letters):
    """With phases alone all configurations are as likely, so only the neighbours matter."""
    corners = {(x - dx, y - dy) for x, y in letters for dx, dy in np.ndindex(2, 2)}
    sites = sorted({(x + dx, y + dy) for x, y in corners for dx, dy in np.ndindex(2, 2)})
    bits = dict(zip(sites, np.indices((2,) * len(sites), sparse=True), strict=True))
    log = sum(
        theta[2 * (x % 2) + y % 2][
            sum(bits[x + dx, y + dy] << 2 * dy + dx for dx, dy in np.ndindex(2, 2))
        ]
        for x, y in corners
    )
    ket = psi = np.exp(log)
    for site, letter in letters.items():
        ket = np.moveaxis(
            np.tensordot(PAULI[letter], ket, (1, sites.index(site))), 0, sites.index(site)
        )
    return np.vdot(psi, ket) / psi.size


@pytest.mark.parametrize(
    "letters",
    [
        {(0, 0): "Y"},
        {(0, 0): "X", (1, 0): "Y"},
        {(1, 1): "Y", (1, 2): "Z"},
        {(1, 0): "X", (2, 0): "X"},
        {(1, 2): "Y", (2, 1): "X"},
        {(1, 1): "Y", (2, 1): "X", (1, 2): "Z", (2, 2): "Y"},
        {(1, 1): "X", (1, 4): "X"},
    ],
)
def test_strings_in_a_state_of_phases(letters):
    theta = 0.3j * np.random.default_rng(0).normal(size=(4, 16))
    text = "*".join(f"{letter}[{x},{y}]" for (x, y), letter in letters.items())
    assert distance(tc.PlaneCPS(theta).expect(text, site=(0, 0)), by_summing(theta, letters)) < 1e-9


@pytest.mark.slow
def test_a_shift_or_a_mirror_moves_each_value_with_it():
    """A flip within a block becomes one across blocks, and a row becomes a column."""
    state = random_state(3, 1, 0.04)
    shifted = tc.PlaneCPS(state.theta[[3, 2, 1, 0]])
    swapped = ((1 - spins(3).reshape(-1, 9)) // 2) @ (1 << np.arange(9))
    mirrored = tc.PlaneCPS(state.theta[[0, 2, 1, 3]][:, swapped])
    for step in [(1, 0), (1, 1), (2, -1), (3, 2), (1, 4), (4, 4)]:
        value = state.correlation("X + Z", "X + Y", [step], site=(0, 0), connected=True)
        assert (
            distance(
                value, shifted.correlation("X + Z", "X + Y", [step], site=(1, 1), connected=True)
            )
            < 5e-5
        )
        assert (
            distance(
                value,
                mirrored.correlation("X + Z", "X + Y", [step[::-1]], site=(0, 0), connected=True),
            )
            < 5e-5
        )


def test_flips_far_apart_have_their_classical_value():
    """In this state, ⟨X_r …⟩ is a product of the factors cosh K − s s' sinh K on the bonds of r."""
    state = classical_ising(0.25)
    bonds = "*".join(
        f"(cosh(0.25) - sinh(0.25)*Z*Z[{x},{y}])" for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]
    )
    steps = [(2, 0), (5, 0), (4, 3), (-4, 4)]
    flips = state.correlation("X", "X", steps, site=(0, 0), connected=True)
    diagonal = state.correlation(bonds, bonds, steps, site=(0, 0), connected=True)
    assert flips[0] > 4e-4 and distance(flips, diagonal) < 5e-5


def test_a_gauge_changes_nothing():
    state, column = random_state(2, 2), np.random.default_rng(3).normal(size=(2, 2))
    level = (1 - spins(2)) // 2
    gauge = column[level[:, 0, 0], level[:, 0, 1]] - column[level[:, 1, 0], level[:, 1, 1]]
    other = tc.PlaneCPS(state.theta + (0.3 + 1j) * torch.tensor(gauge, device=state.device) + 5)
    assert distance(state.expect("XY + Z + Sp"), other.expect("XY + Z + Sp")) < 1e-6


def test_gradients_reach_theta_and_the_couplings():
    state, h = random_state(2, 4, 0.05).requires_grad_(), torch.tensor(0.7, requires_grad=True)
    model = tc.Hamiltonian("ZZ + h*Y", h=h, lattice="plane")
    state.energy(model).backward()
    move = random_state(2, 5, 1e-5).theta
    ahead, behind = (tc.PlaneCPS(state.theta + n * move).energy(model).item() for n in (1, -1))
    slope = (state.theta.grad.conj() * move).sum().real.item()
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-3)
    assert distance(h.grad, state.expect("Y")) < 1e-6


def test_a_state_is_saved_and_copied_whole(tmp_path):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2, 2, 2, 2)) @ [1, 1j]).Q
    state = tc.PlaneCPS(np.zeros(16), turn)
    levels = turn.sum(-1) / np.sqrt(2)
    assert (
        distance(state.profile("Y"), np.einsum("xyi,ij,xyj->xy", levels.conj(), PAULI["Y"], levels))
        < 1e-12
    )
    state.save(tmp_path / "state.pt")
    blank = tc.PlaneCPS(np.ones(16))
    blank.load_state_dict(state.state_dict())
    for other in tc.CPS.load(tmp_path / "state.pt"), copy.deepcopy(state), blank:
        assert distance(other.profile("Y"), state.profile("Y")) < 1e-14


@pytest.mark.parametrize("first, second", list(itertools.product("XYZ", repeat=2))[1:4])
def test_two_operators_on_one_site_multiply(first, second):
    state = tc.PlaneCPS(np.zeros(16), np.linalg.qr([[1, 2j], [0.3, 1]]).Q)
    assert (
        distance(state.correlation(first, second, [(0, 0)]), state.expect(f"{first}*{second}"))
        < 1e-12
    )
