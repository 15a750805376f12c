"""Excitations as users ask for them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.budget import Account, Budget, Clock, remedy
from torchcps.algorithms.ground.ground_state import ground_state
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.loop import Report, run
from torchcps.algorithms.spectrum.band import Band, survey_momenta, survey_size
from torchcps.algorithms.spectrum.continuum import INTERPOLATED, Continuum, walls_of
from torchcps.algorithms.spectrum.finite import finite_spectrum, require_momenta
from torchcps.algorithms.spectrum.levels import ContinuumEdge, Levels, Solver
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.true_period import in_true_period
from torchcps.digits import with_error
from torchcps.errors import InputError, warn, whole_number
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_operator
from torchcps.models.opsum import is_real, per_stride
from torchcps.models.tails import shortened
from torchcps.states.arguments import read_numbers
from torchcps.states.cps import CPS

DEFAULT_MOMENTA = 13
MAX_MOMENTA = 100_000
SURVEY_BOND = 12  # a smaller state of the search will do for the survey, if it has this bond
ROUGH_STATE = 0.03  # √variance over the gap
LOOSE_STATE = 1e-2  # the gradient over the gap

# The shares of the budget. That of the search comes off first.
SEARCH_SHARE = 0.5
SURVEY_SHARE, GAP_SHARE, LEVELS_SHARE = 0.35, 0.25, 0.4
OVERDRAFT = 3.0
FEWEST_PRODUCTS = 8  # with H, for each level


def default_momenta() -> list[float]:
    return np.linspace(0, math.pi, DEFAULT_MOMENTA).tolist()


class SpectrumProblem:
    """A ground state of H, what to find above it, and the `work` that this may take.

    First the band is surveyed, which gives the continuum, and then the momenta are solved. Within
    each of the two stages, any order gives the same.
    """

    @torch.no_grad()
    def __init__(
        self,
        state: CPS,
        hamiltonian: Hamiltonian,
        count: int,
        operator: Operator | str | None,
        work: float,
    ) -> None:
        self.state, self.hamiltonian, self.work, self.clock = state, hamiltonian, work, Clock()
        self.count = whole_number("count", count)
        terms = None
        if operator is not None:
            terms = algebra.freeze(as_operator(operator, state.layout.system).terms)
        self.solver = Solver(state, hamiltonian, terms)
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
            walls = walls_of(self.state, self.solver, self.hamiltonian, account)
            return Continuum(self.solver, band, survey, walls, account)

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
        in_continuum = energies >= (1 - INTERPOLATED) * edges[:, None]
        gap, place, n = continuum.gap, continuum.gap_momentum, energies[:, 0].argmin()
        if energies[n, 0] < gap.energy:  # by less than its error, unless the survey missed a valley
            place = momenta[n] if energies[n, 0] < gap.energy - gap.error else place
            gap = gap._replace(energy=energies[n, 0], error=max(gap.error, errors[n, 0]))
        if gap.energy < -gap.error:  # the true ground state holds a gas of these, with no gap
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
                f"{with_error(pair.energy / 2, pair.error / 2)}."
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

    Returns:
        A `Spectrum`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> found = tc.ground_state("ising(h=1.5)", accuracy=1e-10)
        >>> tc.excitations(found, [np.pi / 2]).energies.round(5)  # 2 √(1 + h²)
        array([[3.60555]])
    """
    asked = default_momenta() if momenta is None else read_numbers("momenta", momenta, MAX_MOMENTA)
    whole_number("count", count)
    work = Budget.read(budget, None).work
    if isinstance(ground, Operator | str):
        if momenta is not None and isinstance(ground, Operator) and ground.system.extent:
            require_momenta(ground.system)
        ground = ground_state(ground, budget=SEARCH_SHARE * work, progress=progress)
        work -= min(ground.work(), SEARCH_SHARE * work)
    if not isinstance(ground, GroundState):
        raise InputError(
            "excitations takes the result of ground_state, which knows its Hamiltonian, or a "
            f"Hamiltonian, not {type(ground).__name__}."
        )
    if ground.state.layout.is_finite:
        given = [] if momenta is None else asked
        levels = finite_spectrum(ground, given, count, operator, accuracy, work, progress)
        warn(*levels.warnings)
        return levels
    if accuracy is not None:
        raise InputError("The levels of an infinite system are as accurate as its ground state.")
    model = ground.hamiltonian()
    problem = SpectrumProblem(in_true_period(ground.state, model), model, count, operator, work)
    problem.require_affordable(len(asked))
    smaller = [state for state in ground.smaller_states() if state.bond >= SURVEY_BOND]
    surveyor = (
        SpectrumProblem(in_true_period(smaller[0], model), model, 1, None, work)
        if smaller
        else problem
    )
    surveyor.clock = problem.clock

    steps = _MomentumByMomentum(problem, surveyor, asked)
    run(steps, progress)
    spectrum = problem.spectrum(asked, steps.solved, steps.continuum)
    warn(*spectrum.warnings)
    return spectrum
