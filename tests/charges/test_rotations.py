"""SU(2): however H is written, and against the same state with less symmetry."""

import itertools
import warnings

import numpy as np
import pytest

import torchcps as tc
from experiments.coverage import diagonalisation as exact
from tests.helpers import array, distance

HEISENBERG = "SxSx + SySy + SzSz"


def dot(a, b):
    return "(" + " + ".join(f"S{x}[{a}]*S{x}[{b}]" for x in "xyz") + ")"


CHIRALITY = " + ".join(
    f"S{a}*S{b}[1]*S{c}[2] - S{a}*S{c}[1]*S{b}[2]" for a, b, c in ("xyz", "yzx", "zxy")
)
WRITTEN = [
    ("XX + YY + ZZ", 0.5, 8),
    ("(SpSm + SmSp)/2 + SzSz", 1.5, 4),
    (f"j1j2(J2=0.7) + 0.4*({CHIRALITY})", 0.5, 8),
    (f"{HEISENBERG} + 0.8*{dot(0, 1)}*{dot(2, 3)} - 0.5*{dot(0, 2)}*{dot(1, 3)}", 0.5, 9),
    (f"{HEISENBERG} - 0.6*({HEISENBERG})**2", 1, 5),
    (f"-({HEISENBERG})", 1, 5),
    (f"[-1, -1, 0.3]*({HEISENBERG})", 0.5, 9),
]


@pytest.mark.parametrize("text, spin, length", WRITTEN)
def test_it_gives_the_lowest_of_all_multiplets(text, spin, length):
    model = tc.Hamiltonian(text, spin=spin, length=length)
    rotating, plain = (
        tc.ground_state(model, symmetry=one, accuracy=1e-10) for one in ("SU2", "none")
    )
    assert rotating.symmetry == "SU2" and plain.state.layout.is_vector
    assert rotating.energy == pytest.approx(plain.energy, abs=1e-9)
    assert rotating.state.variance(model).item() < 1e-8


@pytest.mark.parametrize("seed, spin", [(0, 0.5), (1, 1), (2, 1.5)])
def test_a_random_singlet_is_the_same_with_less_symmetry(seed, spin):
    rng = np.random.default_rng(seed)
    model = tc.Hamiltonian(
        f"J*({HEISENBERG}) + K*{dot(0, 2)}",
        J=rng.uniform(0.2, 1, 2),
        K=rng.uniform(0, 0.2),
        spin=spin,
    )
    state = tc.ground_state(model, symmetry="SU2", bond=12, accuracy=1).state
    with_sz, whole = tc.from_tenpy(tc.to_tenpy(state)), state.canonical()
    assert (state.symmetry, with_sz.symmetry, whole.symmetry) == ("SU2", "Sz", "none")
    words = [
        "*".join(f"S{rng.choice(list('xyzpm'))}[{x}]" for x in rng.integers(0, 4, n))
        for n in (1, 2, 3, 4, 4, 5)
    ]
    for text in (*words, "SzSz", CHIRALITY):
        assert distance(state.profile(text), whole.profile(text)) < 1e-9
        assert distance(with_sz.profile(text), whole.profile(text)) < 1e-6
    assert distance(state.variance(model), whole.variance(model)) < 1e-9
    multiplets = [
        one.repeat(round(2 * s + 1))
        for s, values in state.schmidt_sectors().items()
        for one in array(values)
    ]
    assert distance(np.sort(np.concatenate(multiplets))[::-1], whole.schmidt_values()) < 1e-7


def test_a_ferromagnet_and_a_ferrimagnet():
    assert tc.ground_state(f"-({HEISENBERG})", accuracy=1e-9).energy == pytest.approx(
        -0.25, abs=1e-12
    )
    # Two spins of each three are locked to a spin 1, so Lieb and Mattis give a moment of 1/2.
    text = f"[-3, 1, 1]*({HEISENBERG})"
    found, fixed = (
        tc.ground_state(text, accuracy=1e-7),
        tc.ground_state(text, density={"Sz": 1 / 6}, accuracy=1e-7),
    )
    assert "SU2" not in found.symmetry and found.energy == pytest.approx(fixed.energy, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("total", [0, 1, 2])
def test_the_singlets_and_triplets_of_a_finite_chain(total):
    matrix = exact.exchange(10, exact.bonds(10)) + 0.3 * exact.exchange(
        10, exact.bonds(10, distance=2)
    )
    squared = exact.exchange(
        10, list(itertools.combinations(range(10), 2))
    ).toarray().real / 2 + 7.5 * np.eye(1024)
    values, vectors = np.linalg.eigh(matrix.toarray().real / 4)
    is_wanted = np.isclose((vectors * (squared @ vectors)).sum(0), total * (total + 1))
    truth = (values[is_wanted][:: 2 * total + 1] - values[0])[int(not total) :][:2]
    levels = tc.excitations(
        tc.Hamiltonian("j1j2(J2=0.3)", length=10), count=2, charge={"S": total}, accuracy=1e-6
    )
    assert (np.abs(levels.energies - truth) <= levels.errors + 1e-9).all() and levels.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*two-particle continuum")
def test_the_singlet_and_the_triplet_of_weakly_coupled_dimers():
    """By perturbation theory in the weak bond. The singlet is a bound pair of triplets."""
    weak = 0.05
    found = tc.ground_state(f"[1, {weak}]*({HEISENBERG})", accuracy=1e-10)
    triplet, singlet = (tc.excitations(found, [0], charge={"S": s}) for s in (1, 0))
    assert triplet.gap == pytest.approx(1 - weak / 2 - 3 * weak**2 / 8, abs=1e-4)
    assert singlet.gap == pytest.approx(2 - weak, abs=weak**2)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["", ", cylinder"])
