"""Scans on a Dask cluster of this machine's own processes, whose scheduler has no torchcps."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchcps as tc
from tests.runs.processes import ROOT, launch, wait_until
from torchcps.runs.scans import cluster

pytest.importorskip("distributed")

WORDS = [
    "scan",
    "--model",
    "-ZZ + h*X",
    "--overlap",
    4,
    "--vary",
    "h=0.5:1.5:42",
    "--observe",
    "-ZZ",
]
BARE = "sys.modules['torchcps'] = sys.modules['torch'] = None"


def finished():
    return len(list(Path("scan/points").glob("*.json")))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    out = tmp_path_factory.mktemp("scan")
    tc.scan("-ZZ + h*X", {"h": "0.5:1.5:42"}, overlap=4, observe="-ZZ", out=out, device="auto")
    return (out / "table.csv").read_text()


class Dask:
    def __init__(self, folder, log):
        self.folder, self.log, self.processes = folder, log, []
        self.file = folder / "at.json"

    def start(self, role, prelude, *words):
        program = f"import sys\n{prelude}\nfrom distributed.cli.dask_{role} import main\nmain()"
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        line = [sys.executable, "-c", program, *local, "--scheduler-file", self.file, *words]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        self.processes.append(
            subprocess.Popen(
                line, cwd=self.folder, env=environment, stdout=self.log, stderr=self.log
            )
        )
        return self.processes[-1]

    def start_scheduler(self):
        self.scheduler = self.start("scheduler", BARE, "--port", "0")
        wait_until(
            lambda: self.file.exists() and self.file.read_text().endswith("}"), self.scheduler
        )
        self.address = json.loads(self.file.read_text())["address"]

    def worker(self, prelude=""):
        return self.start("worker", prelude, "--nthreads", "1", "--no-nanny")

    def scan(self):
        self.processes.append(launch(*WORDS, "--scheduler", self.address, "--out", "scan"))
        return self.processes[-1]


@pytest.fixture
def dask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    with open("dask.log", "w") as log:
        made = Dask(tmp_path / "elsewhere", log)
        try:
            made.start_scheduler()
            yield made
        finally:
            for process in made.processes:
                process.kill()
                process.communicate()


@pytest.mark.slow
def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(table, dask):
    victim, _, scan = dask.worker(), dask.worker(), dask.scan()
    wait_until(lambda: finished() >= 3, scan)
    victim.kill()
    assert finished() < 42
    assert scan.wait(120) == 0, scan.communicate()
    assert Path("scan/table.csv").read_text() == table and not (dask.folder / "scan").exists()


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error_and_the_scan_resumes(table, dask, result):
    dask.worker()
    scan = dask.scan()
    wait_until(lambda: finished() >= 3, scan)
    dask.scheduler.kill()
    err = scan.communicate(timeout=120)[1]
    assert scan.returncode == 1 and "Lost the Dask scheduler" in err and "Traceback" not in err, err
    assert finished() < 42 and not Path("scan/result.json").exists()
    assert not any(
        json.loads(file.read_text())["point"]["error"]
        for file in Path("scan/points").glob("*.json")
    )
    result("resume", "scan", "--workers", 1)
    assert Path("scan/table.csv").read_text() == table


@pytest.mark.parametrize(
    ("prelude", "cause"),
    [
        (BARE, "cannot import torchcps"),
        ("import torchcps; torchcps.__version__ = '0.0.1'", "has torchcps 0.0.1"),
    ],
    ids=["missing", "older"],
)
def test_a_worker_with_the_wrong_torchcps_stops_the_scan(prelude, cause, dask, command):
    dask.worker(prelude)
    code, _, err = command(*WORDS, "--scheduler", dask.address, "--out", "scan")
    assert code == 2 and cause in err and finished() == 0


@pytest.mark.slow
def test_no_workers_and_another_torch_are_warned_of(dask, monkeypatch):
    def warn(message):
        said.append(message)
        if len(said) == 1:
            dask.worker("import torch; torch.__version__ = '2.0.0'")

    said = []
    monkeypatch.setattr(cluster, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(cluster, "warn", warn)
    points = tc.scan("-ZZ + h*X", {"h": [1, 2]}, overlap=1, scheduler=dask.address)
    assert len(said) == 2 and "has no workers" in said[0] and "has torch 2.0.0" in said[1]
    assert all(point["converged"] for point in points)
