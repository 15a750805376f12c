"""The result of a search."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.ground.lower_states import lower_state_cautions
from torchcps.algorithms.ground.response import responsive
from torchcps.algorithms.ground.search import Search
from torchcps.algorithms.ground.starts import Start
from torchcps.cautions import unconverged_caution
from torchcps.errors import ConvergenceError, InputError
from torchcps.models import terms as algebra
from torchcps.models.frame import Basis
from torchcps.models.operator import Operator, size
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import live_parts
from torchcps.states.measure.measured import keeping_gradients


class GroundState:
    """The best state of a search, as `ground_state` returns it.

    Attributes:
        state: the `CPS`.
        energy: per site.
        converged: whether `gradient_norm` met the tolerance.
        status: "converged", "max-steps" or "stalled".
        warnings: a sentence for each reason to doubt the result.
        basis: that of the state.
        starts: how each start ended.
        steps, evaluations: the work of all starts.
        history: a column for each quantity, with a row for each step.

    Example:
        >>> found = tc.ground_state("ising(h=1)", overlap=2)
        >>> found.converged, f"{found.energy:.6f}", found.warnings
        (True, '-1.272280', [])
    """

    def __init__(self, search: Search) -> None:
        problem, progress = search.problem, search.progress
        if not search.done or progress.best is None:
            raise InputError("The search has not ended yet, so it has no result.")
        best = progress.finished[progress.best.index]
        self.state: CPS = CPS.from_record(progress.best.state).to(search.device)
        self.energy: float = best.energy + problem.constant
        self.converged: bool = best.converged
        self.status: str = best.status
        self.gradient_norm: float = best.gradient_norm
        self.basis: Basis = best.basis
        self.starts: tuple[Start, ...] = tuple(
            replace(start, energy=start.energy + problem.constant) for start in progress.finished
        )
        self.steps: int = sum(start.steps for start in progress.finished)
        self.evaluations: int = progress.work.evaluations
        self.history: dict[str, np.ndarray] = {
            name: search.history[name] for name in search.history.columns
        }
        self.warnings: list[str] = []
        if not best.converged:
            self.warnings.append(unconverged_caution(best.status, best.gradient_norm))
        if best.status != "max-steps":  # a stall is often the sign of a period that does not fit
            self.warnings += lower_state_cautions(search, best.energy)
        self._hamiltonian, self._frozen = problem.hamiltonian, problem.frozen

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
        frozen, parts = self._frozen.terms, live_parts(self._hamiltonian.terms)
        if not parts:
            return function(responsive(self.state, frozen, parts))
        if not self.converged:
            raise ConvergenceError(
                f"The search ended with {self.status}, so its state has no gradient in the "
                "couplings."
            )
        drift = algebra.add(self._hamiltonian.terms_at(), algebra.scale(frozen, -1))
        if algebra.without_constant(drift) and size(drift) > 1e-13 * size(frozen):
            raise InputError(
                "The couplings have changed since this ground state was found. "
                "Call ground_state again."
            )
        with keeping_gradients():
            return function(responsive(self.state, frozen, parts))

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
        return (
            f"GroundState(energy={self.energy!r}, status={self.status!r}, "
            f"gradient_norm={self.gradient_norm:.1e})"
        )
