"""Runs that are stopped, killed or short of disk. experiments/survival.py is the long form."""

import io
import json
import resource
import signal
import time
from types import SimpleNamespace

import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torchcps as tc
from tests.helpers import distance
from tests.runs.processes import events, launch, record, rows, wait_until
from torchcps.runs.locks import locked
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.stages import make_task

QUENCH = [
    "quench",
    "--from",
    "ising(h=1.5)",
    "--model",
    "-ZZ + (0.1 + t/20)*X",
    "--overlap",
    2,
    "--observe",
    "-ZZ,Sp",
]
GROUND = ["ground", "--model", "ising(h=1) + 0.1*XY", "--width", 9, "--starts", 4, "--observe", "X"]


def same(first, second):
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, list):
        return len(first) == len(second) and all(map(same, first, second))
    return (
        first.nan_to_num().equal(second.nan_to_num())
        if isinstance(first, torch.Tensor)
        else first == second
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"method": "lbfgs", "width": 12, "tol": 1e-4},
        {"method": "tdvp", "width": 9, "tol": 1e-2},
        {"method": "natural-gradient", "overlap": 2, "starts": 2, "max_steps": 9},
        {"method": "adam", "overlap": 2, "max_steps": 12},
        {"gram": "bicgstab", "overlap": 2, "max_steps": 12},
        {"basis": "auto", "overlap": 1, "starts": 1, "tol": 1e-3},
        {"width": 2, "bond": 4, "tol": 1e-3},
        {"width": 1, "bond": 3, "method": "lbfgs", "model": "ising(h=1) + 0.2*XY", "tol": 1e-3},
        {"state": "+x", "width": 1, "bond": 4, "time": 0.3, "tol": 1e-5},
        {"state": "up", "width": 3, "bond": 2, "time": 0.6, "model": "-ZZ + 3*X", "tol": 1e-4},
        {"from": "ising(h=2)", "width": 2, "bond": 2, "time": 0.2, "ground_tol": 1e-3, "tol": 1e-4},
        {"state": "up", "overlap": 2, "starts": 2, "tol": 1e-3},
        {"accuracy": 3e-3, "model": "ZZ + 0.6*X + 0.7*Z"},
        {"from": "ising(h=3)", "accuracy": 0.03, "time": 0.2, "correlation": "Z,Z", "distance": 1},
        {
            "from": "heisenberg()",
            "overlap": 3,
            "model": "xxz(delta=2)",
            "time": 0.2,
            "ground_tol": 1e-3,
        },
        {"state": "up", "width": 5, "time": 0.7, "model": "-ZZ + 2*X + Y", "tol": 1e-4},
        {
            "state": "up",
            "width": 3,
            "time": 0.3,
            "model": "-ZZ + Pulse([0.1, 0.15], [9], steps)*X",
            "tol": 1e-4,
        },
        {"state": "+x", "width": 9, "time": 0.2, "model": "-ZZ + t*X", "trust_every": 2},
    ],
    ids=str,
)
def test_a_checkpoint_after_any_step_continues_bit_for_bit(given):
    settings = make_settings(
        "quench" if "time" in given else "ground", {"model": "ising(h=1)"} | given
    )
    steady, broken = make_task(settings), make_task(settings)
    while not steady.done:
        torch.save(broken.state_dict(), file := io.BytesIO())
        broken = make_task(settings)
        broken.load_state_dict(
            torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=True)
        )
        steady.step(), broken.step()
    assert broken.done and same(steady.state_dict(), broken.state_dict())


