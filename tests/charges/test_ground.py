"""Ground states with a symmetry, against exact answers and against searches without it."""

import numpy as np
import pytest
import torch

import torchcps as tc
from experiments.coverage import diagonalisation as spins
from experiments.coverage import fermions as exact
from tests.helpers import array, distance

HEISENBERG = "SxSx + SySy + SzSz"


def assert_covers(found, energy):
    assert found.converged and -1e-10 < found.energy - energy <= found.energy_error + 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", ["Sz", "Sx", "SU2", "Z2", "Z3"])
def test_the_heisenberg_chain(symmetry):
    found = tc.ground_state(HEISENBERG, symmetry=symmetry, accuracy=2e-4)
    assert found.symmetry == found.state.symmetry == symmetry
    assert_covers(found, 0.25 - np.log(2))
    assert found.state.energy(HEISENBERG).item() == pytest.approx(found.energy, abs=1e-7)


def test_a_symmetry_is_found_where_it_pays():
    rough, fine = (tc.ground_state(HEISENBERG, accuracy=one) for one in (1e-2, 1e-6))
    assert (rough.symmetry, fine.symmetry, fine.state.symmetry) == ("none", "SU2", "none")
    assert_covers(fine, 0.25 - np.log(2))
    limit = fine.extrapolate()
    assert abs(limit.energy - 0.25 + np.log(2)) < limit.error < fine.energy_error


@pytest.mark.parametrize("U", [2, 4, 8])
def test_the_energy_of_lieb_and_wu(U):
    found = tc.ground_state(
        tc.Hamiltonian(f"hubbard(U={U})", site="electron"), density={"N": 1}, accuracy=2e-4
    )
    assert_covers(found, exact.lieb_wu(U))
    assert found.symmetry == "N,SU2" and found.expect("N").item() == pytest.approx(1)


@pytest.mark.parametrize("filling", [0, 1 / 3, 0.3, 0.75, 1])
def test_free_fermions_at_a_density(filling):
    model = tc.Hamiltonian("-(CdC + dag(CdC)) + 0.7*N", site="fermion")
    found = tc.ground_state(model, density={"N": filling}, accuracy=1e-4)
    assert_covers(found, 0.7 * filling - 2 * np.sin(np.pi * filling) / np.pi)
    assert found.expect("N").item() == pytest.approx(filling, abs=1e-9)


def test_a_magnetisation():
    found = tc.ground_state("SxSx + SySy", density={"Sz": 0.3}, accuracy=1e-5)
    assert_covers(found, -np.cos(0.3 * np.pi) / np.pi)
    assert found.state.period % 5 == 0


def test_bosons_at_a_filling():
    model = tc.Hamiltonian("bose_hubbard(U=9)", site="boson(3)")
    fixed = tc.ground_state(model, density={"N": 1}, accuracy=1e-7)
    free = tc.ground_state(
        tc.Hamiltonian("bose_hubbard(U=9, mu=3.3)", site="boson(3)"), symmetry="none", accuracy=1e-7
    )
    assert fixed.energy == pytest.approx(free.energy + 3.3, abs=2e-7)


@pytest.mark.parametrize(
    "field, delta", [(0.0, 0.5), (1.3, 1.0), (2.9, 1.0), (9.0, 1.0), (0.1, -1.5)]
)
@pytest.mark.parametrize("symmetry", ["auto", "Sz"])
def test_without_a_density_the_lowest_sector_wins(field, delta, symmetry):
    matrix = spins.exchange(14, spins.bonds(14)) + (delta - 1) * spins.couplings(
        14, "ZZ", spins.bonds(14)
    )
    (energy,), _ = spins.lowest(matrix - field * spins.fields(14, "Z"))
    model = tc.Hamiltonian(f"xxz(delta={delta}, h={field})", length=14)
    assert_covers(tc.ground_state(model, symmetry=symmetry, accuracy=1e-9), energy / 14)


def test_a_field_that_gives_no_simple_density():
    energy = exact.band_energy(lambda k: np.cos(k) - 0.37, np.arccos(-0.37) / np.pi) + 0.37 / 2
    assert_covers(tc.ground_state("SxSx + SySy - 0.37*Sz", accuracy=3e-6), energy)
    with pytest.warns(RuntimeWarning, match="does not keep Sz"):
        assert_covers(
            tc.ground_state("SxSx + SySy - 0.37*Sz", symmetry="Sz", accuracy=1e-4), energy
        )


def test_broken_discrete_symmetries_stay_broken():
    found = tc.ground_state("xxz(delta=2)", symmetry="Sz", accuracy=1e-8)
    assert array(found.state.profile("Z").abs()) == pytest.approx(0.7334, abs=1e-3)


