"""Runs and measurements on lattices and other sites, against rings, TeNPy and published values."""

import itertools
import math

import numpy as np
import pytest

import torchcps as tc
from tests import rings
from tests.helpers import array, distance
from tests.models.test_lattices import PLANES, distances

CRITICAL_FIELD = 3.04438


def torus(kind, size, boundary, sites, pair, field):
    """Σ pair on the nearest bonds + Σ field, on the lattice closed along x too."""
    column, matrix = size * len(PLANES[kind][2]), rings.hamiltonian([(1, [field])], sites)
    for (i, j), first in itertools.product(
        distances(kind, size, boundary, 1), range(0, sites, column)
    ):
        matrix += rings.placed([pair[0], *[rings.I2] * (j - i - 1), pair[1]], first + i, sites)
    return matrix


@pytest.mark.parametrize(
    ("kind", "size", "boundary", "sites"),
    [
        ("ladder", 2, "", 12),
        ("square", 3, "", 15),
        ("square", 3, ", cylinder", 15),
        ("triangular", 3, "", 15),
        ("triangular", 3, ", cylinder", 15),
        ("honeycomb", 2, "", 16),
        ("honeycomb", 2, ", cylinder", 16),
    ],
)
def test_a_short_quench_against_a_torus(kind, size, boundary, sites):
    model = tc.Hamiltonian("-ZZ + 0.8*X + 0.3*Y", lattice=f"{kind}({size}{boundary})")
    path = tc.evolve("+y", model, [0.1, 0.2], ["X"], accuracy=3e-3)
    matrix = torus(kind, size, boundary, sites, (-rings.Z, rings.Z), 0.8 * rings.X + 0.3 * rings.Y)
    states = rings.evolve(matrix, rings.product([[1, 1j]], sites), path.times)
    exact = [np.mean([rings.mean(psi, [rings.X], x).real for x in range(4)]) for psi in states]
    assert path.converged and (np.abs(path["X"] - exact) < path.errors["X"]).all()


@pytest.mark.filterwarnings("ignore:::tenpy")
@pytest.mark.parametrize(
    ("lattice", "theirs"),
    [
        ("ladder(2)", {"lattice": "Ladder", "L": 1}),
        ("square(3, cylinder)", {"lattice": "Square", "Ly": 3}),
        ("triangular(3, cylinder)", {"lattice": "Triangular", "Ly": 3}),
    ],
)
def test_tenpy_finds_the_same_energy_on_its_own_lattice(lattice, theirs):
    from tenpy.models.spins import SpinModel

    state = tc.CPS.random(width=1, bond=3, lattice=lattice, seed=1)
    options = {"bc_MPS": "infinite", "conserve": None, "Jx": 1, "Jy": 0.5, "Jz": 2, "hx": 0.3}
    energy = SpinModel(options | theirs).H_MPO.expectation_value(tc.to_tenpy(state))
    assert distance(state.energy("SxSx + 0.5*SySy + 2*SzSz - 0.3*Sx"), energy) < 1e-9


def test_the_helix_at_its_critical_field():
    model = tc.Hamiltonian("-ZZ + h*X", h=CRITICAL_FIELD, lattice="square(8)")
    assert tc.ground_state(model, width=10).energy == pytest.approx(-3.2322054, abs=1e-7)
    bonded = tc.ground_state(model, width=10, bond=2, method="lbfgs", tol=1e-4)
    assert bonded.energy == pytest.approx(-3.234517, abs=1e-6)


def test_the_revival_on_a_helix():
    model = tc.Hamiltonian("-ZZ - h*X", h=CRITICAL_FIELD / 10, lattice="square(6)")
    with pytest.warns(RuntimeWarning, match="doubtful"):
        path = tc.evolve(
            tc.CPS.product("+x", width=13), model, [0.4, 0.8, 1.2, 1.6], ["X"], tol=1e-5
        )
    assert distance(path["X"], [0.2472, 0.0408, 0.2403, 0.7202]) < 1e-4
    assert path.state.lattice == "square(6)"