@pytest.mark.parametrize(
    ("words", "stops"),
    [
        ([*QUENCH, "--time", 12], [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1]),
        (GROUND, [signal.SIGINT, signal.SIGKILL]),
    ],
    ids=["quench", "ground"],
)
@pytest.mark.slow
def test_a_run_that_is_killed_ends_as_an_undisturbed_one(words, stops, result):
    steady = result(*words, "--out", "steady")
    for count, number in enumerate(stops, 1):
        process = launch(
            *(["resume", "a run"] if count > 1 else [*words, "--out", "a run"]),
            "--checkpoint-every",
            0.15,
        )
        # A new row shows that this process is stepping, and has its signal handlers in place.
        goal = max(rows("a run") + 1, count * rows("steady") // (len(stops) + 6))
        wait_until(lambda goal=goal: rows("a run") >= goal, process)
        process.send_signal(number)
        out, err = process.communicate()
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
        assert number == signal.SIGKILL or (
            "torchcps resume 'a run'" in err and "Traceback" not in err and not out
        )
    assert result("resume", "a run") == steady | {"folder": "a run"}
    assert record("a run") == record("steady")
    assert len({point[:2] for point in events("a run")}) == len(events("a run")) > 100


def test_an_extended_quench_equals_a_direct_run_if_every_step_is_sampled(result):
    words = [
        "quench",
        "--state",
        "+x",
        "--model",
        "ising(h=0.5)",
        "--overlap",
        2,
        "--trust-every",
        1,
    ]
    direct, _ = result(*words, "--time", 1), result(*words, "--time", 0.2, "--out", "run")
    assert result("resume", "run", "--time", 1) == direct | {"folder": "run"}
    assert direct["doubtful_from"] > 0.2


def test_a_finished_quench_extends_to_a_direct_run(result, command):
    words = ["quench", "--state", "+x", "--model", "ising(h=0.5)", "--overlap", 2, "--observe", "X"]
    direct, _ = result(*words, "--time", 2), result(*words, "--time", 1, "--out", "run")
    longer = result("resume", "run", "--time", 2)
    assert result("resume", "run") == longer and rows("run") == 21
    assert result("run", "run/settings.yaml") | {"folder": direct["folder"]} == direct
    # The first run sampled the projection error once more at its end, which shifts later samples.
    sampled = ("projection_error", "projection_error_integral", "rate_noise")
    assert {name for name in direct if longer[name] != direct[name]} <= {
        "folder",
        "errors",
        *sampled,
    }
    assert all(longer[name][:10] == direct[name][:10] for name in sampled)
    assert longer["projection_error"][-1] == pytest.approx(direct["projection_error"][-1], rel=1e-8)
    assert longer["projection_error_integral"][-1] == pytest.approx(
        direct["projection_error_integral"][-1], rel=0.03
    )
    code, _, err = command("resume", "run", "--time", 1)
    assert (
        code == 2
        and "already reached t = 2" in err
        and json.loads(open("run/result.json").read()) == longer  # noqa: SIM115
    )


def test_a_run_that_died_before_its_first_checkpoint_starts_over(result, tmp_path):
    first = result(*QUENCH, "--time", 0.3, "--out", "run")
    (tmp_path / "run/last.ckpt").unlink()
    assert result("resume", "run") == first


def test_a_saved_state_starts_a_run_that_outlives_it(result, tmp_path):
    result("ground", "--model", "heisenberg()", "--overlap", 3, "--out", "ground")
    tc.CPS.load("ground").save("state.pt")
    words = ["quench", "--model", "xxz(delta=2)", "--time", 0.2]
    first, second = (
        result(*words, "--state", "ground"),
        result(*words, "--state", "state.pt", "--out", "run"),
    )
    (tmp_path / "state.pt").unlink()
    assert first["rate"] == second["rate"] == result("run", "run/settings.yaml")["rate"]
    (tmp_path / "run/initial.pt").unlink()
    path = tc.evolve(tc.ground_state("heisenberg()", 3).state, "xxz(delta=2)", [0, 0.1, 0.2, 0.3])
    assert distance(result("resume", "run", "--time", 0.3)["rate"], path["rate"]) < 1e-12


def test_a_full_disk_leaves_the_checkpoint_whole(result, command, tmp_path):
    result(*QUENCH, "--time", 0.2, "--out", "run")
    before, limits = (
        (tmp_path / "run/last.ckpt").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(
        resource.RLIMIT_FSIZE, (len(before) // 4, limits[1])
    )  # the system refuses to write more
    try:
        code, _, err = command("resume", "run", "--time", 0.4)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (
        code == 1
        and "Cannot write run" in err
        and (tmp_path / "run/last.ckpt").read_bytes() == before
    )
    assert not list((tmp_path / "run").glob("*.partial"))
    assert result("resume", "run", "--time", 0.4)["times"][-1] == 0.4


def test_a_quench_that_fails_keeps_what_it_found(command):
    code, _, err = command(
        "quench",
        "--state",
        "+x",
        "--model",
        "sqrt(0.55 - t)*Z",
        "--overlap",
        1,
        "--time",
        1,
        "--out",
        "run",
    )
    assert code == 2 and "not Hermitian at t" in err and rows("run") == 6
    assert tc.CPS.load("run").expect("Y").item() > 0.4


@pytest.mark.slow
def test_a_folder_is_never_overwritten_or_shared(result, command, tmp_path):
    words = ["ground", "--model", "ising(h=1)", "--overlap", 1, "--out"]
    result(*words, "run")
    before = record("run")
    assert command(*words, "run")[0] == 2 and "already holds a run" in command(*words, "run")[2]
    with locked(tmp_path / "run"):
        process = launch("resume", "run")
        assert "Another process is writing" in process.communicate()[1] and process.returncode == 2
    (tmp_path / "file").touch()
    assert (
        "Cannot write to the folder" in command(*words, "file/run")[2] and record("run") == before
    )


def damage_one_byte(data):
    place = data.index(b"correlator")
    return data[:place] + b"X" + data[place + 1 :]


def saved(content):
    torch.save(content, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (damage_one_byte, "damaged"),
        (lambda data: b"time,energy\n", "foreign"),
        (lambda data: saved({"state_dict": {}}), "foreign"),
        (lambda data: saved(torch.nn.Linear(1, 1)), "foreign"),
        (
            lambda data: saved({"torchcps": {"format": "torchcps-checkpoint", "version": 99}}),
            "newer torchcps",
        ),
    ],
)
def test_a_bad_checkpoint_is_named_and_left_alone(spoil, cause, result, command, tmp_path):
    result("ground", "--model", "ising(h=1)", "--overlap", 1, "--out", "run")
    file = tmp_path / "run/last.ckpt"
    file.write_bytes(spoilt := spoil(file.read_bytes()))
    for words in (["resume", "run"], ["measure", "run"], ["plot", "run"]):
        code, _, err = command(*words)
        assert code == 2 and cause in err and file.read_bytes() == spoilt
        assert ("Upgrade" if "newer" in cause else "settings.yaml with: torchcps resume run") in err


def test_a_checkpoint_that_lacks_a_part_gives_a_way_out_that_works(result, command, tmp_path):
    first = result("ground", "--model", "ising(h=1)", "--overlap", 1, "--out", "run")
    file = tmp_path / "run/last.ckpt"
    content = torch.load(file, weights_only=True)
    del content["torchcps"]["search"]
    torch.save(content, file)
    code, _, err = command("resume", "run")
    assert code == 2 and "damaged" in err and "delete it" in err
    file.unlink()
    assert result("resume", "run") == first


@pytest.mark.parametrize("multifile", [False, True])
@pytest.mark.parametrize("clock", [0, -3600], ids=["same clock", "clock behind"])
def test_a_watching_tensorboard_follows_resumes(multifile, clock, result, monkeypatch):
    words = ["quench", "--state", "+x", "--model", "ising(h=0.5)", "--overlap", 1]
    result(*words, "--time", 0.2, "--out", "run")
    active = (lambda stamp: True) if multifile else None
    watcher = EventAccumulator("run/tensorboard", event_file_active_filter=active)

    def shown():
        return [event.step for event in watcher.Reload().Tensors("quench/rate")]

    assert shown() == [0, 100, 200]
    monkeypatch.setattr(
        "torchcps.runs.events.time", SimpleNamespace(time=lambda: time.time() + clock)
    )
    result("resume", "run", "--time", 0.3)
    assert shown() == [0, 100, 200, 300]
    result("resume", "run", "--time", 0.4)
    result("resume", "run", "--time", 0.5)
    assert shown() == [0, 100, 200, 300, 400, 500]
    assert EventAccumulator("run/tensorboard").Reload().Tensors("quench/rate") == watcher.Tensors(
        "quench/rate"
    )
