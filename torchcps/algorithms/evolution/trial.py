"""One run of a quench in one shape, with the work that each of its reports has cost."""

from dataclasses import dataclass, replace

from torchcps.algorithms.budget import SKETCH, Prices
from torchcps.algorithms.evolution.automatic.shapes import Shape
from torchcps.algorithms.evolution.error_bars import (
    SMALLEST_IN_COOLING,
    SMALLEST_RESPONSE,
    Drift,
)
from torchcps.algorithms.evolution.evolution import Evolution, EvolutionSnapshot
from torchcps.algorithms.evolution.integrator import COOLING
from torchcps.algorithms.evolution.sectors import SectorGates
from torchcps.algorithms.history import History, Row, Table
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout

EARLY = 3  # thresholds of growth, which is about what a bond misses before it has grown
LATE = 0.5  # thresholds: the amplitude that a new bond state would have had by then
FULL = 0.8  # of its bond, which a state with sectors fills in whole multiplets


@stored("trial")
@dataclass(frozen=True)
class TrialSnapshot:
    shape: Shape
    evolution: EvolutionSnapshot
    ledger: Table
    work: float
    failure: str | None


class Trial:
    """`ledger` has a row for each row of the evolution. `failure` says why it cannot go on.

    A trial with no rival and no budget is not counted, and its failure is that of the quench.
    """

    def __init__(self, shape: Shape, evolution: Evolution, is_counted: bool = True) -> None:
        self.shape, self.evolution, self.is_counted = shape, evolution, is_counted
        self.ledger = History(("work", "integral"))
        self.work = 0.0
        self.failure: str | None = None
        self._prices: dict[Layout, Prices] = {}

    def __len__(self) -> int:
        return len(self.ledger)

    def begin(self, canonical: StateRecord) -> None:
        self.evolution.begin(canonical)
        self._note_reports()

    def step(self) -> None:
        if self.is_counted:
            self._counted_step()
        else:
            self.evolution.step()
        self._note_reports()

    def _counted_step(self) -> None:
        evolution = self.evolution
        before = [evolved.point.solver for evolved in (evolution.evolved, *evolution.halves)]
        samples = len(evolution.projection.samples)
        try:
            evolution.step()
        except ConvergenceError as error:  # another shape may get past this point
            self.failure = str(error)
            return
        for evolved, solver in zip((evolution.evolved, *evolution.halves), before, strict=False):
            now = evolved.point.solver
            if evaluations := now.evaluations - solver.evaluations:
                is_watched = evolved.point.layout.bond < self.shape.layout.bond
                self.work += self._prices_of(evolved.point.layout).total(
                    evaluations,
                    now.iterations - solver.iterations,
                    is_watched or len(evolution.projection.samples) - samples,
                )

    def _prices_of(self, layout: Layout) -> Prices:
        if layout.sectors:
            problem, own = self.evolution.problem, replace(layout, bond=layout.dense().bond)
            return Prices.of_steps_with_sectors(
                own, problem.channels, isinstance(problem.tdvp, SectorGates)
            )
        if layout not in self._prices:
            problem = self.evolution.problem
            edges = problem.tdvp.engines.of(layout).edges(problem.start)
            self._prices[layout] = Prices.of(layout, edges, in_one_call=True)
        return self._prices[layout]

    def _note_reports(self) -> None:
        if len(self.ledger) < len(self.evolution.history):
            integral = self.evolution.projection.extrapolated(self.evolution.evolved.time)
            entropy, layout = (
                self.evolution.observables.last_entropy,
                self.evolution.evolved.point.layout,
            )
            self.work += (
                SKETCH * entropy.rank**2 * layout.nodes * layout.bond * (not layout.sectors)
            )
            self.ledger.append({"work": self.work, "integral": integral})

    def work_until(self, report: int) -> float:
        return self.ledger.columns["work"][report] if report >= 0 else 0.0

    def integral(self, report: int) -> float:
        return self.ledger.columns["integral"][report]

    def row(self, report: int) -> Row:
        row = self.evolution.history.row(report)
        return {"bond": 1} | row | {"width": self.shape.layout.width}

    def drift(self, report: int, row: Row, initial: float) -> Drift:
        integral, problem = self.integral(report), self.evolution.problem
        if problem.layout.is_finite:  # its bond grows ahead of need, and its H has lost a little
            stepping = problem.stepping_error(row["steps"])
            return Drift(
                integral, 0.0, stepping, initial, self.evolution.notes.row(report), is_finite=True
            )
        has_grown = row["bond"] > problem.layout.bond
        threshold = problem.tdvp.relative_threshold if has_grown else 0.0
        stepping = problem.stepping_error(row["steps"]) + LATE * threshold
        early, notes = min(integral, EARLY * threshold), self.evolution.notes.row(report)
        if problem.layout.sectors:  # each run drops the same until its bond is full
            early = min(integral, self._allowed(row))
        least = SMALLEST_IN_COOLING if problem.tdvp.method.factor == COOLING else SMALLEST_RESPONSE
        return Drift(integral, early, stepping, initial, notes, least)

    def _allowed(self, row: Row) -> float:
        """What its threshold of growth lets it miss up to this time."""
        problem = self.evolution.problem
        return problem.tdvp.relative_threshold * problem.scale * (row["time"] - problem.start)

    def has_spare_bond(self, report: int) -> bool:
        """Whether it has missed little more than its threshold of growth allows."""
        problem, row = self.evolution.problem, self.row(report)
        room = FULL if self.shape.layout.sectors else 1
        if row["bond"] < room * self.shape.layout.bond or self.shape.layout.is_complete:
            return True
        has_grown = row["bond"] > problem.layout.bond or bool(problem.layout.sectors)
        return has_grown and self.integral(report) < 2 * self._allowed(row)

    def snapshot(self) -> TrialSnapshot:
        evolution = self.evolution.snapshot()
        return TrialSnapshot(self.shape, evolution, self.ledger.table(), self.work, self.failure)

    def restore(self, snapshot: TrialSnapshot, times: list[float]) -> None:
        self.evolution.restore(snapshot.evolution, times)
        self.ledger.restore(snapshot.ledger)
        self.work, self.failure = snapshot.work, snapshot.failure
