"""Where each descent on the plane begins."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.plane.bases import common_motions
from torchcps.algorithms.plane.descent import LEVELS, PlaneDescent
from torchcps.algorithms.plane.problem import PlaneProblem
from torchcps.engines.plane.faces import MOTIONS, Motions
from torchcps.engines.plane.plaquettes import symmetries_of, widened
from torchcps.engines.plane.tangent import narrowed
from torchcps.models.plane import PauliSum, in_bases, is_real

ALIKE = 1e-5  # terms this close count as symmetric, which costs the square of it in energy
NOISE = 0.01  # it leads a start off a saddle


def _unbegun(
    problem: PlaneProblem, start: int, bases: np.ndarray, table: Tensor, kept: Motions
) -> PlaneDescent:
    """With the symmetries that H shares, and real if H allows. Its θ is still the whole table."""
    operators = [in_bases(one, bases) for one in (problem.strings, *problem.live)]
    motions = common_motions(operators, kept, ALIKE)
    is_complex = (table.is_complex() and table.imag.any()) or not all(
        is_real(one, ALIKE) for one in operators
    )
    table = (table.to(torch.complex128) if is_complex else table.real).to(problem.device)
    return PlaneDescent(start, 2, bases, tuple(map(MOTIONS.index, motions)), table)


def first_descent(problem: PlaneProblem, start: int) -> PlaneDescent:
    """At side 2, from a mean-field state or from the user's."""
    if (initial := problem.initial) and start == len(problem.products):
        first = _unbegun(
            problem, start, initial.bases, initial.theta.detach(), symmetries_of(initial.theta)
        )
        phase = initial.phase.to(problem.device)
        theta = (
            first.shape.tied(first.theta)
            if initial.width == 2
            else narrowed(first.theta, phase, first.shape, LEVELS[1])
        )
        return _disturbed(first, theta, problem.seed).leaning_to(phase)
    product = problem.products[start]
    # A motion keeps the product state if it keeps a field that varies as its angles do.
    angles: PauliSum = {((x, y, 3),): 1 + angle for (x, y), angle in np.ndenumerate(product.polar)}
    first = _unbegun(
        problem, start, product.bases, product.table(), common_motions([angles], MOTIONS, ALIKE)
    )
    return _disturbed(first, first.shape.tied(first.theta), problem.seed)


def _disturbed(descent: PlaneDescent, theta: Tensor, seed: int) -> PlaneDescent:
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(theta.shape, dtype=theta.dtype, generator=generator, device="cpu")
    return replace(descent, theta=theta + NOISE * noise.to(theta.device))


def widened_descent(problem: PlaneProblem, before: PlaneDescent, side: int) -> PlaneDescent:
    """From the side below, unless the user's state has this one."""
    initial = problem.initial if before.start == len(problem.products) else None
    state = initial if initial and initial.width == side else before.state()
    table = widened(state.theta.detach(), side).to(problem.device)
    first = PlaneDescent(before.start, side, before.bases, before.motions, before.theta)
    theta = first.shape.tied(table if before.theta.is_complex() else table.real)
    return replace(first, theta=theta).leaning_to(state.phase)
