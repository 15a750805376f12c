"""A run ends near its budget. A clock that jumps at each reading stands for a slow machine."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchcps as tc
from torchcps.algorithms.budget import Clock


@pytest.fixture
def seconds(monkeypatch):
    """Gives the seconds that have passed, a twentieth for each reading of the clock."""
    readings = itertools.count()
    monkeypatch.setattr(Clock, "_readings", staticmethod(lambda: (t := next(readings) / 20, t, 0)))
    return lambda: next(readings) / 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda budget: tc.ground_state("heisenberg()", accuracy=1e-12, budget=budget),
        lambda budget: tc.evolve("neel", "XX + YY", np.linspace(0, 50, 6), ["Z@0"], budget=budget),
        lambda budget: tc.thermal("heisenberg()", [1, 1000], budget=budget),
    ],
)
def test_the_clock_ends_a_run_that_is_slower_than_it_counts(run, seconds):
    with pytest.warns(RuntimeWarning, match="budget ran out"):
        found = run(10)
    # Half of the readings fall between two steps, where the clock of the run stands still.
    assert not found.converged and 10 < seconds() < 2 * 1.5 * 10


def test_the_times_that_no_shape_can_afford_are_nan(seconds):
    with pytest.warns(RuntimeWarning, match="values from t = 1e[+]06 on are NaN"):
        path = tc.evolve("+x", "-ZZ + X", [0.1, 1e6], ["X"], budget=5)
    assert np.isfinite(path["X"]).tolist() == [True, False] and path.errors["X"][1] == np.inf
    assert path.accurate_until == 0.1 and path.plot().axes


def test_a_quench_that_was_cut_short_has_no_gradient(seconds):
    model = tc.Hamiltonian("-ZZ + h*X", h=torch.tensor(1.0, requires_grad=True))
    with pytest.raises(tc.ConvergenceError, match=r"no gradient.* budget"):
        tc.evolve("+x", model, [1e6], ["X"], budget=2, differentiable=True)


@pytest.mark.slow
def test_a_command_that_was_cut_short_resumes(command, result, monkeypatch):
    words = ["quench", "--state", "+x", "--model", "-ZZ", "--time", 30, "--every", 10]
    words += ["--observe", "X"]
    with monkeypatch.context() as patch:
        readings = itertools.count()
        patch.setattr(Clock, "_readings", staticmethod(lambda: (t := next(readings), t, 0)))
        assert result(*words, "--budget", 5, "--out", "run")["observables"]["X"][-1] is None
        assert command("plot", "run")[0] == 0
    resumed = result("resume", "run", "--budget", 60)
    assert resumed["observables"]["X"][-1] == pytest.approx(np.cos(60) ** 2, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tc.evolve("+x", "Z", np.linspace(0, 1, 10**7)), "more times than the limit"),
        (lambda: tc.evolve("+x", "Z", range(10**12)), "more times than the limit"),
        (lambda: tc.thermal("Z", itertools.count()), "more betas than the limit"),
        (lambda: tc.excitations("Z", np.linspace(0, 1, 10**6)), "more momenta than the limit"),
    ],
)
def test_input_past_a_limit_is_refused_unread(call, cause):
    with pytest.raises(tc.InputError, match=cause):
        call()


def test_a_run_that_cannot_afford_one_error_bar_is_refused():
    with pytest.raises(tc.InputError, match="shorten the range"):
        tc.evolve(
            "+x",
            "power_law_ising(h=1, alpha=1.5, range=500)",
            [1],
            ["X"],
            width=8,
            accuracy=1e-3,
            budget=1,
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The accuracy")
def test_a_ground_state_too_large_for_the_budget_of_a_quench_is_truncated():
    found = tc.ground_state("-XX - YY - 0.64*Z", accuracy=1e-5, bond=40, budget=20)
    path = tc.evolve(found, "-XX - YY", [2.0], ["Z"], budget=1)
    conserved = 2 * math.asin(0.32) / math.pi
    assert path.state.bond < found.state.bond
    assert abs(path["Z"][0] - conserved) < min(path.errors["Z"][0], 0.02)
