"""Values, gradients and error bars where a small shape is exact, or an order is false."""

import math

import numpy as np
import pytest
import torch

import torchcps as tc
import torchcps.algorithms.evolution.evolve as evolve_module
from experiments.coverage import free_fermions as exact
from experiments.coverage.free_fermions import Chain
from tests import rings

X, Y, Z = rings.X, rings.Y, rings.Z


def coupling(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def slope(function, point, step=1e-4):
    return (function(point + step) - function(point - step)) / (2 * step)


def xy(h):
    return Chain(jx=-0.8, jy=-0.2, h=-h)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [1.0, 1.0001, 1.003, 1.03])
def test_the_gradient_of_a_quench_from_an_eigenstate(value):
    def on_a_ring(x):
        matrix = rings.hamiltonian([(1, [X, X]), (1, [Y, Y]), (x, [Z, Z])], 12)
        return rings.mean(
            rings.evolve(matrix, rings.product([[1, 1]], 12), [0.3])[-1], [Z, Z], 0
        ).real

    x = coupling(value)
    path = tc.evolve(
        "+x", tc.Hamiltonian("XX + YY + x*ZZ", x=x), [0.3], ["ZZ"], differentiable=True
    )
    path.tensors["ZZ"][-1].backward()
    assert x.grad.item() == pytest.approx(slope(on_a_ring, value), abs=1e-4)


def test_the_gradient_of_a_drive_that_is_switched_off():
    """To first order in a, ⟨YZ⟩ after a·ZZ on +x is 2 ∫ a dt."""
    a = coupling([0.0, 0.0])
    model = tc.Hamiltonian("a*ZZ", a=tc.Pulse([0, 1], a))
    tc.evolve("+x", model, [1], ["YZ"], differentiable=True).tensors["YZ"][-1].backward()
    assert a.grad.tolist() == pytest.approx([1, 1], abs=1e-3)


def test_a_final_state_that_misses_its_derivative_says_so():
    x = coupling(1.0)
    path = tc.evolve("+x", tc.Hamiltonian("XX + YY + x*ZZ", x=x), [0.3], [], differentiable=True)
    with pytest.warns(RuntimeWarning) as caught:
        path.state.expect("ZZ").backward()
    assert any("through the final state may be wrong" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [0.8, 0.8001, 0.803, 0.82])
def test_the_susceptibility_on_the_circle_of_product_states(value):
    h = coupling(value)
    tc.ground_state(tc.Hamiltonian("xy(gamma=0.6, h=h)", h=h)).expect("Z").backward()
    truth = slope(lambda h: exact.ground(xy(h)).expect(Chain(h=1)), value)
    assert h.grad.item() == pytest.approx(truth, abs=2e-4)


@pytest.mark.slow
def test_a_quench_passes_its_gradient_on_to_an_exact_initial_state():
    h = coupling(0.8)
    start = tc.ground_state(tc.Hamiltonian("xy(gamma=0.6, h=h)", h=h))
    path = tc.evolve(start, "xy(gamma=0.6, h=1.5)", [0.4], ["Z"], differentiable=True)
    path.tensors["Z"][-1].backward()
    truth = slope(lambda h: exact.quenched(xy(h), xy(1.5), 0.4).expect(Chain(h=1)), 0.8)
    assert h.grad.item() == pytest.approx(truth, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("value", [1 / 3, 0.333])
def test_the_susceptibility_of_the_aklt_state(value):
    """Second differences of the energy of rings give 0.165."""
    b = coupling(value)
    model = tc.Hamiltonian("heisenberg() + b*heisenberg()**2", b=b, spin=1)
    tc.ground_state(model).expect("SzSz").backward()
    assert b.grad.item() == pytest.approx(0.165, abs=5e-4)


def test_a_given_shape_that_misses_its_derivative_says_so():
    found = tc.ground_state(tc.Hamiltonian("xy(gamma=0.6, h=h)", h=coupling(0.8)), width=1, bond=1)
    with pytest.warns(RuntimeWarning, match="not how the state follows"):
        found.expect("Z").backward()
    model, start = tc.Hamiltonian("XX + YY + x*ZZ", x=coupling(1.0)), tc.CPS.product("+x", width=1)
    path = tc.evolve(start.requires_grad_(False), model, [0.3], ["ZZ"], differentiable=True)
    with pytest.warns(RuntimeWarning, match="could not follow a change"):
        path.tensors["ZZ"][-1].backward()


@pytest.mark.slow
def test_a_susceptibility_without_a_limit_says_so():
    found = tc.ground_state(tc.Hamiltonian("ising(h=h)", h=coupling(1.0)), accuracy=1e-5)
    with pytest.warns(RuntimeWarning, match="gradient through the ground state may be"):
        found.expect("X").backward()


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("ising(h=0.1)", 1 / (2 * math.log(10))),
        ("ising(h=0.001)", 1 / (2 * math.log(1000))),
        ("ising(h=0.6)", 1 / (2 * math.log(1 / 0.6))),
        ("ising(h=3)", 1 / math.log(3)),
    ],
)
def test_the_error_bar_of_a_correlation_length(text, length, result):
    found = tc.ground_state(text)
    bar = found.error("correlation_length")
    assert abs(found.state.correlation_length() - length) < bar < 0.1 + 0.3 * length
    assert result("ground", "--model", text)["errors"]["correlation_length"] == pytest.approx(bar)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("text", "order", "widest"),
    [
        ("-XX - 1.01*Z", "X", 0.02),
        ("-(X + Y)*(X + Y)[1]/2 + 1.02*Z", "X + Y", 0.02),
        ("XX + YY", "X@0", 1.0),
    ],
)
def test_the_error_bar_covers_a_false_order(text, order, widest, seed):
    found = tc.ground_state(text, seed=seed, accuracy=1e-4 if widest == 1 else None)

    def measure(state):
        return state.expect(order.removesuffix("@0"), 0)

    assert abs(measure(found.state)) < found.error(measure) < widest


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("model", "beta", "order"),
    [
        (tc.Hamiltonian("-ZZ"), 20, "Z"),
        (tc.Hamiltonian("ising(h=0.5)"), 30, "Z"),
        (tc.Hamiltonian("-(X + Z)*(X + Z)[1]/2 + 0.3*Y"), 20, "X + Z"),
        (tc.Hamiltonian("-ZZZ"), 20, "Z"),
        (tc.Hamiltonian("-ZZd - ZdZ", site="clock(3)"), 15, "Z"),
        (tc.Hamiltonian("-ZZ", lattice="ladder(2)"), 12, "Z"),
    ],
)
def test_a_cold_chain_keeps_its_symmetries(model, beta, order):
    found = tc.thermal(model, [beta / 2, beta], [order], accuracy=1e-3)
    assert (np.abs(found[order]) < found.errors[order]).all() and found.converged
    assert abs(found.state.expect(order)) < 2e-3  # a fainter order stays in the state


