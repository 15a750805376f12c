"""Symmetries, densities and charges from the command."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcps as tc
from experiments.coverage.fermions import lieb_wu
from tests.helpers import assert_resumes_bit_exactly, distance
from tests.test_devices import DemandDevice
from torchcps.linalg.thresholds import THRESHOLDS, using

HUBBARD = ("--model", "hubbard(U=4)", "--site", "electron")


@pytest.mark.slow
def test_a_ground_state_at_a_density(result, command):
    words = (
        "ground",
        *HUBBARD,
        "--density",
        "N=2/2",
        "--accuracy",
        2e-4,
        "--correlation",
        "Cupd,Cup",
    )
    found = result(*words, "--out", "run")
    assert found["symmetry"] == "N,SU2" and 0 < found["energy"] - lieb_wu(4) < found["energy_error"]
    assert abs(found["extrapolation"]["energy"] - lieb_wu(4)) < found["extrapolation"]["error"]
    assert found["correlation"]["values"][0] == pytest.approx(0.5)
    assert tc.CPS.load("run").symmetry == "N,SU2" and list(Path("run").rglob("events.*"))
    assert result("measure", "run", "--observe", "N")["observables"]["N"] == pytest.approx(1)
    assert "with N,SU2" in command("resume", "run", "--accuracy", 1e-4)[1]
    path = result(
        "quench", *HUBBARD, "--state", "run", "--time", 0.02, "--observe", "N", "--accuracy", 0.1
    )
    assert path["observables"]["N"][-1] == pytest.approx(1, abs=1e-4)


def test_spectra_by_charge_and_of_walls(result):
    triplet = result(
        "spectrum", "--model", "[1, 0]*(XX + YY + ZZ) + Z", "--charge", "Sz=1", "--momenta", 0
    )
    assert triplet["gap"] == pytest.approx(6)
    wall = result("spectrum", "--model", "ising(h=0.3)", "--kind", "wall", "--momenta", "pi")
    assert (wall["gap"], wall["energies"][0][0]) == pytest.approx((1.4, 2.6), abs=1e-3)


def test_a_scan_at_a_density(result):
    words = ("--model", "t_v(V=V)", "--site", "fermion", "--length", 2, "--density", "N=1")
    assert [
        point["energy"] for point in result("scan", *words, "--vary", "V=1,3")["points"]
    ] == pytest.approx([0.5, 1.5])


@pytest.mark.parametrize(
    "words, message",
    [
        (("ground", *HUBBARD, "--density", "N=2.5"), "cannot hold"),
        (("ground", *HUBBARD, "--density", "1"), "expected name=value"),
        (("quench", *HUBBARD, "--density", "N=1", "--state", "up", "--time", 1), "has its own"),
        (("spectrum", *HUBBARD, "--charge", "N=1", "--workers", 2), "take no --workers"),
    ],
)
def test_what_is_refused(command, words, message):
    code, _, error = command(*words)
    assert code == 2 and message in error


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, given",
    [
        ("ground", {"model": "heisenberg()", "symmetry": "SU2", "accuracy": 3e-4}),
        ("ground", {"model": "t_v(V=1, mu=1)", "site": "fermion", "symmetry": "N", "length": 14}),
        (
            "quench",
            {
                "model": "xxz(delta=0.5)",
                "state": "neel",
                "time": 0.6,
                "every": 0.3,
                "symmetry": "Sz",
                "observe": "Z@0",
            },
        ),
        (
            "quench",
            {
                "model": "j1j2(J2=0.3)",
                "state": "neel",
                "time": 0.5,
                "every": 0.25,
                "symmetry": "Sz",
                "length": 8,
            },
        ),
        ("thermal", {"model": "heisenberg()", "betas": [0.1, 0.2], "accuracy": 1e-2}),
    ],
)
def test_a_resume_from_any_step_is_bit_exact(name, given):
    assert_resumes_bit_exactly(name, given)


def everything():
    model = tc.Hamiltonian("[1, 0.2]*(XX + YY + ZZ)")
    found = tc.ground_state(model, symmetry="SU2", accuracy=1e-4)
    values = [
        found.energy,
        found.variance,
        found.state.entropy().item(),
        found.state.correlation("Z", "Z", 2)[2].item(),
    ]
    values += [
        *tc.evolve(found, "heisenberg()", [0.1], ["ZZ@0"], accuracy=1e-2, symmetry="SU2")["ZZ@0"]
    ]
    values += [*tc.thermal(model, [0.1], accuracy=1e-2)["energy"]]
    values += [tc.excitations("[1, 0]*(XX + YY + ZZ)", [0], charge={"S": 1}).gap]
    ring = tc.Hamiltonian("t_v(V=1)", site="fermion", length=5, periodic=True)
    found = tc.ground_state(ring, density={"N": 0.4})
    values += [found.energy, *tc.excitations(found, count=2, operator="C").energies]
    return [*values, *tc.evolve("1,0", ring, [0.2], ["N@0"], symmetry="N")["N@0"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*two-particle continuum")
def test_torch_gives_what_numpy_gives():
    with using(replace(THRESHOLDS, numpy_on_cpu=False)), DemandDevice() as mode:
        in_torch = everything()
    assert mode.seen and not mode.careless
    assert np.isfinite(in_torch).all() and distance(in_torch, everything()) < 1e-3


def test_threads_change_no_bit():
    def search(threads):
        torch.set_num_threads(threads)
        with using(replace(THRESHOLDS, threaded_blocks=1)):
            return tc.ground_state(
                "heisenberg()", density={"Sz": 0}, accuracy=1e-3
            ).state.correlator

    try:
        assert torch.equal(search(2), search(1))
    finally:
        torch.set_num_threads(1)
