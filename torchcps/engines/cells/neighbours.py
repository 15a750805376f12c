"""The engine of an open chain in real time, if only neighbours are coupled."""

import math
from collections.abc import Iterator

import numpy as np

from torchcps.engines.cells.chain import ChainEngine
from torchcps.engines.cells.finite import finite_environment
from torchcps.engines.cells.gates import (
    LAYERS,
    bond_hamiltonians,
    energy_and_missed,
    exponentials,
    with_gates,
)
from torchcps.engines.engine import Point
from torchcps.engines.finite import Advanced, Shares, magnus_shares
from torchcps.engines.schedule import Schedule
from torchcps.formats.records import with_fields

INSIDE = 1e-9  # of a step


def _bonds(schedule: Schedule, sites: int, shares: Shares) -> np.ndarray:
    """Those of a constant H are kept."""
    key = f"bonds of {sites} sites"
    if schedule.is_timed or key not in schedule.kept:
        schedule.kept[key] = bond_hamiltonians(
            schedule.blended_mpo(shares), sites, schedule.frame.extent is not None
        )
    return schedule.kept[key]


def gate_layers(
    schedule: Schedule, sites: int, time: float, length: float, factor: complex
) -> Iterator[np.ndarray]:
    """Time passes in the odd layers, which keeps the order of the splitting under a drive."""
    # A drive may jump at either end.
    first, last = sorted(time + share * length for share in (INSIDE, 1 - INSIDE))
    for n, span in enumerate(share * length for share in LAYERS):
        if n % 2 == 0 or not schedule.is_timed:
            bonds = _bonds(schedule, sites, {min(max(time, first), last): 1.0})
            yield exponentials(bonds[n % 2 :: 2], factor * span)
            continue
        halves = (_bonds(schedule, sites, shares)[1::2] for shares in magnus_shares(time, span))
        early, late = (exponentials(half, factor * span / 2) for half in halves)
        yield late @ early
        time += span


class GateEngine(ChainEngine):
    def advanced(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        tensors = self._tensors(start.environment, False, tol)
        tensors = with_gates(
            tensors, gate_layers(self.schedule, self.layout.stride, time, length, factor)
        )
        solver = with_fields(start.solver, evaluations=start.solver.evaluations + 1)
        return Advanced(finite_environment(self.layout, tensors), start.log_norm, solver)

    def arrived(self, state: Advanced, time: float, tol: float) -> tuple[Point, float]:
        mpo, sites = self.schedule.mpo(time), self.layout.stride
        bonds = _bonds(self.schedule, sites, {time: 1.0})
        energy, missed = energy_and_missed(self._tensors(state.environment, False, tol), bonds)
        no_tangent = state.environment.correlator.new_empty(0)
        point = Point(state.environment.bare(), no_tangent, energy / sites, state.solver)
        return point, math.sqrt(missed + mpo.lost_variance)
