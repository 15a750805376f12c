"""A cell against the same state with one tensor, whose own tests rest on exact rings."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcps as tc
from torchcps.engines.backend import Backend
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import environment_of
from torchcps.engines.schedule import Schedule
from torchcps.linalg.thresholds import AS_IF_LARGE, THRESHOLDS, using
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.system import System
from torchcps.states.enlarge import enlarge

MODEL = "XX + [0.3, -0.7, 1.1]*YY + 0.4*Z*X[4] + [0.2, 0, 0.5]*XYZ + 0.3*Z*Z[2]*Y[5] + [1, 2, 3]*Z"


def random_cell(cuts=(3, 5, 4), seed=0, spin=0.5, **frame):
    layout = Layout(1, 1, 1, replace(Frame.of(System.read(spin)), **frame)).with_cuts(cuts)
    generator = torch.Generator().manual_seed(seed)
    return tc.CPS.of(layout, torch.randn(layout.size, dtype=torch.complex128, generator=generator))


def fused(state):
    return state.in_layout(state.layout.fused())


@pytest.fixture(params=["small", "large", "torch"])
def path(request):
    paths = {"small": THRESHOLDS, "large": AS_IF_LARGE}
    with using(replace(paths.get(request.param, replace(THRESHOLDS, numpy_on_cpu=False)))):
        yield


MEASUREMENTS = {
    "energy": lambda state: state.energy(MODEL),
    "variance": lambda state: state.variance(MODEL),
    "expect": lambda state: state.expect("Sp*Z[2] + 2", site=-4),
    "profile": lambda state: state.profile("XY"),
    "entropy": lambda state: state.entropy(),
    "schmidt": lambda state: state.schmidt_values(),
    "length": lambda state: state.correlation_length(),
    "rate": lambda state: state.rate(tc.CPS.random(width=3, seed=1, basis=state.basis)),
    "correlation": lambda state: state.correlation("XZ", "Y", 14, connected=True),
    "structure": lambda state: state.structure_factor("Z + 0.5*XY", [0.0, 1.0]),
    "string": lambda state: state.string_order("Z", "X", 7),
    "density": lambda state: state.density_matrix([1, 2, 5]),
    "ring": lambda state: state.ring(6).abs(),
    "endless": lambda state: state.energy("power_law_ising(h=1, alpha=1.5, range=inf)"),
    "far": lambda state: state.energy("power_law_ising(h=1, alpha=1.5, range=50)"),
}


@pytest.mark.parametrize("name", MEASUREMENTS)
@pytest.mark.parametrize("basis", ["z", 0.7])
def test_a_cell_measures_as_its_product_does(name, basis, path):
    state = random_cell(basis=basis)
    with torch.no_grad():
        found, expected = MEASUREMENTS[name](state), MEASUREMENTS[name](fused(state))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_gradients_against_finite_differences(name):
    state, direction = random_cell(), random_cell(seed=1).correlator.detach()

    def value(state):
        return (MEASUREMENTS[name](state).real ** 2).cos().sum()

    value(state).backward()
    with torch.no_grad():
        above, below = (
            value(tc.CPS.of(state.layout, state.correlator + step * direction))
            for step in (1e-5, -1e-5)
        )
    slope = torch.vdot(state.correlator.grad, direction).real.item()
    assert slope == pytest.approx((above - below).item() / 2e-5, rel=1e-5, abs=1e-7)


def test_samples_and_amplitudes():
    state = random_cell()
    samples = state.sample(20_000, 5, seed=0).double()
    np.testing.assert_allclose(1 - 2 * samples.mean(0)[:3], state.profile("Z").detach(), atol=0.03)
    amplitudes = state.amplitude([[0, 1, 1, 0, 0, 1], [1, 1, 1, 0, 1, 0]])
    ring = state.ring(6)[[0b011001, 0b111010]]
    assert (amplitudes[0] / amplitudes[1]).item() == pytest.approx((ring[0] / ring[1]).item())


@pytest.mark.parametrize("shape", [{"width": 3, "bond": 2}, {"width": 3, "stride": 3, "bond": 2}])
def test_any_state_becomes_a_cell_with_room_to_spare(shape):
    state = tc.CPS.random(**shape, seed=0)
    cell = state.in_layout(state.layout.with_cuts([9, 11, 10] * 2))
    assert cell.rate(state).item() == pytest.approx(0, abs=1e-12)
    assert cell.energy(MODEL).item() == pytest.approx(state.energy(MODEL).item(), abs=1e-12)


def test_a_saved_cell_opens(tmp_path):
    random_cell().save(tmp_path / "cell.pt")
    opened = tc.CPS.load(tmp_path / "cell.pt")
    assert opened.layout.cuts == (3, 5, 4) and torch.equal(
        opened.correlator, random_cell().correlator
    )


def evaluated(state, model):
    layout, tensor = state.layout, state.environment().correlator
    schedule = Schedule(tc.Hamiltonian(model), layout.frame, layout.stride)
    engine = Backend(engine="torch").build(schedule, layout, tensor)
    return engine, engine.evaluate(tensor, 0.3, SolverState())


@pytest.mark.parametrize("model", [MODEL, "cos(t)*XY + t*ZIZ + [1, 0, 2]*X"])
@torch.no_grad()
def test_the_tangent_of_a_cell_with_full_inner_bonds_is_that_of_its_product(model, path):
    whole = tc.CPS.random(width=3, stride=3, bond=2, seed=0)
    cell = whole.in_layout(whole.layout.with_cuts([2, 4, 4]))
    (engine, point), (other, expected) = evaluated(cell, model), evaluated(whole, model)
    assert point.energy == pytest.approx(expected.energy, abs=1e-12)
    errors = engine.projection_error(point, 0.3), other.projection_error(expected, 0.3)
    assert errors[0] == pytest.approx(errors[1], abs=1e-9)
    above, below = (
        enlarge(point.correlator + step * point.tangent, cell.layout, whole.layout)
        for step in (1e-6, -1e-6)
    )
    np.testing.assert_allclose((above - below) / 2e-6, expected.tangent, atol=1e-7)


@torch.no_grad()
def test_new_states_leave_the_state_alone_and_lower_what_it_misses(path):
    state = random_cell((2, 3, 2))
    engine, point = evaluated(state, MODEL)
    larger = engine.expanded(point.environment, None, 1.0, 4)
    grown = tc.CPS.from_record(larger)
    assert larger.layout.cuts == (4, 4, 4) and grown.rate(state) < 1e-12
    assert environment_of(larger.layout, larger.correlator).gauge is None
