"""Excitations as users ask for them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.budget import Account, Budget, Clock, remedy
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import new_search
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.loop import Report, run
from torchcps.algorithms.spectrum.band import SURVEY, Band, survey_momenta, survey_size
from torchcps.algorithms.spectrum.continuum import INTERPOLATED, Continuum, walls_of
from torchcps.algorithms.spectrum.finite import finite_spectrum, require_momenta
from torchcps.algorithms.spectrum.levels import ContinuumEdge, Levels, Solver
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.selection import keeping, read_change, searched_again
from torchcps.algorithms.spectrum.single_walls import wall_spectrum
from torchcps.algorithms.spectrum.true_period import in_true_period
from torchcps.algorithms.spectrum.waves import PRODUCT
from torchcps.digits import with_error
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError, one_of, warn, whole_number
from torchcps.models import terms as algebra
from torchcps.models.charges import Change
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, as_operator
from torchcps.models.opsum import is_real, per_stride
from torchcps.models.plane import refuse_plane
from torchcps.models.system import System
from torchcps.models.tails import shortened
from torchcps.models.terms import Terms
from torchcps.states.arguments import read_numbers
from torchcps.states.cells import in_frame
from torchcps.states.cps import CPS
from torchcps.states.sectors import dense_record

DEFAULT_MOMENTA = 13
MAX_MOMENTA = 100_000
SURVEY_BOND = 12  # a smaller state of the search will do for the survey, if it has this bond
ROUGH_STATE = 0.03  # √variance over the gap
LOOSE_STATE = 1e-2  # the gradient over the gap

# The shares of the budget. That of the search comes off first.
SEARCH_SHARE, SECOND_SEARCH_SHARE = 0.5, 0.1
SURVEY_SHARE, GAP_SHARE, LEVELS_SHARE = 0.35, 0.25, 0.4
OVERDRAFT = 3.0
FEWEST_PRODUCTS, USUAL_PRODUCTS = 8, 300  # with H, for each level
LEAST_BOND = 16
KINDS = ("local", "wall")


def default_momenta() -> list[float]:
    return np.linspace(0, math.pi, DEFAULT_MOMENTA).tolist()


class SpectrumProblem:
    """A ground state of H, what to find above it, and the `work` that this may take.

    First the band is surveyed, which gives the continuum, and then the momenta are solved. Within
    each of the two stages, any order gives the same.

    Its levels may make a `change` in the charges.
    """

    @torch.no_grad()
    def __init__(
        self,
        state: CPS,
        hamiltonian: Hamiltonian,
        count: int,
        terms: Terms | None,
        work: float,
        change: Change | None = None,
    ) -> None:
        self.state, self.hamiltonian, self.work, self.clock = state, hamiltonian, work, Clock()
        self.count = whole_number("count", count)
        self.change = change
        self.solver = Solver(state, hamiltonian, terms, change)
        self.solver.require_room(self.count)
        self.survey_size = survey_size(
            shortened(hamiltonian.terms_at()), self.solver.unit * self.solver.fold
        )
        self.is_even = self._is_even()
        self.survey = [p / self.solver.fold for p in survey_momenta(self.is_even, self.survey_size)]

    def _is_even(self) -> bool:
        """Conjugation turns q into −q. It maps a real H's ground state onto one with its levels."""
        frame = Frame.of(self.state.layout.system)
        is_real_state = np.abs(self.solver.local.imag).max() < 1e-3
        terms = shortened(self.hamiltonian.terms_at())
        return bool(is_real_state) and is_real(per_stride(terms, frame, self.hamiltonian.cell))

    def require_affordable(self, momenta: int) -> None:
        products = FEWEST_PRODUCTS * (self.count * momenta + len(self.survey))
        if (least := products * self.solver.product_price) > max(self.work, 1.0):
            raise InputError(
                f"These levels at {self.state.layout} need a budget of {least:.2g} at the very "
                f"least, and {self.work:.2g} is left. Raise budget (--budget), or ask "
                "for fewer momenta or a smaller state."
            )

    def _account(self, share: float) -> Account:
        return Account(share * self.work, lambda: self.clock.outlasts(self.work), OVERDRAFT)

    def surveyed(self, momentum: float) -> Levels:
        with self.clock:
            return self.solver.lowest(momentum, self._account(SURVEY_SHARE / len(self.survey)))

    @torch.no_grad()
    def continuum(self, survey: Mapping[float, Levels]) -> Continuum:
        account = self._account(GAP_SHARE)
        lowest = {q * self.solver.fold: levels.energies[0] for q, levels in survey.items()}
        band = Band(lowest, self.is_even, self.survey_size)
        with self.clock:
            partners = (
                self._partners(self.change, account)
                if self.change and self.change != self.change.neutral
                else band
            )
            walls = (
                [] if self.change else walls_of(self.state, self.solver, self.hamiltonian, account)
            )
            return Continuum(self.solver, band, survey, walls, account, partners)

    def _partners(self, change: Change, account: Account) -> Band | None:
        """The band of the particles that leave its charges alone. A vacuum has none."""
        if not (
            solver := Solver(
                self.state,
                self.hamiltonian,
                None,
                change.neutral if change.conserved.charges else None,
            )
        ).has_levels:
            return None
        lowest = {q * solver.fold: solver.lowest(q, account).energies[0] for q in self.survey}
        return Band(lowest, self.is_even, self.survey_size)

    def solved(self, momentum: float, edge: ContinuumEdge, momenta: int) -> Levels:
        """One of so many `momenta`."""
        with self.clock:
            return self.solver.at(momentum, self.count, edge, self._account(LEVELS_SHARE / momenta))

    def spectrum(
        self, momenta: list[float], solved: Sequence[Levels], continuum: Continuum
    ) -> Spectrum:
        energies = np.array([levels.energies for levels in solved])
        errors = np.array([levels.errors for levels in solved])
        edges = np.array([continuum.edge(momentum).energy for momentum in momenta])
        in_continuum = (energies >= edges[:, None] - INTERPOLATED * np.abs(energies)) & np.isfinite(
            errors
        )
        gap, place, n = continuum.gap, continuum.gap_momentum, energies[:, 0].argmin()
        if energies[n, 0] < gap.energy:  # by less than its error, unless the survey missed a valley
            place = momenta[n] if energies[n, 0] < gap.energy - gap.error else place
            gap = gap._replace(energy=energies[n, 0], error=max(gap.error, errors[n, 0]))
        if (
            gap.energy < -gap.error and not self.solver.is_charged
        ):  # the true ground state holds a gas of these, with no gap
            errors = errors - gap.energy
            gap = gap._replace(error=gap.error - gap.energy)
        converged = continuum.converged and all(levels.converged for levels in solved)
        cautions = self._cautions(gap.energy, continuum, in_continuum)
        if not converged:
            missed = f"Some levels are not converged, with error bars up to {errors.max():.1e}."
            cautions.insert(0, f"{missed} {remedy('budget')}")
        has_weights = self.solver.operator is not None
        return Spectrum(
            momenta=np.array(momenta),
            energies=energies,
            weights=np.array([levels.weights for levels in solved]) if has_weights else None,
            gap=float(gap.energy),
            gap_momentum=place,
            continuum=edges,
            in_continuum=in_continuum,
            period=self.solver.period,
            warnings=cautions,
            poles=[(levels.poles, levels.residues) for levels in solved],
            description=f"{self.hamiltonian.describe()}\n{self.state.extra_repr()}",
            errors=errors,
            gap_error=float(gap.error),
            converged=converged,
        )

    def _cautions(self, gap: float, continuum: Continuum, in_continuum: np.ndarray) -> list[str]:
        cautions, solver = [], self.solver
        spread, rounding = math.sqrt(solver.variance), 1e-6 * solver.scale
        gradient = solver.background.gradient_norm
        gap = abs(gap) if solver.is_charged else gap  # it holds a chemical potential
        if gap < -max(spread, rounding):
            cautions.append(
                f"A level lies {-gap:.2g} below the state, which is thus not the ground state. "
                "Leave its shape out, or raise its budget."
            )
        elif spread > max(ROUGH_STATE * gap, rounding) or gradient > max(
            LOOSE_STATE * gap, rounding
        ):
            cautions.append(
                f"The state is not converged enough for the gap {gap:.3g}: its √variance is "
                f"{spread:.1e} and its gradient {gradient:.1e}. Give a tighter accuracy. If the "
                "gap then falls, the system is gapless."
            )
        if continuum.walls:
            pair = continuum.lightest_walls
            cautions.append(
                "The ground state breaks a symmetry. Local operators make domain walls in pairs, "
                "and the levels and the gap count them so. One wall costs "
                f"{with_error(pair.energy / 2, pair.error / 2)}. For its band, give kind='wall'."
            )
        elif continuum.lacks_walls:
            cautions.append(
                "The ground state breaks a symmetry, and its domain walls could not be found. A "
                "pair of them may lie far below these levels, beyond their error bars."
            )
        if in_continuum.any():
            cautions.append(
                f"{in_continuum.sum()} of {in_continuum.size} levels lie in the two-particle "
                "continuum (see in_continuum). Unless a symmetry forbids their decay they are no "
                "particles."
            )
        return cautions


