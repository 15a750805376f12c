"""Gradients through a quench, against finite differences, closed formulas and exact rings."""

import functools
import math

import numpy as np
import pytest
import torch

import torchcps as tc
from tests import rings
from tests.helpers import complex_noise, distance, mild_state
from torchcps.algorithms.evolution.adjoint.tape import TapedEvolution
from torchcps.linalg.thresholds import AS_IF_LARGE, using

pytestmark = pytest.mark.filterwarnings("error:.*gradient.*:RuntimeWarning", "ignore:.*doubt")

TIMES = [0.15, 0.3]


def variable(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def total(path):
    """A loss in which every number has a weight of its own."""
    values = torch.cat([one.flatten().to(torch.complex128) for one in path.tensors.values()])
    return (values * complex_noise(len(values), 5)).real.sum()


def run(state, hamiltonian, observe=("X", "ZZ"), times=TIMES, **options):
    return tc.evolve(state, hamiltonian, times, observe, differentiable=True, **options)


def mismatch(loss, x, step=1e-4):
    """Between the slope along a random direction and its finite difference."""
    x = variable(x) if not isinstance(x, torch.Tensor) else x.requires_grad_()
    direction = complex_noise(x.shape, 1)
    direction = direction if x.is_complex() else direction.real
    direction = direction / direction.norm()
    (gradient,) = torch.autograd.grad(loss(x), x)
    with torch.no_grad():
        near, far = (
            loss(x + n * step * direction) - loss(x - n * step * direction) for n in (1, 2)
        )
    difference = (8 * near - far).item() / (12 * step)
    assert abs(difference) > 1e-3
    return abs((gradient.conj() * direction).real.sum().item() - difference)


SHAPES = [
    {"width": 2},
    {"width": 5},
    {"width": 10},
    {"overlap": 2},
    {"overlap": 4},
    {"width": 1, "bond": 1},
    {"width": 1, "bond": 3},
    {"width": 3, "bond": 2},
    {"width": 2, "stride": 2, "bond": 2},
]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_couplings(shape, engine):
    state = tc.CPS.random(**shape, seed=1, basis="x")

    def loss(x):
        model = tc.Hamiltonian(f"{rings.COMPLEX_TEXT} + a*X + b*Z*Z[2]", a=x[0], b=x[0] * x[1])
        return total(run(state, model, ["X", "SpZ", "Y@1"], [0.02, 0.04], engine=engine))

    assert mismatch(loss, [0.7, 0.3]) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"width": 6}, {"width": 3, "bond": 3}], ids=str)
def test_the_engines_agree_on_the_paths_of_large_states(shape):
    state, found = tc.CPS.random(**shape, seed=2), []
    with using(AS_IF_LARGE):
        for engine in ("compiled", "torch"):
            h = variable(0.4)
            model = tc.Hamiltonian("-ZZ + h*cos(t)*X + 0.2*XY", h=h)
            loss = total(run(state, model, times=[0.03], engine=engine, tol=1e-10))
            found.append(torch.autograd.grad(loss, [h, state.correlator]))
    assert all(distance(*pair) < 1e-9 for pair in zip(*found, strict=True))


@pytest.mark.parametrize(
    ("text", "system", "pattern", "shape", "observed"),
    [
        ("-ZZ + h*X", {}, "up", {"width": 7}, "X"),
        ("-ZZ + h*X", {}, "+x", {"overlap": 3}, "X"),
        ("XX + YY + h*ZZ", {}, "neel", {"width": 6, "stride": 2}, "Z@0"),
        ("ZZ + h*X", {}, "neel", {"width": 5}, "Z@1"),
        ("-ZZ + h*X", {}, "+x", {"width": 1, "bond": 4}, "X"),
        ("-ZZ + h*X", {}, "up", {"width": 2, "bond": 2}, "X"),
        ("-ZZ + h*X", {"lattice": "square(3)"}, "+x", {"width": 7}, "X"),
        ("-ZZ + h*X", {"lattice": "ladder(2)"}, "+x", {"width": 6, "stride": 2}, "X"),
        ("SzSz + h*Sx", {"spin": 1}, "+x", {"width": 4}, "Sx"),
        ("-(ZZd + ZdZ) - h*(X + Xd)", {"site": "clock(3)"}, "0", {"width": 4}, "Z"),
    ],
)
def test_product_states(text, system, pattern, shape, observed):
    state = tc.CPS.product(pattern, **shape, **system)

    def loss(h):
        return total(run(state, tc.Hamiltonian(text, h=h, **system), [observed], tol=1e-11))

    assert mismatch(loss, 0.7, 2e-3) < 1e-6