def test_the_heisenberg_ladder():
    found = tc.ground_state(
        tc.Hamiltonian("SxSx + SySy + SzSz", lattice="ladder(2)"), accuracy=1e-5
    )
    assert found.converged and abs(found.energy + 0.578043) < 1e-5


@pytest.mark.slow
def test_the_potts_chain():
    found = tc.ground_state(tc.Hamiltonian("-(ZZd + ZdZ + X + Xd)", site="clock(3)"), accuracy=1e-6)
    assert 0 < found.energy + 4 / 3 + 2 * math.sqrt(3) / math.pi < found.energy_error < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::tenpy")
def test_a_mott_insulator_against_tenpy():
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.hubbard import BoseHubbardChain
    from tenpy.networks.mps import MPS

    options = {"bc_MPS": "infinite", "L": 2, "n_max": 3, "t": 1, "U": 8, "mu": 3}
    model = BoseHubbardChain(options | {"conserve": None})
    psi = MPS.from_lat_product_state(model.lat, [[1]])
    TwoSiteDMRGEngine(psi, model, {"trunc_params": {"chi_max": 16}, "max_E_err": 1e-9}).run()
    theirs = model.H_MPO.expectation_value(psi).real

    found = tc.ground_state(tc.Hamiltonian("-(BdB + BBd) + 4*N*(N - 1) - 3*N", site="boson(3)"))
    assert abs(found.energy - theirs) < 3e-6 and distance(found.expect("N"), 1) < 1e-5
    assert distance(model.H_MPO.expectation_value(tc.to_tenpy(found.state)), found.energy) < 1e-8


@pytest.mark.parametrize(
    "lattice", ["ladder(2)", "square(3)", "triangular(3, cylinder)", "honeycomb(2)"]
)
def test_measurements_in_the_plane(lattice):
    """The correlations of the chain, with the sites placed by hand."""
    state = tc.CPS.random(width=1, bond=2, lattice=lattice, seed=2).requires_grad_(False)
    kind, size = lattice.partition("(")[0], int(lattice.partition("(")[2][0])
    along, around, cell = map(np.array, PLANES[kind])
    chain = tc.CPS(state.correlator, stride=state.stride, bond=2)
    places = np.array(
        [x * along + y * around + s for x in range(60) for y in range(size) for s in cell]
    )
    column = size * len(cell)
    table = np.array(
        [
            array(chain.correlation("X", "X", 50 * column, connected=True, site=i))
            for i in range(column)
        ]
    )

    # A momentum that fits around
    winding = size * around - (along if state.lattice.endswith(f"{size})") else 0)
    q = (
        np.array([0.7, np.pi])
        if kind == "ladder"
        else np.linalg.solve([along, winding], [0.7, 2 * np.pi])
    )
    phases = np.array(
        [np.cos((places[i : i + table.shape[1]] - places[i]) @ q) for i in range(column)]
    )
    assert (
        distance(state.structure_factor("X", q), (2 * (phases * table).sum(1) - table[:, 0]).mean())
        < 1e-8
    )

    grid = state.correlation("X", "X", 2, connected=True)
    assert grid.shape == (3, size, *([2] if len(cell) > 1 else []))
    assert distance(grid[2].flatten()[0], table[:, 2 * column].mean()) < 1e-12
    backwards = state.correlation("X", "Y", [(-1, 0)])
    assert distance(backwards, state.expect("Y*X[1,0]")) < 1e-12
    assert (
        distance(state.expect("Z", site=(1, 1)), chain.expect("Z", site=column + len(cell))) < 1e-14
    )
    assert all(ax.has_data() for ax in state.plot("X").axes)


@pytest.mark.parametrize(
    ("lattice", "stride"), [("square(5)", 1), ("square(4, cylinder)", 8), ("ladder(2)", 4)]
)
def test_a_checkerboard(lattice, stride):
    state = tc.CPS.product("checkerboard", width=stride, stride=stride, bond=1, lattice=lattice)
    grid = array(state.sample(1, 4))[0]
    assert (grid == np.indices(grid.shape).sum(0) % 2).all()
    assert (array(state.profile("Z")) == 1 - 2 * grid[:2]).all()
    assert state.correlation("Z", "Z", [(0, 1), (1, 0), (1, 1)]).tolist() == [-1, -1, 1]


