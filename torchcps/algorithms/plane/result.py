"""The result of a search on the plane."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.budget import remedy
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.ground.starts import Start
from torchcps.algorithms.plane.bases import starts_of_a_search
from torchcps.algorithms.plane.mean_field import gain_of_longer_periods
from torchcps.algorithms.plane.response import following
from torchcps.algorithms.plane.search import PlaneSearch
from torchcps.cautions import MISSED, unconverged_caution
from torchcps.digits import with_error
from torchcps.errors import ConvergenceError, InputError
from torchcps.models import terms as algebra
from torchcps.models.operator import Operator, as_operator, size
from torchcps.models.plane import ON_A_CYLINDER, lacking
from torchcps.states.measure.expectation import Parts, live_parts
from torchcps.states.measure.measured import keeping_gradients
from torchcps.states.measure.observables import profile_in
from torchcps.states.plane.state import SYSTEM, PlaneCPS, basis_of

OF_LOCAL_VALUES, OF_PAIRS = 1e-6, 5e-5  # the error that the contraction may leave
UNSTEADY = 1e-4  # of the norm of H, by which the last contraction may change the energy
RAREST_LEVEL = 1e-7  # with less weight on a level, θ hardly responds


class PlaneGroundState(GroundState):
    """Its error bars come from the smaller sides that the search has passed through."""

    def __init__(self, search: PlaneSearch) -> None:
        if search.status is None:
            raise InputError("The search has not ended yet, so it has no result.")
        problem, best = search.problem, search.ladder[-1]
        self._search, self._hamiltonian, self._frozen = search, problem.hamiltonian, problem.frozen
        self.state: Any = best.state()
        with torch.no_grad():
            self.energy = self.state.energy(problem.frozen).item()
        self.accuracy, self.status, self.gradient_norm = (
            search.accuracy,
            search.status,
            best.gradient_norm,
        )
        self.basis, self.symmetry, self.density = self.state.basis, "none", None
        lasts = {one.start: one for one in search.descents}.values()
        self.starts = tuple(
            Start(
                one.energy + problem.constant,
                one is best and self.status == "converged",
                self.status if one is best else "outrun",
                one.gradient_norm,
                sum(other.steps for other in search.descents if other.start == one.start),
                basis_of(one.bases),
            )
            for one in lasts
        )
        self.steps = sum(one.steps for one in search.descents)
        self.evaluations = sum(one.spent.evaluations for one in search.descents)
        self.history = {name: search.history[name] for name in search.history.columns}

        lower = gain_of_longer_periods(problem.strings, problem.mean_field[1], problem.seed)
        self._is_misfit = lower > 1e-6 * problem.scale
        contraction = abs(self.energy - problem.constant - best.energy)
        self.energy_error = (
            search.error + contraction + 2 * lower * self._is_misfit + 1e-11 * problem.scale
        )
        self._is_unsteady = contraction > UNSTEADY * problem.scale and self.status == "converged"
        if self._is_unsteady:
            self.status = "stalled"
        if self.status == "converged" and self.energy_error > (self.accuracy or math.inf):
            self.status = "stalled"
        self.converged = self.status == "converged"
        self.warnings = self._cautions(lower)

    def _cautions(self, lower: float) -> list[str]:
        cautions, off = [], f"the energy may be off by {self.energy_error:.1e}"
        if self._is_misfit:
            cautions.append(
                f"An order whose period exceeds two sites lies {lower:.1e} lower as a product "
                f"state, and the plane cannot hold it. {ON_A_CYLINDER}"
            )
        if self._is_unsteady:
            cautions.append(
                f"A closer contraction finds this state in another phase, and {off}. "
                "Try another seed or basis."
            )
        if self._search.problem.is_frustrated:
            cautions.append(
                f"The model is frustrated: no sign rule fits all its terms, and {off}. Plaquettes "
                f"hold such signs poorly. {ON_A_CYLINDER}"
            )
        if self.accuracy is not None and self.energy_error > self.accuracy:
            advice = (
                f"No larger plaquette can be held. {ON_A_CYLINDER}"
                if self.status == "stalled"
                else remedy(self.status)
            )
            cautions.append(f"{MISSED} {self.accuracy:g} was not reached: {off}. {advice}")
        elif self.status == "budget":
            cautions.append(f"The search did not converge, and {off}. {remedy('budget')}")
        elif not (self.converged or self._is_unsteady):
            cautions.append(unconverged_caution(self.status, self.gradient_norm))
        return cautions

    def smaller_states(self) -> list[Any]:
        problem, ladder = self._search.problem, self._search.ladder
        if ladder[0].start < len(problem.products):
            product = problem.products[ladder[0].start]
        else:
            product, *_ = starts_of_a_search(problem.strings, problem.mean_field[0], None)
        first = PlaneCPS(product.table().to(problem.device), product.bases)
        return [first, *(one.state() for one in ladder[:-1])]

    def error(self, quantity: Operator | str | Callable[[Any], Any]) -> Any:
        if isinstance(quantity, str) and (profiled := profile_in(quantity)):
            quantity = partial(PlaneCPS.profile, operator=profiled)
        if isinstance(quantity, str) and quantity in ("entropy", "entropies", "correlation_length"):
            getattr(self.state, quantity)  # refuses what the plane lacks
            quantity = PlaneCPS.correlation_length
        if "_smaller" not in vars(self):
            self._smaller = self.smaller_states()

        @torch.no_grad()
        def value_in(state: PlaneCPS) -> np.ndarray:
            value = quantity(state) if callable(quantity) else state.expect(quantity)
            return value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)

        unit, widest, least = 1.0, math.inf, OF_PAIRS
        if not callable(quantity):
            unit = algebra.norm(algebra.freeze(as_operator(quantity, SYSTEM).terms))
            widest, least = 2 * unit, OF_LOCAL_VALUES
        errors = self._search.error_of([value_in(one) for one in (*self._smaller, self.state)])
        # The optimiser leaves an error in the state whose square is the one in the energy.
        left = math.sqrt(max(self._search.ladder[-1].gain, 0) / self._search.problem.scale)
        errors = np.minimum(
            errors + unit * (math.inf if self._is_misfit else 10 * left + least), widest
        )
        return errors if errors.ndim else float(errors)

    def measure(self, function: Callable[[Any], Tensor]) -> Tensor:
        if not (parts := self._live_parts()):
            return function(self.state.with_table(self.state.theta.detach()))
        problem, best = self._search.problem, self._search.ladder[-1]
        if self.state.emptiest_level() < RAREST_LEVEL:
            raise ConvergenceError(
                "This state has no gradient in the couplings: a level of its basis is empty, and "
                "cannot respond. Give another basis, or move the couplings away from this point."
            )
        with keeping_gradients():
            return function(self.state.with_table(following(problem, best, parts)))

    def _live_parts(self) -> Parts:
        if not (parts := live_parts(self._hamiltonian.terms)):
            return parts
        if self._search.ladder[-1].status != "converged":
            raise ConvergenceError(
                f"The search ended with {self.status}, so its state has no gradient."
            )
        frozen = self._frozen.terms
        drift = algebra.add(self._hamiltonian.terms_at(), algebra.scale(frozen, -1))
        has_changed = algebra.without_constant(drift) and size(drift) > 1e-13 * size(frozen)
        if has_changed or len(parts) != len(self._search.problem.live):
            raise InputError(
                "The couplings have changed since this state was found. Call ground_state again."
            )
        return parts

    def extrapolate(self) -> NoReturn:
        raise lacking("bond in which to extrapolate")

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warnings" if self.warnings else ""
        energy = with_error(self.energy, self.energy_error)
        return f"GroundState(energy={energy}, status={self.status!r}, state={self.state}{doubts})"