@pytest.mark.parametrize("shape", [{"width": 4}, {"width": 2, "bond": 2}], ids=str)
@pytest.mark.parametrize("kind", ["linear", "cubic", "steps"])
def test_a_pulse(kind, shape):
    state = tc.CPS.random(**shape, seed=0)

    def loss(values):
        pulse = tc.Pulse([0, 0.1, 0.15, 0.25], values, kind)
        return total(run(state, tc.Hamiltonian("-ZZ + h*X", h=pulse), tol=1e-10))

    assert mismatch(loss, [1.0, 0.2, -0.5, 0.6]) < 1e-7


def test_a_complex_pulse():
    def loss(values):
        drive = tc.Operator("w*Sp", w=tc.Pulse([0, 0.3], values))
        return total(
            run(mild_state(4, 1), tc.Hamiltonian(drive + drive.adjoint() - tc.Operator("ZZ")))
        )

    assert mismatch(loss, torch.tensor([1 + 0j, 0.5j], dtype=torch.complex128)) < 1e-7


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
        self.layers = torch.nn.Sequential(*layers).double()

    def forward(self, time):
        return self.layers(torch.tensor([time], dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"width": 4}, {"width": 1, "bond": 2}], ids=str)
def test_a_module_as_a_drive(shape):
    network, state = Network(), tc.CPS.random(**shape, seed=0)
    model, weight = tc.Hamiltonian("-ZZ + (1 + h)*X", h=network), network.layers[0].weight
    total(run(state, model)).backward()
    with torch.no_grad():
        weight[1] += 1e-5
        above = total(run(state, model))
        weight[1] -= 2e-5
        difference = (above - total(run(state, model))) / 2e-5
    assert distance(weight.grad[1], difference) < 1e-7 < 1e-3 < abs(difference)
    assert all(parameter.grad is not None for parameter in network.parameters())


@pytest.mark.slow
def test_a_function_that_gives_hamiltonians_and_tensors_made_from_each_other(monkeypatch):
    monkeypatch.setattr("torchcps.algorithms.evolution.drive.SAMPLES_OF_A_FUNCTION", 20)

    def loss(x):
        squared = x**2

        def drive(time):
            return tc.Hamiltonian(f"-ZZ + {time}*Y + a*X + [b, 1]*Z", a=x * time, b=squared)

        return total(run(mild_state(4, 2), drive, times=[0.1]))

    assert mismatch(loss, 0.6) < 1e-7


@pytest.mark.parametrize("shape", [{"width": 4}, {"overlap": 2}, {"width": 2, "bond": 2}], ids=str)
def test_the_initial_state_and_all_that_can_be_observed(shape):
    start, scale = tc.CPS.random(**shape, seed=3), variable(2.0)
    observe = {name: name for name in ("rate", "entropy", "correlation_length", "X")}
    observe["mine"] = lambda state: scale * state.correlation("X", "Z", 3)

    def loss(tensor):
        state = tc.CPS(tensor, **({"bond": 2} if "bond" in shape else {}))
        path = run(state, "-ZZ + 0.8*X + 0.3*Y", observe, [0.05, 0.1], tol=1e-11)
        return total(path) + path.state.expect("YY")

    assert mismatch(loss, 1.1 * start.correlator.detach()) < 1e-6
    path = run(start, "-ZZ + X", observe, [0.1])
    assert (
        distance(
            torch.autograd.grad(path.tensors["mine"].real.sum(), scale)[0],
            path["mine"].real.sum() / 2,
        )
        < 1e-12
    )


