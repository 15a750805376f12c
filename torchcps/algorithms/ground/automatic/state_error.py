"""The error of the state that leads a race, beside that of its energy."""

import math
from functools import cached_property

import numpy as np

from torchcps.algorithms.ground.automatic.limits import TWIN_SHARE, distance_to_limit, false_orders
from torchcps.algorithms.ground.automatic.race import Race
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.models.symmetries import rotations_of
from torchcps.states.partners import local_states, order_parameter

ORDER_WEIGHT = 4  # from an entry of a density matrix to twice the error of an operator of norm 1
GRADIENT_RESPONSE, ENERGY_RESPONSE = 1.5, 3.0  # of an operator of norm 1, over the largest coupling
ANY_SITE = 0.5  # of the largest drift on a finite system, since some of its sites rest by chance
DILUTE = 1e-2  # a density below this is not known to better than itself
CONDENSED = 10  # the root of such a density is at most this times its order
UNKNOWN = 4.0  # the error of a state of which nothing is known


class StateError:
    """`excess` is the error of the leader's energy."""

    def __init__(self, problem: SearchProblem, race: Race, excess: float) -> None:
        assert race.leader is not None
        self.problem, self.race, self.excess = problem, race, excess
        self.leader, self.branch = race.leader, race.branches[race.leader]
        self.variances = [one.variance for one in self.branch.rounds[-len(self.branch.states) :]]

    @property
    def unseen(self) -> float:
        """That of an operator of norm 1, as far as the growth of the branch does not show it."""
        branch, scale = self.branch, self.problem.scale
        left_undone = GRADIENT_RESPONSE * branch.last.gradient_norm + ENERGY_RESPONSE * self.excess
        spread = branch.unmeasured_spread(scale)
        unseen = (left_undone + spread) / scale + self.race.other_state(self.leader)
        elsewhere = ANY_SITE * self._drift if branch.last.layout.is_finite else 0.0
        return unseen + self._dilute_gas + elsewhere

    @cached_property
    def _drift(self) -> float:
        return float(distance_to_limit(self._sites, self.variances).max())

    @cached_property
    def _sites(self) -> list[np.ndarray]:
        return [local_states(state, pairs=False) for state in self.branch.states]

    @cached_property
    def _dilute_gas(self) -> float:
        """At saturation a gas costs the cube of its density, which no descent can resolve.

        It shows as a faint order that breaks a continuous symmetry.
        """
        model, sites, doubt = self.problem.frozen, self._sites[-1], 0.0
        for rotation in rotations_of(model.terms, model.system):
            levels = np.linalg.eig(rotation.turn(0))[1]
            filled = np.einsum("in,xij,jn->xn", levels.conj(), sites, levels).real
            density = float(1 - filled.max(1).mean())
            if density < DILUTE:
                doubt = max(
                    doubt, min(density, (CONDENSED * order_parameter(sites, rotation)) ** 2)
                )
        return ORDER_WEIGHT * doubt

    @cached_property
    def whole(self) -> float:
        """Near a transition the order of a state is far worse than its energy."""
        sites, drift = self._sites, self._drift
        orders = false_orders(self.problem.frozen, sites, self.variances, self.excess)
        false_order = TWIN_SHARE * max(orders.values(), default=0.0)
        of_energy = math.sqrt(self.excess / self.problem.scale)
        return min(UNKNOWN, max(of_energy, ORDER_WEIGHT * max(drift, false_order), 2 * self.unseen))
