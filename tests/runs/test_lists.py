"""Decimal commas in lists, and formulas among YAML's own brackets."""

from pathlib import Path

import pytest

import torchcps as tc
from torchcps.models import text as grammar
from torchcps.runs.settings.file import parse_settings

CAUSE = "looks like a number with a decimal comma"


def read(text, command="scan"):
    needed = {"model": "X"} | ({"vary": "{q: 1}"} if command == "scan" else {})
    lines = [f"{key}: {value}" for key, value in needed.items() if f"{key}:" not in text]
    return parse_settings("\n".join([f"command: {command}", *lines, text]).encode())


@pytest.mark.parametrize(
    "numbers",
    [
        "0,5, 1,5, 2,5",
        "0, 0,5, 1",
        "-0,5 , 1",
        "1,5e-3, 2",
        "0,5, 1.5",
        "0,5, 1,5,2,5",
        "0,05",
        "0,5,\n     1,5",
    ],
)
@pytest.mark.parametrize(
    ("command", "line"),
    [
        ("scan", "set:\n  h: [{}]"),
        ("scan", "set: h=[{}], g=1"),
        ("scan", "set: {{h: {{times: [0, 1], values: [{}]}}}}"),
        ("scan", "vary: {{h: [{}]}}"),
        ("scan", "vary: g=1, h={}"),
        ("thermal", "betas: [{}, # hot\n  ]"),
        ("thermal", "temperatures: {}"),
        ("spectrum", "momenta: [{}]"),
    ],
)
def test_decimal_commas_in_a_file(numbers, command, line):
    with pytest.raises(tc.InputError, match=CAUSE):
        read(line.format(numbers), command)


@pytest.mark.parametrize(
    ("numbers", "meant"),
    [
        ("0,5,1,5", [0, 5, 1, 5]),
        ("0, 5, 1, 5", [0, 5, 1, 5]),
        (" 0,5,1,5 ", [0, 5, 1, 5]),
        ("1,-1, 1,-1", [1, -1, 1, -1]),
        ("0.5,1, 2,3", [0.5, 1, 2, 3]),
        ("1,2,3, 4,5", [1, 2, 3, 4, 5]),
        ("1,2,3,4,\n  5,6", [1, 2, 3, 4, 5, 6]),
        ("1/2,1/4, 1", [0.5, 0.25, 1]),
        ("1e-3,2, 3", [0.001, 2, 3]),
    ],
)
def test_lists_with_one_sense_stay(numbers, meant):
    assert read(f"set: {{h: [{numbers}]}}").set == {"h": meant}
    assert read(f"betas: [{numbers}]", "thermal").betas == meant
    state = tc.CPS.product("up", width=2)
    assert state.energy(f"[{numbers}]*I").item() == pytest.approx(sum(meant) / len(meant))


def test_whole_numbers_have_no_decimals():
    assert read("overlaps: [2,3, 4,5]", "scaling").overlaps == [2, 3, 4, 5]
    assert read("vary: seed=0,1, 2, bond=2,4, 8, h=0,5").vary == {
        "seed": [0, 1, 2],
        "bond": [2, 4, 8],
        "h": [0, 5],
    }


@pytest.mark.parametrize(
    "words",
    [
        ["scan", "--model", "h*X", "--vary", "h=0,5, 1,5"],
        ["ground", "--model", "h*X", "--set", "h=[0,5, 1,5]"],
        ["ground", "--model", "ising(h=[0,5, 1,5])"],
        ["ground", "--model", "[0,5*pi, 1]*X"],
        ["ground", "--model", "h*X", "--set", "h=Pulse([0,5, 1,5], [0,1,2,3])"],
        ["thermal", "--model", "X", "--betas", "0,5, 1"],
        ["spectrum", "--model", "X", "--momenta", "0, 0,5pi"],
    ],
)
def test_decimal_commas_in_flags(words, command):
    code, _, err = command(*words)
    assert code == 2 and CAUSE in err and "Write 0.5" in err


def test_a_run_that_began_with_such_a_list_resumes(result, monkeypatch):
    words = ["--state", "+x", "--overlap", 2, "--observe", "Y", "--model", "[1,1, 1,1]*Z"]
    with monkeypatch.context() as as_released:
        as_released.setattr(grammar, "require_decimal_points", lambda written: None)
        as_released.setattr("torchcps.runs.settings.edits.as_begun", lambda settings: settings)
        result("quench", *words, "--time", 0.1, "--out", "run")
    assert "[1,1, 1,1]" in Path("run/settings.yaml").read_text()
    path = result("resume", "run", "--time", 0.5)
    assert path["observables"]["Y"][-1] == pytest.approx(0.84147098, abs=1e-7)


@pytest.mark.parametrize(
    ("line", "name", "meant"),
    [
        ("observe: [Z*Z[2], X]", "observe", ["Z*Z[2]", "X"]),
        ("observe: [X, Z@(0,1) , Z*Z[1, 0]] # a [b]", "observe", ["X", "Z@(0,1)", "Z*Z[1, 0]"]),
        ("observe: [[1,-1]*Z, along(ZZ, 1, 1)]", "observe", ["[1,-1]*Z", "along(ZZ, 1, 1)"]),
        ("observe: [\n  Z[1], # a] b\n  'X[2]', -ZZ\n]", "observe", ["Z[1]", "X[2]", "-ZZ"]),
        ("observe:\n- [1, -1] Z\n- X", "observe", ["[1, -1] Z", "X"]),
        ("correlation: [Z*Z[1], Z*Z[1]]", "correlation", ["Z*Z[1]", "Z*Z[1]"]),
        ("model: [1,-1]*Z + X # staggered", "model", "[1,-1]*Z + X"),
        ("model: [1, 2] * ZZ\n  - X", "model", "[1, 2] * ZZ - X"),
        ("set: {h: Pulse([0, 1], [2, 0]), g: 1}", "set", {"h": "Pulse([0, 1], [2, 0])", "g": 1}),
        ("set: [h=[1, 2], g=1]", "set", {"h": [1, 2], "g": 1}),
    ],
)
def test_formulas_need_no_quotes(line, name, meant):
    assert getattr(read(line), name) == meant


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("model: - ZZ + X", 'put quotes around that: model: "- ZZ + X"'),
        ("observe: [X, - ZZ]", 'observe: [X, "- ZZ"]'),
        ("out: *run", 'an alias. If it belongs to the value, put quotes around that: out: "*run"'),
        ("model: * X", 'model: "* X"'),
        ("out: @home # mine", 'out: "@home"'),
        ("observe:\n- @0", '"@0"'),
        ("out: run: 2", 'out: "run: 2"'),
        ('model: "ZZ" + X', "quotes must go around the whole value"),
        ("observe: [Z*Z[2, X]\nseed: 1", "the brackets do not match"),
        ("set: {h: 0,5, g: 1,5}", "'0,5' (line 4) " + CAUSE),
        ("set: {h: [0,5; 1,5]}", "decimals with a point"),
        ("set: {h: [0,\n  1]}\nseed: @", "at line 6"),
    ],
)
def test_what_yaml_cannot_read_gets_a_remedy(line, remedy):
    with pytest.raises(tc.InputError) as caught:
        read(line)
    assert remedy in str(caught.value)