@pytest.mark.parametrize("shape", [{"width": 4}, {"overlap": 3}], ids=str)
def test_a_tilt_of_a_product_state_on_the_axis(shape):
    def loss(angle):
        spinor = torch.stack([torch.cos(angle), torch.sin(angle)])
        state = tc.CPS(torch.stack([spinor, spinor])).widen(**shape)
        return total(run(state, "-ZZ + 0.7*X", tol=1e-11))

    assert mismatch(loss, 0.0, 1e-3) < 1e-6


@pytest.mark.parametrize("shape", [{"width": 5}, {"width": 1, "bond": 3}], ids=str)
def test_a_ground_state_that_depends_on_the_couplings(shape):
    def loss(h):
        found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), **shape, tol=1e-11)
        return total(run(found, tc.Hamiltonian("-ZZ + h/3*X", h=h), ["rate", "X"], tol=1e-11))

    assert mismatch(loss, 1.5, 1e-3) < 1e-6


def test_the_rate_from_both_halves(monkeypatch):
    quenches, begin = [], TapedEvolution.begin
    monkeypatch.setattr(
        TapedEvolution, "begin", lambda q, state: quenches.append(q) or begin(q, state)
    )

    def loss(x):
        found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=x[0]), width=6, tol=1e-11)
        model = tc.Hamiltonian("-ZZ + h*X", h=x[1])
        return total(run(found, model, ["rate"], [0.05, 0.4, 0.5], width=8, tol=1e-11))

    assert mismatch(loss, [0.3, 3.0]) < 1e-6
    assert [report.is_two_sided for report in quenches[0].reports] == [False, True, True]


@pytest.mark.parametrize("integrator", ["dop853", "dopri5", "rkf45"])
def test_a_single_spin_follows_rabis_formula(integrator):
    x, time = variable([0.8, 0.5]), 2.0
    model = tc.Hamiltonian("a*X + b*Z", a=x[0], b=x[1])
    path = run("up", model, ["Z"], [time], tol=1e-11, integrator=integrator)
    exact = 1 - 2 * (x[0] / x.norm() * torch.sin(x.norm() * time)) ** 2
    found, expected = (torch.autograd.grad(z, x)[0] for z in (path.tensors["Z"][0], exact))
    assert distance(found, expected) < 1e-8


def test_the_response_of_a_state_at_rest_to_waves_and_steps_that_are_switched_off():
    """d⟨Y⟩ = −2 ∫ f(t) cos 2(T − t) dt for a spin that is up, under Z + f X."""
    wave, steps = variable(0.0), variable([0.0] * 3)
    model = tc.Hamiltonian("Z + f*X", f=lambda t: wave * math.sin(60 * t) + steps[min(int(t), 2)])
    run("up", model, ["Y"], [3], width=2).tensors["Y"].sum().backward()
    t = (np.arange(300_000) + 0.5) * 1e-5
    kernel = -2e-5 * np.cos(2 * (3 - t))
    assert distance(wave.grad, kernel @ np.sin(60 * t)) < 1e-6
    assert distance(steps.grad, kernel.reshape(3, -1).sum(1)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "error"), [({"width": 1, "bond": 12, "tol": 1e-11}, 1e-5), ({}, 1e-3)]
)
def test_a_bond_that_grows_against_a_ring(options, error):
    def on_a_ring(h):
        matrix = rings.hamiltonian([(-1, [rings.Z, rings.Z]), (h, [rings.X])], 12)
        (psi,) = rings.evolve(matrix, rings.product([[1, 1]], 12), [0.6])
        return rings.mean(psi, [rings.X]).real

    h = variable(0.7)
    path = run("+x", tc.Hamiltonian("-ZZ + h*X", h=h), ["X"], [0, 0.6], **options)
    path.tensors["X"][-1].backward()
    assert path.state.bond > 3 and distance(path.tensors["X"], path["X"]) == 0
    assert distance(h.grad, (on_a_ring(0.7001) - on_a_ring(0.6999)) / 2e-4) < error


