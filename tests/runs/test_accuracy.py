"""The commands without a shape: their error bars, their files, and resumes that ask for more."""

import csv
from pathlib import Path

import numpy as np
import pytest

import torchcps as tc
from tests.runs.processes import events
from torchcps import plots
from torchcps.plots.figures import finish

GROUND = ["ground", "--model", "ising(h=1)", "--observe", "X"]
QUENCH = ["quench", "--state", "neel", "--model", "XX + YY", "--time", 1.2, "--observe", "Z@0"]
PREPARED = ["quench", "--from", "ising(h=2)", "--model", "ising(h=0.5)", "--time", 0.3]


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "first", "later"),
    [
        (GROUND, ["--accuracy", 1e-3], ["--accuracy", 1e-5]),
        ([*GROUND, "--accuracy", 1e-5], ["--budget", 0.02], ["--budget", 5]),
        (QUENCH, ["--budget", 0.06], ["--budget", 5]),
        (PREPARED, ["--accuracy", 3e-2], ["--accuracy", 3e-4]),
    ],
)
def test_a_resume_that_asks_for_more_equals_a_direct_run(words, first, later, result):
    early = result(*words, *first, "--out", "resumed")
    assert early["converged"] == ("--accuracy" in first)
    resumed, direct = result("resume", "resumed", *later), result(*words, *later, "--out", "direct")
    assert resumed["converged"] and resumed["energy"] != early["energy"]
    assert resumed | {"folder": None} == direct | {"folder": None}
    assert table("resumed/history.csv") == table("direct/history.csv")


def test_a_quench_shows_its_error_bars_everywhere(command, result):
    words = [*PREPARED, "--observe", "X", "--correlation", "Z,Z", "--connected", "--distance", 2]
    code, out, _ = command(*words, "--out", "run")
    assert code == 0 and " ± " in out and "Accuracy 0.001 for X, correlation: met" in out
    path = result("resume", "run", "--time", 0.4)
    assert (np.abs(np.subtract(path["rate"], path["exact_rate"])) < path["errors"]["rate"]).all()
    rows = table("run/history.csv")
    assert [float(row["X_error"]) for row in rows] == path["errors"]["X"]
    assert float(rows[-1]["correlation[2]"]) == path["correlation"]["values"][-1][2]
    exact = tc.CPS.load("run").correlation("Z", "Z", 2, connected=True).tolist()
    assert path["correlation"]["values"][-1] == pytest.approx(exact, abs=1e-12)
    assert "quench/X_error" in str(events("run"))


def test_a_scan_has_error_bars_and_runs_again_for_a_tighter_accuracy(result, command):
    words = ["scan", "--model", "-ZZ + h*X", "--vary", "h=0.5,1.2", "--observe", "X", "--out", "s"]
    result(*words, "--accuracy", 1e-3)
    for point in result("resume", "s", "--accuracy", 1e-7)["points"]:
        assert 0 < point["energy"] - point["exact_energy"] < point["energy_error"] < 1e-7
    assert all(0 < float(row["X_error"]) < 1e-3 for row in table("s/table.csv"))
    assert "another accuracy" in command(*words, "--accuracy", 1e-2)[2]


def test_a_parameter_may_bear_the_name_of_a_new_option():
    points = tc.scan(
        "-ZZ + accuracy*X + budget*Z", {"accuracy": [2]}, parameters={"budget": 0}, width=2
    )
    assert points[0]["accuracy"] == 2 and points[0]["exact_energy"] == tc.exact_energy("ising(h=2)")


def test_a_legend_keeps_a_name_with_an_underscore_and_hides_no_curve():
    points = tc.scan("-ZZ + _g*X", {"_g": [0.5, 1]}, state="+x", width=3, time=0.1, observe="X")
    figure = finish(plots.plot_scan({"points": points, "varied": ["_g"]}), "")
    figure.draw_without_rendering()
    first, *_, last = figure.axes
    assert [text.get_text().strip() for text in first.get_legend().texts] == ["_g = 0.5", "_g = 1"]
    assert first.get_legend().get_window_extent().y0 >= first.get_window_extent().y1
    assert last.get_position().width > 0.8  # three panels leave no gap for a fourth


def test_a_resume_cannot_ask_for_less(result, command):
    before = result(*PREPARED, "--budget", 5, "--out", "run")
    assert "can only rise" in command("resume", "run", "--budget", 1)[2]
    assert "tighter accuracy" in command("resume", "run", "--accuracy", 0.1)[2]
    assert result("resume", "run") == before
