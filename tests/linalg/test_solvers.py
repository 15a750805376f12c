import numpy as np
import pytest
import torch

from tests.helpers import array, complex_noise, distance
from torchcps.linalg.arnoldi import generic_vector, leading_eigenpair
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.conjugate_gradient import conjugate_gradient
from torchcps.linalg.runge_kutta import TABLEAUX, embedded_step, error_estimate

SIZE = 60


@pytest.fixture
def system():
    scales = torch.logspace(0, 4, SIZE, dtype=torch.float64)
    matrix = scales[:, None] * (torch.eye(SIZE) + complex_noise((SIZE, SIZE), 0) / 40)
    return matrix, complex_noise(SIZE, 1), scales


def test_bicgstab_solves_a_complex_system_and_gains_from_its_preconditioner(system):
    matrix, rhs, scales = system
    plain = bicgstab(matrix.mv, rhs, rtol=1e-12)
    helped = bicgstab(matrix.mv, rhs, precondition=lambda v: v / scales, rtol=1e-12)
    assert helped.converged and helped.iterations < plain.iterations / 4
    assert distance(helped.x, np.linalg.solve(array(matrix), array(rhs))) < 1e-10


def test_bicgstab_needs_no_iteration_from_the_solution_or_for_zero(system):
    matrix, rhs, _ = system
    assert bicgstab(matrix.mv, rhs, torch.linalg.solve(matrix, rhs)).iterations == 0
    assert not bicgstab(matrix.mv, 0 * rhs, rhs).x.any()


def test_bicgstab_reports_the_true_residual_when_it_runs_out(system):
    matrix, rhs, _ = system
    solution = bicgstab(matrix.mv, rhs, max_iterations=5)
    assert (solution.status, solution.iterations) == ("max-iterations", 5)
    assert solution.residual == pytest.approx(
        ((rhs - matrix @ solution.x).norm() / rhs.norm()).item()
    )


def test_bicgstab_recovers_from_a_breakdown():
    swap = torch.tensor(
        [[0, 1], [1, 0]], dtype=torch.complex128
    )  # the first step divides by ⟨b, Ab⟩ = 0
    solution = bicgstab(swap.mv, torch.tensor([1, 0], dtype=torch.complex128))
    assert solution.converged and distance(solution.x, [0, 1]) < 1e-10


def test_bicgstab_names_a_breakdown_that_it_cannot_pass():
    solution = bicgstab(lambda v: 0 * v, complex_noise(4, 0))
    assert solution.status == "breakdown" and solution.x.isfinite().all()


def test_conjugate_gradient_solves_and_notices_negative_curvature():
    root, rhs = complex_noise((20, 20), 2), complex_noise(20, 3)
    matrix = root @ root.mH + torch.eye(20)
    solution = conjugate_gradient(matrix.mv, rhs, lambda v: v, rtol=1e-12, max_iterations=200)
    assert solution.converged and distance(matrix @ solution.x, rhs) < 1e-10
    assert (
        conjugate_gradient(lambda v: -v, rhs, lambda v: v, rtol=1e-12, max_iterations=9).status
        == "breakdown"
    )


@pytest.mark.parametrize("top", [(1.0, 0.5), (1j, -1j), (1.0, -0.999999)])
def test_arnoldi_finds_the_largest_modulus_also_at_a_tie(top):
    values = torch.cat([torch.tensor(top, dtype=torch.complex128), 0.15 * complex_noise(148, 4)])
    vectors = torch.eye(150) + complex_noise((150, 150), 5) / 40
    matrix = vectors * values @ vectors.inverse()
    value, vector = leading_eigenpair(matrix.mv, generic_vector(150, matrix.device))
    assert (
        abs(value) == pytest.approx(1, abs=1e-10)
        and distance(matrix @ vector, value * vector) < 1e-10
    )


@pytest.mark.parametrize(
    ("name", "order", "step"), [("dopri5", 5, 0.04), ("rkf45", 5, 0.04), ("dop853", 8, 0.4)]
)
def test_each_pair_has_its_orders(name, order, step):
    def field(time, y):
        return 1j * (1 + time) * y

    errors, estimates, start = [], [], torch.tensor([1], dtype=torch.complex128)
    for length in (step, step / 2):
        new, differences = embedded_step(
            TABLEAUX[name], field, -length / 2, start, field(-length / 2, start), length
        )
        errors.append(abs(new.item() - np.exp(1j * length)))
        estimates.append(error_estimate(*(abs(difference.item()) for difference in differences)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.4)
    assert np.log2(estimates[0] / estimates[1]) == pytest.approx(TABLEAUX[name].order, abs=0.4)