def test_two_quenches_in_a_row_and_the_papers_route():
    h, state = variable(0.6), mild_state(4, 2)
    model = tc.Hamiltonian("-ZZ + h*X", h=h)
    paths = [
        run(state, model, times=[0.2]),
        run(run(state, model, times=[0.1]).state, model, times=[0.1]),
        run(state, model, times=[0.2], gram="bicgstab"),
    ]
    whole, *others = (torch.autograd.grad(path.tensors["X"][0], h)[0] for path in paths)
    assert all(distance(whole, other) < 1e-7 for other in others)


def test_the_states_that_are_held_grow_as_the_root_of_the_steps(monkeypatch):
    held, played = [], TapedEvolution._played

    def counting(quench, first, last):
        held.append(len(quench.checkpoints) + last - first)
        return played(quench, first, last)

    monkeypatch.setattr(TapedEvolution, "_played", counting)
    path = run("up", tc.Hamiltonian("h*X", h=variable(1.0)), ["Z"], [1], width=2, max_step=1 / 900)
    path.tensors["Z"].sum().backward()
    assert path.steps >= 900 and max(held) <= 2.6 * math.sqrt(path.steps)


def test_a_gradient_that_may_be_wrong_says_so():
    h, g = variable(0.7), variable(0.0)
    singular = run(tc.CPS.product("up", width=8), tc.Hamiltonian("-XX + h*Z", h=h), times=[1])
    with pytest.warns(RuntimeWarning, match="singular point"):
        total(singular).backward()
    narrow = run("+x", tc.Hamiltonian("Z + g*ZZ", g=g), ["YZ"], width=1)
    with pytest.warns(RuntimeWarning, match="weak coupling"):
        total(narrow).backward()


def test_what_cannot_be_differentiated_raises():
    state, h, factor = mild_state(3, 1), variable(0.7), [1.0]
    model = tc.Hamiltonian("-ZZ + h*f*X", h=h, f=lambda t: factor[0])
    with pytest.raises(KeyError, match="differentiable=True"):
        tc.evolve(state, model, [0.1], ["X"]).tensors["X"]
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(total(run(state, model)), h, create_graph=True)
    with pytest.raises(tc.InputError, match="no tensor"):
        total(run(state, model, {"mine": lambda state: state.expect("X").item()})).backward()
    with pytest.raises(tc.InputError, match="stride"):
        total(run(state, tc.Hamiltonian("-ZZ + X + g*[1, -1]*Z", g=variable(0.0)))).backward()

    loss = total(run(state, model))
    factor[0] = 2.0
    with pytest.raises(tc.InputError, match="has changed"):
        loss.backward(retain_graph=True)
    h.data += 1
    with pytest.raises(tc.InputError, match="changed in place"):
        loss.backward()


def test_what_would_lose_its_gradient_raises():
    state, h, letter = mild_state(3, 1), variable(0.7), ["X"]
    model = tc.Hamiltonian("-ZZ + h*X", h=h)
    loss = total(run(state, model, {"mine": lambda state: state.expect(letter[0])}))
    letter[0] = "Z"
    with pytest.raises(tc.InputError, match="'mine' has changed"):
        loss.backward()
    with pytest.raises(tc.InputError, match="cache"):
        run(state, tc.Hamiltonian("-ZZ + f*X", f=functools.cache(lambda t: h * t)))
    for options in ({"times": [0.1, h]}, {"times": h * torch.ones(1)}, {"start": -h}):
        with pytest.raises(tc.InputError, match="times take no gradient"):
            run(state, model, **options)


@pytest.mark.parametrize("start", ["+z", "+x", "ground"])
def test_a_start_that_evolve_makes_itself_wants_no_gradient(start):
    state = tc.ground_state("ising(h=2)", width=3) if start == "ground" else start
    assert not run(state, "ising(h=0.7)", width=4).tensors["X"].requires_grad


def test_a_tensor_that_torch_functions_do_not_show_raises():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)
        backward = staticmethod(lambda _, gradient: 2 * gradient)

    h = variable(0.4)
    path = run(mild_state(3, 1), tc.Hamiltonian("-ZZ + f*X", f=lambda t: t * Double.apply(h)))
    with pytest.raises(tc.InputError, match="could not see"):
        total(path).backward()
