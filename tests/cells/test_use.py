"""What users do with a state whose shape torchcps chose, when that state is a cell."""

import copy

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.cells import free
from tests.cells.test_problems import chain, fields
from tests.data.write_samples import write

VALUES = np.where(np.arange(8) % 2, 1.2, -1.2) + fields(8, size=0.3).round(2)
MODEL = f"XX + YY + {VALUES.round(2).tolist()}*Z"


@pytest.fixture(scope="module")
def found():
    return tc.ground_state(MODEL, accuracy=1e-4)


def test_its_correlator_can_be_trained(found):
    other = chain(-VALUES)
    for make in (tc.NaturalGradient, lambda p: torch.optim.Adam(p, 1e-2)):
        state = copy.deepcopy(found.state)
        optimiser, energies = make(state.parameters()), []
        for _ in range(4):
            optimiser.zero_grad()
            energies.append(state.energy(other))
            energies[-1].backward()
            optimiser.step()
        assert state.correlator.dtype == torch.complex128 and energies[-1] < energies[0] - 1e-3


def test_it_converts(found):
    profile = found.state.profile("Z").detach()
    np.testing.assert_allclose(
        2 * tc.to_tenpy(found.state).expectation_value("Sz"), profile, atol=1e-6
    )
    assert tc.UniformMPS.from_cps(found.state).energy(MODEL) == pytest.approx(found.energy)
    larger = found.state.widen(bond=found.state.bond + 3)
    again = tc.CPS(larger.correlator.detach(), stride=8, bond=larger.bond, basis=larger.basis)
    assert again.energy(MODEL).item() == pytest.approx(found.energy)


def test_a_long_cell_goes_to_tenpy_site_by_site():
    state = tc.CPS.random(width=40, stride=40, bond=3, seed=0)
    theirs = 2 * tc.to_tenpy(state).expectation_value("Sz")
    np.testing.assert_allclose(theirs, state.profile("Z").detach(), atol=1e-8)


@pytest.mark.slow
def test_it_starts_a_search_and_a_quench_of_another_period(found):
    better = tc.ground_state(MODEL, initial=found.state, accuracy=1e-7)
    assert abs(better.energy - free.ground(VALUES.round(2))[0]) < better.energy_error < 1e-7
    path = tc.evolve(better, "[1, 2, 3]*X", [0.3], ["Z@0", "Z@4"], accuracy=1e-2)
    before = better.state.profile("Z").detach()[[0, 4]].numpy()
    after = [path["Z@0"][0], path["Z@4"][0]]
    np.testing.assert_allclose(after, before * np.cos(0.6 * np.array([1, 2])), atol=1e-3)


COMMANDS = {
    "ground": (["ground", "--model", MODEL, "--accuracy", "1e-5"], "energy"),
    "far": (["ground", "--model", "power_law_ising(h=5, alpha=3, range=inf)"], "energy"),
    "quench": (
        ["quench", "--state", "neel", "--model", MODEL, "--time", "0.2", "--observe", "Z@0"],
        "rate",
    ),
    "thermal": (["thermal", "--model", MODEL, "--betas", "0.02:0.1:5"], "energy"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_resumes_bit_for_bit(name, tmp_path, result):
    words, key = COMMANDS[name]
    write(tmp_path / "cut", words, 4)
    assert result("resume", tmp_path / "cut")[key] == result(*words)[key]