@pytest.mark.slow
def test_the_even_mixture_keeps_the_order_of_each_domain():
    found = tc.thermal("ising(h=0.5)", [30])
    far = found.state.correlation("Z", "Z", [200], connected=True).item()
    assert far == pytest.approx(0.75**0.25, abs=1e-4)
    assert found.state.energy("ising(h=0.5)").item() == pytest.approx(found["energy"][0], abs=1e-6)


@pytest.mark.filterwarnings("ignore:The accuracy")
@pytest.mark.parametrize("field", [1e-3, 1e-7])
def test_a_weak_field_does_order_a_cold_chain(field):
    found = tc.thermal(f"-ZZ - {field}*Z", [3, 7, 20], ["Z"], budget=1)
    lean = np.sinh(found.betas * field)
    truth = lean / np.sqrt(lean**2 + np.exp(-4 * found.betas))
    assert (np.abs(found["Z"] - truth) < found.errors["Z"]).all() and found.errors["Z"].max() < 0.2


@pytest.mark.filterwarnings("ignore:The accuracy")
@pytest.mark.parametrize(("h", "beta"), [(0.5, 4), (1.0, 8)])
def test_the_error_bars_of_far_thermal_correlations(h, beta):
    distances, chain = [10, 30, 60], exact.thermal(Chain(jx=-1, h=h), beta)
    observe = {"far": lambda state: state.correlation("Z", "Z", distances)}
    found = tc.thermal(f"ising(h={h})", [beta], observe, accuracy=1e-3, budget=3)
    truth = [chain.correlation("X", distance) for distance in distances]
    assert (np.abs(found["far"][0] - truth) < found.errors["far"][0]).all()


def bosons(text, most=2):
    return tc.Hamiltonian(text, site=f"boson({most})")


@pytest.mark.parametrize(
    "run",
    [
        lambda: tc.ground_state(bosons("N*(N - 1)/2 - 3.5*N")),
        lambda: tc.ground_state(bosons("N*(N - 1)/2 - [0.5, 3.5]*N"), width=4, stride=2),
        lambda: tc.thermal(bosons("N*(N - 1)/2 - 3.5*N"), [2]),
        lambda: tc.evolve("0", bosons("B + Bd"), [1.5], ["N"]),
        lambda: tc.evolve("0", bosons("B + Bd"), [2 * np.pi / 3**0.5], []),  # empty again
    ],
)
def test_a_full_top_level_says_that_the_cutoff_decides(run):
    with pytest.warns(RuntimeWarning, match=r"cutoff of boson\(2\) decides"):
        run()


