"""From the gradients in what was reported at one time to those in the states at that time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.tape import WatchedEvolution
from torchcps.engines.adjoint import RegularAdjoint
from torchcps.engines.environment import Environment
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models import terms as algebra
from torchcps.models.layout import Layout
from torchcps.states.cps import CPS
from torchcps.states.measure.measured import keeping_gradients
from torchcps.states.measure.observables import OF_A_STATE, Observed
from torchcps.states.measure.spectrum import return_rate

REMEASURED = 1e-5  # of the largest value, which leaves room for single precision
ROUNDING = 1e-9  # and for a value that is zero


class Reports:
    """`values` and their `gradients` are by name, with a row for each time.

    The engine takes the gradient of constant operators. All else is measured again in autograd.
    """

    def __init__(
        self,
        quench: WatchedEvolution,
        values: Mapping[str, np.ndarray],
        gradients: Mapping[str, Tensor],
    ) -> None:
        self.quench, self.observables, self.values = quench, quench.observables, values
        self.gradients = {
            name: rows.cpu().resolve_conj().numpy() for name, rows in gradients.items()
        }
        self.shares: list[tuple[str, complex, Observed]] = []
        self.others = []
        for name in gradients:
            operator = self.observables.operators.get(name)
            if (
                operator is None
                or algebra.has_couplings(operator.terms)
                or quench.problem.layout.is_cell
            ):
                self.others.append(name)
                continue
            for phase, share in algebra.hermitian_shares(operator.terms):
                self.shares.append((name, phase, Observed(share, operator.site)))
        self._adjoints: dict[Layout, tuple[RegularAdjoint, tuple[int, ...]]] = {}

    def matter(self, report: int) -> bool:
        return any(rows[report].any() for rows in self.gradients.values())

    def of_operators(self, report: int, environment: Environment) -> Tensor | None:
        weights = [(self.gradients[name][report] / phase).real for name, phase, _ in self.shares]
        if not any(weights):
            return None
        layout = environment.layout
        if layout not in self._adjoints:
            parts, sites = zip(*(share.words(layout) for *_, share in self.shares), strict=True)
            self._adjoints[layout] = (
                self.quench.problem.tdvp.engines.adjoint(list(parts), layout),
                sites,
            )
        adjoint, sites = self._adjoints[layout]
        return adjoint.gradient_of_mean(environment, np.divide(weights, sites))

    def names_at(self, report: int) -> list[str]:
        return [name for name, rows in self.gradients.items() if rows[report].any()]

    def names_in_autograd(self, report: int) -> list[str]:
        return [name for name in self.names_at(report) if name in self.others]

    def operator(self, name: str, time: float) -> Observed | None:
        if name == "energy":
            return Observed(self.quench.problem.schedule.live_terms(time), None)
        return self.observables.operators.get(name)

    def has_couplings(self, name: str, time: float) -> bool:
        operator = self.observables.profiled.get(name) or self.operator(name, time)
        return operator is not None and algebra.has_couplings(operator.terms)

    def paired(self, name: str, report: int, states: Sequence[StateRecord]) -> Tensor:
        """Re ⟨gradient, value⟩. A rate is that between the last two of the `states`."""
        value = self._value(name, self.quench.times[report], states)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise InputError(
                f"The function '{name}' gives no tensor that depends on the state, so it has no "
                "gradient. Use torch's functions in it, and not .item() or NumPy."
            )
        is_replayed = not states[0].layout.is_finite  # an echo only comes close to its states
        if is_replayed and (
            name in self.observables.functions or name in self.observables.operators
        ):
            self._require_unchanged(name, report, value)
        gradient = torch.as_tensor(self.gradients[name][report], device=value.device)
        return (gradient.conj() * value).real.sum()

    def _require_unchanged(self, name: str, report: int, value: Tensor) -> None:
        first, again = self.values[name][report], value.detach().cpu().resolve_conj().numpy()
        allowed = REMEASURED * np.abs(self.values[name]).max() + ROUNDING
        if again.shape != first.shape or np.abs(again - first).max() > allowed:
            raise InputError(
                f"The observable '{name}' has changed between evolve and backward. It must give "
                "the same values again: no random numbers, and no variable that has moved on."
            )

    def _value(self, name: str, time: float, states: Sequence[StateRecord]) -> Any:
        state = CPS.computed(states[0].layout, states[0].correlator)
        if name == "rate":
            return return_rate(states[-1], states[-2])
        if name in self.observables.functions:
            with keeping_gradients():
                return self.observables.functions[name](state)
        if operator := self.operator(name, time):
            return operator.measure(state.environment(), time)
        return OF_A_STATE[name](state.environment())