def test_every_measurement_is_that_of_the_dense_state():
    for model, options in [
        (tc.Hamiltonian("j1j2(J2=0.2) + [0.2, 0]*(SxSx + SySy + SzSz)"), {"symmetry": "SU2"}),
        (tc.Hamiltonian("xxz(delta=0.4)", length=8), {"density": {"Sz": 0.125}}),
    ]:
        state = tc.ground_state(model, accuracy=1e-5, **options).state
        whole = state.canonical()
        assert (state.symmetry != "none", whole.symmetry) == (True, "none")
        measurements = [
            lambda s: s.profile("ZZ"),
            lambda s: s.expect("X*Y[2]*Z[3] + XX + Z + X"),
            lambda s: s.variance("-ZZ + X"),
            lambda s: s.entropy(),
            lambda s: s.schmidt_values()[:5],
            lambda s: s.correlation("X", "X", 5),
            lambda s: s.structure_factor("Z", [0.3, 2]),
            lambda s: s.string_order("Z", "Z", 4),
            lambda s: s.density_matrix([0, 2]),
            lambda s: s.sample(3, 8, seed=0),
            lambda s: s.ring(8).abs(),
            lambda s: s.amplitude([0, 1, 0, 0, 1, 0, 1, 0]).abs(),
            lambda s, whole=whole: s.rate(whole),
            lambda s: s.entropies() if s.order else s.correlation_length(),
            lambda s: s.widen(bond=99).expect("ZZ"),
        ]
        for n, measure in enumerate(measurements):
            assert distance(measure(state), measure(whole)) < 1e-7, n


def test_schmidt_values_by_sector():
    found = tc.ground_state(
        tc.Hamiltonian("xxz(delta=0.4)", length=8), density={"Sz": 0.125}, accuracy=1e-12
    )
    amplitudes = array(found.state.vector()).reshape(8, 32)
    left = 1.5 - np.array([bin(n).count("1") for n in range(8)])
    for state in (found.state, found.state.canonical()):
        sectors = state.schmidt_sectors("Sz", cut=3)
        assert list(sectors) == [-1.5, -0.5, 0.5, 1.5]
        for sz, values in sectors.items():
            assert distance(values, np.linalg.svd(amplitudes[left == sz])[1][: len(values)]) < 1e-6
    haldane = tc.ground_state(
        tc.Hamiltonian("bilinear_biquadratic(theta=0.32175055439664)", spin=1)
    ).state
    assert {
        sz: round(one[0].item() ** 2, 4)
        for sz, one in haldane.schmidt_sectors("Sz").items()
        if one[0] > 0.01
    } == {-0.5: 0.5, 0.5: 0.5}
    with pytest.raises(tc.InputError, match="does not have the symmetry Sz"):
        tc.CPS.product("+x", overlap=1).schmidt_sectors("Sz")


@pytest.mark.slow
@pytest.mark.parametrize("length", [None, 14])
def test_gradients_at_a_density(length):
    def values(delta):
        model = tc.Hamiltonian(
            "[1, 0.5]*(XX + YY + delta*ZZ) + [0.3, 0]*Z", delta=delta, length=length
        )
        found = tc.ground_state(
            model, density={"Sz": 0 if length is None else 1 / 14}, accuracy=1e-10
        )
        return [
            found.expect("XX"),
            found.measure(lambda state: state.energy(model)),
            found.measure(tc.CPS.entropy),
        ]

    delta = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    slopes = [torch.autograd.grad(value, delta)[0].item() for value in values(delta)]
    above, below = (np.array([one.item() for one in values(0.6 + step)]) for step in (0.01, -0.01))
    assert slopes == pytest.approx((above - below) / 0.02, rel=3e-3, abs=1e-4)


