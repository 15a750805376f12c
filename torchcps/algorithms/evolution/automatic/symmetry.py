"""Whether a quench keeps a symmetry, and from which bond on that pays."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.evolution.problem import couples_neighbours_only
from torchcps.engines.environment import environment_of
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.charges import Conserved, names_in
from torchcps.models.conservation import continuous_symmetries, required_symmetry
from torchcps.models.frame import Frame
from torchcps.models.letters import letter_matrix
from torchcps.models.operator import Hamiltonian, as_hamiltonian
from torchcps.states.symmetric import EXACT, repeated, with_sectors_of

BROKEN_SHARE = 0.03  # of the accuracy and of the state's own error: what it may lose to a symmetry
FINEST = 1e-6  # an accuracy beyond which gates of fourth order take too many steps
# The bond of a finite system from which its sectors save more than their calls cost.
PAYS_WITH_GATES, PAYS_WITH_TDVP = 100, 48


class Symmetric(NamedTuple):
    """The initial state with its sectors, which the trials take from the bond `least` on."""

    state: StateRecord
    least: int


def _obstacle(request: Request) -> str | None:
    """What rules every symmetry out."""
    options, layout = request.options, request.layout
    if callable(request.hamiltonian):
        return "needs H as text or as a Hamiltonian. A function might give any term next"
    if options.differentiable:
        return "does not go with differentiable=True"
    if (
        not request.is_automatic
        or layout.blocks > 1
        or options.width not in (None, 1, layout.stride)
    ):
        return "needs an MPS whose shape is free. Give an accuracy, and no width or overlap"
    if options.integrator or options.engine == "compiled":
        return "takes its own steps. Leave integrator and engine out"
    if layout.is_finite:
        return None if layout.stride > 1 else "needs at least two sites"
    if not couples_neighbours_only(as_hamiltonian(request.hamiltonian, layout.system)):
        return "needs a finite system, or couplings between neighbours on the chain only"
    return None


def _is_diagonal(model: Hamiltonian, frame: Frame) -> bool:
    letters = {index for _, string in model.terms for _, index in string}
    matrices = (frame.working(letter_matrix(frame.levels, index), 0) for index in letters)
    return all(np.allclose(one, np.diag(one.diagonal())) for one in matrices)


class SymmetryChoice:
    """`choices` are those of H that the quench may use, the largest first."""

    def __init__(self, request: Request, accuracy: float | None, has_rate: bool) -> None:
        self.request, self.accuracy, name = request, accuracy or 0.0, request.options.symmetry
        self.is_named, self.choices = name not in ("auto", "none"), list[Conserved]()
        names_in(name)
        if (obstacle := _obstacle(request)) and self.is_named:
            raise InputError(f"In a quench or a thermal state, a symmetry {obstacle}.")
        if obstacle or name == "none":
            return
        assert not callable(request.hamiltonian)
        layout = request.layout
        self.model: Hamiltonian = as_hamiltonian(request.hamiltonian, layout.system)
        if self.is_named:
            self.choices = [required_symmetry(name, self.model, layout.system)]
        elif layout.is_cell if layout.is_finite else self._pays_on_a_chain(has_rate):
            self.choices = continuous_symmetries(self.model, layout.system)
        if layout.frame.is_purified:
            self.choices = [one.purified() for one in self.choices]

    def _pays_on_a_chain(self, has_rate: bool) -> bool:
        """The rate rests on rare states, which a truncation drops. A classical H needs no bond."""
        options, frame = self.request.options, Frame.of(self.request.layout.system)
        if any(
            _is_diagonal(self.model, replace(frame, basis=axis))
            for axis in ("z" if frame.site else "zxy")
        ):
            return False
        return not (has_rate or options.tol or options.engine != "auto") and self.accuracy >= FINEST

    def of(self, initial: StateRecord) -> Symmetric | None:
        """`initial` is canonical."""
        if not self.choices:
            return None
        allowed = max(BROKEN_SHARE * (self.accuracy + (initial.uncertainty or 0.0)), EXACT)
        state = with_sectors_of(
            environment_of(initial.layout, initial.correlator), self.choices, allowed
        )
        if state is None and self.is_named:
            raise InputError(
                f"The initial state does not have the symmetry {self.choices[0]}. It needs sharp "
                "charges, and for SU2 the spin 0. Leave symmetry out."
            )
        if state is None:
            return None
        least = 0
        if not state.layout.is_finite:
            state = repeated(state, math.lcm(state.layout.stride, self.model.cell, 2))
        elif not self.is_named:
            has_gates = (
                couples_neighbours_only(self.model) and not self.request.options.is_imaginary
            )
            least = PAYS_WITH_GATES if has_gates else PAYS_WITH_TDVP
        return Symmetric(StateRecord(state.layout, state.correlator), least)
