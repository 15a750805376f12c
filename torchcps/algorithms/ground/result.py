"""The result of a search."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.ground.automatic.limits import (
    TWIN_SHARE,
    distance_of_length,
    distance_to_limit,
    false_orders,
)
from torchcps.algorithms.ground.extrapolation import Extrapolation, extrapolated
from torchcps.algorithms.ground.given.witness import error_in_shape
from torchcps.algorithms.ground.neighbours import (
    UNHELD,
    Minimum,
    is_blind,
    neighbours_of,
    neighbours_with_sectors,
)
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.outcome import outcome_of
from torchcps.algorithms.ground.response import measured, responsive
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.ground.starts import Start
from torchcps.algorithms.nudges import direction_of, warning_on_backward, with_slope_of
from torchcps.digits import with_error
from torchcps.engines.environment import Environment
from torchcps.engines.ragged.state import dense
from torchcps.errors import ConvergenceError, InputError
from torchcps.formats.state import StateRecord
from torchcps.models import terms as algebra
from torchcps.models.frame import Basis
from torchcps.models.operator import Hamiltonian, Operator, as_operator, size
from torchcps.models.sectors import Sectors
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import Parts, live_parts
from torchcps.states.measure.measured import keeping_gradients
from torchcps.states.measure.observables import profile_in
from torchcps.states.measure.spectrum import bias_of_length
from torchcps.states.partners import image, local_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLAWED = (
    "A gradient through the ground state may be wrong: the true one holds an incommensurate gas, "
    "which this state follows only roughly, or not at all."
)


class GroundState:
    """The best state of a search, as `ground_state` returns it.

    Attributes:
        state: the `CPS`, whose `width`, `stride`, `bond` and `basis` tell what was chosen.
        energy: per site. A finite system also has its `total_energy`.
        accuracy: the one that was aimed at, or None if the shape was given.
        converged: whether `energy_error` met the accuracy, or for a given shape whether
            `gradient_norm` met the tolerance.
        status: "converged", or why not: "budget", "memory", "fixed-shape", "max-steps", "stalled".
        warnings: a sentence for each reason to doubt the result.
        basis: that of the state.
        symmetry: the one that the search has used, such as "N,Sz", or "none".
        density: the one that was fixed, or None.
        starts: how each start ended.
        steps, evaluations: the work of all starts.
        history: a column for each quantity, with a row for each step.

    Example:
        >>> found = tc.ground_state("ising(h=1)")
        >>> found.converged, f"{found.energy:.5f}", found.energy_error < 1e-6, found.warnings
        (True, '-1.27324', True, [])
    """

    def __init__(self, search: Search) -> None:
        problem, outcome = search.problem, outcome_of(search)
        best = outcome.best
        self.state: CPS = CPS.from_record(outcome.states[-1]).to(search.device)
        self.energy: float = best.energy + problem.constant
        self.accuracy: float | None = outcome.accuracy
        self.converged: bool = best.converged
        self.status: str = best.status
        self.gradient_norm: float = best.gradient_norm
        self.basis: Basis = best.basis
        self.starts: tuple[Start, ...] = tuple(
            replace(start, energy=start.energy + problem.constant) for start in outcome.starts
        )
        self.steps: int = sum(start.steps for start in outcome.starts)
        self.evaluations: int = outcome.evaluations
        self.history: dict[str, np.ndarray] = {
            name: search.history[name] for name in search.history.columns
        }
        self.symmetry: str = str(outcome.sectors.conserved) if outcome.sectors else "none"
        self.density: Mapping[str, float] | None = outcome.density
        self.warnings: list[str] = outcome.warnings
        self._hamiltonian, self._frozen = problem.hamiltonian, problem.frozen
        self._outcome, self._scale = outcome, problem.scale

    @property
    def total_energy(self) -> float:
        """That of a finite system. Its error is `energy_error` times the number of sites.

        Example:
            >>> round(tc.ground_state(tc.Hamiltonian("heisenberg()", length=2)).total_energy, 9)
            -3.0
        """
        if not self.state.layout.is_finite:
            raise InputError("An infinite system has an energy per site only. Give H a length=.")
        return self.energy * self.state.stride

    @cached_property
    def energy_error(self) -> float:
        """How far `energy` may lie above the true one.

        A given shape has none of its own. The first use then compares it with free shapes, for a
        fifth of the search's work or half a second.
        """
        error = self._outcome.error
        if error is None:
            error = error_in_shape(self._frozen, self.state, self.energy, self.evaluations)
        return error + abs(self.energy) * sys.float_info.epsilon

    def error(self, quantity: Operator | str | Callable[[CPS], Any]) -> Any:
        """The error bar of a measurement, from how it changed as the state grew.

        Args:
            quantity: an operator, for its expectation value, "profile(Z)", "entropy",
                "entropies", "correlation_length", or a function of a CPS.

        Returns:
            A number, or an array if the function gives one.

        Raises:
            InputError: if the shape was given and no accuracy, so that the state did not grow.

        Example:
            >>> found = tc.ground_state("ising(h=0.5)", accuracy=1e-10)
            >>> abs(abs(found.expect("Z").item()) - 0.75 ** (1 / 8)) < found.error("Z") < 1e-4
            True
        """
        if self._outcome.error is None:
            raise InputError("This search was given its shape. For error bars, give an accuracy.")
        if isinstance(quantity, str) and (profiled := profile_in(quantity)):
            quantity = partial(CPS.profile, operator=profiled)
        if isinstance(quantity, str) and quantity in ("entropy", "entropies", "correlation_length"):
            quantity = getattr(CPS, quantity)

        @torch.no_grad()
        def value_in(state: CPS) -> np.ndarray:
            value = quantity(state) if callable(quantity) else state.expect(quantity)
            return value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)

        unit, widest = 1.0, math.inf
        if not callable(quantity):
            unit = algebra.norm(algebra.freeze(as_operator(quantity, self._frozen.system).terms))
            widest = 2 * unit * math.sqrt(self._frozen.levels - 1)
        values = [value_in(state) for state in (*self.smaller_states(), self.state)]
        with np.errstate(invalid="ignore", over="ignore"):
            errors = distance_to_limit(values, self._outcome.variances)
            for twin in map(value_in, self._false_twins):
                if twin.shape == errors.shape:
                    errors = np.maximum(errors, TWIN_SHARE * np.abs(twin - values[-1]))
        errors = np.nan_to_num(errors, nan=math.inf, posinf=math.inf)
        errors = np.minimum(errors + unit * self._outcome.unseen_error, widest)
        if quantity is CPS.correlation_length:
            variances = self._outcome.variances
            bias = bias_of_length(
                values[-1].item(), self.state.layout, variances[-1] / self._scale**2
            )
            errors = np.maximum(errors, max(bias, distance_of_length(values, variances)))
        return errors if errors.ndim else float(errors)

    @cached_property
    def _false_twins(self) -> list[CPS]:
        """The partners of the state under the symmetries that the ground state may well keep."""
        assert self._outcome.error is not None
        with torch.no_grad():
            environments = [
                state.environment() for state in (*self.smaller_states()[-1:], self.state)
            ]
        locals_ = [local_states(environment) for environment in environments]
        excess = math.inf if self._outcome.is_unique else self._outcome.error
        orders = false_orders(self._frozen, locals_, self._outcome.variances, excess)
        doubtful = [one for one, order in orders.items() if order > self._outcome.unseen_error / 4]
        if not doubtful:
            return []
        whole = dense(environments[-1])
        twins = (
            image(StateRecord(whole.layout, whole.correlator.detach()), one) for one in doubtful
        )
        states = [CPS.from_record(twin) for twin in twins if twin]
        fixed = (self.density or {}).items()
        return [
            one
            for one in states
            if all(abs(one.expect(name).item() - x) < 1e-6 for name, x in fixed)
        ]

    def extrapolate(self) -> Extrapolation:
        """The energy at an infinite bond, from the last states of the search.

        Returns:
            An object with `energy`, its `error`, and `plot()`. That energy is no upper bound.

        Raises:
            InputError: if the search has grown through fewer than four states.

        Example:
            >>> limit = tc.ground_state("ising(h=1)").extrapolate()
            >>> abs(limit.energy + 4 / np.pi) < limit.error < 1e-6
            True
        """
        if not (rounds := self._outcome.rounds):
            raise InputError("This search was given its shape. To extrapolate, give an accuracy.")
        return extrapolated(
            rounds, self.energy_error, self.energy - rounds[-1].energy, self.describe()
        )

    def sectors(self) -> Sectors | None:
        """For the package's own use: those that the search has used."""
        return self._outcome.sectors

    def describe(self) -> str:
        """For the package's own use: the Hamiltonian, for a title."""
        return self._hamiltonian.describe()

    def hamiltonian(self) -> Hamiltonian:
        """For the package's own use: H with its couplings as they were in the search."""
        return self._frozen

    def work(self) -> float:
        """For the package's own use: what an automatic search took from its budget."""
        return self._outcome.work

    def rivals(self) -> tuple[Environment, ...]:
        """For the package's own use: other low states that the search of a finite system met."""
        return self._outcome.rivals

    def smaller_states(self) -> list[CPS]:
        """For the package's own use: those from which an automatic search grew its result."""
        return [CPS.from_record(one).to(self.state.device) for one in self._outcome.states[:-1]]

    def table(self) -> dict[str, np.ndarray]:
        """The steps of the search, as `pandas.DataFrame` takes them.

        Returns:
            A column for each quantity. What was not measured at a step is NaN.

        Example:
            >>> steps = tc.ground_state("ising(h=2)").table()
            >>> int(steps["bond"][0]), bool(steps["energy"][-1] < steps["energy"][0])
            (1, True)
        """
        return dict(self.history)

    def plot(self) -> "Figure":
        """The energy and the gradient along the search.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.ground_state("ising(h=2)").plot().savefig("search.png")
        """
        from torchcps.algorithms.exact import exact_energy  # these are slow to import
        from torchcps.plots.figures import finish, shape_of
        from torchcps.plots.search import plot_search

        figure = plot_search(self.history, exact_energy(self._frozen))
        return finish(figure, f"{self.describe()}\n{shape_of(self.state, self.accuracy)}")

    @cached_property
    def variance(self) -> float:
        """The energy variance per site: 0 for an eigenstate, and larger for a poorer state."""
        with torch.no_grad():
            return max(self.state.variance(self._frozen).item(), 0.0)

    def measure(self, function: Callable[[CPS], Tensor]) -> Tensor:
        """A function of the state, whose gradient includes how the state follows the couplings.

        Args:
            function: from a CPS to a tensor.

        Returns:
            Its value, which is differentiable in the Hamiltonian's tensor couplings.

        Example:
            >>> h = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
            >>> found = tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), overlap=3)
            >>> found.measure(tc.CPS.entropy).backward()
            >>> f"{h.grad:.3f}"
            '0.024'
        """
        parts = self._live_parts()
        if not parts:
            return function(responsive(Minimum(self._frozen, self.state, math.inf), []))
        with keeping_gradients():
            if self._outcome.is_flawed:
                return warning_on_backward(function(self.following_state()), FLAWED)
            if not self._neighbours:
                value = measured(function, self._minimum(), self._smaller_minimum(), parts)
                return warning_on_backward(value, UNHELD) if self._neighbours is None else value
            value = function(responsive(self._minimum(), []))
            near = [function(state) for state in self.following_neighbours()]
        if all(isinstance(one, Tensor) and one.shape == value.shape for one in near):
            return with_slope_of(value, near)
        raise InputError(
            "A small shape is exact here, so the gradient comes from larger states. The function "
            "must give one tensor, whose size does not depend on that of the state."
        )

    def _minimum(self) -> Minimum:
        return Minimum(self._frozen, self.state, self.variance)

    def _smaller_minimum(self) -> Minimum | None:
        states, variances = self.smaller_states(), self._outcome.variances
        return Minimum(self._frozen, states[-1], variances[-2]) if states else None

    @cached_property
    def _neighbours(self) -> list[Minimum] | None:
        """None if the shape misses the derivative and may not grow, or they were not found."""
        operators = [operator for _, operator in self._live_parts()]
        if not any(map(algebra.without_constant, operators)):
            return []
        if self.state.layout.sectors:
            options = SearchOptions(
                symmetry=self.symmetry, density=self.density, device=self.state.device
            )
            return neighbours_with_sectors(self._minimum(), direction_of(operators), options)
        if self._outcome.spare_work is None:
            return None if is_blind(self._minimum(), direction_of(operators)) else []
        return neighbours_of(self._minimum(), direction_of(operators), self._outcome.spare_work)

    def following_state(self) -> CPS:
        """For the package's own use: the state as a function of the tensor couplings."""
        return responsive(self._minimum(), self._live_parts())

    def following_neighbours(self) -> list[CPS]:
        """For the package's own use: the states that give its gradient, if its own shape cannot."""
        parts = self._live_parts()
        return [responsive(one, parts) for one in (parts and self._neighbours) or ()]

    def _live_parts(self) -> Parts:
        frozen, parts = self._frozen.terms, live_parts(self._hamiltonian.terms)
        if not parts:
            return parts
        if not self._outcome.is_minimum:
            raise ConvergenceError(
                f"The search ended with {self.status} at the gradient norm "
                f"{self.gradient_norm:.1e}, so its state has no gradient in the couplings."
            )
        drift = algebra.add(self._hamiltonian.terms_at(), algebra.scale(frozen, -1))
        if algebra.without_constant(drift) and size(drift) > 1e-13 * size(frozen):
            raise InputError(
                "The couplings have changed since this ground state was found. "
                "Call ground_state again."
            )
        return parts

    def expect(self, operator: Operator | str, site: int | None = None) -> Tensor:
        """`CPS.expect` through `measure`.

        Args:
            operator, site: as for `CPS.expect`.

        Returns:
            A number whose gradient in a coupling is the susceptibility.

        Example:
            >>> h = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
            >>> tc.ground_state(tc.Hamiltonian("-ZZ + h*X", h=h), overlap=3).expect("X").backward()
            >>> f"{h.grad:.3f}"
            '-0.556'
        """
        return self.measure(lambda state: state.expect(operator, site))

    def __repr__(self) -> str:
        is_known = self._outcome.error is not None or "energy_error" in vars(self)
        energy = with_error(self.energy, self.energy_error) if is_known else repr(self.energy)
        doubts = f", {len(self.warnings)} warnings" if self.warnings else ""
        return f"GroundState(energy={energy}, status={self.status!r}, state={self.state}{doubts})"
