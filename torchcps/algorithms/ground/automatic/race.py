"""Which branch leads, how good its energy is, and which one grows next.

Nothing here knows the accuracy or the budget. They only say where the race ends, so a resume with
more of either goes on just as a longer run would have.
"""

import math
from collections.abc import Sequence
from functools import cached_property

from torchcps.algorithms.budget import USUAL_EDGES, USUAL_ITERATIONS, Prices
from torchcps.algorithms.ground.automatic.moves import next_layouts
from torchcps.algorithms.ground.automatic.origins import FREE, BranchOrigin, Fixed
from torchcps.algorithms.ground.branch import Branch
from torchcps.algorithms.ground.progress import Check

RIVALS_SHARE = 0.4  # of the leader's work, for all rivals together
RIVALS_OF_A_CELL = 0.1  # the same. A rival needs a bond as large before it can tell anything new
LONGER_STRIDE = 3  # a longer period must be this much better, or it only mimics the shorter one
FIRST_ROUND = 1e-4  # its work for each entry
SUPERPOSED = 30  # the handicap of a state with two phases, whose measurements are those of neither
DEFICIT_SAFETY = 3.0  # several kinds of particle may condense, and they may attract each other
ESCAPED = 0.2  # of its deficit: a state that has gained this much may be another one
TWIN_ERROR = 30  # a state with more than this times the leader's error cannot stand in for it
# A check that was not conclusive is repeated after each round, at about twice the cost, as long as
# that is a small share of the branch's work, or small in itself.
RECHECK_COST, RECHECK_SHARE, RECHECK_WORK = 2.0, 0.3, 0.3
UNJUDGED_FALL = 2.0  # times the gain of its last round
SAME_STATE = 0.02  # of the error, within which two energies in one layout are those of one state


