"""The plane waves of a cell, against those of its product."""

import numpy as np
import pytest
import torch

import torchcps as tc
from torchcps.engines.waves import backgrounds_of, schedule_for_waves, waves_between
from torchcps.models.opsum import place

MODEL = tc.Hamiltonian("XX + [0.3, -0.7]*YY + 0.4*Z*X[3] + [0.2, 0]*XYZ + [1, 2]*Z")


def space(state, momentum):
    (own,) = backgrounds_of([state.environment()], schedule_for_waves(MODEL, state.layout))
    return waves_between(own, own, momentum, 1e-12)


def dense(waves):
    identity = torch.eye(waves.size, dtype=torch.complex128)
    values, vectors = torch.linalg.eigh(torch.stack([waves.project(x) for x in identity], 1))
    basis = vectors[:, values > 0.5].T.contiguous()
    assert len(basis) == waves.dimension
    return basis, basis.conj() @ torch.stack([waves(x) for x in basis], 1)


@pytest.mark.slow
@pytest.mark.parametrize("momentum", [0.0, 0.9])
@torch.no_grad()
def test_levels_and_weights_of_a_cell_with_a_full_inner_bond(momentum):
    whole = tc.ground_state(MODEL, width=2, stride=2, bond=2, tol=1e-11, starts=1).state
    found = []
    for state in (whole, whole.in_layout(whole.layout.with_cuts([2, 4]))):
        waves = space(state, momentum)
        basis, matrix = dense(waves)
        np.testing.assert_allclose(matrix, matrix.mH.resolve_conj(), atol=1e-8)
        levels, vectors = torch.linalg.eigh(matrix)
        image = waves.image_of(place(tc.Operator("X*Y[3] + Z").terms, state.layout.frame, [1]))
        found.append((levels, (vectors.mH @ basis.conj() @ image).abs()))
    np.testing.assert_allclose(found[0], found[1], atol=1e-7)


@torch.no_grad()
def test_more_states_on_the_left_lower_a_level_by_about_its_residual():
    whole = tc.ground_state(MODEL, width=2, stride=2, bond=2, starts=1).state
    waves = space(whole.in_layout(whole.layout.with_cuts([2, 4])), 0.9)
    basis, matrix = dense(waves)
    levels, vectors = torch.linalg.eigh(matrix)
    wave = vectors[:, 0] @ basis
    residual = waves.residual(wave)
    larger = waves.with_left(waves.left.completed().completed())
    image = larger(same := larger.embedded(waves, wave))
    assert torch.vdot(same, image).real.item() == pytest.approx(levels[0].item(), abs=1e-8)
    assert 0.5 * residual.norm < (image - levels[0] * same).norm() < 2 * residual.norm
