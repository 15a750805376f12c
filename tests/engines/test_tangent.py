import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchcps as tc
from tests import rings
from tests.helpers import array, distance, mild_state
from torchcps.engines.einsum.dense import DenseKernel
from torchcps.engines.graph import build_graph
from torchcps.engines.paper.eigenbasis import left_gauge_tangent
from torchcps.linalg.thresholds import AS_IF_LARGE, Thresholds, using
from torchcps.models.opsum import per_stride

COMPLEX = tc.Hamiltonian(rings.COMPLEX_TEXT)
SPIN_ONE = "SxSx + 0.5*SySz + 0.3*Sz**2 + 0.2*Sy"
SPIN_ONE_TERMS = [
    (1, [rings.SX, rings.SX]),
    (0.5, [rings.SY, rings.SZ]),
    (0.3, [rings.SZ @ rings.SZ]),
    (0.2, [rings.SY]),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "stride", "spin", "sizes"),
    [
        (2, 1, 0.5, (8, 14)),
        (3, 1, 0.5, (9, 16)),
        (4, 2, 0.5, (8, 16)),
        (6, 2, 0.5, (10, 16)),
        (2, 1, 1, (5, 10)),
    ],
)
def test_rings_converge_to_the_energy_the_vector_the_variance_and_the_projection_error(
    width, stride, spin, sizes
):
    state = mild_state(width, stride, spread=0.06 if width < 6 else 0.015, spin=spin).canonical()
    model, terms = (
        (COMPLEX, rings.COMPLEX_TERMS)
        if spin == 0.5
        else (tc.Hamiltonian(SPIN_ONE, spin=1), SPIN_ONE_TERMS)
    )
    missed = tc.evolve(state, model, [0])["projection_error"][0] ** 2
    ours = state.energy(model), tc.tangent(state, model), state.variance(model), missed
    errors = []
    for sites in sizes:
        energy, vector, *norms = rings.least_squares(
            array(state.correlator), width, stride, terms, sites, round(2 * spin + 1)
        )
        vector = state.environment().to_right_gauge(torch.tensor(vector))
        errors.append(
            np.array([distance(a, b) for a, b in zip(ours, (energy, vector, *norms), strict=True)])
        )
    assert (errors[1] < errors[0] / 20).all()
    assert (errors[1] < [1e-7, 1e-4, 1e-5, 1e-5]).all()


@pytest.mark.parametrize("basis", ["z", 0.7])
@pytest.mark.parametrize(("overlap", "spin"), [(1, 0.5), (2, 0.5), (3, 0.5), (6, 0.5), (3, 1)])
def test_all_kernels_agree(overlap, spin, basis):
    text = rings.COMPLEX_TEXT + " + 0.2*Z*Z[7] + 0.1*X*Y[5] + 3" if spin == 0.5 else SPIN_ONE
    model, state = (
        tc.Hamiltonian(text, spin=spin),
        tc.CPS.random(overlap, spin=spin, basis=basis, seed=overlap),
    )
    plain = tc.tangent(state, model, kernel="dense")
    for kernel in ("sweep", "stacked", "grouped", "auto"):
        assert distance(tc.tangent(state, model, kernel=kernel), plain) < 1e-12


@pytest.mark.parametrize(
    "shape", [{"overlap": 7}, {"width": 8}, {"width": 8, "stride": 2}, {"width": 9, "stride": 3}]
)
def test_the_paths_for_large_states_agree_with_the_plain_ones(shape):
    state = tc.CPS.random(**shape, seed=1)

    def measurements():
        return state.variance(COMPLEX), state.entropy(), state.correlation_length()

    with using(Thresholds(block_variance=2**20)):
        plain = tc.tangent(state, COMPLEX, kernel="sweep"), *measurements()
    with using(AS_IF_LARGE):
        vector, info = tc.tangent(state, COMPLEX, info=True)
        large = vector, *measurements()
    assert info["iterations"] > 0
    for fast, slow in zip(large, plain, strict=True):
        assert distance(fast, slow) < 1e-12 * max(1, slow.abs().max().item())


@pytest.mark.parametrize(
    ("text", "spin"), [("X + 0.3*Y", 0.5), ("heisenberg() + 0.2*XZ", 0.5), (SPIN_ONE, 1)]
)
def test_the_variance_by_blocks_has_the_plain_value_and_gradient(text, spin):
    state, results = tc.CPS.random(3, spin=spin, basis=0.3, seed=0), []
    for threshold in (0, 2**20):
        with using(Thresholds(block_variance=threshold)):
            value = state.variance(tc.Hamiltonian(text, spin=spin))
        results.append(
            torch.cat([value[None], torch.autograd.grad(value, state.correlator)[0].flatten()])
        )
    assert distance(*results) < 1e-12


