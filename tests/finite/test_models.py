"""How finite systems are read, measured and stored."""

import numpy as np
import pytest

import torchcps as tc
from experiments.coverage import diagonalisation as exact
from tests.helpers import array, distance

POINTS = np.random.default_rng(0).permutation([(x, y) for x in range(7) for y in range(2)])[:13]


@pytest.fixture(
    params=[{"length": 6}, {"length": 6, "periodic": True}, {"lattice": tc.Positions(POINTS)}]
)
def state(request):
    return tc.CPS.random(bond=5, seed=1, **request.param).requires_grad_(False)


def test_measurements_follow_the_users_order(state):
    vector, sites = array(state.vector()), state.stride
    assert distance(state.profile("Y"), exact.profile(vector, "Y")) < 1e-12
    row = [exact.mean(vector, exact.on_sites(sites, {2: "X", y: "Z"})) for y in (0, 5)]
    assert distance(state.correlation("X", "Z")[2, [0, 5]], row) < 1e-12
    assert abs(state.expect("X@2*Z@5").item() - row[1]) < 1e-12
    reduced = np.moveaxis(vector.reshape([2] * sites), [1, 4], [0, 1]).reshape(4, -1)
    assert distance(state.density_matrix([1, 4]), reduced @ reduced.conj().T) < 1e-12
    in_chain_order = vector.reshape([2] * sites).transpose(state.order).ravel()
    assert (
        distance(state.entropies(), [exact.entropy(in_chain_order, x) for x in range(1, sites)])
        < 1e-9
    )


def test_the_structure_factor_is_the_variance_of_a_wave(state):
    vector, points = array(state.vector()), state.layout.system.points()
    momentum = np.array([0.7, -0.4])[: points.shape[1]]
    image = exact.fields(state.stride, "Z", np.exp(1j * points @ momentum)) @ vector
    variance = np.vdot(image, image).real - abs(np.vdot(vector, image)) ** 2
    found = state.structure_factor("Z", [momentum] if len(momentum) > 1 else momentum)
    assert distance(found, variance / state.stride) < 1e-12


def test_samples_have_the_right_means(state):
    means = 1 - 2 * array(state.sample(4000, seed=0)).mean(0)
    assert distance(means, state.profile("Z")) < 6 / np.sqrt(4000)


def test_overlaps_and_files(state, tmp_path):
    state.save(tmp_path / "state.pt")
    loaded = tc.CPS.load(tmp_path / "state.pt")
    assert loaded.layout == state.layout and abs(loaded.overlap(state).item() - 1) < 1e-12
    other = tc.CPS.random(bond=3, seed=2, length=state.stride)
    assert (
        abs(state.overlap(other).item() - np.vdot(array(other.vector()), array(state.vector())))
        < 1e-12
    )


def test_tenpy_gets_a_finite_state(state):
    theirs = tc.to_tenpy(state)
    assert theirs.bc == "finite"
    assert (
        distance(2 * theirs.expectation_value("Sy"), array(state.profile("Y"))[list(state.order)])
        < 1e-10
    )


def test_pictures(state):
    assert len(state.plot().axes) >= 4
    path = tc.evolve(state, "X", [0, 0.1], ["profile(Z)"])
    labels = [ax.get_ylabel() for ax in path.plot().axes]
    assert "site" in labels and ("y" in labels) == (state.stride == 13)


