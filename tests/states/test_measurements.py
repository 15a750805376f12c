from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import torchcps as tc
from tests import rings
from tests.helpers import array, complex_noise, distance, mild_state
from tests.rings import I2, SZ, X, Y, Z
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout

RING_ERROR = 2e-6


def twisted(twist):
    state = mild_state(2, 1, spread=0.06)
    return tc.CPS.of(replace(state.layout, frame=Frame(2, 0.4, twist)), state.correlator)


def with_ring(width, stride, spread, sites=18, levels=2, basis="z", twist=None):
    """A state and its ring, each built from the same raw numbers."""
    block = levels**stride
    correlator = 1 + spread * complex_noise((block, levels**width // block**2, block), 0)
    state = tc.CPS.of(Layout(width, stride, 1, Frame(levels, basis, twist)), correlator)
    return state, rings.state(array(correlator), width, stride, sites, levels, basis, twist)


STATES = {
    "stride 1": lambda: with_ring(3, 1, 0.06, basis="x"),
    "stride 2": lambda: with_ring(4, 2, 0.1, basis=0.5),
    "twist x": lambda: with_ring(2, 1, 0.06, basis=0.4, twist="x"),
    "twist y": lambda: with_ring(2, 1, 0.06, basis="y", twist="y"),
    "twist z": lambda: with_ring(2, 1, 0.06, basis=0.4, twist="z"),
}


@pytest.fixture(params=STATES, scope="module")
def state_and_ring(request):
    return STATES[request.param]()


@pytest.mark.parametrize("twist", [None, "x", "y", "z"])
@pytest.mark.parametrize("basis", ["z", "x", "y", 0.4])
@pytest.mark.parametrize(("width", "stride", "levels"), [(3, 1, 2), (6, 3, 2), (2, 1, 3)])
def test_the_librarys_ring_is_the_product_of_its_plaquettes(width, stride, levels, basis, twist):
    state, psi = with_ring(width, stride, 0.5, 6, levels, basis, twist)
    theirs = array(state.ring(6))
    phase = np.vdot(psi, theirs)
    assert distance(theirs, psi * phase / abs(phase)) < 1e-13


def pair(psi, first, second, r, x):
    return rings.mean(psi, [first @ second] if r == 0 else [first, *[I2] * (r - 1), second], x)


def test_two_point_functions_equal_a_ring(state_and_ring):
    state, psi = state_and_ring
    exact = np.array([[pair(psi, X, Y, r, x) for r in range(8)] for x in (0, 1)])
    means = np.array(
        [
            [rings.mean(psi, [X], x) * rings.mean(psi, [Y], (x + r) % 2) for r in range(8)]
            for x in (0, 1)
        ]
    )
    assert distance(state.correlation("X", "Y", 7), exact.mean(0)) < RING_ERROR
    assert (
        distance(state.correlation("X", "Y", range(8), connected=True, site=1), (exact - means)[1])
        < RING_ERROR
    )


@pytest.mark.parametrize("shape", [(2, 1), (4, 1), (6, 3), (6, 2)])
def test_one_sweep_equals_a_local_operator_at_each_distance(shape):
    state = mild_state(*shape, spread=1.0, basis=0.3)
    direct = [state.expect(f"XY*Sp[{r}]").item() for r in range(20)]
    assert distance(state.correlation("XY", "Sp", 19), direct) < 1e-13


def test_the_classical_ising_state_has_its_closed_forms():
    decay = np.tanh(0.8)
    state, momenta = tc.CPS(np.exp(0.4 * np.array([[1, -1], [-1, 1]]))), np.linspace(0, np.pi, 5)
    assert (
        distance(state.correlation("Z", "Z", [0, 3, 40, 2000]), decay ** np.array([0, 3, 40, 2000]))
        < 1e-14
    )
    assert (
        distance(
            state.structure_factor("Z", momenta),
            (1 - decay**2) / (1 - 2 * decay * np.cos(momenta) + decay**2),
        )
        < 1e-12
    )
    assert state.correlation_length().item() == pytest.approx(-1 / np.log(decay), rel=1e-12)


@pytest.mark.parametrize(
    "make", [lambda: mild_state(6, 2, spread=0.7, basis=0.5), lambda: twisted("z")]
)
def test_the_structure_factor_is_the_sum_of_the_two_point_function(make):
    state, momenta = make(), np.array([0, 0.7, np.pi, -2.0])
    function = array(state.correlation("Sm", "Sp", 150, connected=True)) * np.r_[0.5, np.ones(150)]
    assert (
        distance(
            state.structure_factor("Sp", momenta),
            2 * (np.exp(1j * np.outer(momenta, range(151))) @ function).real,
        )
        < 1e-11
    )


def test_density_matrices_equal_a_ring(state_and_ring):
    state, psi = state_and_ring
    kept = np.moveaxis(psi.reshape((2,) * 18), (1, 2, 4), (0, 1, 2)).reshape(8, -1)
    assert distance(state.density_matrix([1, 2, 4]), kept @ kept.conj().T) < RING_ERROR


def test_string_order_equals_a_ring(state_and_ring):
    state, psi = state_and_ring
    exact = [
        rings.mean(psi, [Z, *[X] * (r - 1), Z], 1) for r in (1, 3, 7)
    ]  # the longest needs matrix environments
    assert distance(state.string_order("Z", "X", [1, 3, 7], site=1), exact) < RING_ERROR


def test_spin_one_measurements_equal_a_ring():
    state, psi = with_ring(2, 1, 0.05, sites=10, levels=3, basis=0.3)
    phase = scipy.linalg.expm(1j * np.pi * SZ)
    exact = [rings.mean(psi, [SZ, *[phase] * (r - 1), SZ]) for r in (1, 2, 4)]
    assert distance(state.string_order("Sz", "exp(1j*pi*Sz)", [1, 2, 4]), exact) < RING_ERROR
    assert (
        distance(state.density_matrix(2), psi.reshape(9, -1) @ psi.reshape(9, -1).conj().T)
        < RING_ERROR
    )


def test_the_cluster_state_has_perfect_string_order():
    cluster = tc.CPS([[1, 1], [1, -1]])
    assert cluster.expect("ZYXXXYZ").item() == pytest.approx(-1, abs=1e-14)
    assert cluster.variance("ZXZ").item() == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("width", "stride", "spin", "sites"),
    [(3, 1, 0.5, 5), (4, 2, 0.5, 5), (2, 1, 1, 3), (4, 2, 1, 4)],
)
def test_samples_follow_the_exact_probabilities(width, stride, spin, sites):
    state, levels, count = (
        mild_state(width, stride, spread=0.4, spin=spin),
        round(2 * spin + 1),
        200_000,
    )
    samples = array(state.sample(count, sites, seed=1))
    seen = np.bincount(samples @ levels ** np.arange(sites)[::-1], minlength=levels**sites)
    assert (
        scipy.stats.chisquare(
            seen, count * array(state.density_matrix(sites)).diagonal().real
        ).pvalue
        > 1e-3
    )
    assert state.sample(50, 9, seed=1).equal(state.sample(50, 9, seed=1))
    assert not state.sample(50, 9, seed=1).equal(state.sample(50, 9, seed=2))


def test_the_variance_of_a_product_state():
    assert tc.CPS.product("+x", width=3).variance(
        "-ZZ + 0.7*X + 0.5*Z*Z[9]"
    ).item() == pytest.approx(1.25, abs=1e-13)
