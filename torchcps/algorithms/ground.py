"""Ground states as users ask for them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.lower_states import lower_state_cautions
from torchcps.algorithms.response import responsive
from torchcps.algorithms.search import Search, Start
from torchcps.cautions import unconverged_caution
from torchcps.errors import ConvergenceError, InputError, warn
from torchcps.linalg.devices import Device
from torchcps.models import terms as algebra
from torchcps.models.frame import Basis
from torchcps.models.operator import Operator, size
from torchcps.states.cps import CPS
from torchcps.states.expectation import live_parts


class GroundState:
    """The best state of a search. `energy` is per site, and `starts` tells how each start ended.

    `status` is "converged" if the gradient norm met the tolerance, else "max-steps" or "stalled". `warnings` holds a
    sentence for each reason to doubt the result.
    """

    def __init__(self, search: Search) -> None:
        if not search.done or search.best is None:
            raise InputError("The search has not ended yet, so it has no result.")
        best = search.finished[search.best["start"]]
        self.state: CPS = CPS._from_record(search.best).to(search.device)
        self.energy: float = best.energy + search.offset
        self.converged: bool = best.converged
        self.status: str = best.status
        self.gradient_norm: float = best.gradient_norm
        self.basis: Basis = best.basis
        self.starts: tuple[Start, ...] = tuple(
            replace(s, energy=s.energy + search.offset) for s in search.finished
        )
        self.steps: int = sum(start.steps for start in search.finished)
        self.evaluations: int = search.evaluations
        self.history: dict[str, np.ndarray] = {
            name: search.history[name] for name in search.history.columns
        }
        self._hamiltonian, self._frozen = search.hamiltonian, search.frozen
        if self.converged:
            self.warnings: list[str] = lower_state_cautions(search, self.state, best.energy)
        else:
            self.warnings = [unconverged_caution(self.status, self.gradient_norm)]

    @cached_property
    def variance(self) -> float:
        """The energy variance per site: 0 for an eigenstate, and larger the worse the shape and the basis fit."""
        with torch.no_grad():
            return max(self.state.variance(self._frozen).item(), 0.0)

    def measure(self, function: Callable[[CPS], Tensor]) -> Tensor:
        """function(state), differentiable in the Hamiltonian's tensor couplings as the ground state follows them."""
        parts = live_parts(self._hamiltonian.terms)
        if parts and not self.converged:
            raise ConvergenceError(
                f"The search ended with {self.status}, so its state has no gradient in the couplings."
            )
        drift = algebra.add(self._hamiltonian.terms_at(), algebra.scale(self._frozen.terms, -1))
        if (
            parts
            and algebra.without_constant(drift)
            and size(drift) > 1e-13 * size(self._frozen.terms)
        ):
            raise InputError(
                "The couplings have changed since this ground state was found. Call ground_state again."
            )
        return function(responsive(self.state, self._frozen.terms, parts))

    def expect(self, operator: Operator | str, site: int | None = None) -> Tensor:
        """`state.expect`, differentiable in the Hamiltonian's tensor couplings."""
        return self.measure(lambda state: state.expect(operator, site))

    def __repr__(self) -> str:
        return f"GroundState(energy={self.energy!r}, status={self.status!r}, gradient_norm={self.gradient_norm:.1e})"


def ground_state(
    hamiltonian: Operator | str,
    overlap: int | None = None,
    *,
    width: int | None = None,
    stride: int | None = None,
    basis: Basis | None = None,
    method: str | None = None,
    gram: str = "closed-form",
    precondition: bool = True,
    starts: int | None = None,
    seed: int | None = 0,
    tol: float | None = None,
    max_steps: int = 5000,
    initial: CPS | None = None,
    device: Device = None,
) -> GroundState:
    """Minimise the energy per site over the states of one shape: an `overlap`, or a `width` with a `stride`.

    basis: "z" (the default), "x", "y", an angle from z towards x, or "auto" for the angle of lowest energy.
    method: "lbfgs" (the default), "tdvp" (the default with gram="bicgstab"), "natural-gradient" or "adam".
    starts: by default 4 for small states whose signs must be found, else 1, and one more for each close
        rival of the best product state. The lowest energy wins.
    tol: on the norm of the TDVP vector per √site. By default 1e-8 times the largest coupling.
    initial: a state to start from, widened to the shape if one is given. It is left as it was.
    """
    search = Search(
        hamiltonian,
        overlap,
        width=width,
        stride=stride,
        basis=basis,
        method=method,
        gram=gram,
        precondition=precondition,
        starts=starts,
        seed=seed,
        tol=tol,
        max_steps=max_steps,
        initial=initial,
        device=device,
    )
    while not search.done:
        search.step()
    found = GroundState(search)
    warn(*found.warnings)
    return found
