"""Long pulses and tables in runs. Under h(t) Z, ⟨Y⟩ is the sine of twice the pulse's area."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import torchcps as tc
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.file import parse_settings, read_settings
from torchcps.runs.settings.loader import Loader

START = ["--state", "+x", "--overlap", 1, "--observe", "Y"]
HEAD = "command: quench\nstate: +x\noverlap: 1\nobserve: Y\ntime: 0.1\n"
TIMES = np.linspace(0, 3, 1000).tolist()
VALUES = [2 * time for time in TIMES]  # the area is t²
LONG = f"Pulse({TIMES}, {VALUES})"
TABLE = "Zeit (µs);delta;Omega, real (MHz)\r\n0;7;0\r\n1,5;7;3\r\n".encode("cp1252")


def is_right(run, strength=1):
    exact = np.sin(2 * strength * np.array(run["times"]) ** 2)
    return np.abs(run["observables"]["Y"] - exact).max() < 1e-7


@pytest.mark.parametrize(
    "text",
    [
        f"model: h*Z\nset:\n  h: {{times: {TIMES}, values: {VALUES}}}\n",
        yaml.safe_dump({"model": "h*Z", "set": {"h": {"times": TIMES, "values": VALUES}}}),
        f"model: h*Z\nset: {{h: {LONG}}}\n",
        f"model: {LONG}*Z\n",
    ],
    ids=["flow", "block", "text", "model"],
)
def test_a_long_pulse_in_a_file_runs_and_resumes(text, result):
    Path("long.yaml").write_text(HEAD + text)
    assert is_right(result("run", "long.yaml", "--out", "run"))
    longer = result("resume", "run", "--time", 0.2)
    assert longer["times"][-1] == 0.2 and is_right(longer)
    assert result("run", "run/settings.yaml")["times"] == longer["times"]


@pytest.mark.slow
@pytest.mark.parametrize("pulse", [LONG, "Pulse(pulse.csv, column=3)"], ids=["long", "table"])
def test_a_scan_on_workers_goes_on_without_the_table(pulse, result):
    Path("pulse.csv").write_bytes(TABLE)
    words = ["scan", *START, "--model", "g*h*Z", "--set", f"h={pulse}", "--time", 0.2]
    first = result(*words, "--vary", "g=1,2", "--workers", 1, "--out", "scan")
    assert result(*words, "--vary", "g=1,2", "--out", "scan")["points"] == first["points"]
    Path("pulse.csv").unlink()
    file = Path(shutil.move("scan", "moved"), "settings.yaml")
    file.write_text(file.read_text().replace("  - 2.0\n", "  - 2.0\n  - 3.0\n"))
    points = result("resume", "moved")["points"]
    assert len(points) == 3 and all(is_right(point, point["g"]) for point in points)


def test_a_folder_outlives_its_table_and_its_place(result):
    Path("lab").mkdir()
    Path("lab/pulse.csv").write_bytes(TABLE)
    Path("lab/run.yaml").write_text(
        HEAD + "model: h*Z\nset:\n  h: {file: pulse.csv, column: 'omega, real', kind: cubic}\n"
    )
    assert is_right(result("run", "lab/run.yaml", "--out", "run"))
    shutil.rmtree("lab")
    shutil.move("run", "moved")
    assert is_right(result("resume", "moved", "--time", 0.5))
    assert is_right(result("run", "moved/settings.yaml", "--out", "again"))
    (copy,) = Path("again").glob("pulse-h-*.csv")
    assert tc.Pulse.from_csv(copy).values.tolist() == [0, 3]
    assert Path("again/settings.yaml").read_text().startswith("version: 2\n")
    for file in (copy, Path("again/settings.yaml")):  # the checkpoint has the numbers too
        file.unlink()
    assert is_right(result("resume", "again", "--time", 0.6))
    assert Path("again/settings.yaml").read_text().startswith("version: 1\n")


@pytest.mark.parametrize("words", [["quench"], ["scan", "--vary", "seed=0"]], ids=lambda w: w[0])
def test_an_edited_copy_does_not_mix_with_finished_work(words, result, command):
    Path("pulse.csv").write_text("0,0\n1,2\n")
    words = [*words, *START, "--model", "h*Z", "--set", "h=pulse.csv", "--time", 0.1]
    result(*words, "--out", "run")
    (copy,) = Path("run").glob("pulse-h-*.csv")
    copy.write_text(copy.read_text().replace("2.0", "5.0"))
    code, _, err = command("resume", "run")
    assert code == 2 and "or a table that it names, was edited" in err
    Path("run/settings.yaml").unlink()
    result("resume", "run")
    assert read_settings(Path("run/settings.yaml")).set == {
        "h": "Pulse([0.0, 1.0], [0.0, 2.0], kind=linear)"
    }


@pytest.mark.parametrize(
    ("given", "values", "kind"),
    [
        ("h=two.CSV", [0.0, 3.0], "linear"),
        ("g=1, h=Pulse(two.CSV, kind=cubic)", [0.0, 3.0], "cubic"),
        ("h=Pulse(my pulse (2).csv, delta, steps),g=1", [7.0, 7.0], "steps"),
        ("h=Pulse(file='my pulse (2).csv', column=\"Omega, real\")", [0.0, 3.0], "linear"),
        ("h=Pulse.from_csv('my pulse (2).csv', column=2)", [7.0, 7.0], "linear"),
        ({"h": Path("two.CSV")}, [0.0, 3.0], "linear"),
    ],
)
def test_the_ways_to_name_a_table(given, values, kind, tmp_path):
    (tmp_path / "two.CSV").write_text("0,0\n1.5,3\n")
    (tmp_path / "my pulse (2).csv").write_bytes(TABLE)
    settings = make_settings("ground", {"model": "X", "set": given}, tmp_path)
    assert settings.set["h"] == f"Pulse([0.0, 1.5], {values}, kind={kind})"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("h=gone.csv", "Cannot read gone.csv"),
        ("h=a.csv:omega", "For a table, write"),
        ("kind=cubic", "For a table, write"),
        ("h=Pulse(a.csv, colum=2)", "Did you mean 'column'"),
        ("h=Pulse(a.csv, kind=spline)", "one of steps, linear, cubic"),
    ],
)
def test_a_bad_name_of_a_table(given, cause, command):
    code, _, err = command("quench", *START, "--model", "h*Z", "--time", 1, "--set", given)
    assert code == 2 and cause in err and not list(Path().iterdir())


def test_the_longest_pulse_fits_a_file():
    times = (np.arange(100_000) / 3e4).tolist()
    text = f"{HEAD}model: h*Z\nset:\n  h: {{times: {times}, values: {times}}}\n"
    assert parse_settings(text.encode()).set == {"h": f"Pulse({times}, {times}, kind=linear)"}


@pytest.mark.parametrize("flow", [True, False], ids=["flow", "block"])
def test_a_longer_one_is_refused_unread(flow, monkeypatch):
    read, compose = [], Loader.compose_scalar_node
    monkeypatch.setattr(
        Loader, "compose_scalar_node", lambda *given: read.append(1) or compose(*given)
    )
    numbers = range(100_001)
    written = f" {list(numbers)}" if flow else "".join(f"\n    - {n}" for n in numbers)
    text = f"{HEAD}model: h*Z\nset:\n  h:\n    times:{written}\n    values:{written}\n"
    with pytest.raises(tc.InputError, match="limit of 100000 knots"):
        parse_settings(text.encode())
    assert len(read) < 30
