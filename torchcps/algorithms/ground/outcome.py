"""What a search of either kind has found, with the reasons to doubt it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchcps.algorithms.budget import remedy
from torchcps.algorithms.cutoff import beyond_the_cutoff, cutoff_caution, has_cutoff
from torchcps.algorithms.ground.automatic.strategy import GivenAccuracy
from torchcps.algorithms.ground.branch import Round
from torchcps.algorithms.ground.given.lower_states import lower_state_cautions
from torchcps.algorithms.ground.given.strategy import GivenShape
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.ground.separation import energy_of_a_mixture
from torchcps.algorithms.ground.stability import may_be_unstable
from torchcps.algorithms.ground.starts import Start
from torchcps.algorithms.ground.strategy import Strategy
from torchcps.algorithms.lattice_cautions import lattice_cautions
from torchcps.cautions import MISSED, SUPERPOSITION, unconverged_caution
from torchcps.engines.engine import Point
from torchcps.engines.environment import Environment
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.operator import Operator
from torchcps.models.sectors import Sectors
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observe

SPARE_SHARE = 0.5  # of the budget, for the neighbours that a gradient may need
SEPARATED = 0.1  # of the largest coupling: a gain that a search which fell short cannot explain


@dataclass(frozen=True)
class Outcome:
    """Energies leave out the constant of H. `states` end with the best, after its smaller ones.

    `is_minimum` says that the gradient met its tolerance.
    """

    states: tuple[StateRecord, ...]
    best: Start
    starts: tuple[Start, ...]
    evaluations: int
    warnings: list[str]
    is_minimum: bool
    error: float | None = None
    accuracy: float | None = None
    variances: tuple[float, ...] = ()  # of the states
    unseen_error: float = 0.0  # of an operator of norm 1
    is_flawed: bool = False  # it is known not to approach the ground state
    work: float = 0.0  # of an automatic search
    spare_work: float | None = None  # for a gradient, if its shape may grow
    rivals: tuple[Environment, ...] = ()  # of a finite system, where its levels may begin
    sectors: Sectors | None = None
    density: Mapping[str, float] | None = None  # as the user has fixed it
    rounds: tuple[Round, ...] = ()
    is_unique: bool = False  # so the ground state of a finite system keeps every symmetry


def new_search(
    hamiltonian: Operator | str, options: SearchOptions, observe: Observe = ()
) -> Search:
    if options.is_automatic:
        return Search(GivenAccuracy(hamiltonian, options), observe)
    return Search(GivenShape(hamiltonian, options, measuring=bool(observe)), observe)


def outcome_of(search: Search) -> Outcome:
    if not search.done:
        raise InputError("The search has not ended yet, so it has no result.")
    strategy = search.strategy
    outcome = _of_starts(strategy) if isinstance(strategy, GivenShape) else _of_race(strategy)
    terms, layout = search.problem.schedule.terms(), outcome.states[-1].layout
    cautions = lattice_cautions(terms, layout, is_given=outcome.accuracy is None)
    if has_cutoff(layout.system):
        state = CPS.from_record(outcome.states[-1]).requires_grad_(False).environment()
        cautions += cutoff_caution(beyond_the_cutoff(state), layout.system)
    return replace(outcome, warnings=outcome.warnings + cautions)


def _of_starts(search: GivenShape) -> Outcome:
    starts, problem = search.finished.starts, search.problem
    best, state = starts[search.leader], search.progress.branches[search.leader].states[-1]
    warnings = [] if best.converged else [unconverged_caution(best.status, best.gradient_norm)]
    if (
        best.status != "max-steps" and not state.layout.is_finite
    ):  # a stall is often the sign of a period that does not fit
        warnings += lower_state_cautions(search, best.energy)
    if state.layout.is_cell:  # its sweeps may have had a compressed H, or single precision
        point = Point(state, state.correlator.new_empty(0), best.energy, search.progress.solver)
        energy = problem.objective(state.layout).engine.exact_energy(point, None)
        best = replace(best, energy=energy)
    return Outcome(
        (search.latest(),),
        best,
        starts,
        search.progress.evaluations,
        warnings,
        is_minimum=best.converged,
    )


def _gain_by_separating(search: GivenAccuracy) -> float:
    choice, problem = search.sectors, search.problem
    if choice.least is None or problem.layout.is_finite:
        return -math.inf
    terms = problem.schedule.terms()
    return search.best.last.energy - energy_of_a_mixture(
        terms, choice.least.frame, choice.cell, choice.fillings
    )


def _of_race(search: Strategy) -> Outcome:
    assert isinstance(search, GivenAccuracy)
    leader, is_met = search.race.leader, search.status == "converged"
    assert leader is not None and search.status is not None
    starts = {
        index: Start.of(branch, search.status if index == leader else "outrun")
        for index, branch in enumerate(search.progress.branches)
        if branch.rounds
    }
    best = starts[leader]
    warnings, error = [], search.error
    if (gain := _gain_by_separating(search)) > search.accuracy and (
        is_met or gain > SEPARATED * search.problem.scale
    ):
        error, best = error + gain, replace(best, status="stalled", converged=False)
        warnings.append(
            f"At this density the system separates into phases, whose mixture lies {gain:.2g} "
            "lower per site than this uniform state. Give a chemical potential, or a length."
        )
    elif not is_met:
        cause = f"the energy may be off by {search.error:.1e}"
        if search.error <= search.accuracy:
            cause = "this state has it, but other phases are still to be tried"
        warnings.append(
            f"{MISSED} {search.accuracy:g} was not reached: {cause}. {remedy(search.status)}"
        )
    kept, named = search.best.last.layout.sectors, search.sectors.named
    if named and not (kept and kept.conserved.holds(named)):
        cause = (
            "the system is ordered, or its density fits no short cell"
            if is_met
            else "no sector was found within the budget"
        )
        warnings.append(
            f"The state does not keep {named}: {cause}. To fix a sector, give a density."
        )
    if search.best.last.is_superposed:
        warnings.append(SUPERPOSITION)
    smaller = [
        search.as_given_out(StateRecord(one.layout, one.correlator))
        for one in search.best.states[:-1]
    ]
    return Outcome(
        (*smaller, search.latest()),
        best,
        tuple(starts.values()),
        search.progress.solver.evaluations,
        warnings,
        is_minimum=best.gradient_norm <= search.problem.tol
        or search.best.last.layout.takes_long_steps,
        error=error,
        accuracy=search.accuracy,
        variances=tuple(search.state_error.variances),
        unseen_error=search.state_error.unseen,
        is_flawed=search.race.flaws[leader] > 0,
        work=search.work,
        spare_work=None if search.fixed.bond else SPARE_SHARE * search.budget.work,
        rivals=tuple(search.rivals()) if search.layout.is_finite else (),
        sectors=search.best.last.layout.sectors,
        density=search.density and dict(search.density),
        rounds=search.best.rounds,
        is_unique=search.layout.is_finite and not may_be_unstable(search.problem),
    )
