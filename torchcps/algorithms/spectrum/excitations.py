"""Excitations as users ask for them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchcps.algorithms.ground.ground_state import ground_state
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.notebook import ProgressBar, Report
from torchcps.algorithms.spectrum.band import Band, survey_momenta, survey_size
from torchcps.algorithms.spectrum.levels import Levels, Solver
from torchcps.algorithms.spectrum.result import Spectrum
from torchcps.algorithms.spectrum.symmetry import breaks_a_symmetry
from torchcps.algorithms.spectrum.untwist import untwisted
from torchcps.errors import InputError, warn, whole_number
from torchcps.models import terms as algebra
from torchcps.models.flips import is_real, per_stride
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_operator
from torchcps.states.arguments import read_numbers
from torchcps.states.cps import CPS

DEFAULT_MOMENTA = 13
SURVEY_BOND = 12  # a smaller state of the search will do for the survey, if it has this bond
EDGE = 0.005  # of the continuum's edge, which is interpolated
ROUGH_STATE = 0.03  # √variance over the gap
LOOSE_STATE = 1e-2  # the gradient over the gap


def default_momenta() -> list[float]:
    return np.linspace(0, math.pi, DEFAULT_MOMENTA).tolist()


class Problem:
    """A ground state of H, and what to find above it. The momenta can be solved in any order."""

    @torch.no_grad()
    def __init__(
        self, state: CPS, hamiltonian: Hamiltonian, count: int, operator: Operator | str | None
    ) -> None:
        self.state, self.hamiltonian = state, hamiltonian
        self.count = whole_number("count", count)
        terms = None
        if operator is not None:
            terms = algebra.freeze(as_operator(operator, state.layout.system).terms)
        self.solver = Solver(state, hamiltonian, terms)
        self.solver.require_room(self.count)
        self.survey_size = survey_size(hamiltonian.terms_at(), self.solver.unit)

    @property
    def is_even(self) -> bool:
        """Conjugation turns q into −q. It maps a real H's ground state onto one with its levels."""
        frame = Frame.of(self.state.layout.system)
        is_real_state = np.abs(self.solver.local.imag).max() < 1e-3
        terms = self.hamiltonian.terms_at()
        return bool(is_real_state) and is_real(per_stride(terms, frame, self.hamiltonian.cell))

    def survey(self, asked: list[float]) -> list[float]:
        return survey_momenta(asked, self.is_even, self.survey_size)

    def solve(self, momentum: float, is_asked: bool) -> Levels:
        return self.solver.at(momentum, self.count if is_asked else 1, not is_asked, is_asked)

    @torch.no_grad()
    def spectrum(self, momenta: list[float], solved: Mapping[float, Levels]) -> Spectrum:
        """`solved` holds the momenta that were asked for, and those of the survey."""
        lowest = {q: levels.energies[0] for q, levels in solved.items()}
        band = Band(lowest, self.is_even, self.survey_size)
        gap, place = band.minimum(
            set(momenta), lambda q: self.solver.at(q, 1, weighs=False).energies[0]
        )
        energies = np.array([solved[q].energies for q in momenta])
        continuum = band.continuum(np.array(momenta))
        in_continuum = energies >= (1 - EDGE) * continuum[:, None]
        has_weights = self.solver.operator is not None
        return Spectrum(
            momenta=np.array(momenta),
            energies=energies,
            weights=np.array([solved[q].weights for q in momenta]) if has_weights else None,
            gap=float(gap),
            gap_momentum=place,
            continuum=continuum,
            in_continuum=in_continuum,
            period=self.solver.period,
            warnings=self._cautions(gap, in_continuum),
            poles=[(solved[q].poles, solved[q].residues) for q in momenta],
            description=f"{self.hamiltonian.describe()}\n{self.state.extra_repr()}",
        )

    def _cautions(self, gap: float, in_continuum: np.ndarray) -> list[str]:
        cautions, solver = [], self.solver
        spread = math.sqrt(max(self.state.variance(self.hamiltonian).item(), 0.0))
        gradient, rounding = solver.background.gradient_norm(), 1e-6 * solver.scale
        if gap < -max(spread, rounding):
            cautions.append(
                f"A level lies {-gap:.2g} below the state, which is thus not the ground state. "
                "Try a longer stride, or more starts."
            )
        elif spread > max(ROUGH_STATE * gap, rounding) or gradient > max(
            LOOSE_STATE * gap, rounding
        ):
            cautions.append(
                f"The state is not converged enough for the gap {gap:.3g}: its √variance is "
                f"{spread:.1e} and its gradient {gradient:.1e}. Give a tighter accuracy. If the "
                "gap then falls, the system is gapless."
            )
        lattice = self.state.layout.frame.lattice
        is_thin = lattice is None or lattice.circumference < 3
        if is_thin and breaks_a_symmetry(solver.local, self.hamiltonian):
            cautions.append(
                "The ground state breaks a symmetry, so the lowest excitation may be a domain "
                "wall. These levels hold only pairs of them, so the true gap can be half."
            )
        if in_continuum.any():
            cautions.append(
                f"{in_continuum.sum()} of {in_continuum.size} levels lie in the two-particle "
                "continuum (see in_continuum). Unless a symmetry forbids their decay they are no "
                "particles, and move as the state grows."
            )
        return cautions


def excitations(
    ground: GroundState | Operator | str,
    momenta: Any = None,
    count: int = 1,
    *,
    operator: Operator | str | None = None,
    progress: bool = False,
) -> Spectrum:
    """The lowest excitations, as plane waves of one changed tensor.

    Args:
        ground: the result of `ground_state`, or a Hamiltonian whose ground state is to be found.
        momenta: per site. On a ladder or a cylinder they are per column, and on a helix per unit
            cell along it. By default 13 from 0 to π.
        count: the levels at each momentum.
        operator: a local O, for the weights of Σ e^(iqx) O_x and its dynamical structure factor.
        progress: show a progress bar.

    Returns:
        A `Spectrum`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> found = tc.ground_state("ising(h=1.5)", accuracy=1e-10)
        >>> tc.excitations(found, [np.pi / 2]).energies.round(5)  # 2 √(1 + h²)
        array([[3.60555]])
    """
    asked = default_momenta() if momenta is None else read_numbers("momenta", momenta)
    whole_number("count", count)
    if isinstance(ground, Operator | str):
        ground = ground_state(ground, progress=progress)
    if not isinstance(ground, GroundState):
        raise InputError(
            "excitations takes the result of ground_state, which knows its Hamiltonian, or a "
            f"Hamiltonian, not {type(ground).__name__}."
        )
    model = ground.hamiltonian()
    problem = Problem(untwisted(ground.state, model), model, count, operator)
    smaller = [state for state in ground.smaller_states() if state.bond >= SURVEY_BOND]
    surveyor = Problem(untwisted(smaller[0], model), model, 1, None) if smaller else problem
    solved: dict[float, Levels] = {}
    everywhere = list(dict.fromkeys([*asked, *problem.survey(asked)]))
    bar = ProgressBar(Report("momenta", 0, len(everywhere), ""), disable=not progress)
    try:
        for momentum in everywhere:
            is_asked = momentum in asked
            solved[momentum] = (problem if is_asked else surveyor).solve(momentum, is_asked)
            bar.show(lambda: Report("momenta", len(solved), len(everywhere), ""))
    finally:
        bar.close()
    spectrum = problem.spectrum(asked, solved)
    warn(*spectrum.warnings)
    return spectrum
