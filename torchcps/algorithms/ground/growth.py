"""Growth: a method solves a small layout first, and each result starts the next larger one."""

import math
from dataclasses import dataclass, replace

import torch

from torchcps.algorithms.ground.methods.descent import Descent, Method
from torchcps.algorithms.ground.methods.lbfgs import LBFGS
from torchcps.algorithms.ground.methods.sweeps import Sweeps
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.engines.cells import expansion
from torchcps.engines.cells.expansion import needed_cuts
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import Environment, normalise
from torchcps.engines.environment.cell import cell
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import blas_threads
from torchcps.models.layout import Layout
from torchcps.states.construction import make_generator, noise
from torchcps.states.enlarge import enlarge

FIRST_MEMORIES = 512  # below this D, a step costs about the same at every width
STAGE_TOLERANCE = 1e-4  # in units of the largest coupling
STAGE_STEPS = 40  # with a bond
FIRST_TIME_STEP = 0.1  # that fills new bond states, in units of the inverse coupling
NOISE = 0.02  # beside that step, so that no symmetry of the smaller state is inherited


@dataclass(frozen=True)
class Growth:
    """The width grows by one stride at a time, and then the bond doubles."""

    problem: SearchProblem

    def smallest(self, layout: Layout) -> Layout:
        """Where a fresh start begins. A narrow state could not be trusted to find unknown signs."""
        layout = replace(layout, bond=1)
        if self.problem.in_frame(layout.frame).signs is not None:
            while layout.blocks > 2 and layout.memories > FIRST_MEMORIES:
                layout = replace(layout, width=layout.width - layout.stride)
        return layout

    def smallest_uniform(self, layout: Layout) -> Layout:
        """The same for a start of period 1. Stride 1 holds the same memories in far less."""
        layout, signs = self.smallest(layout), self.problem.in_frame(layout.frame).signs
        is_uniform = layout.frame.period == self.problem.hamiltonian.cell == 1
        if signs and signs[0] == signs[1] and is_uniform and layout.memories > FIRST_MEMORIES:
            return replace(layout, width=layout.width - layout.stride + 1, stride=1)
        return layout

    def _is_final(self, layout: Layout) -> bool:
        return (layout.width, layout.bond) == (self.problem.layout.width, self.problem.layout.bond)

    def _method(self, layout: Layout) -> Method:
        """VUMPS needs no exact ρ, which helps with a bond and only slows a plain state."""
        method = self.problem.method_for(layout)
        return (
            LBFGS()
            if not layout.is_cell
            and method.name == "vumps"
            and layout.bond < min(2, self.problem.layout.bond)
            else method
        )

    def begin(self, state: StateRecord, work: SolverState) -> Descent:
        problem, layout = self.problem, state.layout
        objective = problem.objective(layout)
        tensor = in_type_of(objective.engine.like, state.correlator)
        descent = self._method(layout).begin(objective, tensor, problem.tol, work)
        if self._is_final(layout):
            return descent
        # This state is only a start for the next one, which moves its rows anyway.
        rough = min(STAGE_TOLERANCE * problem.scale, descent.gradient_norm / 30)
        return replace(descent, tol=max(problem.tol, rough))

    def _stage_status(self, descent: Descent) -> str | None:
        layout, most = descent.point.layout, self.problem.max_steps
        is_passing = layout.bond > 1 and not self._is_final(layout)
        if is_passing and self._method(layout).wants_growth(descent):
            return "converged"
        return descent.status(min(most, STAGE_STEPS) if is_passing else most)

    def status(self, descent: Descent) -> str | None:
        """None until the final layout has ended."""
        return self._stage_status(descent) if self._is_final(descent.point.layout) else None

    def step(self, descent: Descent) -> Descent:
        if self._stage_status(descent) is None:
            layout = descent.point.layout
            descent = self._method(layout).step(self.problem.objective(layout), descent)
        if self._stage_status(descent) is not None:
            descent = replace(descent, memory=None)  # freed before the next stage takes its own
        return descent

    def grown(self, descent: Descent, seed: int) -> Descent:
        """The start of the next stage if this one has ended, or else the descent as it is."""
        point, layout = descent.point, descent.point.layout
        if self._is_final(layout) or self._stage_status(descent) is None:
            return descent
        if layout.width < self.problem.layout.width:
            stride = self.problem.layout.stride
            wider = replace(layout, width=layout.width - layout.stride + stride, stride=stride)
            if wider == layout:
                wider = replace(layout, width=layout.width + stride)
            larger = StateRecord(wider, enlarge(point.correlator, layout, wider))
        else:
            larger = with_larger_bond(
                self.problem, point.environment, self._next_bond(layout.bond), seed
            )
        steps = descent.earlier_steps + descent.steps
        return replace(self.begin(larger, point.solver), earlier_steps=steps)

    def _next_bond(self, bond: int) -> int:
        """Halving down from the final bond makes the last, dearest stage a full doubling."""
        following = self.problem.layout.bond
        while following > 2 * bond:
            following = math.ceil(following / 2)
        return following


def with_larger_bond(
    problem: SearchProblem, state: Environment, bond: int, seed: int
) -> StateRecord:
    """New bond states. Sweeps fill them by themselves, and else a short step of imaginary time."""
    old = state.layout
    if isinstance(problem.method_for(old), Sweeps):
        mpo, own = problem.objective(old).engine.schedule.mpo(), cell(state)
        with blas_threads(bond):
            cuts = [bond] * old.stride if problem.layout.bond > 1 else needed_cuts(own, bond)
            return expansion.expanded(own, mpo, cuts)
    engine = problem.objective(replace(old, bond=bond)).engine
    expanded = engine.expanded(state, None, problem.scale, bond)
    layout = expanded.layout
    engine = problem.objective(layout).engine
    point = engine.evaluate(expanded.correlator, None, SolverState(accuracy=1e-12))

    move = point.tangent * (-FIRST_TIME_STEP / problem.scale)
    if not layout.is_cell:
        move[..., : old.bond] = 0
    size = max(NOISE * point.environment.norm_per_site(move), 1e-7) / math.sqrt(
        layout.branching * bond
    )
    random = noise(layout, make_generator(seed), real=not move.is_complex()).to(move.device)
    move = point.environment.limit(torch.add(move, random, alpha=size))
    return StateRecord(layout, normalise(layout, point.correlator + move))


def in_type_of(like: torch.Tensor, correlator: torch.Tensor) -> torch.Tensor:
    return (correlator if like.is_complex() else correlator.real).to(like)