class _MomentumByMomentum:
    """The survey, for which a `surveyor` with a smaller state may do, and then those `asked`."""

    def __init__(
        self, problem: SpectrumProblem, surveyor: SpectrumProblem, asked: list[float]
    ) -> None:
        self.problem, self.surveyor, self.asked = problem, surveyor, asked
        self.survey: dict[float, Levels] = {}
        self.solved: list[Levels] = []

    @cached_property
    def continuum(self) -> Continuum:
        return self.problem.continuum(self.survey)

    @property
    def done(self) -> bool:
        return len(self.solved) == len(self.asked)

    def step(self) -> None:
        if waiting := self.problem.survey[len(self.survey) :]:
            self.survey[waiting[0]] = self.surveyor.surveyed(waiting[0])
            return
        momentum = self.asked[len(self.solved)]
        edge = self.continuum.edge(momentum)
        self.solved.append(self.problem.solved(momentum, edge, len(self.asked)))

    def report(self) -> Report:
        total = len(self.problem.survey) + len(self.asked)
        return Report("momenta", len(self.survey) + len(self.solved), total, "")


def excitations(
    ground: GroundState | Operator | str,
    momenta: Any = None,
    count: int = 1,
    *,
    operator: Operator | str | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
    progress: bool = False,
    charge: Mapping[str, float] | None = None,
    kind: str = "local",
) -> Spectrum:
    """The lowest excitations, with their error bars.

    Args:
        ground: the result of `ground_state`, or a Hamiltonian whose ground state is to be found.
        momenta: per site. On a ladder or a cylinder they are per column, and on a helix per unit
            cell along it. By default 13 from 0 to π. A finite system has none, but a ring of up
            to 20 spins takes multiples of 2π / length.
        count: the levels at each momentum, or the lowest ones of a finite system.
        operator: a local O, for the weights of Σ e^(iqx) O_x and its dynamical structure factor.
        accuracy: of each level of a finite system. By default 1e-4 of the largest coupling.
        budget: the most work, in about seconds of one core. By default 120. A search for the ground
            state may take half of it.
        progress: show a progress bar.
        charge: what each level adds to the ground state's, such as {"Sz": 1} or {"N": -1}. "S" is
            its total spin. By default any charge may change whose density is not fixed.
        kind: "wall" for a single domain wall or spinon of an ordered chain. Its momenta count from
            the bottom of its band.

    Returns:
        A `Spectrum`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> found = tc.ground_state("ising(h=1.5)", accuracy=1e-10)
        >>> tc.excitations(found, [np.pi / 2]).energies.round(5)  # 2 √(1 + h²)
        array([[3.60555]])
    """
    asked = None if momenta is None else read_numbers("momenta", momenta, MAX_MOMENTA)
    whole_number("count", count)
    work = Budget.read(budget, None).work
    require_no_charge(kind, charge, operator)
    if isinstance(ground, Operator | str):
        model = as_hamiltonian(ground)
        refuse_plane(model.system, "spectra")
        if asked and model.system.extent:
            require_momenta(model.system)
        change = read_change(charge, read_operator(operator, model.system), model, None)
        symmetry = str(change.conserved) if change else "auto" if model.system.extent else "none"
        bond = (
            affordable_bond(model, work, asked, count)
            if change and not model.system.extent
            else None
        )
        options = SearchOptions(budget=SEARCH_SHARE * work, symmetry=symmetry, bond=bond)
        ground = GroundState(new_search(model, options).run(progress))
        warn(*() if bond else ground.warnings)
        work -= min(ground.work(), SEARCH_SHARE * work)
    if not isinstance(ground, GroundState):
        raise InputError(
            "excitations takes the result of ground_state, which knows its Hamiltonian, or a "
            f"Hamiltonian, not {type(ground).__name__}."
        )
    refuse_plane(ground.state.layout.system, "spectra")
    spectrum = spectrum_above(
        ground, asked, count, operator, charge, kind, accuracy, work, progress
    )
    warn(*spectrum.warnings)
    return spectrum


