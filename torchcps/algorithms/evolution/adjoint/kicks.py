"""How each report of a finite system kicks the two states of its echo apart."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.reports import Reports
from torchcps.algorithms.evolution.adjoint.slopes import Slopes
from torchcps.algorithms.evolution.finite import FiniteTDVP
from torchcps.engines.cells.kicks import Kick, by_operator, by_tangent
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.environment.cell_transfer import site_tensors
from torchcps.engines.mpo import Compressor
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.models import terms as algebra
from torchcps.models.operator import size
from torchcps.models.terms import Key, Terms
from torchcps.states.measure.finite import extent_of, schmidt_weights

TOO_STRONG = 4.0  # times the kick that was meant, from which the echo begins again
COMPRESSION = 1e-7  # of an observable's far couplings
UNENTANGLED = 1e-8  # the Schmidt weight beside the largest one, below which a cut is empty
BLIND = (
    "The gradient of a function of the state may be incomplete: at one of its times the state is a "
    "product, whose tensors cannot show how it would entangle. Observe an operator in its place."
)


class TooStrong(Exception):
    def __init__(self, strength: float) -> None:
        self.strength = strength


class Kicks:
    """All kicks together are to have the size `kick`. The first one sets the `strength` ε.

    A pair is a single state until then.
    """

    def __init__(
        self, reports: Reports, slopes: Slopes, kick: float, strength: float | None
    ) -> None:
        self.reports, self.quench, self.slopes = reports, reports.quench, slopes
        self.kick, self.strength, self.total_length = kick, strength or 0.0, 0.0
        self.count = 1 + sum(map(reports.matter, range(len(self.quench.times))))
        self.in_the_first_state: Tensor | None = None  # the gradient of the rate
        self.cautions: list[str] = []
        assert isinstance(self.quench.problem.tdvp, FiniteTDVP)
        self.tdvp = self.quench.problem.tdvp
        # A state at rest has a small bond, in which its kicked neighbours would have no room.
        self.bond = max(self.quench.evolved.point.layout.bond, self.tdvp.first_bond)

    def at_the_end(self, state: Environment, gradient: Tensor | None) -> list[Environment]:
        if gradient is None:
            return [state]
        return self._kicked([state], self.quench.time, lambda one: self._along(one, gradient))

    def at_report(self, pair: list[Environment], report: int) -> list[Environment]:
        time, names = self.quench.times[report], self.reports.names_at(report)
        operators = {name: self._operator(name, report) for name in names}
        by_autograd = [name for name in names if operators[name] is None]
        for name in names:
            if name not in by_autograd and self.reports.has_couplings(name, time):
                for state in pair:
                    self._gradient(state, [name], report, 1 / len(pair))

        def along_functions(state: Environment) -> Kick | None:
            return self._along(state, self._gradient(state, by_autograd, report, 1 / len(pair)))

        if by_autograd:
            pair = self._kicked(pair, time, along_functions)
        if terms := algebra.add(*filter(None, operators.values())):
            compressor = Compressor(terms, pair[0].layout.frame)
            mpo = compressor.mpo(COMPRESSION * size(terms))
            pair = self._kicked(pair, time, lambda one: by_operator(cell(one).tensors, mpo))
        return pair

    def _operator(self, name: str, report: int) -> Terms | None:
        """The Hermitian sum whose mean is Re ⟨gradient, value⟩. A state vector needs none."""
        layout, observables = self.quench.evolved.point.layout, self.quench.observables
        time, gradient = self.quench.times[report], self.reports.gradients[name][report]
        if layout.is_vector:
            return None
        if name in observables.profiled:
            terms = observables.profiled[name].terms
            by_place = gradient.reshape(-1)[list(extent_of(layout).order)]
        elif observed := self.reports.operator(name, time):
            terms, by_place = observed.terms, np.full(layout.stride, gradient / layout.stride)
            if observed.site is not None:
                by_place = gradient * np.eye(1, layout.stride, observed.site)[0]
        else:
            return None
        frozen = algebra.without_constant(algebra.freeze(terms, time))
        weighted = (
            (Key(*key), (by_place.conj() * np.resize(pattern, layout.stride)).real + 0j)
            for key, pattern in frozen.items()
        )
        return algebra.anchor(algebra.collect(weighted))

    def _gradient(
        self, state: Environment, names: list[str], report: int, share: float
    ) -> Tensor | None:
        """In the correlator. This `share` of those in all other tensors is added up."""
        first = self.quench.initial
        leaves = [one.clone().requires_grad_() for one in (state.correlator, first.correlator)]
        records = [StateRecord(state.layout, leaves[0]), StateRecord(first.layout, leaves[1])]
        with torch.enable_grad(), self.slopes.stand_ins.substituted():
            paired = [self.reports.paired(name, report, records) for name in names]
            total = share * torch.stack(paired).sum()
        own, in_the_first = self.slopes.add(total, leaves)
        if in_the_first is not None:
            earlier = self.in_the_first_state
            self.in_the_first_state = in_the_first + (0 if earlier is None else earlier)
        return None if own is None else own / share

    def _along(self, state: Environment, gradient: Tensor | None) -> Kick | None:
        if gradient is None:
            return None
        if state.layout.is_vector:
            vector, costate = state.correlator.reshape(-1), gradient.reshape(-1) / 2
            return Kick([], vector, costate - torch.vdot(vector, costate) * vector)
        weights = schmidt_weights(state, range(1, state.layout.stride))
        if any(one[1:].sum() < UNENTANGLED for one in weights):
            self.cautions = [BLIND]
        tensors = cell(state).tensors
        changes = arrays.like(state.natural(gradient / 2), tensors[0])
        return by_tangent(tensors, site_tensors(state.layout, changes), tensors)

    def _kicked(
        self, pair: list[Environment], time: float, kick_of: Callable[[Environment], Kick | None]
    ) -> list[Environment]:
        kicks = [kick for state in pair if (kick := kick_of(state)) and kick.length]
        if len(kicks) < len(pair):
            return pair
        self.total_length += kicks[0].length
        self.strength = self.strength or self.kick / self.count / kicks[0].length
        if self.strength * self.total_length > TOO_STRONG * self.kick:
            raise TooStrong(self.kick / TOO_STRONG / self.total_length)
        layout, strength = pair[0].layout, 1j * self.strength
        signed = zip((kicks[0], kicks[-1]), (strength, -strength), strict=True)
        kicked = (
            kick.applied(layout, signed_strength, self.bond) for kick, signed_strength in signed
        )
        return [self.tdvp.filled(state, time, self.bond) for state in kicked]