def test_a_cutoff_that_is_not_felt_goes_unmentioned():
    assert not tc.ground_state(bosons("N*(N - 1)/2 - 3.5*N", 6)).warnings
    assert not tc.ground_state(bosons("-N", 1)).warnings
    assert not tc.thermal(bosons("N*(N - 1) + 3*N"), [2]).warnings


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("pair", ["X*X[2]", "X*X[3]"])
def test_the_susceptibility_of_a_product_state_to_a_far_coupling(pair):
    """Two flips cost 4, so the energy is −x²/4 in second order."""
    x = coupling(0.0)
    tc.ground_state(tc.Hamiltonian(f"-Z + x*{pair}", x=x)).expect(pair).backward()
    assert x.grad.item() == pytest.approx(-0.5, abs=1e-3)


def test_a_cold_chain_keeps_a_flip_that_comes_with_a_translation():
    cooled = tc.thermal("-ZZ + [0.3, -0.3]*Z", [8, 12, 20], ["Z"])
    assert (np.abs(cooled["Z"]) < cooled.errors["Z"]).all() and cooled.errors["Z"].max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("model", ["-ZZ*[1, 0.5] + 0.2*Z*[1, -1]", "-ZZ + 0.2*(ZZZ - Z)"])
def test_orders_that_tie_without_a_known_symmetry_are_warned_of(model):
    with pytest.warns(RuntimeWarning, match="not reached"):
        cooled = tc.thermal(model, [20], ["Z"], budget=3)
    assert abs(cooled["Z"][0]) < cooled.errors["Z"][0]


def test_bosons_that_come_in_pairs_feel_the_cutoff_below_the_top_level():
    squeezing = tc.Hamiltonian("0.5*(B*B + Bd*Bd) + 1.1*N", site="boson(3)")
    with pytest.warns(RuntimeWarning, match="cutoff of boson"):
        tc.ground_state(squeezing)
    with pytest.warns(RuntimeWarning, match="cutoff of boson"):
        tc.evolve("0", squeezing, [1.0], ["N"])


def test_the_gap_of_the_neel_chain_is_that_of_two_spinons():
    """des Cloizeaux and Gaudin: one costs 2 sinh γ Σ (−1)ⁿ / cosh nγ, where cosh γ = Δ."""
    gamma, n = math.acosh(5), np.arange(-40, 41)
    gap = 2 * 2 * math.sinh(gamma) * np.sum((-1.0) ** n / np.cosh(n * gamma))
    with pytest.warns(RuntimeWarning):
        spectrum = tc.excitations("xxz(delta=5)", [0])
    assert abs(spectrum.gap - gap) < min(spectrum.gap_error, 1e-4)


def test_the_gap_above_a_wide_state_of_a_chain():
    found = tc.ground_state("-0.9*XX - 0.3*YY - 2*Z", width=4, stride=4, accuracy=1e-6)
    spectrum = tc.excitations(found, [0.0], budget=10)
    assert abs(spectrum.gap - 1.6) < spectrum.gap_error < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_level_below_the_state_leaves_room_for_a_gap_of_zero():
    stuck = tc.ground_state("-XX - YY - 1.9*Z", initial=tc.CPS.product("up", width=1), bond=1)
    spectrum = tc.excitations(stuck, [0.0])
    assert abs(spectrum.gap) <= spectrum.gap_error


@pytest.mark.filterwarnings("ignore:The accuracy")
def test_the_gradient_of_a_quench_that_missed_its_accuracy_says_so():
    h = coupling(1.0)
    model = tc.Hamiltonian("-ZZ + h*X", h=h)
    path = tc.evolve("up", model, [3.0], ["Z"], width=1, bond=2, accuracy=1e-3, differentiable=True)
    with pytest.warns(RuntimeWarning, match="has missed its accuracy"):
        path.tensors["Z"][-1].backward()


@pytest.mark.filterwarnings("ignore:The accuracy")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("text", "field"), [("-XX - YY + 2*Z", "Z"), ("XX + YY + ZZ + 4*Y", "Y")])
def test_the_magnetisation_at_the_field_of_saturation(text, field, seed):
    found = tc.ground_state(text, budget=1, seed=seed)
    assert abs(found.expect(field).item() + 1) <= found.error(field) < 0.05


@pytest.mark.parametrize("field", [1.0001, 1.003, 1.039])
def test_the_length_near_a_critical_point_may_be_far_longer_than_the_state_shows(field):
    found = tc.ground_state(f"-XX - {field}*Z")
    missing = 1 / math.log(field) - found.state.correlation_length().item()
    assert 0 < missing < found.error("correlation_length")


def test_a_quench_keeps_its_values_if_its_neighbours_run_out(monkeypatch):
    def ended(*_):
        raise tc.ConvergenceError("The quench has no gradient.")

    own = evolve_module.with_sound_slopes
    monkeypatch.setattr(evolve_module, "with_sound_slopes", lambda *given: own(*given[:-1], ended))
    model = tc.Hamiltonian("XX + YY + x*ZZ", x=coupling(1.0))
    path = tc.evolve("+x", model, [0.3], ["XX"], differentiable=True)
    assert path["XX"][0] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="before a larger one"):
        path.tensors["XX"][0].backward()
