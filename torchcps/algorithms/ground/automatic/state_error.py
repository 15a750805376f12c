"""The error of the state that leads a race, beside that of its energy."""

import math
from functools import cached_property

from torchcps.algorithms.ground.automatic.limits import TWIN_SHARE, distance_to_limit, false_orders
from torchcps.algorithms.ground.automatic.race import Race
from torchcps.algorithms.ground.problem import Problem
from torchcps.states.partners import local_states

ORDER_WEIGHT = 4  # from an entry of a density matrix to twice the error of an operator of norm 1
GRADIENT_RESPONSE, ENERGY_RESPONSE = 1.5, 3.0  # of an operator of norm 1, over the largest coupling
UNKNOWN = 4.0  # the error of a state of which nothing is known


class StateError:
    """`excess` is the error of the leader's energy."""

    def __init__(self, problem: Problem, race: Race, excess: float) -> None:
        assert race.leader is not None
        self.problem, self.race, self.excess = problem, race, excess
        self.leader, self.branch = race.leader, race.branches[race.leader]
        self.variances = [one.variance for one in self.branch.rounds[-len(self.branch.states) :]]

    @property
    def unseen(self) -> float:
        """That of an operator of norm 1, as far as the growth of the branch does not show it."""
        branch, scale = self.branch, self.problem.scale
        left_undone = GRADIENT_RESPONSE * branch.last.gradient_norm + ENERGY_RESPONSE * self.excess
        has_no_trend = len(branch.rounds) == 1 and not branch.is_exact(scale)
        spread = math.sqrt(branch.last.variance) if has_no_trend else 0.0
        return (left_undone + spread) / scale + self.race.other_state(self.leader)

    @cached_property
    def whole(self) -> float:
        """Near a transition the order of a state is far worse than its energy."""
        sites = [local_states(state, pairs=False) for state in self.branch.states]
        drift = float(distance_to_limit(sites, self.variances).max())
        orders = false_orders(self.problem.frozen, sites, self.variances, self.excess)
        false_order = TWIN_SHARE * max(orders.values(), default=0.0)
        of_energy = math.sqrt(self.excess / self.problem.scale)
        return min(UNKNOWN, max(of_energy, ORDER_WEIGHT * max(drift, false_order), 2 * self.unseen))
