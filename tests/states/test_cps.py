import numpy as np
import pytest
import torch

import torchcps as tc
from tests import rings
from tests.helpers import array, complex_noise, distance, mild_state

SHAPES = [(2, 1), (4, 1), (4, 2), (6, 2)]


def measurements(state):
    return torch.stack(
        [state.energy(rings.COMPLEX_TEXT), state.entropy(), state.correlation_length()]
    )


def test_a_state_is_a_module_with_one_complex_parameter():
    state = tc.CPS.random(overlap=3, seed=0)
    assert [(p.dtype, p.shape) for p in state.parameters()] == [(torch.complex128, (8, 1, 8))]
    assert torch.equal(state.correlator, tc.CPS.random(width=6, stride=3, seed=0).correlator)
    assert state.float().correlator.dtype == torch.complex128
    with pytest.raises(tc.InputError, match="complex128"):
        state.to(torch.float64)


@pytest.mark.parametrize("decades", [0.5, 12])
@pytest.mark.parametrize(("width", "stride"), SHAPES)
def test_gauge_and_scale_change_nothing(width, stride, decades):
    state = mild_state(width, stride, spread=0.6)
    d, middle, _ = state.correlator.shape
    gauge = (decades * complex_noise(d * middle, 1)).exp()
    other = tc.CPS(1e30j * state.correlator * gauge.view(d, middle, 1) / gauge.view(1, middle, d))
    assert distance(measurements(other), measurements(state)) < 1e-11
    assert other.rate(state).item() < 1e-12
    assert distance(other.canonical().correlator.abs().square().sum(2), 1) < 1e-14


def test_translation_changes_no_average():
    state = mild_state(4, 2, spread=0.6)
    assert distance(state.expect("XZ", site=1), state.expect("X[2]*Z[3]", site=5)) < 1e-14
    assert distance(state.expect("X[3]*Z[4]"), state.profile("XZ").mean()) < 1e-14
    assert abs(state.expect("X", site=0) - state.expect("X", site=1)) > 1e-3


@pytest.mark.parametrize("shape", [{"width": 5}, {"overlap": 3}, {"width": 6, "stride": 2}])
def test_a_wider_state_is_the_same_state(shape):
    state = mild_state(3, 1, spread=0.6)
    assert distance(measurements(state.widen(**shape)), measurements(state)) < 1e-11
    assert state.widen(**shape).rate(state).item() < 1e-12


def test_amplitudes_are_products_over_plaquettes():
    matrix = complex_noise((4, 4), 0)
    assert (
        distance(
            tc.CPS(matrix).amplitude([0, 1, 1, 0, 1, 1]), matrix[1, 2] * matrix[2, 3] * matrix[3, 1]
        )
        < 1e-14
    )
    state = mild_state(3, 1)
    amplitudes = state.amplitude([[n >> bit & 1 for bit in range(5, -1, -1)] for n in range(64)])
    assert distance(amplitudes / amplitudes.norm(), state.ring(6)) < 1e-14


