"""Thermal states against free fermions, the classical chain and exact rings."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import torchcps as tc
from tests import rings
from tests.helpers import distance
from tests.runs.processes import events

BETAS = np.array([0.5, 1, 2, 4])


def critical_ising(betas):
    half_energies = 2 * np.sin((np.arange(2000) + 0.5) * np.pi / 4000)
    x = betas[:, None] * half_energies
    energy, log_z = -(half_energies * np.tanh(x)).mean(1), np.log(2 * np.cosh(x)).mean(1)
    return {
        "energy": energy,
        "free_energy": -log_z / betas,
        "entropy": log_z + betas * energy,
        "specific_heat": ((x / np.cosh(x)) ** 2).mean(1),
    }


def test_the_critical_ising_chain():
    found = tc.thermal("ising(h=1)", BETAS, accuracy=1e-4)
    assert distance(found["energy"], [-0.811676, -1.117942, -1.238112, -1.264940]) < 1e-5
    for name, exact in critical_ising(BETAS).items():
        assert (np.abs(found[name] - exact) < found.errors[name]).all()
    assert found.converged and all(ax.has_data() for ax in found.plot().axes)


@pytest.mark.parametrize(
    ("shape", "error"), [({"width": 4}, 3e-3), ({"overlap": 1, "bond": 3}, 1e-3)]
)
def test_a_given_shape(shape, error):
    found = tc.thermal("ising(h=1)", BETAS[:3], tol=1e-6, **shape)
    assert distance(found["energy"], critical_ising(BETAS[:3])["energy"]) < error


@pytest.mark.parametrize("shape", [{"width": 2}, {"width": 1, "bond": 2}])
def test_the_classical_chain_is_exact(shape):
    betas = np.array([0, 0.5, 2])
    observe = {"chi": "susceptibility(Z)", "pairs": lambda state: state.correlation("Z", "Z", 3)}
    found = tc.thermal("-ZZ + 7", betas, observe, tol=1e-11, **shape)
    error = 1e-9 if shape["width"] == 2 else 1e-6  # a new bond state takes a moment to fill
    assert distance(found["energy"], 7 - np.tanh(betas)) < error
    assert (
        distance(found["free_energy"][1:], 7 - np.log(2 * np.cosh(betas[1:])) / betas[1:]) < error
    )
    assert distance(found["specific_heat"], (betas / np.cosh(betas)) ** 2) < error
    assert distance(found["chi"], betas * np.exp(2 * betas)) < 300 * error
    assert distance(found["pairs"], np.tanh(betas)[:, None] ** np.arange(4)) < error
    assert found["free_energy"][0] == -np.inf and found["entropy"][0] == np.log(2)


def test_the_peak_of_the_heisenberg_susceptibility():
    name, temperatures = "susceptibility(Sz)", [0.55, 0.64085, 0.75]
    found = tc.thermal("SxSx + SySy + SzSz", temperatures=temperatures, observe=[name])
    assert found[name].argmax() == 1 and abs(found[name][1] - 0.146926) < 1e-4
    assert distance(found.table()["temperature"], temperatures) < 1e-15


def test_a_complex_chain_and_its_state_against_a_ring():
    matrix = rings.hamiltonian(rings.COMPLEX_TERMS, 10).toarray()
    density = scipy.linalg.expm(-0.2 * matrix)
    found = tc.thermal(rings.COMPLEX_TEXT, [0.2], ["Y"], basis=0.4, accuracy=1e-3)
    pair = np.einsum("akbk->ab", density.reshape(4, 256, 4, 256)) / density.trace()
    assert distance(found.state.density_matrix(2), pair) < 5e-4
    assert distance(found["Y"], np.trace(pair @ np.kron(rings.Y, rings.I2))) < found.errors["Y"]
    samples = found.state.sample(4000, 3, seed=0)
    assert distance(1 - 2 * samples.double().mean(), found.state.expect("Z", site=0)) < 0.1
    with pytest.raises(tc.InputError, match="thermal"):
        tc.ground_state("X", initial=found.state)


def test_bosons_on_the_rungs_of_a_ladder():
    model = tc.Hamiltonian("-rungs(BdB + BBd) + N", site="boson(1)", lattice="ladder(2)")
    found, levels = tc.thermal(model, [1.5], ["susceptibility(N)"]), np.array([0, 0, 2, 2])
    weights = np.exp(-1.5 * levels) / np.exp(-1.5 * levels).sum()
    numbers = np.array([0, 1, 1, 2])
    assert distance(found["energy"], weights @ levels / 2) < 1e-4
    fluctuation = weights @ numbers**2 - (weights @ numbers) ** 2
    assert distance(found["susceptibility(N)"], 1.5 * fluctuation / 2) < 1e-4


def test_the_command_resumes_to_lower_temperatures(command, result):
    words = ["thermal", "--model", "ising(h=1)", "--observe", "X", "--correlation", "Z,Z"]
    words += ["--accuracy", 1e-3, "--distance", 2]
    code, out, _ = command(*words, "--betas", "0,0.5", "--out", "run")
    assert code == 0 and "-inf" in out and "for energy, X, correlation: met" in out
    resumed = result("resume", "run", "--betas", "0,0.5,1")
    direct = result(*words, "--betas", "0,0.5,1")
    assert resumed | {"folder": 0} == direct | {"folder": 0}
    rows = list(csv.DictReader(Path("run/history.csv").read_text().splitlines()))
    assert [float(row["specific_heat"]) for row in rows] == direct["specific_heat"]
    assert "thermal/entropy" in str(events("run")) and Path("run/plot.png").exists()
    later = result("resume", "run", "--temperatures", "0.9,1,4")
    assert len(later["betas"]) == 4 and "already passed T = 4," in later["warnings"][0]


def test_the_correlation_length_of_the_classical_chain():
    state = tc.thermal("-ZZ", [1.0], accuracy=1e-6).state
    assert abs(state.correlation_length() * np.log(np.tanh(1)) + 1) < 1e-4


@pytest.mark.filterwarnings("ignore:The accuracy")
@pytest.mark.parametrize("beta", [2, 5])
def test_the_error_bar_of_a_large_susceptibility(beta):
    found = tc.thermal("-ZZ", [beta], [name := "susceptibility(Z)"], budget=2)
    assert abs(found[name][0] - beta * np.exp(2 * beta)) < found.errors[name][0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"betas": [-1, 1]}, "temperature must be above 0"),
        ({"temperatures": [1, 0]}, "temperature must be above 0"),
        ({"betas": [2, 1]}, "out of order"),
        ({"temperatures": [1, 3, 2]}, "out of order"),
        ({"betas": [1], "stride": 0}, "stride"),
        ({"betas": [1], "bond": 0}, "bond"),
        ({}, "either betas"),
        ({"betas": [1], "observe": ["rate"]}, "along a quench only"),
        ({"betas": [1], "observe": ["susceptibility(Z)"]}, "does not commute"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.thermal("ising(h=1)", **arguments)
