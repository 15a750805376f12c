"""Finite systems from the command, with their files, and averages over disorder."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcps as tc
from experiments.coverage import diagonalisation as exact
from tests.helpers import assert_resumes_bit_exactly

ATOMS = "rydberg(omega=2, delta=1, V=3, range=inf)"
POINTS = np.array([[0, 0], [1, 0], [0.4, 1.1]])
MATRIX = exact.fields(3, "X") - exact.fields(3, "N") + exact.van_der_waals(POINTS, 3)


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_an_array_from_a_table(result, command):
    np.savetxt("atoms.csv", POINTS, delimiter=",", header="x,y", comments="")
    asked = "--observe", "profile(Z),X@1,entropies", "--correlation", "Z,Z"
    found = result("ground", "--model", ATOMS, "--lattice", "atoms.csv", *asked, "--out", "run")
    (energy,), (vector,) = exact.lowest(MATRIX)
    assert found["total_energy"] == pytest.approx(energy) and found["correlation_length"] is None
    assert found["profiles"]["profile(Z)"]["values"] == pytest.approx(exact.profile(vector, "Z"))
    assert found["correlation"]["distances"][5] == [1, 2]
    assert found["correlation"]["values"][5] == pytest.approx(
        exact.mean(vector, exact.on_sites(3, {1: "Z", 2: "Z"}))
    )
    assert list(Path("run/tensorboard").iterdir())

    Path("atoms.csv").unlink()
    code, summary, _ = command("run", "run/settings.yaml")
    assert code == 0 and "an array of 3 sites" in summary and "profile(Z)" in summary
    flags = "--samples", 2, "--structure-factor", "Z", "--momenta", "0,1", "--picture", "state.png"
    measured = result("measure", "run", *asked, *flags)
    assert (
        np.shape(measured["samples"]) == (2, 3) and len(measured["structure_factor"]["values"]) == 4
    )
    assert command("measure", "run", *asked, *flags)[0] == 0

    path = result(
        "quench", "--state", "run", "--model", "X", "--time", 0.2, *asked, "--out", "later"
    )
    (later,) = exact.evolved(vector + 0j, [(lambda t: 1, exact.fields(3, "X"))], [0.2])
    assert path["profiles"]["profile(Z)"]["values"][-1] == pytest.approx(
        exact.profile(later, "Z"), abs=1e-4
    )
    assert "profile(Z)[2]_error" in table("later/history.csv")[0]


@pytest.mark.parametrize(
    "words, shown",
    [
        (["spectrum", "--count", 2, "--operator", "Z"], "Levels above the ground state"),
        (["spectrum", "--periodic", "--momenta", "0,pi/2", "--operator", "Z"], "in a ring"),
        (
            ["thermal", "--betas", "0.5", "--observe", "profile(X)", "--correlation", "Z,Z"],
            "profile(X) at the end",
        ),
        (
            [
                "quench",
                "--from",
                "X",
                "--time",
                0.2,
                "--lattice",
                "ladder(2)",
                "--observe",
                "profile(Z)",
            ],
            "ladder(2) of 8 sites",
        ),
        (["quench", "--state", "neel", "--time", 0.2, "--width", 1, "--bond", 4], "bond 4"),
        (["ground", "--width", 1, "--bond", 2, "--observe", "profile(X)"], "total energy"),
    ],
)
def test_each_command(command, words, shown):
    code, summary, error = command(*words, "--model", "-ZZ + 1.5*X", "--length", 4, "--out", "run")
    assert code == 0 and shown in summary, error
    assert command("plot", "run")[0] == 0


def test_a_scan_over_lengths(result):
    found = result(
        "scan",
        "--model",
        "heisenberg()",
        "--vary",
        "length=2,4",
        "--observe",
        "profile(ZZ)",
        "--out",
        "run",
    )
    assert [point["total_energy"] for point in found["points"]] == pytest.approx(
        [-3, -3 - 2 * np.sqrt(3)]
    )
    assert [bool(row["profile(ZZ)[2]"]) for row in table("run/table.csv")] == [False, True]


def test_a_scan_over_seeds_gives_means_and_resumes(result, command):
    words = (
        "scan",
        "--model",
        "uniform(0, W, seed)*Z",
        "--length",
        5,
        "--vary",
        "W=1,2",
        "--out",
        "run",
    )
    result(*words, "--vary", "seed=0:2", "--observe", "profile(Z)")
    kept = {file: file.stat().st_mtime_ns for file in Path("run/points").iterdir()}
    found = result(*words, "--vary", "seed=0:5", "--observe", "profile(Z)")
    assert all(file.stat().st_mtime_ns == time for file, time in kept.items())

    up = tc.CPS.product("up", length=5)
    energies = [-up.expect(f"uniform(0, 2, {seed})*Z").item() for seed in range(6)]
    mean = found["averages"][1]
    assert (mean["W"], mean["seeds"]) == (2, 6) and mean["mean"]["profile(Z)"] == pytest.approx(
        [-1] * 5
    )
    assert mean["mean"]["energy"] == pytest.approx(np.mean(energies))
    assert mean["standard_error"]["energy"] == pytest.approx(np.std(energies, ddof=1) / np.sqrt(6))
    assert (
        float(table("run/averages.csv")[1]["energy_standard_error"])
        == mean["standard_error"]["energy"]
    )
    assert "standard errors" in command("resume", "run")[1]


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_the_mean_of_quenches(workers, tmp_path):
    options = {"length": 3, "state": "+x", "time": 0.2, "observe": "X", "workers": workers}
    points = tc.scan("normal(0, 1, seed)*Z", {"seed": "0:3"}, out=tmp_path / "run", **options)
    up = tc.CPS.product("up", length=3)
    fields = torch.stack([up.profile(f"normal(0, 1, {seed})*Z") for seed in range(4)])
    (mean,) = points.averages
    assert mean["mean"]["X"][-1] == pytest.approx(torch.cos(0.4 * fields).mean().item(), abs=1e-5)
    assert len(table(tmp_path / "run/averages.csv")) == len(mean["times"]) == 3


@pytest.mark.parametrize(
    "command, given",
    [
        ("ground", {"model": "heisenberg() + uniform(-1, 1, seed)*Z", "accuracy": 1e-4}),
        (
            "quench",
            {"model": "ZZ + Pulse([0, 0.3], [0, 3])*X", "state": "up", "time": 0.5, "every": 0.25},
        ),
        ("thermal", {"model": "ZZ + X", "betas": "0.2,0.4", "accuracy": 1e-3}),
    ],
)
@pytest.mark.parametrize("length", [4, 13])
def test_a_resume_from_any_step_is_bit_exact(command, given, length):
    assert_resumes_bit_exactly(command, given | {"length": length, "observe": "profile(Z)"})