def test_warnings_of_frustration_and_of_a_short_width():
    with pytest.raises(tc.InputError, match="does not close around square"):
        tc.CPS.product("checkerboard", width=6, lattice="square(4)")
    for lattice, fitting in (
        ("square(4)", r"square\(3\)"),
        ("triangular(4)", r"triangular\(3, cylinder"),
    ):
        with pytest.warns(RuntimeWarning, match=f"frustrates the order.* fits {fitting}"):
            tc.ground_state(tc.Hamiltonian("ZZ + 9*X", lattice=lattice), width=6)
    for lattice in ("square(5)", "square(4, cylinder)", "honeycomb(3)", "triangular(5)"):
        assert not tc.ground_state(tc.Hamiltonian("ZZ + 9*X", lattice=lattice), width=8).warnings
    with pytest.warns(RuntimeWarning, match="shorter than a bond.* at least 7"):
        tc.ground_state(tc.Hamiltonian("-ZZ + 9*X", lattice="square(6)"), width=6)
    with pytest.warns(RuntimeWarning, match="shorter than a bond.* at least 6"):
        tc.ground_state(tc.Hamiltonian("-ZZ - Z*Z[1,1] + 9*X", lattice="square(4)"), width=5)
    assert not tc.ground_state(
        tc.Hamiltonian("9*X - rungs(ZZ)", lattice="square(6)"), width=3
    ).warnings


@pytest.mark.parametrize("site", ["clock(3)", {"A": [[0, 1j], [2, 0]]}])
def test_a_saved_state_keeps_its_site_and_its_lattice(site, tmp_path):
    state = tc.CPS.random(width=4, site=site, lattice="ladder(2)", seed=0)
    state.save(tmp_path / "state.pt")
    loaded, word = tc.CPS.load(tmp_path / "state.pt"), "XZd" if site == "clock(3)" else "AAd"
    assert repr(loaded) == repr(state) and loaded.expect(word) == state.expect(word)
    assert tc.to_tenpy(loaded).L == 2
    with pytest.raises(tc.InputError, match=r"for square\(3\), but ladder\(2\) is needed"):
        loaded.energy(tc.Hamiltonian("I", site=site, lattice="square(3)"))


@pytest.mark.slow
def test_the_commands(command, result):
    words = ["--model", "-ZZ + 6*X", "--accuracy", 1e-2, "--correlation", "Z,Z", "--distance", 1]
    points = result("scan", *words, "--lattice", "square(L)", "--vary", "L=3,4")["points"]
    assert [point["lattice"] for point in points] == ["square(3)", "square(4)"]
    again = command("scan", *words[:4], "--lattice", "triangular(L)", "--vary", "L=3")[1]
    assert "on triangular(3) as a helix" in again
    assert points[1]["correlation"]["distances"][-1] == [1, 3]

    words = ["--site", "boson(1)", "--lattice", "ladder(2)", "--model", "-rungs(BdB + BBd)"]
    words += ["--state", "checkerboard(1,0)", "--observe", "N@(0,1)", "--time", 0.2, "--out", "run"]
    assert "boson(1), on ladder(2) with open edges" in command("quench", *words)[1]
    path = result("resume", "run", "--time", 0.5)
    assert distance(path["observables"]["N@(0,1)"], np.sin(path["times"]) ** 2) < 1e-4
    words = ["--samples", 1, "--sites", 3, "--structure-factor", "N", "--momenta", "0,1"]
    measured = result("measure", "run", *words, "--picture", "state.png")
    assert np.sum(measured["samples"][0], 1).tolist() == [1, 1, 1]
    assert len(measured["structure_factor"]["values"]) == 4
    code, out, _ = command("measure", "run", *words, "--correlation", "N,N", "--distance", 1)
    assert code == 0 and "qy \\ qx" in out
