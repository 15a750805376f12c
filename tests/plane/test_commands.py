"""The plane from the command, under Lightning, and on the path that a GPU would take."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import torchcps as tc
from tests.helpers import assert_resumes_bit_exactly, distance
from tests.plane.test_ground import plane
from tests.test_devices import DemandDevice

PLANE = ("--lattice", "plane")


@pytest.mark.slow
def test_a_ground_state_is_measured_and_quenched(result, command):
    asked = ("--observe", "X,profile(Z)", "--correlation", "Z,Z", "--distance", 2)
    found = result("ground", *PLANE, "--model", "ZZ - X", *asked, "--out", "run")
    assert (found["width"], found["lattice"], found["entropy"]) == (3, "plane", None)
    assert abs(found["observables"]["X"] - 0.2526) < 1e-3 > found["errors"]["X"] / 10
    assert np.sign(found["correlation"]["values"]).tolist() == [1, -1, 1] * 2
    assert list(Path("run").rglob("events.*")) and Path("run/plot.png").exists()
    assert "side 3 on the plane" in command("resume", "run")[1]

    words = ("measure", "run", "--model", "ZZ - X", "--structure-factor", "Z", "--picture", "z.png")
    assert result(*words)["energy"] == pytest.approx(found["energy"]) and command(*words)[0] == 0
    words = ("quench", "--state", "run", "--model", "ZZ - 1.2*X", "--time", 0.05, *asked)
    path = result(*words, "--out", "on")
    assert path["observables"]["X"][0] == pytest.approx(found["observables"]["X"])
    code, out, _ = command("resume", "on", "--time", 0.1)
    assert code == 0 and "The sides agree" in out and tc.CPS.load("on").width == 3


def test_a_quench_that_is_resumed_to_a_later_time(result):
    result("quench", *PLANE, "--state", "+x", "--model", "ZZ", "--time", 0.1, "--out", "run")
    path = result("resume", "run", "--time", 0.2)
    assert distance(path["observables"]["X"], np.cos(2 * np.array([0, 0.1, 0.2])) ** 4) < 1e-6


def test_a_scan_over_fields_and_sides(result):
    words = ("--model", "-ZZ - h*X", "--vary", "h=1", "--vary", "width=2,3", "--observe", "Z")
    smaller, larger = result("scan", *PLANE, *words)["points"]
    assert 0 < smaller["energy"] - larger["energy"] < smaller["energy_error"]


@pytest.mark.slow
def test_the_comparison_of_minimisers(result):
    methods = result("compare", *PLANE, "--model", "-ZZ - 2*X", "--width", 2)["methods"]
    assert methods["lbfgs"]["energy"] == pytest.approx(
        methods["natural-gradient"]["energy"], abs=1e-5
    )


@pytest.mark.parametrize(
    "command, given",
    [
        ("ground", {"model": "-ZZ - X", "width": 2}),
        pytest.param(
            "quench",
            {"from": "-ZZ - 5*X", "model": "-ZZ - (4 + t)*X", "time": 0.02, "every": 0.01},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_resume_changes_no_bit(command, given):
    assert_resumes_bit_exactly(command, given | {"lattice": "plane"})


@pytest.mark.parametrize(
    "words",
    [
        ("spectrum",),
        ("thermal", "--betas", 1),
        ("ground", "--overlap", 2),
        ("ground", "--observe", "entropy"),
        ("scaling", "--widths", "2:4"),
    ],
)
def test_what_is_refused_leaves_no_folder(command, words):
    code, _, err = command(*words, *PLANE, "--model", "ZZ")
    assert code == 2 and "cylinder" in err and not Path("logs").exists()


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_lightning_modules():
    search = tc.GroundStateModule(plane("-ZZ - X"), width=2, observe=["Z"])
    quench = tc.QuenchModule("+x", plane("ZZ"), [0.1], ["X"])
    for module in search, quench:
        Trainer(devices=1, max_epochs=-1, barebones=True).fit(module)
    assert search.result().converged and distance(quench.result()["X"], np.cos(0.2) ** 4) < 1e-6


@pytest.mark.slow
def test_every_new_tensor_names_its_device():
    h = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with DemandDevice() as mode:
        found = tc.ground_state(plane("-ZZ - h*X - 0.1*XX", h=h), width=2, starts=1)
        found.measure(
            lambda state: state.correlation("X", "X", 5).sum() + state.correlation_length()
        ).backward()
        tc.evolve(found, "ZZ", [0.01], ["X"])
    assert mode.seen and not mode.careless and h.grad.isfinite()
