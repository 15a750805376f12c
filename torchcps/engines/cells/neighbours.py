"""The engine of an open chain in real time, if only neighbours are coupled."""

import math
from collections.abc import Iterator
from functools import cached_property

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
from torchcps.engines.finite import Advanced
from torchcps.formats.records import with_fields

INSIDE = 1e-9  # of a step


class GateEngine(ChainEngine):
    @cached_property
    def _bonds(self) -> np.ndarray:
        """Of a constant H."""
        return bond_hamiltonians(self.schedule.mpo(), self.layout.stride)

    def _gates(self, time: float, length: float, factor: complex) -> Iterator[np.ndarray]:
        """Time passes in the odd layers, which keeps the order of the splitting under a drive."""
        schedule, sites = self.schedule, self.layout.stride
        if not schedule.is_timed:
            for n, share in enumerate(LAYERS):
                yield exponentials(self._bonds[n % 2 :: 2], factor * share * length)
            return
        # A drive may jump at either end.
        first, last = sorted(time + share * length for share in (INSIDE, 1 - INSIDE))
        for n, span in enumerate(share * length for share in LAYERS):
            if n % 2 == 0:
                mpo = schedule.mpo(min(max(time, first), last))
                yield exponentials(bond_hamiltonians(mpo, sites)[::2], factor * span)
                continue
            halves = (bond_hamiltonians(mpo, sites)[1::2] for mpo in self._mpos(time, span))
            early, late = (exponentials(half, factor * span / 2) for half in halves)
            yield late @ early
            time += span

    def advanced(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        tensors = self._tensors(start.environment, False, tol)
        tensors = with_gates(tensors, self._gates(time, length, factor))
        solver = with_fields(start.solver, evaluations=start.solver.evaluations + 1)
        return Advanced(finite_environment(self.layout, tensors), start.log_norm, solver)

    def arrived(self, state: Advanced, time: float, tol: float) -> tuple[Point, float]:
        mpo, sites = self.schedule.mpo(time), self.layout.stride
        bonds = bond_hamiltonians(mpo, sites) if self.schedule.is_timed else self._bonds
        energy, missed = energy_and_missed(self._tensors(state.environment, False, tol), bonds)
        no_tangent = state.environment.correlator.new_empty(0)
        point = Point(state.environment.bare(), no_tangent, energy / sites, state.solver)
        return point, math.sqrt(missed + mpo.lost_variance)
