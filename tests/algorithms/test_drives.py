"""Spins that do not interact turn by the area under their drive, whatever its form."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, interp1d

import torchcps as tc
from tests import rings
from tests.helpers import distance
from tests.rings import I2, X, Z

PXP = "(1-Z)/2*X[1]*(1-Z[2])/2"


def flip(t):
    return np.pi / 0.02 * (0.337 <= t < 0.347)


def angle(drive, end, **options):
    """The area under h, from the turn of +x under h*Z/2."""
    path = tc.evolve(
        tc.CPS.product("+x", 1), tc.Hamiltonian("h*Z/2", h=drive), [end], ["X", "Y"], **options
    )
    return np.arctan2(path["Y"][0], path["X"][0])


@pytest.mark.parametrize(
    "model", [tc.Hamiltonian("h*X", h=flip), lambda t: tc.Hamiltonian("h*X", h=flip(t))]
)
def test_a_short_pulse_flips_the_spins(model):
    path = tc.evolve(tc.CPS.product("up", 2), model, [0.3, 2], ["Z"])
    assert (
        distance(path["Z"], [1, -1]) < 1e-7
        and path.steps < 100
        and 0 < path.drive_resolution <= 1e-3
    )


@pytest.mark.parametrize(
    ("drive", "end", "area"),
    [
        (lambda t: 1000 * (7.0001 < t <= 7.0021), 10, 2),
        (lambda t: 0.1 + 0.01 * (1.5 < t < 1.501), 3, 0.30001),
        (lambda t: 2000 * np.exp(-(((t - 1.234) / 2e-4) ** 2)), 2, 0.4 * np.pi**0.5),
        (lambda t: 20 * (t % 1 < 0.01), 5, 1),
        (lambda t: 1.0 * (t > 0), 1, 1),
        (lambda t: abs(t - 0.3), 1, 0.29),
        (lambda t: np.where(t < 1, 1, 0), 2, 1),
        (CubicSpline([0, 1, 2, 3], [0, 1 / 9, 4 / 9, 1]), 3, 1),
        (interp1d([0, 0.1, 0.3], [0, 2, 0]), 0.3, 0.3),
        (tc.Pulse([5, 5 + 2**-30], [2**30], kind="steps"), 100, 1),
        (tc.Pulse([0, 1, 2], [1, -2, 0.5], kind="steps"), 3, -0.5),
        (tc.Pulse([1, 1.0001, 1.0002], [0, 1e4, 0]), 50, 1),
        (tc.Pulse([0.5, 1], torch.tensor([1.0, 2.0], requires_grad=True)), 1.5, 2.25),
    ],
    ids=range(13),
)
def test_no_part_of_a_drive_is_missed(drive, end, area):
    assert angle(drive, end) == pytest.approx(area, abs=1e-6)


def test_max_step_refines_the_survey():
    assert angle(lambda t: 1e5 * (1e-3 < t < 1.01e-3), 2e-3, max_step=1e-5) == pytest.approx(
        1, abs=1e-6
    )


@pytest.mark.parametrize("make", [list, torch.tensor])
def test_a_cubic_pulse_is_the_natural_spline(make):
    times, values = [0, 0.5, 1.25, 2], [0.0, 1.0, -0.5, 0.25]
    pulse, spline = (
        tc.Pulse(times, make(values), "cubic"),
        CubicSpline(times, values, bc_type="natural"),
    )
    assert angle(pulse, 3) == pytest.approx(quad(spline, 0, 2)[0] + 0.25, abs=1e-6)
    assert tc.CPS.product("up", 1).expect(
        tc.Operator(f"{pulse}*Z").at(0.7)
    ).item() == pytest.approx(spline(0.7))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Pulse([0, 1], [1, 2, 3])", "as many values"),
        ("Pulse([1, 0], [1, 2])", "must rise"),
        ("Pulse([0, 1], [1, t])", "finite numbers"),
        ("Pulse([0, 1], [1, 2], step)", "Did you mean 'steps'"),
        ("Pulse(0, 1)", "Write a pulse as"),
    ],
)
def test_a_bad_pulse_gets_its_cause(text, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.Hamiltonian(text + "*X")


@pytest.mark.slow
def test_a_pulse_in_flags_and_settings_files_resumes(result, command, tmp_path):
    pulse = "Pulse([0.25, 0.2501], [5000], kind=steps)"
    words = ["quench", "--state", "+x", "--overlap", 1, "--observe", "Y"]
    result(*words, "--model", "h*Z", "--set", f"h={pulse}", "--time", 0.2, "--out", "run")
    (tmp_path / "pulse.yaml").write_text(
        "command: quench\nstate: +x\noverlap: 1\nobserve: Y\ntime: 1\nmodel: h*Z\n"
        "set:\n  h: {times: [0.25, 0.2501], values: [5000], kind: steps}\n"
    )
    runs = [["resume", "run", "--time", 1], ["run", "run/settings.yaml"], ["run", "pulse.yaml"]]
    for run in (*runs, [*words, "--model", f"{pulse}*Z", "--time", 1]):
        assert result(*run)["observables"]["Y"][-1] == pytest.approx(np.sin(1), abs=1e-7)
    assert "surveyed every 0.01." in command("resume", "run")[1]


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.filterwarnings("ignore:The quench is doubtful")
def test_nothing_depends_on_the_units(unit):
    def run(coupling, text="-J*ZZ + h*X"):
        model = tc.Hamiltonian(text, J=coupling, h=lambda t: coupling * coupling * t)
        return tc.evolve(tc.CPS.product("up", 1), model, [1 / coupling], ["Z"])

    assert (
        run(unit)["Z"][0] == pytest.approx(0.795746, abs=1e-6)
        and abs(run(unit).steps - run(1).steps) <= 1
    )
    assert abs(run(unit, "0*J + h*X").steps - run(1, "0*J + h*X").steps) <= 1
    assert tc.evolve(tc.CPS.product("up", 1), "0*X", [1 / unit], ["Z"]).steps < 20


def ring_rates(terms, spinors, times, sites=20):
    start = rings.product(spinors, sites)
    states = rings.evolve(rings.hamiltonian(terms, sites), start, times)
    return np.array([-2 / sites * np.log(abs(np.vdot(start, state))) for state in states])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("times", [[1.4], np.linspace(0, 1.4, 15)])
@pytest.mark.parametrize("model", [PXP, PXP.replace("X", "Y")])
def test_the_rate_of_a_constant_hamiltonian_survives_rare_configurations(model, times):
    path = tc.evolve(tc.CPS.product("neel", width=8, stride=2), model, times)
    assert path["rate"][-1] == pytest.approx(1.568, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The quench is doubtful")
def test_the_rate_from_both_sides_equals_a_ring_for_a_complex_hamiltonian():
    terms = [(-1, [Z, Z]), (1.5, [X]), (0.8, [rings.Y]), (0.3, [X, I2, rings.Y])]
    path = tc.evolve(
        tc.CPS.product("up", width=9),
        "-ZZ + 1.5*X + 0.8*Y + 0.3*XIY",
        [0.5, 0.6],
        start=0,
        tol=1e-6,
    )
    assert distance(path["rate"], ring_rates(terms, [[1, 0]], path.times, 16)) < 2e-3


@pytest.mark.parametrize("options", [{}, {"trust_every": 0}])
def test_the_rate_of_a_drive_is_flagged_there(options):
    with pytest.warns(RuntimeWarning, match="rate is unreliable first at t = 1.4"):
        tc.evolve(
            tc.CPS.product("neel", width=8, stride=2), f"{PXP} + 1e-9*t*Z", [0.5, 1.4], **options
        )


def test_python_warns_of_a_doubtful_quench():
    with pytest.warns(RuntimeWarning, match="doubtful from t = 0.") as caught:
        path = tc.evolve(tc.CPS.product("neel", 2), "heisenberg()", [1], ["Z@0"])
    assert path.warnings == [str(caught[0].message)]


def test_a_pulse_inside_a_function_keeps_its_knots():
    pulse = tc.Pulse([1, 1 + 2**-20], [2**20], kind="steps")
    assert angle(lambda t: 2 * pulse(t), 3) == pytest.approx(2, abs=1e-6)
    path = tc.evolve(tc.CPS.product("+x", 1), lambda t: tc.Hamiltonian("h*Z/2", h=pulse), [3], "Y")
    assert path["Y"][0] == pytest.approx(np.sin(1), abs=1e-6)
    assert pulse(np.array([0, 1, 2])).tolist() == [0, 2**20, 0]
