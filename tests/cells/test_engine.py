"""The faster routes of a cell against its plain ones."""

import numpy as np
import pytest
import torch

import torchcps as tc
from tests.cells.test_states import random_cell
from tests.helpers import distance
from torchcps.engines.backend import Backend
from torchcps.engines.cells import contractions
from torchcps.engines.cells.environments import right_environments
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.cells.sketch import sketched_variance
from torchcps.engines.cells.variance import variance
from torchcps.engines.mpo import Compressor
from torchcps.engines.schedule import Schedule
from torchcps.models.frame import Frame

CYLINDER = tc.Hamiltonian("SxSx + SySy + SzSz", lattice="square(4, cylinder)")


def both_variances(state, model):
    with torch.no_grad():
        environment = state.requires_grad_(False).environment()
    mpo = Compressor(model.terms_at(), state.layout.frame).mpo().like(environment.tensors[0])
    rights = right_environments(environment, mpo).by_site
    gauge = mixed_gauge(environment, refined=True)
    sketched = sketched_variance(*gauge, environment.tensors, rights, mpo)
    return sketched, float(variance(environment, mpo, rights))


def test_a_sketch_with_room_for_all_rows_is_exact():
    sketched, exact = both_variances(random_cell((2, 3, 2)), tc.Hamiltonian("XYZ + [1, 2, 3]*XX"))
    assert sketched == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_folded_sketch_has_a_few_per_cent(seed):
    sketched, exact = both_variances(random_cell((40, 36, 44, 40), seed), CYLINDER)
    assert 1e-6 < abs(sketched / exact - 1) < 0.05


def test_a_sketch_resolves_the_variance_of_a_ground_state():
    model = tc.Hamiltonian("-ZZ - 4*X", lattice="square(7, cylinder)")
    found = tc.ground_state(model, accuracy=2e-3)
    sketched, exact = both_variances(found.state, model)
    assert found.state.layout.is_cell and sketched == pytest.approx(exact, rel=0.1)


def test_passing_channels_are_copied_as_they_would_be_multiplied():
    mpo, rng = Compressor(CYLINDER.terms_at(), Frame()).mpo(), np.random.default_rng(0)
    left, ket = rng.normal(size=(40, len(mpo[1]), 40)), rng.normal(size=(40, 2, 40))
    found = contractions.half_applied(left, mpo.matrix(1), ket)
    assert "_copies" in vars(mpo.matrix(1))
    expected = np.einsum("awb,wtsv,bsc->atvc", left, mpo[1], ket, optimize=True)
    assert distance(found, expected.reshape(found.shape)) < 1e-12


def test_two_phases_are_not_taken_for_injective():
    layout = random_cell((2, 2)).layout
    both = torch.zeros(2, 2, 2, 2, dtype=torch.complex128)
    both[:, 0, 0, 0] = both[:, 1, 1, 1] = 1
    engine = Backend().build(Schedule(tc.Hamiltonian("ZZ"), layout.frame, 2), layout, both)
    generic = random_cell((2, 2)).canonical().correlator.detach()
    assert engine.is_injective(generic) and not engine.is_injective(both.reshape(-1))


@pytest.mark.slow
def test_two_threads_sweep_as_one_does():
    def energy(threads):
        torch.set_num_threads(threads)
        with pytest.warns(RuntimeWarning, match="did not converge"):
            return tc.ground_state("heisenberg()", width=12, stride=12, bond=96, max_steps=3).energy

    try:
        one, two = energy(1), energy(2)
    finally:
        torch.set_num_threads(1)
    assert two == pytest.approx(one, abs=1e-5) and 0 < one - (1 - 4 * np.log(2)) < 1e-3


@pytest.mark.slow
def test_a_critical_chain_with_far_couplings_converges_in_a_cell_of_one_site():
    """At α = 20 the further couplings change the energy of the Ising chain by under 1e-6."""
    found = tc.ground_state("power_law_ising(h=1, alpha=20, range=inf)", accuracy=2e-6)
    assert found.converged and abs(found.energy + 4 / np.pi) < found.energy_error + 1e-6
