"""A whole search as a stepper: it keeps the history, and can be saved between any two steps."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch

from torchcps.algorithms.ground.growth import Growth
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.plans import choose_plan
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.starts import Progress, SeveralStarts
from torchcps.algorithms.history import History, Row, Table
from torchcps.algorithms.identity import identity_of, require_same_state
from torchcps.algorithms.notebook import Report, run
from torchcps.engines.environment import environment_of
from torchcps.errors import whole_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import without_autograd
from torchcps.models.operator import Operator
from torchcps.states.measure.entanglement import ROUGH, WHOLE
from torchcps.states.measure.observables import Observables, Observe

COLUMNS = (
    *("step", "start", "width", "energy", "gradient_norm", "step_size"),
    *("evaluations", "solver_iterations", "gram_residual"),
)
WATCH_EVERY = 20


@stored("search")
@dataclass(frozen=True)
class SearchSnapshot:
    seed: int
    history: Table
    initial: StateRecord | None
    progress: Progress


def read_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**31, (), device="cpu"))
    return whole_number("seed", seed, 0)


class BaseSearch(ABC):
    """`observe` names what to record every few steps. `layout` is the one that is known ahead."""

    def __init__(self, problem: SearchProblem, observe: Observe, more_columns: list[str]) -> None:
        self.problem, self.layout, self.device = problem, problem.layout, problem.device
        columns = [*COLUMNS, *more_columns]
        self.observables = Observables(observe, self.layout.system, columns, evolving=False)
        self.history = History([*columns, *self.observables.quantities, *self.observables.columns])

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def step(self) -> None:
        """One step of the present descent, and one row of the history."""

    @abstractmethod
    def latest(self) -> StateRecord: ...

    @abstractmethod
    def identity(self) -> Identity:
        """What a checkpoint must share with the search that takes it up."""

    @abstractmethod
    def snapshot(self) -> Any: ...

    @abstractmethod
    def restore(self, snapshot: Any) -> None: ...

    def run(self, progress: bool = False) -> Self:
        run(self, progress)
        return self

    def report(self) -> Report:
        remark = ""
        if len(self.history):
            row = self.history.row(-1)
            remark = f"energy {row['energy']:.11g}, {self._remark(row)}"
        return Report("search", len(self.history), None, remark)

    def _remark(self, row: Row) -> str:
        return f"gradient {row['gradient_norm']:.1e}"

    def arithmetic(self) -> AbstractContextManager[object]:
        """Some methods need autograd, whatever mode the caller is in."""
        uses_autograd = self.problem.method.uses_autograd
        return nullcontext() if uses_autograd else without_autograd(self.device)

    def row_of(self, descent: Descent, start: int, has_ended: bool) -> Row:
        layout, solver = descent.point.layout, descent.point.solver
        return {
            "step": len(self.history) + 1,
            "start": start,
            "width": layout.width,
            "stride": layout.stride,
            "bond": layout.bond,
            "energy": descent.energy + self.problem.constant,
            "gradient_norm": descent.gradient_norm,
            "step_size": descent.step_size,
            "evaluations": solver.evaluations,
            "solver_iterations": solver.iterations,
            "gram_residual": solver.residual,
        } | self._watch(descent, has_ended)

    def _watch(self, descent: Descent, has_ended: bool) -> Row:
        """The observables can cost more than a step, so they are not measured at each."""
        is_due = descent.steps % WATCH_EVERY == 0 or has_ended
        if not (self.observables.needs_state and is_due):
            return {}
        point = descent.point
        density = point.environment.density
        guess = density if point.layout.is_plain else density.to(torch.complex128)
        tensor = point.correlator.to(torch.complex128)
        environment = environment_of(point.layout, tensor, guess)
        return self.observables.measure(environment, tail=WHOLE if has_ended else ROUGH)

    def identity_with(self, shape: str) -> Identity:
        problem = self.problem
        polar, azimuth = self.layout.frame.direction
        return identity_of(
            shape,
            problem.schedule,
            self.observables,
            None,
            method=problem.method.name,
            gram=problem.route.gram,
            basis="auto" if problem.searches_basis else polar + 10 * azimuth,
            is_fresh=problem.initial is None,
        )


class Search(BaseSearch):
    """A search in the shape that it was given."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, hamiltonian: Operator | str, options: SearchOptions, observe: Observe = ()
    ) -> None:
        problem = SearchProblem(hamiltonian, options)
        layout = problem.layout
        problem.require_memory(layout, measuring=bool(observe))
        super().__init__(problem, observe, ["bond"] if layout.bond > 1 else [])
        growth = Growth(problem)
        plan = choose_plan(growth, options.starts)
        self.starts = SeveralStarts(growth, plan, read_seed(options.seed))
        self.progress = self.starts.settled(Progress())

    @property
    def done(self) -> bool:
        return self.progress.descent is None

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        with self.arithmetic():
            self.progress = self.starts.step(self.progress)
        descent = self.progress.descent
        assert descent is not None
        has_ended = descent.status(self.problem.max_steps) is not None
        self.history.append(self.row_of(descent, self.progress.index, has_ended))
        self.progress = self.starts.settled(self.progress)

    def latest(self) -> StateRecord:
        """The best state if the search has ended, and the present one if not."""
        descent, best = self.progress.descent, self.progress.best
        if descent is not None:
            return StateRecord(descent.point.layout, descent.point.correlator)
        assert best is not None
        return best.state

    def identity(self) -> Identity:
        return self.identity_with(str(self.layout))

    def snapshot(self) -> SearchSnapshot:
        table = self.history.table()
        return SearchSnapshot(self.starts.seed, table, self.problem.initial, self.progress)

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(self, snapshot: SearchSnapshot) -> None:
        """If the search now has more steps than it had, its paused starts go on."""
        if self.problem.initial is not None and snapshot.initial is not None:
            require_same_state(self.problem.initial, snapshot.initial)
            self.problem.initial = snapshot.initial
        self.history.restore(snapshot.history)
        self.starts = SeveralStarts(self.starts.growth, self.starts.plan, snapshot.seed)
        self.progress = snapshot.progress
        if self.done:
            self.progress = self.starts.settled(self.progress)