class Race:
    """`scale` is the largest coupling, and `weakest` the smallest that matters."""

    def __init__(
        self,
        origins: Sequence[BranchOrigin],
        branches: Sequence[Branch],
        checks: Sequence[Check],
        fixed: Fixed,
        scale: float,
        weakest: float,
    ) -> None:
        self.origins, self.branches, self.fixed, self.scale = origins, branches, fixed, scale
        self.begun = [n for n, branch in enumerate(branches) if branch.rounds]
        self.energies = {n: branches[n].last.energy for n in self.begun}
        self.checks = {
            one.branch: one for one in checks if not one.is_of_sectors
        }  # the latest of each
        self._own_errors = {n: branches[n].error(scale, weakest) for n in self.begun}
        self.deficits = {n: self._deficit(n) for n in self.begun}
        # What no growth will mend.
        self.flaws = {
            n: max(DEFICIT_SAFETY * self.deficits[n], self._of_seed(n)) for n in self.begun
        }
        self.errors = {n: self._own_errors[n] + self.flaws[n] for n in self.begun}

    def _deficit(self, n: int) -> float:
        """That of an unstable state, unless this branch lies lower, or has been cleared."""
        deficits = [
            check.deficit + max(0.0, self.energies[n] - self.energies[m]) / DEFICIT_SAFETY
            for m, check in self.checks.items()
            if self.energies[n] >= self.energies[m] - self._own_errors[m] - ESCAPED * check.deficit
            and (m == n or n not in self.checks or self.energies[n] > self.energies[m])
            and (check.deficit or not self.origins[n].layout.sectors)
        ]
        return max(deficits, default=0.0)

    def _of_seed(self, n: int) -> float:
        seed = self.origins[n].seed
        return max(2 * seed.mismatch, self.energies[n] - seed.expected) if seed else 0.0

    def to_check(self, is_ending: bool) -> int | None:
        """A branch whose excitations must show that the leader is the ground state.

        Of those that approach the same state, the one with the shortest stride is the cheapest.
        A check that left the question open is repeated where that is cheap, and at the end.
        """
        leader = self.leader
        if leader is None or not self.branches[leader].is_judged(self.scale):
            return None
        if self.origins[leader].layout.sectors:  # its scouts have been checked
            return None
        if self.origins[leader].layout.is_finite:  # only an accurate state shows a mixture
            is_known = leader in self.checks or self.origins[leader].layout.is_vector
            return leader if is_ending and not is_known else None
        if self.origins[leader].seed:  # it is gapless, and its flaws are known
            return None
        if (trap := self._outrun_trap(leader)) is not None:
            return trap
        twins = [n for n in self.begun if self._are_twins(n, leader)]
        for n in twins:
            if check := self.checks.get(n):
                has_moved = check.energy - self.energies[n] > ESCAPED * check.deficit > 0
                if has_moved and len(self.branches[n].rounds) > check.rounds:
                    return n
                if check.is_conclusive:
                    return None
        if self.deficits[leader]:
            return None
        layouts = {n: self.branches[n].last.layout for n in twins}
        first = min(twins, key=lambda n: (layouts[n].stride, layouts[n].blocks, n))
        if first in self.checks and self._own_errors[leader] < self._own_errors[first] / 2:
            first = leader
        check, branch = self.checks.get(first), self.branches[first]
        if check is None:
            return first
        is_cheap = check.work * RECHECK_COST <= max(RECHECK_SHARE * branch.work, RECHECK_WORK)
        return first if len(branch.rounds) > check.rounds and (is_cheap or is_ending) else None

    def _outrun_trap(self, leader: int) -> int | None:
        """The first branch, if it has converged to something that a longer period lies below.

        That period may only approach an incommensurate order, whose momentum this band tells.
        """
        if 0 in self.checks or 0 not in self.begun or not self.branches[0].is_judged(self.scale):
            return None
        is_longer = self.origins[leader].layout.stride > self.origins[0].layout.stride
        is_above = self.energies[0] - self.energies[leader] > TWIN_ERROR * self._own_errors[0]
        return 0 if is_longer and is_above else None

    def _are_twins(self, n: int, m: int) -> bool:
        errors = self._own_errors[n], self._own_errors[m]
        is_close = abs(self.energies[n] - self.energies[m]) <= max(errors)
        is_sharp = errors[0] <= TWIN_ERROR * errors[1] and self.branches[n].is_judged(self.scale)
        return n == m or (is_close and is_sharp and not self.branches[n].last.is_superposed)

    def limits(self, n: int) -> Fixed:
        return self.fixed if self.origins[n].answers and not self.origins[n].is_scout else FREE

    def _has_tried_a_bond(self, n: int) -> bool:
        """Widths can agree with each other, and all be wrong."""
        branch = self.branches[n]
        is_free = self.limits(n).bond is None
        return branch.is_exact(self.scale) or (is_free and branch.last.layout.bond > 1)

    def bound(self, n: int) -> float:
        """The error of a branch's energy, in the light of all the others."""
        energy, own = self.energies[n], self.errors[n]
        lowest = min(self.begun, key=self.energies.__getitem__)
        excess = energy - self.energies[lowest]
        if self._has_tried_a_bond(n):
            if others := self._other_sectors(n):  # any sector may yet end lowest, this one too
                return max(self._fall_to_come(n), *others.values(), excess)
            return own if excess <= own / 2 else excess + self.errors[lowest]
        witness = self._witness
        if witness is None:
            return max(own, 2 * excess)
        return max(energy - self.energies[witness] + self.errors[witness], excess, 0.0)

    def _other_sectors(self, n: int) -> dict[int, float]:
        """By how much each branch in another sector of a finite system may end below this one."""
        own = self.origins[n].layout
        if not (own.is_finite and own.sectors and self.origins[n].answers):
            return {}
        others = (
            m
            for m in self.begun
            if self.origins[m].answers and (other := self.origins[m].layout.sectors)
            if (other.totals, other.total_spin) != (own.sectors.totals, own.sectors.total_spin)
        )
        return {m: self.energies[n] - self.energies[m] + self._fall_to_come(m) for m in others}

    def _fall_to_come(self, n: int) -> float:
        """Until it is judged, a branch may be next to a higher level, with a small variance."""
        branch = self.branches[n]
        if len(branch.rounds) < 2 or branch.is_judged(self.scale):
            return self.errors[n]
        return max(self.errors[n], UNJUDGED_FALL * (branch.rounds[-2].energy - branch.last.energy))

    def other_state(self, n: int) -> float:
        """How far an operator of norm 1 may lie from its value in a state that is not this one's.

        A dilute gas gains the cube of its density. Any other change costs its square.
        """
        error = self.bound(n)
        rest = max(error - self._own_errors[n] - DEFICIT_SAFETY * self.deficits[n], 0.0)
        change = 1.5 * math.sqrt(rest / self.scale)
        if gain := max((check.deficit for check in self.checks.values()), default=0.0):
            density = (DEFICIT_SAFETY * gain / self.scale) ** (1 / 3)
            change += density * (2.0 if self.deficits[n] else min(1.0, math.sqrt(error / gain) / 2))
        return change

    def _score(self, n: int) -> float:
        last = self.branches[n].last
        shortest = min(origin.layout.stride for origin in self.origins if origin.answers)
        is_a_rival = (
            n > 0 and not last.layout.sectors
            if last.layout.is_finite
            else last.layout.stride > shortest
        )
        handicap = LONGER_STRIDE if is_a_rival else 1
        return handicap * (SUPERPOSED if last.is_superposed else 1)

    @cached_property
    def _witness(self) -> int | None:
        """The best of the branches that can vouch for their own error."""
        trusted = [n for n in self.begun if self._has_tried_a_bond(n)]
        lowest = min(self.energies.values())
        return min(
            trusted,
            key=lambda n: max(self.errors[n], 2 * (self.energies[n] - lowest)),
            default=None,
        )

    @cached_property
    def leader(self) -> int | None:
        """The branch that would be the result."""
        allowed = [
            n
            for n in self.begun
            if self.origins[n].answers and self.limits(n).allows(self.branches[n].last.layout)
        ]
        if escaped := [n for n in allowed if self._lies_below_a_trap(n)]:
            allowed = escaped
        return min(allowed, key=lambda n: self._promise(n) * self._score(n), default=None)

    def _lies_below_a_trap(self, n: int) -> bool:
        traps = [self.energies[m] for m, check in self.checks.items() if check.deficit]
        return not self.deficits[n] and self.energies[n] < min(traps, default=-math.inf)

    def _promise(self, n: int) -> float:
        """Its bound, or less for a wide branch that has yet to try its bond."""
        if self.limits(n).bond is None and not self._has_tried_a_bond(n):
            excess = self.energies[n] - min(self.energies.values())
            return min(self.bound(n), max(self.errors[n], 2 * excess))
        return self.bound(n)

    def can_grow(self, n: int) -> bool:
        branch = self.branches[n]
        if branch.has_failed or not branch.rounds:
            return not branch.has_failed
        is_final = self.limits(n).allows(branch.last.layout) and branch.is_exact(self.scale)
        is_final |= self._own_errors[n] < ESCAPED * self.flaws[n] and branch.is_judged(self.scale)
        return not is_final and bool(next_layouts(branch, self.limits(n)))

    def expected_work(self, n: int) -> float:
        """Of a branch's next round."""
        branch = self.branches[n]
        if not branch.rounds:
            layout = self.origins[n].layout
            return FIRST_ROUND * max(layout.size, layout.stride) * math.sqrt(layout.bond)
        following = next_layouts(branch, self.limits(n))[0]
        last, then = (Prices.of(one, USUAL_EDGES) for one in (branch.last.layout, following))
        return branch.last.work * then.total(1, USUAL_ITERATIONS) / last.total(1, USUAL_ITERATIONS)

    def _is_awake(self, n: int) -> bool:
        if not self.origins[n].reserve or self.branches[n].rounds:
            return True
        leader = self.leader
        if leader is None:
            return all(self.branches[m].has_failed for m in range(n) if self.origins[m].answers)
        return self.branches[leader].last.is_superposed or self.branches[leader].has_failed

    def _may_win(self, n: int) -> bool:
        """Whether it could still end below all others, and is no copy of one of them."""
        if not self.branches[n].rounds:
            return True
        last = self.branches[n].last
        for other in self.begun:
            is_ahead = (len(self.branches[other].rounds), -other) > (
                len(self.branches[n].rounds),
                -n,
            )
            for one in self.branches[other].rounds if is_ahead else ():
                is_same = abs(one.energy - last.energy) < SAME_STATE * self.errors[n]
                if one.layout == last.layout and is_same and self.limits(other) == self.limits(n):
                    return False
        return last.energy - self.errors[n] < min(self.energies.values())

    def due_branch(self) -> int | None:
        """A branch that must grow before the leader's error can be believed."""
        growing = [n for n in range(len(self.branches)) if self.can_grow(n) and self._is_awake(n)]
        for n in (n for n in growing if not self.origins[n].is_costly):
            branch = self.branches[n]
            if not branch.is_judged(self.scale) and (len(branch.rounds) < 2 or self._may_win(n)):
                return n
            if not self.limits(n).allows(branch.last.layout) and self._may_win(n):
                return n
        if self.leader is None:
            return next((n for n in growing if self.origins[n].answers), None)
        rivals = [n for n in growing if n != self.leader and self._may_win(n)]
        leader = self.branches[self.leader]
        share = RIVALS_OF_A_CELL if leader.last.layout.is_cell else RIVALS_SHARE
        allowance = share * leader.work / max(1, len(rivals))
        costs = {n: self.branches[n].work + self.expected_work(n) for n in rivals}
        return min(
            (n for n in rivals if costs[n] <= allowance), key=costs.__getitem__, default=None
        )

    def best_move(self) -> int | None:
        """The branch whose growth would lower the leader's bound, if there is one."""
        leader, witness = self.leader, self._witness
        if leader is None:
            return None
        for rival, lead in sorted(self._other_sectors(leader).items(), key=lambda one: -one[1]):
            if lead > self.errors[leader] and self.can_grow(rival):
                return rival
        excess = self.energies[leader] - min(self.energies.values())
        is_trapped = excess > 2 * self.errors[leader] and self.limits(leader).bond is None
        leans_on_witness = is_trapped or self.limits(leader).bond is not None
        is_vague = witness is not None and self.errors[witness] > excess / 2
        if witness is not None and leans_on_witness and is_vague and self.can_grow(witness):
            return witness
        if self.can_grow(leader) and not is_trapped:
            return leader
        others = [n for n in self.begun if self.can_grow(n) and self.origins[n].answers]
        # If a scout lies lower, some sector has been given up too soon.
        hopeful = [
            n
            for n in others
            if n != leader and (self._may_win(n) or (is_trapped and self.origins[n].layout.sectors))
        ]
        waiting = (n for n, one in enumerate(self.origins) if one.seed and n not in self.begun)
        return min(hopeful, key=self.bound, default=next(filter(self.can_grow, waiting), None))