def test_the_kagome_lattice(boundary):
    """Each site has four neighbours at the distance 1, and four at √3."""
    lattice = f"kagome(3{boundary})"
    state = tc.CPS.product("up", width=1, lattice=lattice)
    assert state.energy("j1j2(J1=4, J2=40)").item() == pytest.approx(2 + 20)
    by_range = tc.Hamiltonian("power_law_ising(h=0, alpha=2, range=1.8)", lattice=lattice)
    near, second = (
        tc.Hamiltonian(f"j1j2(J1={a}, J2={b})", lattice=lattice) for a, b in ((4, 0), (0, 4))
    )
    pattern = ",".join(np.random.default_rng(0).choice(["up", "down"], 18))
    random = tc.CPS.product(pattern, width=18, stride=18, lattice=lattice)
    assert random.energy(by_range).item() == pytest.approx(
        -(random(near) + random(second) / 3).item()
    )


def test_a_kagome_cylinder_against_its_matrix():
    points = np.array(
        [
            (np.sqrt(3) * (x + (s == 2) / 2), x + 2 * y + (0, 1, 0.5)[s])
            for x, y, s in np.ndindex(2, 2, 3)
        ]
    )
    apart = points[:, None] - points
    is_near = np.isclose(np.hypot(apart[..., 0], (apart[..., 1] + 2) % 4 - 2), 1)
    (energy,), _ = exact.lowest(
        exact.exchange(12, list(zip(*np.nonzero(np.triu(is_near)), strict=True))) / 4
    )
    model = tc.Hamiltonian(HEISENBERG, lattice="kagome(2, cylinder)", length=2)
    assert tc.ground_state(model, symmetry="SU2", accuracy=1e-10).total_energy == pytest.approx(
        energy, abs=1e-8
    )


def test_a_state_that_breaks_it_is_refused():
    with pytest.raises(tc.InputError, match="initial state does not have the symmetry SU2"):
        tc.ground_state(HEISENBERG, symmetry="SU2", initial=tc.CPS.product("neel", overlap=2))


@pytest.mark.parametrize(
    "text, system",
    [
        (HEISENBERG, {"spin": 2.5, "length": 3}),
        (f"-({HEISENBERG}) + 0.27*{dot(0, 2)}", {"length": 10, "periodic": True}),
    ],
)
def test_large_spins_get_the_bond_that_they_need(text, system):
    model = tc.Hamiltonian(text, **system)
    found = tc.ground_state(model, symmetry="SU2")
    assert found.symmetry == "SU2" and found.converged
    assert 0 <= found.energy - tc.ground_state(model).energy + 1e-12 <= found.energy_error + 2e-12


@pytest.mark.slow
def test_a_singlet_that_the_sweeps_miss_comes_from_the_state_vector():
    model = tc.Hamiltonian(f"-({HEISENBERG}) + 0.26*{dot(0, 2)}", length=12, periodic=True)
    with warnings.catch_warnings(action="ignore"):  # it says so if it has given up the symmetry
        found = tc.ground_state(model, symmetry="SU2")
    assert abs(found.energy - tc.ground_state(model).energy) <= found.energy_error + 1e-12


@pytest.mark.slow
def test_the_haldane_gap_by_its_spin():
    levels = tc.excitations(
        tc.ground_state(tc.Hamiltonian(HEISENBERG, spin=1)), [np.pi], charge={"S": 1}
    )
    assert abs(levels.gap - 0.41048) < levels.gap_error + 1e-5 < 1e-3


def test_the_magnon_of_a_ferromagnet():
    levels = tc.excitations(tc.ground_state(f"-({HEISENBERG})"), [1.0], charge={"Sz": -1})
    assert levels.energies.item() == pytest.approx(1 - np.cos(1), abs=1e-5)