def test_a_state_with_sectors_is_saved_trained_and_searched_from(tmp_path):
    model = tc.Hamiltonian("hubbard(U=4)", site="electron")
    found = tc.ground_state(model, density={"N": 1}, accuracy=3e-2)
    found.state.save(tmp_path / "state.pt")
    state = tc.CPS.load(tmp_path / "state.pt")
    assert state.layout == found.state.layout and torch.equal(
        state.correlator, found.state.correlator
    )
    better = tc.ground_state(model, density={"N": 1}, accuracy=1e-3, initial=state)
    assert_covers(better, exact.lieb_wu(4))
    other = tc.Hamiltonian("hubbard(U=8)", site="electron")
    before, optimiser = state(other).item(), torch.optim.SGD(state.parameters(), 0.02)
    for _ in range(3):
        optimiser.zero_grad(), state(other).backward(), optimiser.step()
    assert state(other).item() < before - 0.01 and state.expect("N").item() == pytest.approx(1)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (
            "xxz(delta=1) + 0.1*X",
            {"symmetry": "Sz"},
            r"symmetry Sz: it is broken by the term '0.1\*X'",
        ),
        (
            "heisenberg() - 0.2*Z",
            {"symmetry": "SU2"},
            r"symmetry SU2: it is broken by the term '.*0.2\*Z'",
        ),
        ("ising(h=1)", {"density": {"Sz": 0}}, "broken by the term"),
        ("heisenberg()", {"density": {"Sz": 0.6}}, "cannot hold the density Sz = 0.6"),
        ("heisenberg()", {"density": {"Sz": 0.1234}}, "nearest ones that fit are .* and"),
        ("heisenberg()", {"density": {"N": 0.5}}, "no symmetry 'N'"),
        ("heisenberg()", {"density": 0.1}, "density is a dictionary"),
        ("heisenberg()", {"density": {"Sz": 0}, "symmetry": "none"}, "Leave symmetry='none' out"),
        ("heisenberg()", {"symmetry": "Sz", "overlap": 3}, "needs an MPS"),
        ("heisenberg()", {"symmetry": True}, "symmetry is text"),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.ground_state(model, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_localised_particles_find_their_places(seed):
    fields = np.random.default_rng(seed).uniform(-6, 6, 30)
    model = tc.Hamiltonian("-(CdC + dag(CdC)) + h*N", site="fermion", h=fields, length=30)
    levels = np.linalg.eigvalsh(np.diag(fields) - np.eye(30, k=1) - np.eye(30, k=-1))
    assert_covers(tc.ground_state(model, density={"N": 0.3}), levels[:9].sum() / 30)


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", ["auto", "N"])
@pytest.mark.parametrize("is_binary", [False, True])
def test_under_disorder_no_particle_stays_in_the_wrong_valley(symmetry, is_binary):
    fields = 2 * np.random.default_rng(0).normal(size=50)
    fields = 1.5 * np.sign(fields) if is_binary else fields
    model = tc.Hamiltonian("-(CdC + dag(CdC)) + h*N", site="fermion", h=fields, length=50)
    levels = np.linalg.eigvalsh(np.diag(fields) - np.eye(50, k=1) - np.eye(50, k=-1))
    assert_covers(tc.ground_state(model, symmetry=symmetry), levels[levels < 0].sum() / 50)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(
    "fields, count",
    [([1] * 25 + [6] * 10 + [-0.5] * 25, 20), ([0.3] * 17 + [6] * 10 + [0.3] * 33, None)],
)
def test_each_side_of_a_barrier_gets_its_particles(fields, count):
    model = tc.Hamiltonian("-(CdC + dag(CdC)) + h*N", site="fermion", h=fields, length=60)
    levels = np.linalg.eigvalsh(np.diag(fields) - np.eye(60, k=1) - np.eye(60, k=-1))
    filled = levels[:count] if count else levels[levels < 0]
    found = tc.ground_state(model, density=count and {"N": count / 60})
    assert_covers(found, filled.sum() / 60)


def test_a_finite_system_separates_into_phases():
    assert tc.ground_state(
        tc.Hamiltonian("-ZZ", length=12), density={"Sz": 0}
    ).total_energy == pytest.approx(-9)
    matrix = spins.exchange(14, spins.bonds(14)) - 4 * spins.couplings(14, "ZZ", spins.bonds(14))
    (energy,), _ = exact.lowest(matrix, 1, (spins.fields(14, "Z"), 0))
    assert_covers(
        tc.ground_state(tc.Hamiltonian("xxz(delta=-3)", length=14), density={"Sz": 0}), energy / 14
    )
    ordered = tc.ground_state(tc.Hamiltonian("-ZZ - 0.1*Z", length=16))
    assert tc.excitations(ordered, charge={"Sz": -6}).gap == pytest.approx(3.2)


def test_an_infinite_one_says_that_it_would():
    with pytest.warns(RuntimeWarning, match="separates into phases"):
        found = tc.ground_state("-ZZ", density={"Sz": 0})
    assert not found.converged and found.energy - found.energy_error <= -1


@pytest.mark.parametrize("text, site", [("kitaev(mu=0.5)", "fermion"), ("ising(h=0.5)", None)])
def test_a_named_symmetry_gives_no_cat(text, site):
    with pytest.warns(RuntimeWarning, match="does not keep Z2"):
        found = tc.ground_state(tc.Hamiltonian(text, site=site), symmetry="Z2")
    assert found.state.correlation_length() < 10


def test_a_named_symmetry_at_a_given_bond():
    model = tc.Hamiltonian("-[1, 0.3j]*CdC + dag(-[1, 0.3j]*CdC)", site="fermion")
    assert tc.ground_state(model, symmetry="N", bond=30, budget=5).symmetry == "N"
