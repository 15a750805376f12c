"""States and operators in the interface of Pulser's backends."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from pulser.backend import Operator, State

from torchcps.engines.cells.finite import compressed, finite_environment, side_by_side
from torchcps.errors import InputError
from torchcps.interop.pulser.sequence import EIGENSTATES
from torchcps.models import terms as algebra
from torchcps.models.extent import Extent
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.opsum import per_stride
from torchcps.models.system import System
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS
from torchcps.states.measure.expectation import total

MOST_AMPLITUDES = 2**12  # each is a state of the bond at first


def up_and_down(eigenstates: Sequence[str]) -> tuple[str, str]:
    for pair in EIGENSTATES.values():
        if set(pair) == set(eigenstates):
            return pair
    raise InputError(f"The eigenstates must be r and g, or u and d, not {tuple(eigenstates)}.")


def _in_order(sites: int) -> System:
    return System(extent=Extent(tuple(range(sites))))


def _from_amplitudes(amplitudes: Mapping[str, Any], up: str, system: System) -> CPS:
    assert system.extent is not None
    given = {word: complex(value) for word, value in amplitudes.items() if value}
    if not 0 < len(given) <= MOST_AMPLITUDES:
        raise InputError(f"A state takes 1 to {MOST_AMPLITUDES} amplitudes that are not zero.")
    spinors = np.eye(2, dtype=complex).reshape(2, 1, 2, 1)
    products = [[spinors[int(word[site] != up)] for site in system.extent.order] for word in given]
    first, *others = side_by_side(products)
    first = np.tensordot(list(given.values()), first, 1)[None]
    layout = Layout(system.cell, system.cell, 1, Frame.of(system)).as_cell()
    state = finite_environment(layout, compressed([first, *others], len(given)))
    return CPS.of(state.layout, state.correlator).requires_grad_(False).with_uncertainty(0.0)


class PulserState(State):
    """`cps` is the state itself."""

    def __init__(self, cps: CPS, eigenstates: Sequence[str]) -> None:
        super().__init__(eigenstates=tuple(eigenstates))
        self.cps = cps

    @property
    def n_qudits(self) -> int:
        return self.cps.stride

    @classmethod
    def _from_state_amplitudes(
        cls, *, eigenstates: Sequence[str], n_qudits: int, amplitudes: Mapping[str, Any]
    ) -> tuple["PulserState", Mapping[str, complex]]:
        state = _from_amplitudes(amplitudes, up_and_down(eigenstates)[0], _in_order(n_qudits))
        return cls(state, eigenstates), dict(amplitudes)

    def overlap(self, other: State, /) -> float:
        if other._amplitudes is None and self._amplitudes is not None:
            return other.overlap(self)  # this one can be made again in the other's order
        theirs = state_on(other, self.cps.layout.system, self.eigenstates).to(self.cps.device)
        return abs(self.cps.overlap(theirs).item()) ** 2

    def sample(
        self,
        *,
        num_shots: int,
        one_state: str | None = None,
        p_false_pos: float = 0.0,
        p_false_neg: float = 0.0,
    ) -> Counter[str]:
        if p_false_pos or p_false_neg:
            raise InputError("Errors of measurement (SPAM noise) are not covered.")
        levels = self.cps.sample(num_shots).cpu().numpy()
        bits = (levels == self.level_of(one_state)).astype(int)
        return Counter("".join(map(str, row)) for row in bits.tolist())

    def level_of(self, one_state: str | None) -> int:
        if one_state not in (None, *self.eigenstates):
            raise InputError(f"one_state is '{one_state}', which is not among {self.eigenstates}.")
        return int(one_state == up_and_down(self.eigenstates)[1])


def _require_fit(
    what: str, sites: int, own: Sequence[str], system: System, basis: Sequence[str]
) -> None:
    if (sites, set(own)) != (system.cell, set(basis)):
        raise InputError(
            f"{what} has {sites} atoms with the eigenstates {tuple(own)}, and the sequence has "
            f"{system.cell} with {tuple(basis)}."
        )


def state_on(state: State, system: System, eigenstates: Sequence[str]) -> CPS:
    """One of any backend, on the sites of a sequence."""
    if state._amplitudes is not None:
        sites = len(next(iter(state._amplitudes)))
        _require_fit("A state", sites, state.eigenstates, system, eigenstates)
        return _from_amplitudes(state._amplitudes, up_and_down(eigenstates)[0], system)
    if not isinstance(state, PulserState):
        raise InputError(
            f"A {type(state).__name__} can be read only if from_state_amplitudes has made it."
        )
    _require_fit("A state", state.n_qudits, state.eigenstates, system, eigenstates)
    return state.cps


def _terms_of(operations: Any, eigenstates: Sequence[str], extent: Extent) -> Terms:
    """Each product stands on its own sites, so it has the coefficient zero on all origins but 0."""
    levels, summands = up_and_down(eigenstates), []
    for coefficient, factors in operations:
        product = [algebra.constant(complex(coefficient) * np.eye(1, extent.sites)[0])]
        for entries, sites in factors:
            matrix = np.zeros((2, 2), dtype=complex)
            for (row, column), value in entries.items():
                matrix[levels.index(row), levels.index(column)] += complex(value)
            product += [algebra.on_site(matrix, extent.place(site)) for site in sites]
        summands.append(reduce(lambda a, b: algebra.multiply(a, b, 2), product))
    return algebra.add(*summands)


class PulserOperator(Operator):
    """A sum over the `system`, which is read anew for a state whose chain has another order."""

    def __init__(self, terms: Terms, system: System) -> None:
        super().__init__()
        self.terms, self.system = terms, system

    @classmethod
    def _from_operator_repr(
        cls, *, eigenstates: Sequence[str], n_qudits: int, operations: Any
    ) -> tuple["PulserOperator", Any]:
        system = _in_order(n_qudits)
        assert system.extent is not None
        return cls(_terms_of(operations, eigenstates, system.extent), system), operations

    @torch.no_grad()
    def expect(self, state: PulserState, /) -> complex | float:
        layout = state.cps.layout
        terms = algebra.anchor(operator_on(self, layout.system, state.eigenstates).terms)
        opsum = per_stride(algebra.without_constant(terms), layout.frame, layout.stride)
        constant = layout.stride * algebra.constant_of(terms)
        value = complex(total(state.cps.environment(), opsum).item() + constant)
        is_hermitian = all(np.allclose(pattern.imag, 0) for pattern in terms.values())
        return value.real if is_hermitian else value

    def _refuse(self, *_: Any) -> Any:
        raise InputError(
            "The operators of this backend only give expectation values. Write sums and products "
            "in from_operator_repr."
        )

    apply_to = __add__ = __rmul__ = __matmul__ = _refuse


def operator_on(operator: Operator, system: System, eigenstates: Sequence[str]) -> PulserOperator:
    """One of any backend, on the sites of a sequence."""
    assert system.extent is not None
    if operator._operations is not None:
        _require_fit("An operator", operator._n_qudits, operator._eigenstates, system, eigenstates)
        return PulserOperator(_terms_of(operator._operations, eigenstates, system.extent), system)
    if not (isinstance(operator, PulserOperator) and operator.system == system):
        raise InputError(
            f"A {type(operator).__name__} can be read only if from_operator_repr has made it."
        )
    return operator
