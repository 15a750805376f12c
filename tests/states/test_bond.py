"""States with a hidden bond, against rings that are built from the same raw numbers."""

from functools import cache, reduce

import numpy as np
import pytest
import scipy.stats
import torch

import torchcps as tc
from tests import rings
from tests.helpers import array, complex_noise, distance, with_tensor
from tests.rings import I2, X, Y, Z
from tests.states.test_gradients import MEASURES
from torchcps.linalg.thresholds import AS_IF_LARGE, using

SHAPES = [(1, 1, 3), (2, 1, 2), (3, 1, 2), (2, 2, 2), (4, 2, 2)]


def raw(width, stride, bond, spread, seed=0):
    """Around a product state, whose correlations a ring of 16 sites can hold."""
    tensor = spread * complex_noise((2 ** (width - stride), 2**stride, bond, bond), seed)
    tensor[:, :, 0, 0] += 1
    return tensor


def bonded(width, stride, bond, spread=0.4, seed=0, **options):
    return tc.CPS(raw(width, stride, bond, spread, seed), bond=bond, **options)


def ring_of(tensor, width, stride, sites):
    matrices = tensor.reshape(2**width, *tensor.shape[2:])
    index = rings.plaquette_indices(width, stride, 2, sites)
    return np.trace(reduce(np.matmul, (matrices[column] for column in index.T)), axis1=1, axis2=2)


def jacobian_of(tensor, width, stride, sites):
    """dψ / dC, from the product of all other matrices around the ring."""
    bond, index = tensor.shape[-1], rings.plaquette_indices(width, stride, 2, sites)
    factors = [tensor.reshape(-1, bond, bond)[column] for column in index.T]
    jacobian = np.zeros((len(index), 2**width, bond, bond), dtype=complex)
    for p, column in enumerate(index.T):
        others = reduce(np.matmul, factors[p + 1 :] + factors[:p])
        jacobian[np.arange(len(index)), column] += others.transpose(0, 2, 1)
    return jacobian.reshape(len(index), -1)


@cache
def complex_ring(sites):
    return rings.hamiltonian(rings.COMPLEX_TERMS, sites)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "stride", "bond"), SHAPES)
def test_rings_converge_to_the_energy_the_vector_and_the_projection_error(width, stride, bond):
    state = bonded(width, stride, bond, spread=0.3 if width < 3 else 0.17).canonical()
    assert state.entropy() > 0.005
    tensor, tangent = array(state.correlator), array(tc.tangent(state, rings.COMPLEX_TEXT))
    missed = tc.evolve(state, rings.COMPLEX_TEXT, [0], [])["projection_error"][0] ** 2
    ours = state.energy(rings.COMPLEX_TEXT), state.variance(rings.COMPLEX_TEXT), missed
    errors = []
    for sites in (8, 16):
        psi, jacobian = (
            ring_of(tensor, width, stride, sites),
            jacobian_of(tensor, width, stride, sites),
        )
        psi, jacobian = psi / np.linalg.norm(psi), jacobian / np.linalg.norm(psi)
        jacobian -= np.outer(psi, psi.conj() @ jacobian)
        image = complex_ring(sites) @ psi
        energy = np.vdot(psi, image).real
        image -= energy * psi
        gram = jacobian.conj().T @ jacobian
        best = jacobian @ np.linalg.pinv(gram, 1e-13, hermitian=True) @ (jacobian.conj().T @ image)
        norms = [np.linalg.norm(vector) ** 2 / sites for vector in (image, image - best)]
        scalars = [distance(a, b) for a, b in zip(ours, (energy / sites, *norms), strict=True)]
        errors.append([*scalars, np.linalg.norm(jacobian @ tangent.ravel() - best) / sites**0.5])
    assert (np.array(errors[1]) < np.array(errors[0]) / 10).all()
    assert (np.array(errors[1]) < [1e-4, 2e-3, 5e-3, 5e-2]).all()


@pytest.mark.parametrize(("width", "stride", "bond"), SHAPES)
def test_measurements_equal_a_ring(width, stride, bond):
    tensor = raw(width, stride, bond, 0.05)
    state, psi = tc.CPS(tensor, bond=bond), ring_of(array(tensor), width, stride, 16)
    assert distance(state.amplitude([0, 1] * 8), psi[0x5555]) < 1e-13
    psi /= np.linalg.norm(psi)
    assert abs(np.vdot(array(state.ring(16)), psi)) == pytest.approx(1, abs=1e-13)
    pairs = [rings.mean(psi, [X, *[I2] * (r - 1), Y], 1) for r in (1, 2, 5)]
    assert distance(state.correlation("X", "Y", [1, 2, 5], site=1), pairs) < 1e-5
    string = rings.mean(psi, [Z, *[X + Z] * 7, Z])
    assert distance(state.string_order("Z", "X + Z", [8], site=0), string) < 1e-5
    kept = np.moveaxis(psi.reshape((2,) * 16), (1, 2, 4), (0, 1, 2)).reshape(8, -1)
    assert distance(state.density_matrix([1, 2, 4]), kept @ kept.conj().T) < 1e-5
    weights = np.linalg.svd(psi.reshape(2**8, -1), compute_uv=False) ** 2 + 1e-300
    assert state.entropy().item() == pytest.approx(-(weights @ np.log(weights)) / 2, abs=1e-5)


