"""When a round of the automatic search has given what its layout can, and what it has cost."""

import math
from dataclasses import dataclass, replace

from torchcps.algorithms.budget import Prices
from torchcps.algorithms.ground.branch import ROUNDING, Branch, Round
from torchcps.algorithms.ground.methods.descent import Objective
from torchcps.algorithms.ground.methods.sweeps import SweepMemory
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Attempt
from torchcps.algorithms.ground.starts import holds_two_copies
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import library
from torchcps.models.layout import Layout
from torchcps.states.sectors import dense_record


@dataclass(frozen=True)
class Rounds:
    """A descent ends once its gradient is small beside the √variance that its layout leaves.

    A search that `polishes` takes each round to the problem's own tolerance.
    """

    problem: SearchProblem
    polishes: bool
    gradient_share: float = 0.02  # of the √variance, below which a descent gains next to nothing
    unsettled: float = 0.1  # the same, above which it was given up too soon to be believed
    quick_sweeps: int = 4  # gains that have fallen within so many hide no creep
    compression: float = 0.03  # of the last √variance, which hides what an MPO drops below it
    first_compression: float = 1e-5  # of H. More could change the best pattern of a finite system
    usual_fall: float = 0.2  # of the variance from one round to the next
    filled: float = 1e-4  # the least Schmidt weight of a bond that is in use, over the variance
    sector_fall: float = 0.7  # the same, below which one sweep of a state with sectors is enough
    unfilled: float = (
        1.3  # its bond over the states that it uses, from which the sweeps set its error
    )
    most_sweeps: int = 6  # of one such round
    look_every: int = 40  # steps, beside which a variance costs little
    creep: float = 0.003  # of the error: a smaller gain between two looks ends a round
    tested_bond: int = 32  # up to which the test for a superposition costs little
    growth_cost: float = 3  # of growing one tensor, in variances
    engine_cost: float = 4e-3  # the work of preparing an engine

    def _variance(self, branch: Branch) -> float:
        return branch.last.variance if branch.rounds else self.problem.scale**2

    def mpo_tolerance(self, branch: Branch) -> float:
        if self.problem.layout.is_finite and not branch.rounds:
            return self.first_compression * self.problem.scale
        return self.compression * math.sqrt(self._variance(branch))

    def objective(self, branch: Branch, layout: Layout) -> Objective:
        return self.problem.objective(layout, self.mpo_tolerance(branch))

    def _tol(self, variance: float) -> float:
        tol = self.problem.tol
        return tol if self.polishes else max(tol, self.gradient_share * math.sqrt(variance))

    def first_tol(self, branch: Branch) -> float:
        return self._tol(self._variance(branch) * (self.usual_fall if branch.rounds else 1))

    def work(self, branch: Branch, attempt: Attempt) -> float:
        point, before = attempt.descent.point, attempt.before
        edges = self.objective(branch, point.layout).engine.edges(None)
        is_real, is_sketched = self.problem.is_real_in(point.layout), not self.problem.reaches_far
        prices = Prices.of(point.layout, edges, is_real, is_sketched=is_sketched)
        return self.engine_cost + prices.total(
            point.solver.evaluations - before.evaluations,
            point.solver.iterations - before.iterations,
            attempt.variances + (0 if point.layout.is_cell else self.growth_cost),
        )

    def _may_be_superposed(self, branch: Branch, bond: int, variance: float) -> bool:
        """Two phases have half of the bond each, which is less than a single one had before.

        So a variance that fell spares the test, which is dear where a large state is critical.
        """
        if bond <= self.tested_bond or not branch.rounds or branch.last.is_superposed:
            return bond > 1
        return variance > branch.last.variance

    def _is_filled(self, state: Environment, variance: float) -> bool:
        """Else it is the sweeps that leave this variance, in slow modes that hold more energy."""
        if not isinstance(state, CellEnvironment):
            return True
        least = max(
            float(library(rho).linalg.eigvalsh(rho)[0])
            for rho in state.densities
            if len(rho) == state.layout.bond
        )
        return least > self.filled * variance / self.problem.scale**2

    def looked_at(self, branch: Branch, attempt: Attempt) -> tuple[Attempt, Round | None]:
        """The round as it ended, if it has. Its tolerance follows its variance down."""
        if attempt.descent.point.layout.sectors:
            return self._with_sectors(branch, attempt)
        descent, problem = attempt.descent, self.problem
        point, status = descent.point, descent.status(problem.max_steps)
        may_grow = not (self.polishes or point.layout.is_complete)
        is_spent = may_grow and problem.method_for(point.layout).wants_growth(descent)
        may_be_swept = point.layout.is_finite and descent.steps == 1 and len(branch.rounds) > 1
        is_due = not self.polishes and (may_be_swept or descent.steps % self.look_every == 0)
        if status is None and not (is_spent or is_due):
            return attempt, None

        engine = self.objective(branch, point.layout).engine
        energy, variance = engine.energy_and_variance(point)
        variance = max(variance, ROUNDING * problem.scale**2)
        # Open ends hold no slow mode of the bond, so one sweep mostly fills it.
        has_fallen = is_due and may_be_swept and variance < self.usual_fall * self._variance(branch)
        is_spent |= has_fallen and self._is_filled(point.environment, variance)
        excess = variance * branch.slope(problem.scale, problem.weakest)
        is_creeping = status is None and attempt.mark - descent.energy < self.creep * excess
        attempt = replace(attempt, variances=attempt.variances + 1, mark=descent.energy)
        is_rough = descent.gradient_norm > 1.5 * self._tol(variance)
        if status in (None, "converged") and is_rough and not (is_creeping or is_spent):
            return replace(attempt, descent=replace(descent, tol=self._tol(variance))), None

        is_settled = descent.gradient_norm < max(self.unsettled * math.sqrt(variance), problem.tol)
        if is_spent:  # the gradient of a sweep is that of the state before it
            is_settled = descent.steps <= self.quick_sweeps or descent.memory.last_gain < excess
        gradient_norm = descent.gradient_norm
        if point.layout.is_finite:  # that of the state itself is a part of its variance
            gradient_norm = min(gradient_norm, math.sqrt(variance))
        may_be_superposed = self._may_be_superposed(branch, point.layout.bond, variance)
        may_be_superposed = may_be_superposed and not engine.is_injective(point.correlator)
        return attempt, Round(
            point.layout,
            energy,
            variance,
            gradient_norm,
            descent.steps,
            status or "converged",
            self.work(branch, attempt),
            may_be_superposed and holds_two_copies(StateRecord(point.layout, point.correlator)),
            is_settled,
            descent.memory.to_come if isinstance(descent.memory, SweepMemory) else 0.0,
        )

    def _with_sectors(self, branch: Branch, attempt: Attempt) -> tuple[Attempt, Round | None]:
        """Two-site sweeps fill a larger bond at once, so mostly a round is a single one."""
        descent, problem, attempt = (
            attempt.descent,
            self.problem,
            replace(attempt, variances=attempt.descent.steps),
        )
        layout, memory = descent.point.layout, descent.memory
        variance = max(memory.variance, ROUNDING * problem.scale**2)
        has_fallen = (
            variance < self.sector_fall * self._variance(branch)
            and layout.growth < self.unfilled
            and not memory.is_moving
        )
        is_exact = variance <= 10 * ROUNDING * problem.scale**2
        is_exact |= descent.status(problem.max_steps) == "converged"  # within its bond
        is_spent = problem.method_for(layout).wants_growth(descent)
        if not (
            has_fallen
            or is_exact
            or is_spent
            or descent.steps >= min(self.most_sweeps, problem.max_steps)
        ):
            return attempt, None
        energy = self.objective(branch, layout).engine.exact_energy(descent.point, None)
        is_tested = not layout.is_finite and layout.dense().bond <= self.tested_bond
        is_superposed = bool(branch.rounds) and branch.last.is_superposed
        if is_tested or is_superposed:
            is_superposed = holds_two_copies(
                dense_record(StateRecord(layout, descent.point.correlator))
            )
        work, is_settled = self.work(branch, attempt), has_fallen or is_exact or is_spent
        return attempt, Round(
            layout,
            energy,
            variance,
            descent.gradient_norm,
            descent.steps,
            "converged",
            work,
            is_superposed,
            is_settled,
            0.0 if is_exact else memory.to_come,
        )
