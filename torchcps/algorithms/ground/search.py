"""A whole search as a stepper: it keeps the history, and can be saved between any two steps."""

import contextlib
from dataclasses import dataclass

import torch

from torchcps.algorithms.ground.growth import Growth
from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.plans import choose_plan
from torchcps.algorithms.ground.problem import Problem
from torchcps.algorithms.ground.starts import Progress, SeveralStarts
from torchcps.algorithms.history import History, Row, Table
from torchcps.algorithms.identity import identity_of, require_same_state
from torchcps.engines.environment import environment_of
from torchcps.engines.memory import require_memory
from torchcps.errors import whole_number
from torchcps.formats.checkpoint import Identity
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import without_autograd
from torchcps.models.operator import Operator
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


class Search:
    """`observe` names what to record every few steps."""

    # Some methods need autograd, whatever mode the caller is in.
    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, hamiltonian: Operator | str, options: SearchOptions, observe: Observe = ()
    ) -> None:
        self.problem = problem = Problem(hamiltonian, options)
        self.layout, self.device = problem.layout, problem.device
        task = problem.method.memory_task
        require_memory(self.layout, task, self.device, problem.is_real, measuring=bool(observe))

        columns = [*COLUMNS, *(["bond"] if self.layout.bond > 1 else [])]
        self.observables = Observables(observe, self.layout.levels, columns, evolving=False)
        self.history = History([*columns, *self.observables.quantities, *self.observables.columns])

        seed = options.seed
        if seed is None:
            seed = int(torch.randint(2**31, (), device="cpu"))
        growth = Growth(problem)
        plan = choose_plan(growth, options.starts)
        self.starts = SeveralStarts(growth, plan, whole_number("seed", seed, 0))
        self.progress = self.starts.settled(Progress())

    @property
    def done(self) -> bool:
        return self.progress.descent is None

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> None:
        """One step of the present descent, and one row of the history."""
        uses_autograd = self.problem.method.uses_autograd
        with contextlib.nullcontext() if uses_autograd else without_autograd(self.device):
            self.progress = self.starts.step(self.progress)
        assert self.progress.descent is not None
        self.history.append(self._row(self.progress.descent) | self._watch(self.progress.descent))
        self.progress = self.starts.settled(self.progress)

    def run(self) -> "Search":
        while not self.done:
            self.step()
        return self

    def _row(self, descent: Descent) -> Row:
        layout, solver = descent.point.layout, descent.point.solver
        return {
            "step": len(self.history) + 1,
            "start": self.progress.index,
            "width": layout.width,
            "bond": layout.bond,
            "energy": descent.energy + self.problem.constant,
            "gradient_norm": descent.gradient_norm,
            "step_size": descent.step_size,
            "evaluations": solver.evaluations,
            "solver_iterations": solver.iterations,
            "gram_residual": solver.residual,
        }

    def _watch(self, descent: Descent) -> Row:
        """The observables can cost more than a step, so they are not measured at each."""
        has_ended = descent.status(self.problem.max_steps) is not None
        is_due = descent.steps % WATCH_EVERY == 0 or has_ended
        if not (self.observables.needs_state and is_due):
            return {}
        point = descent.point
        density = point.environment.density
        guess = density if point.layout.is_plain else density.to(torch.complex128)
        tensor = point.correlator.to(torch.complex128)
        environment = environment_of(point.layout, tensor, guess)
        return self.observables.measure(environment, rough=not has_ended)

    def latest(self) -> StateRecord:
        """The best state if the search has ended, and the present one if not."""
        descent, best = self.progress.descent, self.progress.best
        if descent is not None:
            return StateRecord(descent.point.layout, descent.point.correlator)
        assert best is not None
        return best.state

    def identity(self) -> Identity:
        """What a checkpoint must share with the search that takes it up."""
        problem = self.problem
        polar, azimuth = self.layout.frame.direction
        return identity_of(
            self.layout,
            problem.schedule,
            self.observables,
            None,
            method=problem.method.name,
            gram=problem.route.gram,
            basis="auto" if problem.searches_basis else polar + 10 * azimuth,
            is_fresh=problem.initial is None,
        )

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