@pytest.mark.parametrize("period", [2, 3, 4, 7])
@using(Thresholds(dense_fallback=0))
def test_the_iterative_solves_end_on_periodic_chains(period):
    tensor = torch.zeros(2**9, 2, dtype=torch.complex128)
    tensor[:, 0] = 1
    tensor[:: 2 ** (period - 1)] = torch.tensor(
        [0, 1]
    )  # a spin is down when the period − 1 before it are up
    state = tc.CPS(tensor.view(2, -1, 2))
    assert state.expect("Z").item() == pytest.approx(1 - 2 / period, abs=1e-12)
    assert tc.tangent(state, "ising(h=1)").isfinite().all()


def test_rare_nodes_have_the_right_weight_in_relative_terms():
    law = tc.CPS.product([[1, 1e-6]], width=12).environment().density
    flips = np.array([n.bit_count() for n in range(len(law))])
    assert distance(array(law) / 1e-12**flips, 1) < 1e-10


@pytest.mark.parametrize("overlap", [1, 2, 3, 4])
def test_three_routes_give_one_vector(overlap):
    state = mild_state(2 * overlap, overlap, spread=0.3)
    closed = tc.tangent(state, COMPLEX)
    paper, info = tc.tangent(state, COMPLEX, gram="bicgstab", info=True)
    state.energy(COMPLEX).backward()
    natural = tc.NaturalGradient(state.parameters()).direction(state.correlator) * overlap / 2
    # With create_graph, autograd differentiates the contraction itself, and never sees the TDVP
    # kernel.
    state.correlator.grad = torch.autograd.grad(
        state.energy(COMPLEX), state.correlator, create_graph=True
    )[0].detach()
    traced = tc.NaturalGradient(state.parameters()).direction(state.correlator) * overlap / 2
    assert max(distance(vector, closed) for vector in (paper, natural, traced)) < 1e-8
    assert info["iterations"] > 0 and 0 < info["residual"] < 1e-10


def test_the_papers_route_is_in_the_left_gauge_and_its_preconditioner_helps():
    state = mild_state(6, 3, spread=0.3).canonical()
    correlator, law = state.correlator.detach(), state.environment().density
    kernel = DenseKernel(per_stride(COMPLEX.terms, state.layout.frame, 3), state.layout, correlator)
    vector, helped = left_gauge_tangent(kernel, correlator)
    assert distance((law[:, None, None] * vector * correlator.conj()).sum(0), 0) < 1e-12
    assert (
        helped.iterations
        < left_gauge_tangent(kernel, correlator, precondition=False)[1].iterations / 3
    )


def test_the_papers_route_says_when_it_cannot_work():
    with pytest.raises(tc.InputError, match="paper's shape"):
        tc.tangent(tc.CPS.random(width=3, seed=0), COMPLEX, gram="bicgstab")
    with pytest.raises(tc.ConvergenceError, match="holds a zero"):
        tc.tangent(tc.CPS.product("up", 2), COMPLEX, gram="bicgstab")
    with pytest.raises(tc.ConvergenceError, match="ill-conditioned"):
        tc.tangent(tc.CPS.random(width=2, seed=0).widen(5), COMPLEX, gram="bicgstab")


def test_diagonal_couplings_cost_two_edges_for_each_distance_past_the_plaquette():
    state = tc.CPS.random(width=6, seed=0)
    for reach, edges in ((5, 1), (105, 201)):
        model = tc.Hamiltonian(f"power_law_ising(h=0, alpha=1, range={reach})")
        assert (
            len(
                build_graph(
                    per_stride(model.terms, state.layout.frame, 1), state.layout, state.device
                ).edges
            )
            == edges
        )


@pytest.mark.parametrize("kernel", ["auto", "dense", "sweep"])
def test_nothing_larger_than_the_correlator_is_made(kernel):
    class Largest(TorchFunctionMode):
        entries = 0

        def __torch_function__(self, function, types, arguments=(), options=None):
            value = function(*arguments, **(options or {}))
            self.entries = max(
                self.entries, value.numel() if isinstance(value, torch.Tensor) else 0
            )
            return value

    state = tc.CPS.random(8, seed=0)
    with Largest() as largest:
        tc.tangent(state, "heisenberg() + 0.3*X", kernel=kernel)
    assert 2**16 <= largest.entries <= 2 * 2**16  # real and imaginary parts count twice
