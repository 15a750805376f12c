"""From the gradients in what was reported at one time to those in the states at that time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.tape import TapedEvolution
from torchcps.algorithms.evolution.evolution import EvolvedStates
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
        quench: TapedEvolution,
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

    def names_in_autograd(self, report: int) -> list[str]:
        return [name for name in self.others if self.gradients[name][report].any()]

    def paired(
        self, name: str, report: int, evolved_states: EvolvedStates, leaves: list[Tensor]
    ) -> Tensor:
        """Re ⟨gradient, value⟩. `leaves` are the correlators of the states, and the first one."""
        value = self._value(name, report, evolved_states, leaves)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise InputError(
                f"The function '{name}' gives no tensor that depends on the state, so it has no "
                "gradient. Use torch's functions in it, and not .item() or NumPy."
            )
        if name in self.observables.functions or name in self.observables.operators:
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

    def _value(
        self, name: str, report: int, evolved_states: EvolvedStates, leaves: list[Tensor]
    ) -> Any:
        layouts = [evolved.point.layout for evolved in evolved_states] + [
            self.quench.initial.layout
        ]
        time, state = evolved_states[0].time, CPS.computed(layouts[0], leaves[0])
        if name == "rate":
            pair = (2, 1) if self.quench.reports[report].is_two_sided else (-1, 0)
            bra, ket = (StateRecord(layouts[n], leaves[n]) for n in pair)
            return return_rate(bra, ket)
        if name in self.observables.functions:
            with keeping_gradients():
                return self.observables.functions[name](state)
        if name in OF_A_STATE:
            return OF_A_STATE[name](state.environment())
        energy = Observed(self.quench.problem.schedule.live_terms(time), None)
        return self.observables.operators.get(name, energy).measure(state.environment(), time)
