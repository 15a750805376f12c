"""One state of the plane in real time: dθ/dt = −i S⁻¹F, by an adaptive Runge-Kutta pair."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcps.algorithms.evolution.drive import Piece
from torchcps.algorithms.plane.costs import NO_COSTS, Costs
from torchcps.engines.plane.contraction import Precision
from torchcps.engines.plane.corners import Boundary
from torchcps.engines.plane.plaquettes import Plaquettes
from torchcps.engines.plane.tangent import SITES, Evaluation
from torchcps.engines.plane.windows import Tables
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored
from torchcps.linalg.runge_kutta import Tableau, embedded_step, error_estimate, step_factor


@stored("plane flow")
@dataclass(frozen=True)
class Flow:
    """`slope` is S⁻¹F at this time, if it is known. `failure` says why it can go no further."""

    side: int
    theta: Tensor
    time: float
    step_size: float
    boundary: Boundary
    slope: Tensor | None = None
    energy: float = math.nan
    steps: int = 0
    spent: Costs = NO_COSTS
    failure: str | None = None


@dataclass(frozen=True)
class Stepping:
    """`tol` bounds the error of a step in the state, per √site."""

    shape: Plaquettes
    hamiltonian: Callable[[float], Tables]
    tableau: Tableau
    tol: float
    is_preconditioned: bool
    memory: float

    shortest = 1e-3  # in units of the inverse norm of H
    worst_residual = 0.3

    @property
    def precision(self) -> Precision:
        """The force is off by about the root of the cutoff, which also limits the solve."""
        return Precision(
            min(max(self.tol / 10, 1e-8), 1e-4),
            self.tol / 100,
            min(10 * self.tol, 1e-2),
            memory=self.memory,
        )

    def evaluated(self, flow: Flow, time: float, theta: Tensor) -> tuple[Flow, Evaluation]:
        at = Evaluation(self.shape, theta, self.hamiltonian(time), self.precision, flow.boundary)
        rtol = math.sqrt(self.precision.cutoff)
        solution = at.solve(
            at.force, rtol, 3 if self.is_preconditioned else 300, self.is_preconditioned
        )
        if not solution.residual < self.worst_residual and solution.x.abs().max() > 1e-6:
            raise ConvergenceError("The solve with the Gram matrix did not converge.")
        known = {"boundary": at.boundary, "slope": solution.x, "energy": at.energy}
        return replace(flow, theta=theta, spent=flow.spent.after(at, solution), **known), at  # type: ignore[arg-type]

    def step(self, flow: Flow, piece: Piece) -> Flow:
        """One attempt to go towards the end of a piece on which H is smooth."""
        remaining = piece.end - flow.time
        step = remaining / math.ceil(remaining / flow.step_size - 1e-9)
        latest, weights = flow, torch.zeros_like(flow.theta.real)

        def field(time: float, theta: Tensor) -> Tensor:
            nonlocal latest, weights
            latest, at = self.evaluated(latest, min(time, piece.last), theta)
            weights = torch.maximum(weights, at.probabilities)  # so that no leap goes unseen
            assert latest.slope is not None
            return latest.slope

        try:
            if flow.slope is None:
                field(flow.time, flow.theta)
                flow = latest
            assert flow.slope is not None
            _, errors = embedded_step(
                self.tableau, field, flow.time, flow.theta, flow.slope, step, -1j
            )
            error = error_estimate(*(_norm(one, weights) for one in errors)) / self.tol
        except ConvergenceError:  # a shorter step may stay clear of its cause
            error = math.inf
        proposal = step * step_factor(self.tableau, error)
        if error <= 1:
            time = piece.end if step == remaining else flow.time + step
            has_jumped = time > piece.last
            longest = max(proposal, flow.step_size if step == remaining else 0)
            return replace(
                latest,
                time=time,
                step_size=longest,
                steps=flow.steps + 1,
                slope=None if has_jumped else latest.slope,
            )
        failure = (
            "its steps have become too short" if proposal * piece.scale < self.shortest else None
        )
        return replace(flow, step_size=proposal, spent=latest.spent, failure=failure)


def _norm(change: Tensor, probabilities: Tensor) -> float:
    """With the diagonal of the Gram matrix. A constant only changes the norm and the phase."""
    varying = change - (probabilities * change).sum() / probabilities.sum()
    return math.sqrt((probabilities * varying.abs().square()).sum().item() / SITES)
