"""The MPO against the terms that it came from, and couplings without an end."""

import math

import numpy as np
import pytest
import scipy.special
import torch

import torchcps as tc
from tests.cells.test_states import random_cell
from torchcps.engines.mpo import Compressor
from torchcps.models.frame import Frame
from torchcps.models.spins import site_basis


def mpo_of(model, tolerance=0.0, basis="z"):
    return Compressor(model.terms_at(), Frame.of(model.system, basis)).mpo(tolerance)


def on_an_open_chain(mpo, sites):
    blocks = np.eye(len(mpo[0]))[0][:, None, None]
    for site in range(sites):
        blocks = np.einsum("wab,wstv->vasbt", blocks, mpo[site])
        blocks = blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2], -1)
    return blocks[-1]


def summed_terms(model, sites):
    basis, total = site_basis(model.levels), 0
    for (_, string), pattern in model.terms_at().items():
        for origin in range(sites - string[-1][0]):
            letters, product = dict(string), np.eye(1)
            for site in range(sites):
                product = np.kron(product, basis[letters.get(site - origin, 0)])
            total = total + pattern[origin % len(pattern)] * product
    return total


@pytest.mark.parametrize("seed", range(6))
def test_random_terms_on_an_open_chain(seed):
    rng, words = np.random.default_rng(seed), []
    for _ in range(7):
        word = "X" + "".join(rng.choice(list("IXYZ"), rng.integers(0, 5)))
        words.append(f"{rng.normal(size=rng.choice([1, 2, 3])).round(3).tolist()}*{word}")
    model = tc.Hamiltonian(" + ".join(words))
    np.testing.assert_allclose(
        on_an_open_chain(mpo_of(model), 7), summed_terms(model, 7), atol=1e-12
    )


def test_a_cylinder_has_a_real_mpo_with_one_channel_for_each_crossing_bond():
    mpo = mpo_of(tc.Hamiltonian("heisenberg()", lattice="square(6, cylinder)"))
    assert mpo.is_real and mpo.width == 2 + 3 * 6 and mpo.error == 0


@pytest.mark.parametrize("reach", [300, "inf"])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_the_dropped_couplings_are_as_small_as_the_mpo_says(reach, tolerance):
    mpo = mpo_of(tc.Hamiltonian(f"power_law_ising(h=0, alpha=2.5, range={reach})"), tolerance)
    layer, couplings = mpo[0][:, 0, 0], []
    carried = layer[0, 1:-1]
    for _ in range(4000):
        couplings.append(carried @ layer[1:-1, -1])
        carried = carried @ layer[1:-1, 1:-1]
    distances = np.arange(1, 4001)
    dropped = np.array(couplings) + distances**-2.5 * (distances <= float(reach))
    assert mpo.width < 20 and 0 < mpo.error <= tolerance
    assert np.abs(np.fft.rfft(dropped, 2**15)).max() < math.sqrt(mpo.lost_variance) * 1.5


@pytest.mark.parametrize("alpha", [1.05, 2, 6])
def test_product_states_feel_the_zeta_function(alpha):
    model = tc.Hamiltonian("power_law_ising(h=1, alpha=a, range=inf)", a=alpha)
    zeta = scipy.special.zeta(alpha)
    assert tc.CPS.product("up", overlap=1).energy(model).item() == pytest.approx(-zeta, rel=1e-9)
    alternating = (1 - 2 ** (1 - alpha)) * zeta
    assert tc.CPS.product("neel", overlap=2).energy(model).item() == pytest.approx(
        alternating, abs=1e-6
    )


def test_an_endless_blockade_counts_its_terms_on_one_site():
    model = tc.Hamiltonian("rydberg(omega=1, delta=0, alpha=3)", range=math.inf)
    assert tc.CPS.product("up", overlap=1).energy(model).item() == pytest.approx(
        scipy.special.zeta(3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"width": 4}, {"width": 4, "stride": 2, "bond": 2}])