@pytest.mark.parametrize(
    "text, parameters, matrix",
    [
        ("J*ZZ", {"J": [1, 2]}, exact.couplings(5, "ZZ", exact.bonds(5), [1, 2])),
        ("J*XY", {"J": [1, 2, 3, 4]}, exact.couplings(5, "XY", exact.bonds(5), [1, 2, 3, 4])),
        ("Z*Z[2]", {"periodic": True}, exact.couplings(5, "ZZ", exact.bonds(5, True, 2))),
        ("(1+Z)*(1+Z)[1]/4", {}, exact.couplings(5, "NN", exact.bonds(5))),
        (
            "h*X + (1+Z@4)/2",
            {"h": range(5)},
            exact.fields(5, "X", range(5)) + exact.on_sites(5, {4: "N"}),
        ),
        ("rydberg(omega=0, delta=0, range=inf)", {}, exact.van_der_waals(np.arange(5.0), 1)),
    ],
)
def test_terms_end_with_the_system(text, parameters, matrix):
    model = tc.Hamiltonian(
        text, length=5, **{n: list(v) if isinstance(v, range) else v for n, v in parameters.items()}
    )
    state = tc.CPS.random(bond=4, seed=0, length=5, periodic=parameters.get("periodic", False))
    assert 5 * state.energy(model).item() == pytest.approx(
        exact.mean(array(state.vector()), matrix)
    )


def test_disorder_follows_its_seed_and_each_list_is_its_own():
    up = tc.CPS.product("up", length=200)
    first, again, other = (array(up.profile(f"uniform(1, 3, {seed})*Z")) for seed in (0, 0, 1))
    assert (first == again).all() and abs(np.corrcoef(first, other)[0, 1]) < 0.3
    assert 1 < first.min() < 1.1 and 2.9 < first.max() < 3
    difference = array(up.profile("(normal(0, 1, 0) - normal(0, 1, 0))*Z"))
    assert difference.std() == pytest.approx(np.sqrt(2), rel=0.2)


@pytest.mark.parametrize(
    "table", ["x,y\n0,0\n1.5,2\n", "atom;y (µm);x (µm)\n1;0;0\n2;2;1,5\n", "0 0\n1.5 2\n"]
)
def test_positions_from_a_table(table, tmp_path):
    (tmp_path / "atoms.csv").write_text(table, encoding="utf-8")
    assert tc.Positions.from_csv(tmp_path / "atoms.csv").points.tolist() == [[0, 0], [1.5, 2]]


def test_a_parameter_may_still_be_called_length():
    assert tc.Hamiltonian("length*X", length=3).system.extent is None


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: tc.Positions([[0, 0], [1, 1], [0, 0]]), "at one place: the sites 0 and 2"),
        (lambda: tc.Hamiltonian("h*X", h=[1, 2, 3], length=8), "'h' has 3 entries.*wrong length"),
        (lambda: tc.Hamiltonian("h*X", h=[1] * 7, length=8), "'h' has 7 entries.*wrong length"),
        (lambda: tc.Hamiltonian("ZZ + Z@8", length=8), "site 8 is outside"),
        (lambda: tc.CPS.product("up", length=4).expect("Z", 4), "site 4 is outside"),
        (
            lambda: tc.Hamiltonian("Z*Z[4]", length=4, periodic=True),
            "ring of length 4 is too short",
        ),
        (lambda: tc.Hamiltonian("ZZ", length=2, periodic=True), "ring of length 2 is too short"),
        (lambda: tc.Hamiltonian("ZZ", periodic=True), "needs its length"),
        (lambda: tc.Hamiltonian("uniform(0, 1, 0)*Z"), "needs a finite system"),
        (lambda: tc.CPS.product("up", length=4).correlation_length(), "finite"),
        (lambda: tc.scaling(tc.Hamiltonian("ZZ", length=4), bonds=[2, 3, 4, 5]), "infinite system"),
        (lambda: tc.mps_ground_state(tc.Hamiltonian("ZZ", length=4), 2), "infinite system"),
        (lambda: tc.UniformMPS.from_cps(tc.CPS.product("up", length=4)), "infinite system"),
        (lambda: tc.CPS.product("up", length=4).energy(tc.Hamiltonian("Z", length=5)), "5 sites"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(tc.InputError, match=cause):
        make()


def test_no_formula_of_the_infinite_chain_is_taken_for_a_finite_one():
    assert tc.exact_energy(tc.Hamiltonian("X", length=1)) is None
    assert tc.exact_energy(tc.Hamiltonian("ising(h=1)", length=8, periodic=True)) is None
