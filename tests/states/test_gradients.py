import io

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchcps as tc
from tests import rings
from tests.helpers import complex_noise, distance, mild_state, with_tensor
from torchcps.linalg.thresholds import Thresholds, using

MEASURES = {
    "energy": lambda s: s.energy(rings.COMPLEX_TEXT),
    "complex": lambda s: s.expect("SpZ"),
    "one site": lambda s: s.expect("XY", site=1),
    "entropy": lambda s: s.entropy(),
    "rate": lambda s: s.rate(mild_state(2, 1, seed=5)),
    "length": lambda s: s.correlation_length(),
    "variance": lambda s: s.variance("-ZZ + 0.5*Y"),
    "correlation": lambda s: s.correlation("X", "Z", [1, 9], connected=True),
    "structure factor": lambda s: s.structure_factor("X", [0.4]),
    "density matrix": lambda s: s.density_matrix(1),
}


@pytest.mark.parametrize("shape", [(3, 1), (4, 2)])
@pytest.mark.parametrize("name", MEASURES)
def test_gradcheck_in_the_correlator(name, shape):
    state = mild_state(*shape, spread=0.4)
    assert gradcheck(
        lambda tensor: MEASURES[name](with_tensor(state, tensor)),
        state.correlator,
        atol=1e-7,
        rtol=1e-5,
    )


@pytest.mark.parametrize("name", ["energy", "entropy", "rate"])
@using(Thresholds(dense_solve=0))
def test_gradcheck_with_iterative_solves(name):
    state = mild_state(8, 1, spread=0.2)
    torch.manual_seed(0)
    assert gradcheck(
        lambda t: MEASURES[name](with_tensor(state, t)),
        state.correlator,
        atol=1e-8,
        rtol=1e-5,
        fast_mode=True,
    )


@pytest.mark.parametrize("shape", [(3, 1), (4, 2)])
def test_gradcheck_in_the_couplings(shape):
    state = mild_state(*shape)

    def energy(h, alpha, bonds, drive):
        text = "power_law_ising(h=h**2, alpha=alpha, range=4) + J*XX + g*Sp + c*Sm"
        return state.energy(
            tc.Hamiltonian(text, h=h, alpha=alpha, J=bonds, g=drive, c=drive.conj())
        )

    inputs = [torch.tensor(v, dtype=torch.float64) for v in (0.7, 1.5, [0.2, 0.4])] + [
        complex_noise((), 0)
    ]
    assert gradcheck(energy, [tensor.requires_grad_() for tensor in inputs], atol=1e-8)


def test_second_derivatives_are_right_or_refused():
    state = mild_state(3, 1, spread=0.4)
    assert gradgradcheck(
        lambda tensor: with_tensor(state, tensor).energy("-ZZ + 0.4*XY"),
        state.correlator,
        atol=1e-7,
    )
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(state.entropy(), state.correlator, create_graph=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tc.CPS.product("+x", overlap=2),
        lambda: tc.CPS.product("up", overlap=2),
        lambda: tc.CPS.product("up", width=9),
        lambda: tc.CPS([[1, 1], [1, -1]]).widen(2),
        lambda: tc.CPS([[2, 0], [0, 0]]),
    ],
)
@pytest.mark.parametrize("name", ["energy", "complex", "entropy", "rate", "length"])
def test_gradients_stay_finite_at_zero_and_degenerate_schmidt_values(make, name):
    state = make()
    MEASURES[name](state).real.backward()
    assert state.correlator.grad.isfinite().all()


@using(Thresholds(dense_solve=0))
def test_the_saved_tensors_do_not_grow_with_the_iterations():
    counts = []
    for spread in (1e-3, 2.0):
        state, saved = mild_state(8, 1, spread=spread), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=saved: s.append(t.numel()) or t, lambda t: t
        ):
            state.expect("Sp")
        counts.append((state.environment().solver.iterations, sum(saved)))
    assert counts[0][0] < counts[1][0] and counts[0][1] == counts[1][1]


def descend(state, optimizer, steps, loss=lambda state: state.energy("ising(h=1)")):
    def closure():
        optimizer.zero_grad()
        value = loss(state)
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return loss(state).item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "steps", "error"),
    [
        (lambda p: torch.optim.Adam(p, lr=0.05), 400, 1e-6),
        (
            lambda p: torch.optim.LBFGS(
                p, max_iter=300, tolerance_change=1e-15, line_search_fn="strong_wolfe"
            ),
            1,
            1e-9,
        ),
        (lambda p: tc.NaturalGradient(p, lr=0.1, momentum=0.6), 200, 1e-9),
    ],
)
def test_plain_loops_find_the_minimum(make, steps, error):
    state = tc.CPS.random(2, seed=0)
    assert descend(state, make(state.parameters()), steps) == pytest.approx(
        -1.272280410081, abs=error
    )


def test_the_natural_gradient_minimises_any_loss():
    state, target = tc.CPS.random(width=3, seed=0), mild_state(3, 1).requires_grad_(False)
    assert (
        descend(state, tc.NaturalGradient(state.parameters(), lr=0.3), 80, lambda s: s.rate(target))
        < 1e-10
    )


def test_the_natural_gradient_resumes_from_its_state_dict():
    first, second = tc.CPS.random(2, seed=0, basis=0.1), tc.CPS.random(2, seed=1)
    running, resumed = (
        tc.NaturalGradient(first.parameters(), lr=0.02, momentum=0.5),
        tc.NaturalGradient(second.parameters()),
    )
    descend(first, running, 3)
    torch.save([first.state_dict(), running.state_dict()], file := io.BytesIO())
    for target, saved in zip(
        (second, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
    ):
        target.load_state_dict(saved)
    assert descend(first, running, 3) == descend(second, resumed, 3)
    assert distance(first.correlator, second.correlator) == 0
    with pytest.raises(tc.InputError, match="optimiser of their own"):
        tc.NaturalGradient([torch.ones(1, requires_grad=True)])