@pytest.mark.parametrize("basis", ["z", "x", "y", 0.3])
def test_product_states_are_in_the_users_frame(basis):
    for name, letter, sign in [
        ("up", "Z", 1),
        ("down", "Z", -1),
        ("+x", "X", 1),
        ("−x", "X", -1),
        ("-y", "Y", -1),
    ]:
        state = tc.CPS.product(name, overlap=2, basis=basis)
        assert state.expect(letter).item() == pytest.approx(sign, abs=1e-14)
        assert state.entropy().item() < 1e-14 and state.correlation_length().item() == 0
    for overlap in (2, 3):
        state = tc.CPS.product("neel", overlap=overlap, basis=basis)
        assert distance(state.profile("Z"), [1, -1] * (state.period // 2)) < 1e-13
        assert abs(array(state.ring(6))[0b010101]) == pytest.approx(1)
    assert (
        distance(
            tc.CPS.product("up, up, -x", width=6, stride=3, basis=basis).profile("Z + 2*X"),
            [1, 1, -2],
        )
        < 1e-13
    )


def test_a_twisted_state_gives_amplitudes_and_samples_in_the_users_frame():
    state = tc.CPS.product("neel", overlap=3)
    assert (
        abs(state.amplitude([0, 1] * 3).item()) == 1
        and state.sample(2, 5, seed=0).tolist() == [[0, 1, 0, 1, 0]] * 2
    )
    singlets = tc.ground_state("heisenberg()", overlap=1).state
    assert (
        singlets.amplitude([0, 1, 0, 1]).real * singlets.amplitude([1, 0, 0, 1]).real < 0
    )  # the Marshall sign


def test_tensors_with_zeros():
    up = tc.CPS([[1, 0], [0, 0]])
    assert up.expect("Z").item() == pytest.approx(
        1, abs=1e-14
    ) and up.entropy().item() == pytest.approx(0, abs=1e-12)
    golden = tc.CPS(
        [[1, 1], [1, 0]]
    )  # no two neighbours down: the density follows from the golden ratio
    assert golden.expect("(1 - Z)/2").item() == pytest.approx((5 - 5**0.5) / 10, abs=1e-14)
    assert tc.CPS.product("up", 2).rate(tc.CPS.product("down", 2)).item() == np.inf


@pytest.mark.parametrize(("width", "stride"), [(3, 1), (4, 2), (9, 1), (16, 8)])
def test_schmidt_values_and_correlation_length_equal_dense_linear_algebra(width, stride):
    state = tc.ground_state(
        "ising(h=1) + 0.2*XY", width=width, stride=stride, starts=1, tol=1e-3
    ).state
    d, size = 2**stride, 2 ** (width - stride)
    matrix = np.zeros((size, size), dtype=complex)
    for a, row in enumerate(array(state.correlator).reshape(size, d)):
        matrix[a, a * d % size : a * d % size + d] = row
    values, vectors = np.linalg.eig(np.abs(matrix.T) ** 2)
    order = np.argsort(-np.abs(values))
    law = np.abs(vectors[:, order[0]] / vectors[:, order[0]].sum())
    schmidt = np.linalg.svd(
        np.sqrt(law)[:, None] * np.linalg.matrix_power(matrix, width // stride - 1),
        compute_uv=False,
    )
    assert distance(state.schmidt_values()[:4], schmidt[:4]) < 1e-10
    assert state.entropy().item() == pytest.approx(
        -(schmidt**2 * np.log(schmidt**2 + 1e-300)).sum(), abs=1e-10
    )
    assert state.correlation_length().item() == pytest.approx(
        -stride / np.log(abs(values[order[1]])), rel=1e-8
    )


@pytest.mark.slow
def test_a_ring_has_twice_the_entropy_of_one_cut():
    state = mild_state(2, 1, spread=0.15)
    weights = np.linalg.svd(array(state.ring(20)).reshape(2**10, -1), compute_uv=False)[:4] ** 2
    assert state.entropy().item() == pytest.approx(-(weights * np.log(weights)).sum() / 2, abs=1e-7)


def test_a_memory_without_weight_is_no_correlation_length():
    assert tc.CPS([[1, 0], [0.6, 0.8]]).correlation_length().item() == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tc.CPS.random(width=7, stride=2), "does not divide.*8"),
        (lambda: tc.CPS.random(width=2, stride=2), "must overlap"),
        (lambda: tc.CPS.random(overlap=2, width=4), "not both"),
        (lambda: tc.CPS.random(overlap=2.5), "whole number"),
        (lambda: tc.CPS.random(), "Give the size"),
        (lambda: tc.CPS.random(overlap=20), r"needs about .* GiB"),
        (lambda: tc.CPS.random(overlap=10**9), "GiB"),
        (lambda: tc.CPS.random(2, basis="w"), "basis must be"),
        (lambda: tc.CPS.random(2, basis=float("nan")), "finite"),
        (lambda: tc.CPS.random(2, device="cuda:99"), "no device"),
        (lambda: tc.CPS.random(2, device="gpu"), "device must be"),
        (lambda: tc.CPS.product("dwn", 2), "Did you mean 'down'"),
        (lambda: tc.CPS.product("up,up,down", 2), "overlap of 3"),
        (lambda: tc.CPS(np.ones((3, 3))), "give spin="),
        (lambda: tc.CPS([[1, np.nan], [1, 1]]), "NaN"),
        (lambda: tc.CPS(np.zeros((2, 2))), "zero"),
        (lambda: tc.CPS([[0, 1], [0, 0]]).entropy(), "amplitude zero"),
        (lambda: tc.CPS.random(2).widen(3), "does not fit"),
        (lambda: tc.CPS.random(2).ring(5), "multiple of the stride"),
        (lambda: tc.CPS.random(2).amplitude([0, 2]), "from 0"),
        (lambda: tc.CPS.random(2).rate(tc.CPS.random(2, basis="x")), "same spin, basis"),
        (lambda: tc.CPS.random(2).energy(tc.Hamiltonian("Sz", spin=1)), "spin 1"),
    ],
)
def test_bad_input_gets_its_cause(make, cause):
    with pytest.raises(tc.InputError, match=cause):
        make()