def test_overlapping_plaquettes_feel_an_endless_range_as_a_long_one(shape):
    state = tc.CPS.random(**shape, basis=0.4, seed=0)
    long, endless = (f"power_law_ising(h=1, alpha=7, range={reach})" for reach in (30, "inf"))
    assert state.energy(endless).item() == pytest.approx(state.energy(long).item(), abs=1e-8)
    assert state.variance(endless).item() == pytest.approx(state.variance(long).item(), rel=1e-3)


def test_a_state_that_alternates_in_its_frame_has_the_variance_of_its_field():
    neel = tc.CPS.product("neel", width=1)
    model = "power_law_ising(h=0.3, alpha=3, range=inf, J=-1)"
    assert neel.period == 2 * neel.stride
    assert neel.variance(model).item() == pytest.approx(0.09, abs=1e-9)


def test_a_given_bond_reports_the_energy_of_the_exact_couplings_and_has_a_gradient():
    def search(h):
        model = tc.Hamiltonian("power_law_ising(h=h, alpha=3, range=inf)", h=h)
        return model, tc.ground_state(model, width=1, bond=2)

    h = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    model, found = search(h)
    assert found.energy == pytest.approx(found.state.energy(model).item(), abs=1e-12)
    found.expect("X").backward()
    above, below = (search(value)[1].expect("X").item() for value in (4.01, 3.99))
    assert h.grad.item() == pytest.approx((above - below) / 0.02, rel=1e-3)


def test_the_gradient_in_an_exponent():
    alpha, state = torch.tensor(2.5, dtype=torch.float64, requires_grad=True), random_cell()

    def energy(value):
        return state.energy(tc.Hamiltonian("power_law_ising(h=1, alpha=a, range=inf)", a=value))

    energy(alpha).backward()
    assert alpha.grad.item() == pytest.approx(
        (energy(2.5001) - energy(2.4999)).item() / 2e-4, abs=1e-7
    )


@pytest.mark.slow
def test_searches_of_a_long_and_an_endless_range_agree_within_their_bars():
    long, endless = (
        tc.ground_state(f"power_law_ising(h=4, alpha=2.5, range={reach})", accuracy=1e-6)
        for reach in (400, "inf")
    )
    assert long.converged and endless.converged
    assert abs(long.energy - endless.energy) < long.energy_error + endless.energy_error + 1e-10
    wide = tc.ground_state("power_law_ising(h=4, alpha=2.5, range=12)", width=6, bond=2).state
    bound = wide.energy("power_law_ising(h=4, alpha=2.5, range=inf)").item()
    assert endless.energy - endless.energy_error < bound < endless.energy + 1e-5


@pytest.mark.slow
def test_a_quench_under_endless_couplings_follows_the_product_of_cosines():
    times = np.array([0.1, 0.25])
    path = tc.evolve("+x", "power_law_ising(h=0, alpha=2, range=inf)", times, ["X"])
    exact = (np.cos(2 * times[:, None] / np.arange(1, 10**5) ** 2) ** 2).prod(1)
    assert path.converged and (np.abs(path["X"] - exact) < path.errors["X"]).all()


@pytest.mark.slow
def test_a_hot_chain_under_endless_couplings_follows_its_series():
    cooled = tc.thermal("power_law_ising(h=1, alpha=2, range=inf)", [0.01])
    first_order = -0.01 * (1 + scipy.special.zeta(4))
    assert cooled["energy"][0] == pytest.approx(first_order, rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tc.Hamiltonian("power_law_ising(h=1, alpha=1, range=inf)"), "above 1"),
        (lambda: tc.Hamiltonian("X*power_law_ising(h=1, alpha=2, range=inf)"), "finite range"),
        (
            lambda: tc.Hamiltonian("power_law_ising(h=1, alpha=3, range=inf)", lattice="square(4)"),
            "needs a chain",
        ),
        (
            lambda: tc.ground_state("power_law_ising(h=1, alpha=2, range=inf)", overlap=2),
            "finite range",
        ),
        (
            lambda: tc.ground_state(
                tc.Hamiltonian("J*ZZ + X", J=list(range(40))), width=1, bond=10**5
            ),
            r"needs about .* GiB",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_its_cause(make, message):
    with pytest.raises(tc.InputError, match=message):
        make()