@pytest.mark.parametrize(("width", "stride", "bond"), SHAPES)
def test_gauge_shape_and_conversion_change_nothing(width, stride, bond):
    def measurements(state):
        values = state.energy(rings.COMPLEX_TEXT), state.entropy(), state.correlation_length()
        return np.array([float(value) for value in values])

    state = bonded(width, stride, bond, basis=0.4)
    nodes, d = state.correlator.shape[:2]
    gauge = complex_noise((nodes, bond, bond), 1) * (8 * complex_noise(nodes, 2)).exp().view(
        -1, 1, 1
    )
    moved = (gauge.inverse()[:, None] @ state.correlator.detach()).view(
        d, nodes, bond, bond
    ) @ gauge
    twins = [
        tc.CPS(1e9j * moved.view(nodes, d, bond, bond), bond=bond, basis=0.4),
        state.widen(width=2 * width, stride=2 * stride),
        state.widen(width=width + stride, bond=2 * bond + 3),
    ]
    for twin in twins:
        assert distance(measurements(twin), measurements(state)) < 1e-9
        assert twin.rate(state) < 1e-11
    assert distance(measurements(tc.UniformMPS.from_cps(state)), measurements(state)) < 1e-9
    with using(AS_IF_LARGE):
        assert distance(measurements(state), measurements(twins[0])) < 1e-9


@pytest.mark.filterwarnings("ignore:::tenpy")
def test_tenpy_measures_the_same_state():
    state = bonded(4, 2, 2, basis="x")
    psi = tc.to_tenpy(state)
    theirs = psi.expectation_value_multi_sites(["Sx", "Sy", "Sz"], 1)
    assert distance(theirs, state.expect("SxSySz", site=1)) < 1e-10
    assert psi.entanglement_entropy()[0] == pytest.approx(state.entropy().item(), abs=1e-10)


def test_the_rate_between_bonds_and_the_structure_factor():
    first, second = raw(2, 1, 3, 0.1), raw(2, 1, 1, 0.1, seed=1)
    bra, ket = (ring_of(array(tensor), 2, 1, 16) for tensor in (first, second))
    fidelity = abs(np.vdot(bra, ket) / np.linalg.norm(bra) / np.linalg.norm(ket)) ** 2
    rate = tc.CPS(first, bond=3).rate(tc.CPS(second, bond=1))
    assert rate.item() == pytest.approx(-np.log(fidelity) / 16, abs=1e-7)
    state = bonded(4, 2, 2)
    function = array(state.correlation("Sm", "Sp", 150, connected=True)) * np.r_[0.5, np.ones(150)]
    summed = 2 * (np.exp(0.7j * np.arange(151)) @ function).real
    assert distance(state.structure_factor("Sp", [0.7]), summed) < 1e-11


@pytest.mark.parametrize(("width", "stride", "bond"), [(1, 1, 3), (3, 1, 2), (4, 2, 2)])
def test_samples_follow_the_exact_probabilities(width, stride, bond):
    state, count = bonded(width, stride, bond, spread=1.0), 100_000
    seen = np.bincount(
        array(state.sample(count, 5, seed=1)) @ 2 ** np.arange(5)[::-1], minlength=32
    )
    expected = count * array(state.density_matrix(5)).diagonal().real
    assert scipy.stats.chisquare(seen, expected).pvalue > 1e-3


@pytest.mark.parametrize("shape", [(1, 1, 2), (2, 1, 2)])
@pytest.mark.parametrize("name", MEASURES)
def test_gradcheck_in_the_correlator(name, shape):
    state = bonded(*shape)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        lambda tensor: MEASURES[name](with_tensor(state, tensor)),
        state.correlator,
        atol=1e-7,
        rtol=1e-5,
        fast_mode=True,
    )


def test_the_natural_gradient_of_the_energy_is_the_tdvp_vector():
    state = bonded(4, 2, 2)
    state.energy(rings.COMPLEX_TEXT).backward()
    natural = tc.NaturalGradient(state.parameters()).direction(state.correlator)
    assert distance(natural, tc.tangent(state, rings.COMPLEX_TEXT)) < 1e-5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tc.ground_state("X", width=1, bond=0), "bond must be a whole number"),
        (lambda: tc.ground_state("X", width=1, bond=2.5), "bond must be a whole number"),
        (lambda: tc.ground_state("X", width=2, bond=10**5), "GiB"),
        (lambda: tc.ground_state("X", width=1), "or a bond"),
        (lambda: tc.ground_state("X", 2, bond=2, gram="bicgstab"), "paper's shape"),
        (lambda: tc.ground_state("X", initial=bonded(2, 1, 3), bond=2), "shrink"),
        (lambda: tc.evolve(bonded(2, 1, 3), "X", [1], bond=2), "cannot shrink"),
        (lambda: tc.evolve(bonded(2, 1, 3), "X", [1], bond=10**5), "GiB"),
        (lambda: tc.evolve(bonded(2, 1, 3), "X", [1], bond=True), "whole number"),
        (lambda: tc.CPS(raw(2, 1, 3, 0.1), bond=2), "With bond"),
        (
            lambda: tc.CPS(torch.tensor([[0.0, 1], [0, 0]]).expand(1, 2, 2, 2), bond=2).entropy(),
            "zero",
        ),
    ],
)
def test_bad_input_gets_its_cause(make, cause):
    with pytest.raises(tc.InputError, match=cause):
        make()
