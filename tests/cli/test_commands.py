import os
import pty
import termios
from pathlib import Path

import numpy as np
import pytest

import torchcps as tc
from tests.helpers import distance
from tests.runs.processes import launch

GROUND = ["ground", "--model", "ising(h=1)", "--overlap", 2]
QUENCH = [
    "quench",
    "--from",
    "ising(h=1.5)",
    "--model",
    "ising(h=0.1)",
    "--overlap",
    3,
    "--time",
    1,
]


def test_ground(result):
    found = result(
        "ground", "--model", "-ZZ + h*X", "--set", "h=1", "--overlap", 2, "--observe", "X,-ZZ"
    )
    assert found["converged"] is True and found["energy"] == pytest.approx(
        -1.272280410081, abs=1e-9
    )
    assert sum(found["observables"].values()) == pytest.approx(found["energy"], abs=1e-13)
    assert (found["entropy"], found["correlation_length"]) == pytest.approx(
        (0.0993086, 1.423010), rel=1e-4
    )
    assert found["exact_energy"] == pytest.approx(-4 / np.pi, abs=1e-14) and found["variance"] > 0
    files = {path.name for path in Path(found["folder"]).iterdir()}
    assert found["folder"].startswith("logs/")
    assert files >= {
        "settings.yaml",
        "last.ckpt",
        "history.csv",
        "result.json",
        "tensorboard",
        "plot.png",
    }
    assert (
        result("run", Path(found["folder"], "settings.yaml")) | {"folder": found["folder"]} == found
    )


def test_quench(result):
    path = result(
        *QUENCH, "--every", 0.3, "--observe", "X,Sp,Z@1,correlation_length", "--out", "run"
    )
    assert (
        path["times"] == [0, 0.3, 0.6, 0.9, 1]
        and distance(path["rate"], path["exact_rate"]) < 7.5e-3
    )
    assert (
        list(path["observables"]) == ["X", "Sp", "Im Sp", "Z@1", "correlation_length"]
        and np.ptp(path["energy"]) < 1e-7
    )
    assert (
        np.genfromtxt("run/history.csv", delimiter=",", names=True)["rate"].tolist() == path["rate"]
    )
    assert (
        Path(result("plot", "run", "--out", "rate.svg")["picture"]).read_text().count("<path") > 20
    )


@pytest.mark.slow
def test_summaries_show_the_exact_value_and_the_warnings(command):
    assert "exact               -1.273239544735" in command(*GROUND)[1]
    assert "did not converge" in command(*GROUND, "--max-steps", 1)[1]
    assert (
        "superposition"
        in command("ground", "--model", "rydberg(omega=1, delta=2, V=10, range=3)", "--width", 4)[1]
    )
    assert (
        "rate is unreliable"
        in command("quench", "--state", "up", "--model", "X", "--overlap", 6, "--time", 1.5)[1]
    )
    assert "no sign of trouble" in command(*QUENCH)[1]
    assert (
        "doubtful from t = 0.2" in (out := command(*QUENCH, "--basis", "x")[1])
        or "doubtful from t = 0.1" in out
    )
    assert "--basis" in out and "exact rate" in out


def test_spin_one_and_a_value_that_starts_with_a_dash(result):
    assert result("ground", "--model", "-ZZ", "--overlap", 2)["energy"] == pytest.approx(
        -1, abs=1e-12
    )
    path = result(
        "quench",
        "--state",
        "-x",
        "--model",
        "-Sz",
        "--spin",
        1,
        "--width",
        2,
        "--time",
        0.5,
        "--observe",
        "Sy",
    )
    assert distance(path["observables"]["Sy"], np.sin(path["times"])) < 1e-7


@pytest.mark.slow
def test_compare(result, command):
    methods = result(
        "compare", "--model", "ising(h=1)", "--overlap", 2, "--max-steps", 150, "--out", "run"
    )["methods"]
    for name in ("tdvp", "tdvp-bicgstab", "natural-gradient", "lbfgs"):
        assert methods[name]["converged"] and methods[name]["energy"] == pytest.approx(
            -1.272280410081, abs=1e-9
        )
    assert (
        distance(methods["tdvp"]["energies"][:5], methods["natural-gradient"]["energies"][:5])
        < 1e-12
    )
    assert {path.name for path in Path("run/tensorboard").iterdir()} == set(
        methods
    ) and "adam" in methods
    assert "evaluations" in command("resume", "run")[1] and command("plot", "run")[0] == 0
    code, out, _ = command("compare", "--model", "ising(h=1)", "--width", 3, "--max-steps", 5)
    assert code == 0 and "needs the paper's shape" in out


