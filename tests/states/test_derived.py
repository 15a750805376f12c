"""Gradients through states that are made from states, and measurements that go into NumPy."""

import copy
import io

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchcps as tc
from tests.helpers import distance, mild_state

COPIES = {
    "canonical": lambda s: s.canonical(),
    "widen": lambda s: s.widen(width=6),
    "both": lambda s: s.canonical().widen(4).canonical(),
    "tensor": lambda s: tc.CPS(s.correlator),
    "computed": lambda s: tc.CPS(2j * s.correlator).canonical(),
}


def coupling(value=0.8):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def gradient(value, tensor):
    return torch.autograd.grad(value, tensor)[0]


@pytest.mark.parametrize("name", COPIES)
def test_gradients_pass_through_a_copy(name):
    state = mild_state(4, 2)
    twice = gradient(COPIES[name](state).expect("X") + state.expect("X"), state.correlator)
    assert distance(twice, 2 * gradient(state.expect("X"), state.correlator)) < 1e-12
    found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=(h := coupling())), overlap=2)
    twice = gradient(found.measure(lambda s: COPIES[name](s).expect("X") + s.expect("X")), h)
    assert twice.item() == pytest.approx(2 * gradient(found.expect("X"), h).item(), abs=1e-7)


def test_a_copy_that_is_changed_or_deep_stands_alone():
    state = mild_state(4, 2)
    changed, deep = state.canonical(), copy.deepcopy(state.canonical())
    with torch.no_grad():
        changed.correlator.mul_(2)
    (changed.expect("X") + deep.expect("X")).backward()
    assert (
        state.correlator.grad is None
        and changed.correlator.grad.any()
        and deep.correlator.grad.any()
    )


def test_a_spent_graph_is_named():
    state = tc.CPS(mild_state(4, 2).correlator * 2)
    state.expect("X").backward()
    with pytest.warns(RuntimeWarning, match="already used"):
        state.expect("X").backward()


def test_the_variance_follows_its_couplings():
    def variance(h):
        model = tc.Hamiltonian("-ZZ + h*X", h=h)
        return tc.ground_state(model, overlap=2, tol=1e-11).measure(lambda s: s.variance(model))

    slope = (variance(0.8 + 1e-5) - variance(0.8 - 1e-5)) / 2e-5
    assert gradient(variance(h := coupling()), h).item() == pytest.approx(slope.item(), abs=1e-7)
    state = mild_state(3, 1)
    assert torch.autograd.gradcheck(
        lambda h: state.variance(tc.Hamiltonian("-h**2*ZZ + cos(h)*X", h=h)), h
    )


def test_fixing_a_time_keeps_the_couplings():
    model = tc.Hamiltonian("h*t*X", h=(h := coupling()))
    assert gradient(tc.CPS.product("+x", 1).energy(model.at(3)), h).item() == pytest.approx(
        3, abs=1e-13
    )


def test_the_response_does_not_depend_on_the_units():
    found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=(h := coupling())), overlap=3)
    assert 1e15 * gradient(found.expect("1e-15*X"), h).item() == pytest.approx(
        gradient(found.expect("X"), h).item()
    )


def test_what_has_no_gradient_says_so():
    found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=(h := coupling())), overlap=2)
    for function in (
        lambda s: tc.evolve(s, "X", [1]),
        lambda s: tc.tangent(s, "X"),
        tc.UniformMPS.from_cps,
    ):
        with pytest.raises(tc.InputError, match="has no gradient"):
            found.measure(function)
    for make in (
        lambda: tc.CPS.random(2, basis=h),
        lambda: tc.CPS.product([[h, 1]], 2),
        lambda: tc.Pulse([0, 1], [h, 1]),
    ):
        with pytest.raises(tc.InputError, match="gradient"):
            make()
    with pytest.raises(NotImplementedError, match="momenta"):
        gradient(found.state.structure_factor("X", [h]).sum() + h, h)


def test_measurements_go_into_numpy_and_matplotlib():
    state = mild_state(4, 2)
    function, length = state.correlation("Z", "Z", 20), state.correlation_length()
    values = function.detach().cpu().numpy()
    ax = Figure().add_subplot()
    assert ax.plot(function)[0].get_ydata().tolist() == values.tolist()
    (
        ax.semilogy(range(21), np.abs(function)),
        ax.scatter([1, 2], [length, length]),
        ax.axhline(length),
    )
    (
        ax.imshow(state.density_matrix(2).real),
        ax.errorbar([1], [length], [length]),
        ax.hist(state.sample(9, 1)[:, 0]),
    )
    ax.figure.savefig(io.BytesIO())
    assert (
        float(np.log(length)) == pytest.approx(np.log(length.item()))
        and f"{length:.3f}" == f"{length.item():.3f}"
    )
    assert (
        np.median(function) == np.median(values)
        and np.allclose(function, values)
        and np.isfinite(function).all()
    )
    assert np.array([length, length]).tolist() == [length.item()] * 2 and repr(length).startswith(
        "tensor("
    )
    assert np.polyfit(range(21), function, 1).tolist() == np.polyfit(range(21), values, 1).tolist()
    torch.save(function, file := io.BytesIO())
    assert type(torch.load(io.BytesIO(file.getvalue()), weights_only=True)) is torch.Tensor


def test_gradients_flow_through_numpy_arithmetic():
    state, data = mild_state(4, 2), np.linspace(0, 1, 4)
    mixed = ((data - state.correlation("Z", "Z", 3)) * data).sum() + np.log(state.entropy())
    plain = (-state.correlation("Z", "Z", 3) * torch.tensor(data)).sum() + state.entropy().log()
    assert distance(gradient(mixed, state.correlator), gradient(plain, state.correlator)) < 1e-14


@pytest.mark.parametrize("function", [np.sum, np.mean, np.std, lambda x: np.real(x)[1]])
def test_numpy_keeps_a_gradient_or_raises(function):
    def value(h):
        found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), overlap=2, tol=1e-11)
        return found, found.measure(lambda s: function(s.correlation("Z", "Z", 5)) + s.expect("X"))

    found, total = value(h := coupling(1.4))
    slope = float(value(1.4 + 1e-5)[1] - value(1.4 - 1e-5)[1]) / 2e-5
    assert gradient(total, h).item() == pytest.approx(slope, abs=1e-5)
    with pytest.raises(tc.InputError, match="drop the gradient"):
        found.measure(lambda s: np.median(s.profile("X")) + s.expect("X"))


def test_a_copy_parts_from_a_state_that_is_changed_through_its_data():
    state = mild_state(4, 2)
    reference = state.canonical()
    state.correlator.data += mild_state(4, 2, seed=1).correlator.detach() / 3
    expected = gradient(state.rate(copy.deepcopy(reference)), state.correlator)
    assert gradient(state.rate(reference), state.correlator).equal(expected)
    state.correlator.data.zero_()
    assert reference.expect("X").isfinite()


def test_a_state_from_inference_mode_can_be_copied():
    with torch.inference_mode():
        state = mild_state(4, 2)
        value = state.expect("X").item()
    assert state.widen(4).expect("X").item() == pytest.approx(value, abs=1e-13)
