"""The smallest layout in which a state can follow a Hamiltonian."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchcps.algorithms.couplings import best_basis
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models import terms as algebra
from torchcps.models.frame import TWISTS, Basis, Frame
from torchcps.models.layout import Layout, wants_a_cell
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.opsum import require_fit
from torchcps.models.system import System
from torchcps.models.tails import is_infinite, reaches_far
from torchcps.models.terms import Terms
from torchcps.states.cells import as_a_cell
from torchcps.states.construction import in_frame
from torchcps.states.patterns import Pattern, read_pattern

SAMPLED_TIMES = 7  # enough to meet each term of a usual drive


def sampled_terms(
    hamiltonian: Operator | str | Drive, system: System | None, first: float, last: float
) -> list[Terms]:
    """H at a few times, which are not round, since a drive often vanishes at round ones."""
    if not callable(hamiltonian):
        hamiltonian = as_hamiltonian(hamiltonian, system)
        if not hamiltonian.time_dependent:
            return [hamiltonian.terms_at()]
    times = (first + (last - first) * (np.arange(SAMPLED_TIMES) + 0.618) / SAMPLED_TIMES).tolist()
    at = hamiltonian if callable(hamiltonian) else lambda _: hamiltonian
    return [as_hamiltonian(at(time), system).terms_at(time) for time in times]


def strongest_terms(samples: Sequence[Terms]) -> Terms:
    """Each term at its largest."""
    strongest: Terms = {}
    for key, pattern in (item for terms in samples for item in terms.items()):
        if key not in strongest or np.abs(pattern).max() > np.abs(strongest[key]).max():
            strongest[key] = pattern
    return strongest


def _fits(samples: Sequence[Terms], frame: Frame, stride: int) -> bool:
    try:
        for terms in samples:
            require_fit(terms, frame, stride)
    except InputError:
        return False
    return True


def _cell(samples: Sequence[Terms]) -> int:
    return math.lcm(*(algebra.cell_of(algebra.without_constant(terms)) for terms in samples))


def product_start(
    pattern: Pattern,
    system: System,
    samples: Sequence[Terms],
    basis: Basis | None = None,
    stride: int | None = None,
) -> StateRecord:
    """A product state as an MPS of bond 1, in the basis along the strongest couplings."""
    spinors = read_pattern(pattern, system)
    if basis in (None, "auto"):
        basis = best_basis(strongest_terms(samples), system)
    assert basis is not None
    cell, frame = math.lcm(_cell(samples), system.cell), Frame.of(system, basis)
    longest = math.lcm(cell, len(spinors))
    for length in [stride] if stride and not system.extent else range(cell, longest + 1, cell):
        straight = Layout(length, length, 1, frame)
        is_cell = wants_a_cell(straight, cell, reaches_far=False)
        for twist in (None, *TWISTS) if length % 2 and not is_cell else (None,):
            layout = replace(straight, frame=replace(frame, twist=twist))
            layout = layout.as_cell() if is_cell else layout
            if (state := in_frame(spinors, layout)) and _fits(samples, layout.frame, length):
                return replace(state, uncertainty=0.0)
    raise InputError(
        f"The state and the couplings repeat every {longest} sites, which a stride of {stride} "
        "does not fit. Leave the stride out."
    )


def fitting_layout(layout: Layout, samples: Sequence[Terms]) -> Layout:
    """The state's own, unless H needs a longer stride."""
    stride = math.lcm(layout.stride, _cell(samples), layout.system.cell)
    if not _fits(samples, layout.frame, stride):
        stride *= 2
    blocks = 1 + math.ceil((layout.width - layout.stride) / stride)
    return replace(layout, width=blocks * stride, stride=stride)


def as_a_cell_if_cheaper(given: Layout, fitting: Layout, terms: Terms) -> Layout:
    """`fitting` holds the `given` state, and can follow these terms."""
    cell = math.lcm(algebra.cell_of(terms), given.system.cell)
    if fitting.is_cell or wants_a_cell(fitting, cell, reaches_far(terms)):
        return as_a_cell(given, fitting.period)
    return fitting


def given_layout(layout: Layout, samples: Sequence[Terms], is_any_mps: bool) -> Layout:
    """For a quench in a given shape. With width=1 and no stride, H decides on the stride."""
    if layout.blocks > 1 or layout.is_finite:
        return layout
    fitting = fitting_layout(layout, samples) if is_any_mps else layout
    is_long = fitting.stride > layout.stride and wants_a_cell(fitting, _cell(samples), False)
    needs_a_cell = is_long or any(map(is_infinite, samples))
    return as_a_cell(layout, fitting.period) if needs_a_cell else fitting