def test_scaling(result, command):
    fit = result("scaling", "--model", "ising(h=1)", "--overlaps", "2:6", "--out", "run")
    for name, exact in (("energy", -4 / np.pi), ("central_charge", 0.5)):
        assert abs(fit[name] - exact) < fit[name + "_error"] < 0.05
    assert fit["kappa"] == pytest.approx(1, abs=0.02) and fit["kappa_error"] > 0
    assert "central charge" in command("resume", "run")[1]
    assert (
        "gapped" in (out := command("scaling", "--model", "ising(h=2)", "--widths", "3:7")[1])
        and "central" not in out
    )


def test_measure(result, command):
    result(*GROUND, "--out", "run")
    words = [
        "measure",
        "run",
        "--correlation",
        "Z,Z",
        "--connected",
        "--string-order",
        "Z,X",
        "--structure-factor",
        "X",
    ]
    words += [
        "--distance",
        4,
        "--momenta",
        "0,1",
        "--density-matrix",
        "0,2",
        "--samples",
        3,
        "--model",
        "ising(h=1)",
    ]
    measured, state = result(*words), tc.CPS.load("run")
    for name, values in [
        ("correlation", state.correlation("Z", "Z", 4, connected=True)),
        ("string_order", state.string_order("Z", "X", 4)),
        ("structure_factor", state.structure_factor("X", [0, 1])),
        ("density_matrix", state.density_matrix([0, 2]).real),
    ]:
        assert distance(measured[name]["values"], values) < 1e-14
    assert (
        measured["samples"] == state.sample(3, 20, seed=0).tolist()
        and "Structure factor" in command(*words)[1]
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required"),
        (["ground", "--overlap", 2], "needs --model"),
        (["compare", "--model", "X"], "Give the size"),
        (["ground", "--model", "Sx*Sz", "--overlap", 2], "not Hermitian"),
        (["ground", "--model", "-ZZ", "+", "X", "--overlap", 2], "quotes"),
        (["ground", "--model", "t*X", "--overlap", 2], "depends on time"),
        (["ground", "--model", "X", "--width", 7, "--stride", 2], "does not divide"),
        (["ground", "--model", "X", "--overlap", 18], "GiB"),
        ([*GROUND, "--overlpa", 2], "Did you mean '--overlap'"),
        ([*GROUND, "--set", "g=1"], "unused"),
        ([*GROUND, "--tol", "nan"], "finite"),
        ([*GROUND, "--observe", "rate"], "along a quench only"),
        ([*GROUND, "--observe", "t*X"], "depends on time"),
        ([*GROUND, "--device", "cuda:99"], "no device"),
        ([*GROUND, "--state", "gone.pt"], "no file or folder"),
        ([*QUENCH, "--time", -1], "above 0"),
        ([*QUENCH, "--every", "1e-9"], "limit"),
        ([*QUENCH, "--state", "up"], "either --from"),
        ([*QUENCH, "--observe", "Q"], "Unknown name 'Q'"),
        (["resume", "nowhere"], "holds no run"),
        (["run", "nothing.yaml"], "Cannot read"),
        (["scan", "--model", "h*X", "--overlap", 1, "--vary", "h=0.5:1"], "first:last:count"),
        (["scan", "--model", "h*X", "--overlap", 1, "--vary", "g=0:1"], "Unknown name 'h'"),
        (["scaling", "--model", "X", "--overlaps", "2:3"], "at least 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_line_and_leaves_nothing(words, cause, command):
    code, out, err = command(*words, "--json")
    assert (
        (code, out, err.count("\n")) == (2, "", 1) and (cause in err) and not list(Path().iterdir())
    )


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_standard_output_only_json(tmp_path):
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    process = launch(*QUENCH, "--json", stderr=terminal, cwd=tmp_path)
    out = process.communicate()[0]
    shown = os.read(reader, 2**16).decode()
    os.close(reader), os.close(terminal)
    assert process.returncode == 0 and out.startswith("{") and out.count("\n") == 1
    assert "search" in shown and "quench 0/1 |" in shown


def test_the_summary_comes_before_the_picture(command, monkeypatch, capsys):
    shown = []
    monkeypatch.setattr(
        "torchcps.runs.start.draw_task", lambda *_: shown.append(capsys.readouterr().out)
    )
    code, out, _ = command("ground", "--model", "ising(h=1)", "--overlap", 1)
    assert code == 0 and "Run folder" in shown[0] and out == ""