def require_no_charge(kind: str, charge: Any, operator: Any) -> None:
    if one_of("kind", kind, KINDS) == "wall" and (charge is not None or operator is not None):
        raise InputError(
            "kind='wall' gives the lowest walls of any charge, which no operator makes alone. "
            "Leave charge and operator out."
        )


def read_operator(operator: Operator | str | None, system: System) -> Terms | None:
    return (
        None
        if operator is None
        else algebra.freeze(as_operator(operator, system, may_be_odd=True).terms)
    )


def affordable_bond(
    model: Hamiltonian, work: float, momenta: list[float] | None, count: int, sites: int = 2
) -> int:
    """The plane waves have no sectors of their own, so a symmetric state is mostly too large."""
    schedule = Schedule(model, Frame.of(model.system), model.cell)
    edges, size = 2 * schedule.mpo().width + 5, max(sites, model.cell) * model.system.levels
    products = USUAL_PRODUCTS * (count * len(momenta or default_momenta()) + SURVEY)
    return max(LEAST_BOND, round((work / (products * edges * 4 * PRODUCT * size)) ** (1 / 3)))


def _for_plane_waves(
    ground: GroundState, change: Change | None, bond: int, work: float
) -> list[CPS]:
    """The ground state in a shape that suits them, after its smaller ones."""
    model = ground.hamiltonian()
    if change:
        ground = keeping(ground, change.conserved, work, bond)
        frame = change.conserved.frame
        records = (dense_record(one.record()) for one in (*ground.smaller_states(), ground.state))
        return [CPS.from_record(in_frame(one, frame)).with_uncertainty(0.0) for one in records]
    if ground.sectors():
        ground = searched_again(ground, work, symmetry="none")
    smaller = [state for state in ground.smaller_states() if state.bond >= SURVEY_BOND]
    return [in_true_period(state, model) for state in (*smaller[:1], ground.state)]


