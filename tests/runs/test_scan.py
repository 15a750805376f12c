import csv
import multiprocessing
import re
import signal
import threading
import time
from pathlib import Path

import pytest

import torchcps as tc
from tests.helpers import distance
from tests.runs.processes import launch, wait_until
from torchcps.plots import plot_scan
from torchcps.plots.marks import DOUBTFUL, UNCONVERGED, WARNED
from torchcps.runs.scans import workers

WORDS = [
    "scan",
    "--model",
    "-ZZ + h*X",
    "--overlap",
    4,
    "--vary",
    "h=0.5:1.5:21",
    "--vary",
    "seed=0,1",
    "--observe",
    "-ZZ",
]


def finished(folder):
    return len(list(Path(folder, "points").glob("*.json")))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    out = tmp_path_factory.mktemp("scan")
    tc.scan(
        "-ZZ + h*X",
        {"h": "0.5:1.5:21", "seed": range(2)},
        overlap=4,
        observe="-ZZ",
        out=out,
        device="auto",
    )
    return (out / "table.csv").read_text()


def test_the_table_holds_each_point_and_no_formula(table):
    header, *rows = csv.reader(table.splitlines())
    assert header[:3] == ["h", "seed", "energy"] and "'-ZZ" in header and len(rows) == 42
    assert rows[20][:2] == ["1.0", "0"] and float(rows[20][2]) == pytest.approx(
        -1.272990441435, abs=1e-9
    )


def test_a_scan_of_quenches_over_shape_and_basis(result):
    vary = ["--vary", "overlap=1,2", "--vary", "basis=z,0.2", "--vary", "g=0.5"]
    scan = result(
        "scan",
        "--from",
        "ising(h=3*g)",
        "--model",
        "ising(h=g)",
        "--time",
        0.2,
        *vary,
        "--out",
        "scan",
    )
    path = tc.evolve(
        tc.ground_state("ising(h=1.5)", 2, basis=0.2).state, "ising(h=0.5)", [0, 0.1, 0.2]
    )
    assert [(point["overlap"], point["basis"]) for point in scan["points"]] == [
        (1, "z"),
        (1, 0.2),
        (2, "z"),
        (2, 0.2),
    ]
    assert distance(scan["points"][3]["rate"], path["rate"]) < 1e-12
    assert (
        len(Path("scan/table.csv").read_text().splitlines()) == 13
        and Path("scan/plot.png").exists()
    )


def test_a_rerun_does_only_the_rest_and_a_failure_stops_nothing(result, command, monkeypatch):
    words = ["scan", "--model", "-ZZ + X/g", "--overlap", 1, "--out", "scan", "--vary"]
    points = result(*words, "g=1,0,2")["points"]
    assert [bool(point["error"]) for point in points] == [
        False,
        True,
        False,
    ] and "division by zero" in points[1]["error"]
    ran, run = [], workers.run_point
    monkeypatch.setattr(
        workers,
        "run_point",
        lambda settings, record: ran.append(settings.set["g"]) or run(settings, record),
    )
    assert result(*words, "g=1,0,2,3")["points"][:3] == points and ran == [0, 3]
    code, _, err = command(*words, "g=1,2", "--seed", 5)
    assert code == 2 and "another seed" in err


def marks(points, varied):
    figure = plot_scan({"points": points, "varied": varied})
    drawn = {
        line.get_gid(): list(line.get_xdata()) for line in figure.axes[0].lines if line.get_gid()
    }
    assert {text.get_text() for legend in figure.legends for text in legend.get_texts()} == set(
        drawn
    )
    return drawn


def test_a_doubtful_quench_is_warned_of_and_marked():
    with pytest.warns(RuntimeWarning) as caught:
        sound, doubtful = tc.scan(
            "-ZZ + 0.1*X", {"basis": ["z", "x"]}, from_="ising(h=1.5)", overlap=2, time=0.6
        )
    assert any(re.match("basis = x.* is doubtful from", str(warning.message)) for warning in caught)
    assert not any("basis = z" in str(warning.message) for warning in caught)
    assert marks([sound, doubtful], ["basis"])[DOUBTFUL] == [doubtful["doubtful_from"]]
    assert marks([sound], ["basis"]) == {}
    assert UNCONVERGED in marks([sound | {"initial_converged": False}], ["basis"])


def test_the_warnings_of_a_point_are_passed_on_and_marked(command, monkeypatch):
    run = workers.run_point

    def spoilt(settings, record):
        return run(settings, record) | {
            2: {"warnings": ["Look out."]},
            3: {"converged": False},
        }.get(settings.set["h"], {})

    monkeypatch.setattr(workers, "run_point", spoilt)
    with pytest.warns(RuntimeWarning) as caught:
        points = tc.scan("-ZZ + h*X", {"h": [1, 2, 3]}, overlap=1)
    assert [str(warning.message) for warning in caught] == [
        "1 of 3 points failed or did not converge.",
        "h = 2: Look out.",
    ]
    assert marks(points, ["h"]) == {WARNED: [2], UNCONVERGED: [3]}
    assert (
        "warning: h = 2: Look out."
        in command("scan", "--model", "-ZZ + h*X", "--overlap", 1, "--vary", "h=2")[1]
    )


def test_more_steps_run_again_only_the_points_cut_short(result, monkeypatch):
    words = ["scan", "--model", "-ZZ + h*X", "--vary", "h=1", "--out", "scan", "--vary"]
    result(*words, "overlap=1,4", "--max-steps", 14)
    ran, run = [], workers.run_point
    monkeypatch.setattr(
        workers,
        "run_point",
        lambda settings, record: ran.append(settings.overlap) or run(settings, record),
    )
    points = result(*words, "overlap=1,4", "--max-steps", 500)["points"]
    assert ran == [4] and all(point["converged"] for point in points)


@pytest.mark.slow
def test_local_workers_give_the_same_table_though_one_dies(table, result):
    def kill_one():
        deadline = time.monotonic() + 120
        while finished("scan") < 3 and time.monotonic() < deadline:
            time.sleep(0.005)
        multiprocessing.active_children()[0].kill()
        killed.append(finished("scan"))

    killed = []
    threading.Thread(target=kill_one, daemon=True).start()
    result(*WORDS, "--workers", 2, "--out", "scan")
    assert Path("scan/table.csv").read_text() == table and killed[0] < 42


@pytest.mark.slow
def test_an_interrupted_scan_resumes(table, result):
    process = launch(*WORDS, "--out", "scan")
    wait_until(lambda: finished("scan") >= 3, process)
    process.send_signal(signal.SIGTERM)
    assert (
        "torchcps resume scan" in process.communicate()[1]
        and process.returncode == 143
        and finished("scan") < 42
    )
    result("resume", "scan")
    assert Path("scan/table.csv").read_text() == table


def test_the_python_twin_checks_its_options():
    with pytest.raises(tc.InputError, match="Did you mean 'overlap'"):
        tc.scan("-ZZ + h*X", {"h": [1]}, overlpa=2)
    with pytest.raises(tc.InputError, match="'g' is unused"):
        tc.scan("-ZZ + h*X", {"h": [1], "g": [1]}, overlap=2)
    with pytest.warns(RuntimeWarning) as caught:
        assert tc.scan("-ZZ + h*X", {"h": [1]}, overlap=2, max_steps=1)[0]["converged"] is False
    assert any("1 of 1 points" in str(warning.message) for warning in caught)
