"""Cooling as a quench whose time is β: the purification follows exp(−βH/2)."""

import contextlib
import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchcps.algorithms.evolution.error_bars import FALSE_ORDER, LENGTH, MIXED
from torchcps.algorithms.evolution.evolution import Evolution
from torchcps.algorithms.evolution.options import Request
from torchcps.algorithms.history import Row
from torchcps.algorithms.thermal.balance import ORDERED, WALLS, Balance, mixture, orbit
from torchcps.algorithms.thermal.quantities import THERMODYNAMIC, sorted_out
from torchcps.engines.environment import Environment, environment_of
from torchcps.engines.ragged.state import dense
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.models import terms as algebra
from torchcps.models.layout import Layout
from torchcps.models.operator import Hamiltonian
from torchcps.models.terms import Terms
from torchcps.states.construction import product_correlator
from torchcps.states.measure import finite
from torchcps.states.measure.correlations import structure_factor
from torchcps.states.measure.observables import Observables
from torchcps.states.measure.spectrum import correlation_length

if TYPE_CHECKING:  # numba is slow to import
    from torchcps.engines.compiled.meter import Meter

HAS_WALLS = 50  # a length that no single ordered state has
COLD = 4.0  # β times the norm of H, from which domains may be long


def infinite_temperature(layout: Layout) -> StateRecord:
    """Σ_s |s, s⟩ on each site."""
    levels = layout.system.levels
    spinor = np.eye(levels, dtype=complex).reshape(-1) / math.sqrt(levels)
    return StateRecord(layout, product_correlator([spinor], layout))


def _fluctuation(state: Environment, terms: Terms) -> Tensor:
    """Of the sum of an operator, per site."""
    if not state.layout.is_finite:
        return structure_factor(state, terms, [0.0])
    origin = np.zeros((1, state.layout.system.points().shape[1]))
    return finite.structure_factor(state, terms, origin)


class Cooling(Evolution):
    label, variable = "thermal", "β"

    def _read_observables(self, request: Request, reserved: list[str]) -> Observables:
        hamiltonian = request.hamiltonian
        assert isinstance(hamiltonian, Hamiltonian)
        ordinary, self.responding, _ = sorted_out(request.observe, hamiltonian)
        own = [*THERMODYNAMIC, *self.responding]
        return Observables(ordinary, hamiltonian.system, reserved, supplied=own)

    @cached_property
    def _balance(self) -> Balance:
        hamiltonian = self.problem.schedule.hamiltonian
        assert isinstance(hamiltonian, Hamiltonian)
        return Balance(hamiltonian, self.problem.tol)

    def _watched(self) -> Row:
        """The domains, which collapse once the state has fallen into one order.

        Unlike a quench, it keeps no trace of a hot state that was beyond the cutoff.
        """
        if self.system.extent or self.time * self.norms["energy"] < COLD:
            return {}
        with contextlib.suppress(ConvergenceError):  # a crowd of slow modes, and no two orders
            state = self.evolved.point.environment
            return {LENGTH: correlation_length(state, rtol=1e-6).item()}
        return {}

    def _observe(self, state: Environment, meter: "Meter | None", notes: Row) -> Row:
        """A faint order is averaged away, and an ordered state is replaced by its mixture."""
        if self.system.extent:  # its few domains cannot make much of an error
            return super()._observe(state, meter, notes)
        orders = self._balance.orders(state)
        notes[FALSE_ORDER], broken = self._balance.doubt(orders), self._balance.broken(orders)
        row = super()._observe(state, meter, notes)
        if not broken:
            lengths = self._most(LENGTH), self._watched().get(LENGTH, math.inf)
            notes[FALSE_ORDER] = notes[FALSE_ORDER] or float(self._balance.has_fallen(*lengths))
            return row
        partners = orbit(dense(state), broken)
        if (order := max(broken.values())) > ORDERED:
            notes[MIXED], notes[LENGTH], mixed = order, math.inf, mixture(partners)
            partners = [environment_of(mixed.layout, mixed.correlator)]
            left = self._balance.broken(self._balance.orders(partners[0]))
            notes[FALSE_ORDER] += max(left.values(), default=0.0)
        elif max(max(self._balance.orders(one).values()) for one in partners) > ORDERED:
            notes[FALSE_ORDER] += order  # rounding decides the balance of such long domains
            return row
        rows = [self.observables.of_operators_and_functions(one, self.time) for one in partners]
        return row | {name: float(np.mean([one[name] for one in rows])) for name in rows[0]}

    @property
    def _needs_state(self) -> bool:
        return super()._needs_state or bool(self.responding)

    def _last_mixture(self) -> StateRecord | None:
        if self.system.extent:
            return None
        state = self.evolved.point.environment.refined()
        broken = self._balance.broken(self._balance.orders(state))
        return (
            mixture(orbit(dense(state), broken))
            if max(broken.values(), default=0.0) > ORDERED
            else None
        )

    def latest(self) -> StateRecord:
        return (self.done and self._last_mixture()) or super().latest()

    def cautions(self) -> list[str]:
        """A state that still holds walls of its own has domains shorter than those of a mixture."""
        cautions = super().cautions()
        if self.done and self._last_mixture():
            length = correlation_length(self.evolved.point.environment.refined(), rtol=1e-6).item()
            if HAS_WALLS < length < 1 / (HAS_WALLS * WALLS):
                cautions.append(
                    "The last state was evened out over its ordered partners, which leaves its own "
                    f"correlation_length() and structure_factor() wrong. Its domains span about "
                    f"{length:.1g} sites. For those two, give a tighter accuracy."
                )
        return cautions

    def _supply(self) -> Row:
        """ln Z falls by the energy for each unit of β."""
        evolved, schedule = self.evolved, self.problem.schedule
        beta, point = evolved.time, evolved.point
        log_partition = math.log(schedule.frame.system.levels) - evolved.energy_integral
        variance = self.problem.tdvp.engines.of(point.layout).variance_per_site(point, None)
        supplied = {
            "free_energy": schedule.constant() - log_partition / beta if beta else -math.inf,
            "entropy": log_partition + beta * point.energy,
            "specific_heat": beta**2 * max(variance, 0.0),
        }
        for name, terms in self.responding.items():
            supplied[name] = beta * _fluctuation(point.environment.refined(), terms).item()
        return supplied

    def norms_at(self, row: Row) -> dict[str, float]:
        """A susceptibility that n correlated sites share feels √n times the error of one site."""
        time, energy, own = row["time"], self.norms["energy"], {}
        for name, terms in self.responding.items():
            of_one_site = time * algebra.norm(terms) ** 2
            sites = max(1.0, row.get(name, 0.0) / of_one_site) if of_one_site else 1.0
            own[name] = of_one_site * sites**1.5
        own |= {"free_energy": energy, "entropy": time * energy}
        return self.norms | own | {"specific_heat": (time * energy) ** 2}