def spectrum_above(
    ground: GroundState,
    momenta: list[float] | None,
    count: int,
    operator: Operator | str | None,
    charge: Mapping[str, float] | None,
    kind: str,
    accuracy: float | None,
    work: float,
    progress: bool = False,
) -> Spectrum:
    model, asked = ground.hamiltonian(), momenta or default_momenta()
    if accuracy is not None and not ground.state.layout.is_finite:
        raise InputError("The levels of an infinite system are as accurate as its ground state.")
    if kind == "wall":
        return wall_spectrum(ground, asked, count, work)
    terms = read_operator(operator, ground.state.layout.system)
    change = read_change(charge, terms, model, ground.density)
    if ground.state.layout.is_finite:
        return finite_spectrum(
            ground, momenta or [], count, terms, change, accuracy, work, progress
        )
    bond = affordable_bond(model, work, momenta, count, ground.state.stride) if change else 0
    *smaller, state = _for_plane_waves(ground, change, bond, SECOND_SEARCH_SHARE * work)
    problem = SpectrumProblem(state, model, count, terms, work, change)
    problem.require_affordable(len(asked))
    smaller = [one for one in smaller if one.bond >= SURVEY_BOND or not change]
    surveyor = SpectrumProblem(smaller[0], model, 1, None, work, change) if smaller else problem
    surveyor.clock = problem.clock

    steps = _MomentumByMomentum(problem, surveyor, asked)
    run(steps, progress)
    return problem.spectrum(asked, steps.solved, steps.continuum)
