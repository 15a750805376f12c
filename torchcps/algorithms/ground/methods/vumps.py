"""VUMPS (Zauner-Stauber et al., arXiv:1701.07035), with a bond matrix for each node.

The mixed gauge has A_C[a→b] = A_L[a→b] c[b] = c[a] A_R[a→b], where A_R is the canonical C. A step
takes the lowest eigenvectors of the effective Hamiltonians of A_C and c, and divides by nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.engines.einsum.mixed_gauge import EffectiveHamiltonian, MixedGauge
from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import environment_type
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.matrices import hermitian_power, times_source, times_target
from torchcps.engines.memory import krylov_depth
from torchcps.formats.records import stored
from torchcps.linalg.lanczos import lowest_eigenvector


@stored("vumps")
@dataclass(frozen=True)
class MixedMemory:
    """A_L and c, and the sums of the terms to the left and to the right of a plaquette.

    `halved_at` is the step at which the gradient last fell below half of `mark`, and became it.
    """

    left: Tensor
    bond: Tensor
    h_left: Tensor
    h_right: Tensor
    mark: float = math.inf
    halved_at: int = 0


@dataclass(frozen=True)
class VUMPS(Method):
    """Each eigensolver goes on until its residual is `reduction` times the gradient.

    If they stop early, A_C and c disagree in their slow modes, and a critical chain never settles.
    """

    reduction: float = 0.05

    name = "vumps"
    memory_task = "vumps"

    def first(
        self, objective: Objective, tensor: Tensor, solver: SolverState
    ) -> tuple[Point, Any, float]:
        kind = environment_type(objective.layout)
        environment = BondedEnvironment.like(
            kind.solved(objective.layout, kind.normalise(objective.layout, tensor))
        )
        bond = hermitian_power(environment.unflatten(environment.density), 0.5)
        centre = times_source(bond, environment.correlator)
        gauge = replace(MixedGauge.nearest(centre, bond), right=environment.correlator)
        return _arrive(objective, gauge, None, solver)

    def step(self, objective: Objective, descent: Descent) -> Descent:
        memory, right = descent.memory, descent.point.correlator
        gauge = MixedGauge(memory.left, memory.bond, right.view(memory.left.shape))
        effective = EffectiveHamiltonian(objective.graph, gauge, memory.h_left, memory.h_right)
        target = self.reduction * descent.gradient_norm
        depth = krylov_depth(objective.layout, real=not right.is_complex())
        bond = lowest_eigenvector(effective.on_bond, gauge.bond, target, depth).vector
        # The slow modes are those of the two half chains, which the cheaper solve has just found.
        near = times_target(gauge.left, bond) + times_source(bond, gauge.right)
        centre = lowest_eigenvector(effective.on_centre, near, target, depth).vector
        gauge = MixedGauge.nearest(centre, bond)
        point, memory, gradient_norm = _arrive(objective, gauge, memory, descent.point.solver)
        mark, halved_at = descent.memory.mark, descent.memory.halved_at
        if gradient_norm < mark / 2:
            mark, halved_at = gradient_norm, descent.steps
        memory = replace(memory, mark=mark, halved_at=halved_at)
        moved = descent.at(point, objective, gradient_norm)
        return replace(moved, steps=descent.steps + 1, memory=memory)


def _arrive(
    objective: Objective, gauge: MixedGauge, before: MixedMemory | None, solver: SolverState
) -> tuple[Point, MixedMemory, float]:
    """The point is A_R with its exact energy. Its ρ is c†c, which is right at convergence only."""
    layout = objective.layout
    h_left, h_right = (before.h_left, before.h_right) if before else (None, None)
    effective = EffectiveHamiltonian.solved(
        objective.graph, gauge, h_left, h_right, solver.accuracy
    )
    gradient = effective.gradient()
    error = max(torch.linalg.vector_norm(gradient).item(), objective.scale * gauge.mismatch())

    density = gauge.density.real if layout.is_plain else gauge.density
    environment = environment_type(layout)(layout, gauge.right.view(layout.dimensions), density)
    solver = replace(
        solver,
        evaluations=solver.evaluations + 1,
        iterations=solver.iterations + effective.iterations,
    )
    no_tangent = gradient.new_empty(0)
    point = Point(environment, no_tangent, effective.energy().item() / layout.stride, solver)
    memory = MixedMemory(gauge.left, gauge.bond, effective.h_left, effective.h_right)
    return point, memory, error / layout.stride**0.5
