import pytest
import torch

import torchcps as tc


def coupling(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def slope(text, h, measure, step=1e-3, **shape):
    """The five-point finite difference of converged runs."""
    values = [
        measure(tc.ground_state(tc.Hamiltonian(text, h=h + n * step), tol=1e-11, **shape))
        for n in (-2, -1, 1, 2)
    ]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


@pytest.mark.parametrize("shape", [{"overlap": 4}, {"width": 9}])
@pytest.mark.parametrize("value", [0.5, 1.5])
def test_the_susceptibility_equals_finite_differences(value, shape):
    h = coupling(value)
    tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), **shape).expect("X").backward()
    assert h.grad.item() == pytest.approx(
        slope("-ZZ + h*X", value, lambda f: f.expect("X").item(), **shape), abs=1e-6
    )


@pytest.mark.parametrize("text", ["-ZZ + cos(h)*X + 0.4*h*XY + 0.1*Z", "xxz(delta=2*h)"])
def test_the_entropy_follows_a_coupling(text):
    h = coupling(0.7)
    tc.ground_state(tc.Hamiltonian(text, h=h), overlap=3).measure(tc.CPS.entropy).backward()
    assert h.grad.item() == pytest.approx(
        slope(text, 0.7, lambda f: f.state.entropy().item(), overlap=3, starts=1), abs=1e-6
    )


def test_the_energy_follows_hellmann_and_feynman():
    model = tc.Hamiltonian("-ZZ + h*X", h=(h := coupling(0.8)))
    found, exact = (
        tc.ground_state(model, overlap=3),
        slope("-ZZ + h*X", 0.8, lambda f: f.energy, overlap=3),
    )
    for energy in (found.state.energy(model), found.expect(model)):
        assert torch.autograd.grad(energy, h)[0].item() == pytest.approx(exact, abs=1e-7)


def test_gradients_that_would_be_wrong_are_refused():
    model = tc.Hamiltonian("-ZZ + h*X", h=(h := coupling(0.8)))
    with pytest.warns(RuntimeWarning), pytest.raises(tc.ConvergenceError, match="no gradient"):
        tc.ground_state(model, overlap=2, max_steps=1).expect("X")
    found = tc.ground_state(model, overlap=2)
    h.data.add_(0.1)
    with pytest.raises(tc.InputError, match="have changed"):
        found.expect("X")


def test_a_term_that_a_given_shape_cannot_follow_gets_a_warning(recwarn):
    model = tc.Hamiltonian("-J*ZZ + X", J=(strength := coupling(0.0)))
    with pytest.warns(RuntimeWarning, match="weak coupling|follows the couplings"):
        tc.ground_state(model, width=1, bond=1).expect("ZZ").backward()
    for shape in ({}, {"width": 3}):
        (slope,) = torch.autograd.grad(tc.ground_state(model, **shape).expect("ZZ"), strength)
        # Second order gives E = −1 − J²/4. Without a shape, the slope comes from neighbours.
        assert abs(slope - 0.5) < (1e-6 if shape else 1e-4) and not recwarn
