"""The search on the plane. The starts race at side 2, and the best one grows side by side.

It can be saved between any two steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from torchcps.algorithms.budget import Clock
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.search import COLUMNS, WATCH_EVERY
from torchcps.algorithms.history import History, Row, Table
from torchcps.algorithms.identity import identity_of, require_same_state
from torchcps.algorithms.loop import Report, run
from torchcps.algorithms.plane import errors
from torchcps.algorithms.plane.descent import PlaneDescent
from torchcps.algorithms.plane.observables import PlaneObservables
from torchcps.algorithms.plane.problem import PlaneProblem
from torchcps.algorithms.plane.starts import first_descent, widened_descent
from torchcps.engines.plane.plaquettes import STRIDES
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.operator import Hamiltonian
from torchcps.states.measure.observables import Observe
from torchcps.states.plane.state import layout_with

HOPE = 10  # a start goes on while so many of its next steps would take it to the lead
ROUGH_GAIN = 3e-5  # of the norm of H, to which a side that only serves the error bar is converged


@stored("plane search")
@dataclass(frozen=True)
class PlaneSnapshot:
    seed: int
    history: Table
    initial: StateRecord | None
    descents: tuple[PlaneDescent, ...]


class PlaneSearch:
    def __init__(
        self, hamiltonian: Hamiltonian, options: SearchOptions, observe: Observe = ()
    ) -> None:
        self.problem = problem = PlaneProblem(hamiltonian, options)
        self.layout, self.device, self.accuracy = (
            layout_with(problem.least_side),
            problem.device,
            problem.accuracy,
        )
        self.observables = PlaneObservables(observe, COLUMNS, evolving=False)
        self.history = History(
            [*COLUMNS, "bond", *self.observables.quantities, *self.observables.columns]
        )
        self.descents: tuple[PlaneDescent, ...] = ()
        self.clock = Clock()

    @property
    def starts(self) -> int:
        return len(self.problem.products) + bool(self.problem.initial)

    @property
    def ladder(self) -> list[PlaneDescent]:
        """The descents of the best start, by their side."""
        best = self.descents[-1]
        if best.side == 2:
            tie = ROUGH_GAIN * self.problem.scale / 10
            lowest = min(one.energy for one in self.descents)
            tied = [one for one in self.descents if one.energy <= lowest + tie]
            best = tied[-1] if tied[-1].start == len(self.problem.products) else tied[0]
        return [one for one in self.descents if one.start == best.start]

    def error_of(self, values: list[np.ndarray]) -> np.ndarray:
        """From the values of the product state and of the `ladder`."""
        return errors.distance_to_the_limit(values) * (
            errors.WIDER_IF_FRUSTRATED if self.problem.is_frustrated else 1
        )

    @property
    def error(self) -> float:
        energies = [self.problem.mean_field[1], *(one.energy for one in self.ladder)]
        return float(self.error_of(list(np.array(energies)))) + 10 * min(
            self.ladder[-1].gain, self.problem.scale
        )

    @property
    def work(self) -> float:
        return sum(one.spent.work for one in self.descents)

    def _next(self) -> tuple[int, int] | None:
        """The start and the side that are to take a step, or None at the end."""
        for descent in self.descents:
            if descent.status is None and descent.steps < self.problem.max_steps:
                return descent.start, descent.side
        if len(self.descents) < self.starts:
            return len(self.descents), 2
        problem, best = self.problem, self.ladder[-1]
        may_grow = problem.accuracy and not problem.fixed_side and best.side < max(STRIDES)
        if best.side < problem.least_side or (may_grow and self.error > (problem.accuracy or 0)):
            return best.start, best.side + 1
        return (
            (best.start, best.side)
            if not best.is_final and best.steps < problem.max_steps
            else None
        )

    @property
    def status(self) -> str | None:
        if self._next() is not None:
            budget = self.problem.budget.work
            return (
                "budget"
                if self.descents and (self.work >= budget or self.clock.outlasts(budget))
                else None
            )
        if self.accuracy is not None and self.error > self.accuracy:
            return "fixed-shape" if self.ladder[-1].side < max(STRIDES) else "stalled"
        return (self.ladder[-1].is_final and self.ladder[-1].status) or "max-steps"

    @property
    def done(self) -> bool:
        return self.status is not None

    def run(self, progress: bool = False) -> Self:
        run(self, progress)
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        move = self._next()
        assert move is not None
        descents = {(one.start, one.side): one for one in self.descents}
        with self.clock:
            if move in descents:
                descents[move] = self._stepped(descents[move])
            else:
                first = self._first(*move)
                descents[move] = self.problem.minimiser(first).begun(first)
        self.descents = tuple(descents.values())
        self.history.append(self._row(descents[move]))

    def _stepped(self, descent: PlaneDescent) -> PlaneDescent:
        """Each is first converged roughly. Only the one that ends up as the result goes on."""
        problem = self.problem
        if descent.status and not descent.is_final:
            final = replace(descent, status=None, is_final=True, level=max(descent.level, 1))
            return problem.minimiser(final).begun(final)
        if descent.is_final:
            return problem.minimiser(descent).step(descent, problem.least_gain, problem.enough_gain)
        rough = min(ROUGH_GAIN * problem.scale, (self.accuracy or math.inf) / 100)
        descent = problem.minimiser(descent).step(descent, rough, rough)
        lowest = min(one.energy for one in self.descents)
        is_outrun = (
            descent.side == 2
            and descent.steps > 1
            and descent.energy - HOPE * descent.gain > lowest
        )
        return replace(descent, status="outrun") if is_outrun else descent

    def _first(self, start: int, side: int) -> PlaneDescent:
        if side == 2:
            return first_descent(self.problem, start)
        return widened_descent(self.problem, self.ladder[-1], side)

    def _row(self, descent: PlaneDescent) -> Row:
        assert descent.boundary is not None
        is_due = self.observables.needs_state and (
            descent.status or descent.steps % WATCH_EVERY == WATCH_EVERY - 1
        )
        return {
            "step": len(self.history) + 1,
            "start": descent.start,
            "width": descent.side,
            "bond": descent.boundary.bond,
            "energy": descent.energy + self.problem.constant,
            "gradient_norm": descent.gradient_norm,
            "step_size": descent.moves[-1].abs().max().item() if descent.moves else math.nan,
            "evaluations": sum(one.spent.evaluations for one in self.descents),
            "solver_iterations": sum(one.spent.iterations for one in self.descents),
            "gram_residual": descent.spent.residual,
        } | (self.observables.of_the_plane(descent.state()) if is_due else {})

    def report(self) -> Report:
        row = self.history.row(-1) if len(self.history) else None
        remark = f"energy {row['energy']:.9g}, side {row['width']:.0f}" if row else ""
        return Report("search", len(self.history), None, remark)

    def latest(self) -> StateRecord:
        best = self.ladder[-1] if self.descents else self._first(0, 2)
        return best.state().record()

    def identity(self) -> Identity:
        problem = self.problem
        return identity_of(
            f"plane, side {problem.fixed_side}",
            problem.schedule,
            self.observables,
            None,
            method=problem.method,
            gram=problem.options.gram,
            basis=str(problem.options.basis or "auto"),
            is_fresh=problem.initial is None,
        )

    def snapshot(self) -> PlaneSnapshot:
        initial = self.problem.initial
        return PlaneSnapshot(
            self.problem.seed,
            self.history.table(),
            initial.record() if initial else None,
            self.descents,
        )

    def restore(self, snapshot: PlaneSnapshot) -> None:
        """With more steps, a tighter accuracy or a larger budget, a search that ended goes on."""
        if self.problem.initial and snapshot.initial:
            require_same_state(self.problem.initial.record(), snapshot.initial)
        self.history.restore(snapshot.history)
        self.problem.seed, self.descents = snapshot.seed, snapshot.descents
        self.clock = Clock(self.work)
