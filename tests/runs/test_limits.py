"""What is too large is refused before any work."""

import itertools
import resource
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import torchcps as tc
from torchcps.algorithms.ground.search import Search
from torchcps.engines.memory import GIB
from torchcps.linalg import devices
from torchcps.runs.scans import capacity, workers
from torchcps.runs.settings.file import parse_settings
from torchcps.runs.settings.loader import Loader


@pytest.fixture(autouse=True)
def no_work(monkeypatch):
    monkeypatch.setattr(Search, "step", lambda self: pytest.fail("A search began."))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["scaling", "--overlaps", "2:30"], "GiB"),
        (["scaling", "--overlaps", "2:300"], "limit"),
        (["scaling", "--widths", "4:60"], "GiB"),
        (["scaling", "--widths", "4:9", "--stride", 2], "does not divide"),
        (["scan", "--vary", "overlap=2:30"], "GiB"),
        (["scan", "--vary", "overlap=2,20", "--state", "+x", "--time", 1], "GiB"),
        (["scan", "--vary", ",".join(f"g{n}=0:1:99999" for n in range(500))], "limit"),
        (["ground", "--overlap", 1, "--observe", "X," * 1_900_000], "limit"),
        (["ground", "--overlap", 1, "--observe", "X," * 1001], "limit of 1000 entries"),
        (["ground", "--overlap", 1, *["--observe", "X"] * 50_000], "limit"),
        (["ground", "--overlap", 1, "--basis", "1" * 200_000], "limit"),
    ],
    ids=range(11),
)
def test_flags(words, cause, command):
    code, _, err = command(*words, "--model", "ising(h=1)")
    assert code == 2 and cause in err and len(err) < 400 and not list(Path().iterdir())


def test_the_flags_of_measure(command):
    code, _, err = command("measure", "nowhere", "--observe", "X," * 1001)
    assert code == 2 and "limit of 1000 entries" in err


@pytest.mark.parametrize("overlaps", [range(2, 31), range(2, 10**30), itertools.count(2)], ids=str)
def test_a_series_in_python(overlaps):
    with pytest.raises(tc.InputError, match=r"GiB|limit"):
        tc.scaling("ising(h=1)", overlaps)


@pytest.mark.parametrize("grid", [range(10**30), np.zeros(10**6)], ids=["range", "array"])
def test_a_grid_in_python(grid):
    with pytest.raises(tc.InputError, match="limit"):
        tc.scan("-ZZ + h*X", {"h": grid}, overlap=1)


@pytest.mark.parametrize(
    "text",
    [
        "observe:\n" + "- X\n" * 950_000,
        "observe: [" + "X, " * 1_200_000 + "]",
        "".join(f"a{n}: 1\n" for n in range(300_000)),
    ],
    ids=["block", "flow", "names"],
)
def test_a_settings_file_is_not_read_to_its_end(text, monkeypatch):
    read, compose = [], Loader.compose_scalar_node
    monkeypatch.setattr(
        Loader, "compose_scalar_node", lambda *given: read.append(1) or compose(*given)
    )
    with pytest.raises(tc.InputError, match="more than the limit"):
        parse_settings(f"command: ground\nmodel: X\n{text}".encode())
    assert len(read) < 1100


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(
    ("kind", "mapped"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_a_ulimit_counts_net_of_what_is_mapped(kind, mapped, command, monkeypatch):
    monkeypatch.setattr(devices, "shared_memory", lambda device: 100 * GIB)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), mapped) + 2 * GIB, before[1]))
    try:
        room = devices.usable_memory(torch.device("cpu"))
        code, _, err = command(
            "ground", "--model", "ising(h=1)", "--overlap", 12, "--device", "cpu"
        )
    finally:
        resource.setrlimit(kind, before)
    assert room == pytest.approx(2 * GIB, rel=0.01)
    assert code == 2 and "ulimit" in err


def test_workers_must_fit_together(command, monkeypatch):
    monkeypatch.setattr(
        capacity, "shared_memory", lambda device: psutil.Process().memory_info().rss + GIB
    )
    monkeypatch.setattr(workers, "on_processes", lambda *given: pytest.fail("Workers began."))
    words = ["scan", "--model", "-ZZ + h*X", "--overlap", 10, "--vary", "h=1:4", "--device", "cpu"]
    code, _, err = command(*words, "--workers", 4)
    assert (
        code == 2
        and "4 workers need" in err
        and "Use --workers 2" in err
        and not list(Path().iterdir())
    )
    with pytest.raises(pytest.fail.Exception, match="Workers began"):
        command(*words, "--workers", 2)
