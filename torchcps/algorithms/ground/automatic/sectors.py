"""Which symmetry a search uses, and in which of its sectors it looks.

The lowest state of a sector need not be the ground state. So *scouts* go first, which keep only the
charges whose density the user has fixed. Once they have grown costly, their densities tell where
branches with the whole symmetry begin. The scouts stay in the race, as witnesses.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from torchcps.algorithms.ground.automatic.fillings import (
    Fillings,
    density_names,
    read_fillings,
    shortest_cell,
)
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.placements import is_inhomogeneous, placements
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.engines.environment import Environment
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.charges import Charge, Conserved, spin_of
from torchcps.models.conservation import (
    is_reversible,
    largest_symmetry,
    required_symmetry,
    violation,
)
from torchcps.models.groups import Sector
from torchcps.models.layout import Layout
from torchcps.models.terms import has_couplings
from torchcps.states.cps import CPS
from torchcps.states.partners import local_states, true_period, working_probabilities
from torchcps.states.sectors import product_in_sector, with_own_bond
from torchcps.states.symmetric import NEARLY, repeated, with_sectors_of

NEUTRAL = 0.03  # of a unit: the mean that a scout may show by its own error
LOCKED = 1e-3  # the same on a plateau, where it has no error to speak of
ROUGHLY = (
    0.03  # the amplitude by which a scout that has placed its particles may break their symmetry
)
LONGEST_RIVAL = 16  # sites of a doubled cell


def sector_of(layout: Layout) -> Sector:
    """Of a finite system: its charges and its spin."""
    assert layout.sectors is not None
    return *layout.sectors.totals, layout.sectors.total_spin


class SectorChoice:
    """`fillings` are the user's. A symmetry that `is_named` is used even if it does not pay."""

    def __init__(self, problem: SearchProblem, options: SearchOptions, has_a_shape: bool) -> None:
        self.problem, self.is_named = problem, options.symmetry not in ("auto", "none")
        self.is_finite, self.cell = problem.layout.is_finite, problem.frozen.cell
        model, system = problem.hamiltonian, problem.system
        self.named = required_symmetry(options.symmetry, model, system) if self.is_named else None
        self.least: Conserved | None = None
        self.fillings: Fillings = {}
        if options.density is not None:
            if options.symmetry == "none":
                raise InputError("A density is fixed by its symmetry. Leave symmetry='none' out.")
            self.least = required_symmetry(",".join(density_names(options.density)), model, system)
            self.fillings = read_fillings(options.density, self.least, self.cell)
        self.is_needed = self.is_named or bool(self.fillings)
        if self.is_needed:
            self._require_fit(options)
        chosen = (
            has_a_shape,
            options.method,
            options.basis not in (None, "auto"),
            options.tol,
            problem.initial,
        )
        is_plain = any(chosen) or problem.reaches_far or has_couplings(model.terms)
        self.is_open = self.is_needed or (
            options.symmetry == "auto" and not is_plain and self.cell_fits
        )

    @property
    def cell_fits(self) -> bool:
        return self.cell > 1 or not self.is_finite

    @cached_property
    def can_trap(self) -> bool:
        """Whether a particle may stay in the wrong valley, once sweeps conserve their number."""
        return self.is_finite and is_inhomogeneous(self.problem.frozen)

    def _require_fit(self, options: SearchOptions) -> None:
        if options.overlap or options.width not in (None, 1, options.stride):
            raise InputError(
                "A symmetry or a density needs an MPS. Give a bond, and no width or overlap."
            )
        if options.method not in (None, "vumps") or options.engine == "compiled":
            raise InputError(
                "A symmetry or a density goes with sweeps. Leave method and engine out."
            )
        if self.problem.reaches_far:
            raise InputError(
                "A symmetry or a density needs couplings of a range of at most 32 sites."
            )
        if not self.cell_fits:
            raise InputError("A symmetry or a density needs at least two sites.")

    @cached_property
    def whole(self) -> Conserved | None:
        """All that may be used. It holds the charges whose density is fixed."""
        found = self.named or largest_symmetry(self.problem.hamiltonian, self.problem.system)
        if self.least is None or found is None:
            return found
        frame, fixed = self.least.frame, self.least.charges
        is_polarised = any(one.is_a_spin for one in fixed)
        if is_polarised and found.rotates and self.named:
            raise InputError(
                "SU2 fixes the total spin, and not its component. Leave one of the two out."
            )
        if found.frame != frame:
            return self.least
        others = (one for one in found.charges if all(one.levels != own.levels for own in fixed))
        names = [one.name for one in (*fixed, *others)] + ["SU2"] * (
            found.rotates and not is_polarised
        )
        return Conserved.named(",".join(names), frame)

    def _with_shape(
        self,
        conserved: Conserved,
        probabilities: np.ndarray,
        sites: int,
        totals: Sequence[int],
        spin: int,
    ) -> StateRecord | None:
        return product_in_sector(
            conserved,
            tuple(totals),
            spin,
            np.resize(probabilities, (sites, conserved.frame.levels)),
        )

    def _in_cells(
        self, conserved: Conserved, fillings: Fillings, probabilities: np.ndarray, period: int
    ) -> Iterator[StateRecord]:
        """In the shortest cell that holds them, and then in one that is twice as long."""
        shortest, found = shortest_cell(fillings, period), 0
        for sites in (shortest, 2 * shortest, 4 * shortest):
            choices = [
                range(one.modulus) if one.modulus else [int(fillings[one] * sites)]
                for one in conserved.charges
            ]
            states = [
                state
                for totals, spin in itertools.product(
                    itertools.product(*choices), range(1 + conserved.rotates)
                )
                if (state := self._with_shape(conserved, probabilities, sites, totals, spin))
            ]
            if conserved.rotates and len(states) == 2 and self._are_translates(*states):
                states.pop()
            if states and (not found or sites <= max(LONGEST_RIVAL, 2 * self.cell)):
                yield from states[: 1 if found else None]
            if (found := found + bool(states)) == 2:
                return

    def _are_translates(self, first: StateRecord, second: StateRecord) -> bool:
        """Whether a cut with a half-integer spin is one cell of H further on."""
        assert first.layout.sectors is not None
        return any(space.sectors[0][-1] % 2 for space in first.layout.sectors.spaces[:: self.cell])

    def scouts(self) -> list[StateRecord]:
        """The first states of a search whose density is fixed."""
        assert self.least is not None
        problem, least = self.problem, self.least
        best, own = problem.in_frame(problem.layout.frame).minima[0].spinors, problem.layout.frame
        turned = [
            least.frame.unitary(0).conj().T @ own.unitary(x) @ one for x, one in enumerate(best)
        ]
        probabilities = np.abs(turned) ** 2
        if self.is_finite:
            totals = [int(self.fillings[one] * self.cell) for one in least.charges]
            usual = np.resize(probabilities, (self.cell, least.frame.levels))
            starts = usual, *placements(problem.frozen, least, totals, usual)
            found = [self._with_shape(least, one, self.cell, totals, 0) for one in starts]
        else:
            found = list(self._in_cells(least, self.fillings, probabilities, self.cell))
        if not any(found):
            raise InputError(f"No state of {problem.system.site_name} has these densities at once.")
        return [one for one in found if one]

    def first_state(self, initial: CPS) -> StateRecord:
        """A given one, with as much of the symmetry as it has."""
        choices = [self.whole] if self.named else [self.whole, self.least]
        state = with_sectors_of(
            initial.on(self.problem.system).environment(), filter(None, choices), NEARLY
        )
        if state is None:
            raise InputError(f"The initial state does not have the symmetry {choices[-1]}.")
        state = repeated(
            state, math.lcm(state.layout.stride, self.cell, 1 + (state.layout.stride < 2))
        )
        totals, sites = (
            dict(zip(state.sectors.conserved.charges, state.sectors.totals, strict=True)),
            state.layout.stride,
        )
        for charge, filling in self.fillings.items():
            if totals[charge] != filling * sites:
                own = charge.value(totals[charge] / sites)
                raise InputError(f"The initial state has the density {charge.name} = {own:.6g}.")
        return with_own_bond(StateRecord(state.layout, state.correlator))

    def _working(self, scout: Environment) -> np.ndarray:
        """The density matrix of each site, in the frame of the symmetry."""
        assert self.whole is not None
        unitary = self.whole.frame.unitary(0)
        return unitary.conj().T @ local_states(scout, pairs=False) @ unitary

    def _filling(self, charge: Charge, local: np.ndarray, is_stable: bool) -> Fraction | None:
        """That of the ground state of an infinite chain, if it is surely a simple one."""
        assert self.whole is not None
        if charge in self.fillings:
            return self.fillings[charge]
        levels, middle = np.array(charge.levels), Fraction(max(charge.levels), 2)
        mean = float(np.mean(local.diagonal(0, 1, 2).real @ levels))
        if abs(mean - middle) < NEUTRAL and is_reversible(
            charge, self.problem.frozen, self.whole.frame
        ):
            return middle
        if self._is_degenerate(charge):  # its moment may point anywhere, so it is turned up
            mean = float(middle) + self._polarisation(local) / float(charge.unit)
            local = local * np.eye(len(levels))
        # On a plateau the scout keeps the symmetry by itself, and all its excitations cost energy.
        nearest = Fraction(round(mean * len(local)), len(local))
        order = np.abs(local[:, levels[:, None] != levels]).max()
        return nearest if is_stable and max(order, abs(mean - nearest)) < LOCKED else None

    def _polarisation(self, local: np.ndarray) -> float:
        """The length of the mean spin."""
        assert self.whole is not None
        z, plus, _ = (np.trace(local.mean(0) @ one) for one in spin_of(self.whole.frame))
        return math.hypot(abs(z), abs(plus))

    def after(self, scout: Environment, is_stable: bool) -> list[StateRecord]:
        """The first states of the branches with more symmetry than the leading scout."""
        if (whole := self.whole) is None or whole == self.least:
            return []
        if self.can_trap and (state := with_sectors_of(scout, [whole], ROUGHLY)):
            return [with_own_bond(StateRecord(state.layout, state.correlator))]
        local = self._working(scout)
        probabilities = local.diagonal(0, 1, 2).real.clip(0)
        if self.is_finite:
            return self._in_nearest_sector(whole, local, probabilities)
        fillings = {
            one: self._filling(one, local, is_stable) for one in whole.charges if not one.modulus
        }
        known = {one: filling for one, filling in fillings.items() if filling is not None}
        charges = tuple(one for one in whole.charges if one.modulus or one in known)
        usable = Conserved(
            whole.frame, charges, whole.rotates and self._polarisation(local) < NEUTRAL
        )
        if usable == self.least or not (usable.charges or usable.rotates):
            return []
        # Only the order that the symmetry leaves needs a longer cell.
        profiles = [probabilities @ np.array(one.levels) / 2 for one in charges if not one.modulus]
        period = max([self.cell, *(true_period(one, self.cell) for one in profiles)])
        return list(self._in_cells(usable, known, probabilities, period))

    def _in_nearest_sector(
        self, whole: Conserved, local: np.ndarray, probabilities: np.ndarray
    ) -> list[StateRecord]:
        wanted = [float((probabilities @ np.array(one.levels)).sum()) for one in whole.charges]
        wanted = [
            max(one.levels) * self.cell / 2 if self._is_degenerate(one) else x
            for one, x in zip(whole.charges, wanted, strict=True)
        ]
        wanted.append(2 * self.cell * self._polarisation(local) if whole.rotates else 0.0)
        choices = [{max(math.floor(x) + n, 0) for n in (-1, 0, 1, 2)} for x in wanted]
        sectors = {self._canonical(one) for one in itertools.product(*choices)}
        by_distance = sorted(sectors, key=lambda one: (round(math.dist(one, wanted), 6), one))
        states = (self._in_sector(one, probabilities) for one in by_distance)
        return list(itertools.islice(filter(None, states), 1))

    def _in_sector(self, sector: Sector, probabilities: np.ndarray) -> StateRecord | None:
        assert self.whole is not None
        totals = dict(zip(self.whole.charges, sector, strict=False))
        if any(totals[one] != filling * self.cell for one, filling in self.fillings.items()):
            return None
        return self._with_shape(self.whole, probabilities, self.cell, sector[:-1], sector[-1])

    def _is_degenerate(self, charge: Charge) -> bool:
        """Under all spin rotations, each multiplet has a member of the least |Sz|."""
        frame = self.whole.frame if self.whole else self.problem.layout.frame
        is_free = charge not in self.fillings and charge.is_a_spin and bool(spin_of(frame))
        return is_free and not violation(self.problem.frozen.terms, Conserved(frame, (), True))

    @cached_property
    def _reversible(self) -> list[bool]:
        assert self.whole is not None
        model, frame = self.problem.frozen, self.whole.frame
        return [
            one not in self.fillings and not one.modulus and is_reversible(one, model, frame)
            for one in self.whole.charges
        ]

    def _canonical(self, sector: Sector) -> Sector:
        """Of two that a symmetry exchanges, the upper one."""
        assert self.whole is not None
        pairs = zip(self.whole.charges, sector, self._reversible, strict=False)
        totals = [
            max(q, max(one.levels) * self.cell - q) if turns else q for one, q, turns in pairs
        ]
        return self.whole.group.sector(totals, sector[-1] * self.whole.rotates)

    def beside(self, leader: Environment, known: set[Sector]) -> list[StateRecord]:
        """Of a finite system: the sectors that a change of one site leads to, if they are new."""
        whole, own = self.whole, sector_of(leader.layout)
        assert whole is not None
        group, levels = whole.group, whole.site.sectors
        steps = {
            step
            for a, b in itertools.product(levels, levels)
            for step in group.fused(a, group.dual(b))
        }
        is_small = [
            all(abs(q) <= 2 or n for q, n in zip(step, (*group.moduli, 0), strict=True))
            for step in steps
        ]
        reached = {
            self._canonical(m)
            for step in itertools.compress(steps, is_small)
            for m in group.fused(own, step)
        }
        for n, charge in enumerate(whole.charges):
            if self._is_degenerate(charge):
                reached = {
                    m
                    for m in reached
                    if m[n] - max(charge.levels) * self.cell / 2
                    < 1.5 * float(1 / (2 * charge.unit)) + 1e-9
                }
        if not (new := sorted(reached - known)):
            return []
        probabilities = working_probabilities(leader, whole.frame)
        return [state for m in new if (state := self._in_sector(m, probabilities))]
