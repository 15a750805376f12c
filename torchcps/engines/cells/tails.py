"""The expectation value of two-site couplings that reach far, as a sum over the distance."""

import math

import numpy as np
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.errors import ConvergenceError
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.arrays import Array, as_tensor, library, like, norm
from torchcps.models import terms as algebra
from torchcps.models.spins import site_basis
from torchcps.models.tails import ratio_of
from torchcps.models.terms import Terms

FORGOTTEN = (
    1e-15  # what is left of a generic vector, times the share of the couplings still to come
)
MOST_DISTANCE = 10**6


class Tail:
    """J[x, r] between two letters, for x in a period: a table, and exponentials without an end."""

    def __init__(self, terms: Terms, period: int) -> None:
        finite = {s[1][0]: p for (_, s), p in terms.items() if not algebra.decays(s)}
        decaying = {ratio_of(s): p for (_, s), p in terms.items() if algebra.decays(s)}
        self.period, self.ratios = period, np.array(list(decaying))
        self.sums = np.array([np.resize(p, period) for p in decaying.values()]).reshape(-1, period)
        self.table = np.zeros((period, period * (1 + max(finite, default=0) // period)), complex)
        for distance, pattern in finite.items():
            self.table[:, distance] = pattern[np.arange(period) % len(pattern)]

    def at(self, origins: np.ndarray, distances: np.ndarray) -> np.ndarray:
        shares = (1 - self.ratios[:, None]) * self.ratios[:, None] ** (distances - 1)
        longest = self.table.shape[1] - 1
        tabled = self.table[origins, np.minimum(distances, longest)] * (distances <= longest)
        return tabled + (shares * self.sums[:, origins]).sum(0)

    def beyond(self, distance: int) -> float:
        """A bound on the sum over all distances from this one on."""
        decaying = self.ratios ** max(distance - 1, 0) @ np.abs(self.sums).sum(1)
        return float(decaying + np.abs(self.table[:, max(distance, 0) :]).sum())

    def between_sublattices(self) -> np.ndarray:
        """The sum of the couplings from x to all sites that lie whole periods from y."""
        period, sites = self.period, np.arange(self.period)
        shares = self.ratios[:, None] ** ((sites - 1) % period)
        shares /= shares.sum(1, keepdims=True)
        by_distance = self.table.reshape(period, -1, period).sum(1) + self.sums.T @ shares
        return by_distance[sites[:, None], (sites - sites[:, None]) % period]


def _sum_of_pairs(state: CellEnvironment, first: int, second: int, tail: Tail) -> Array:
    """Over one period. The connected part is summed until the state forgets the first site."""
    frame, stride, period = state.layout.frame, state.layout.stride, tail.period
    tensors = [state.tensors[x % stride] + 0j for x in range(period)]
    densities = [state.densities[x % stride] + 0j for x in range(period)]
    stack = library(tensors[0]).stack

    def centred(letter: int) -> tuple[list[Array], Array]:
        kets, means = [], []
        for x, tensor in enumerate(tensors):
            matrix = frame.working(site_basis(frame.system.levels)[letter], x)
            ket = like(matrix, tensor) @ tensor
            means.append(carry_left(densities[x], tensor, ket).trace())
            kets.append(ket - means[-1] * tensor)
        return kets, stack(means)

    (openings, first_means), (closings, second_means) = centred(first), centred(second)
    total = first_means @ like(tail.between_sublattices(), first_means) @ second_means
    bond = len(tensors[0])
    # A generic vector tells how long the memory lasts, also for the derivatives of the sum.
    probe = like(generic_vector(bond**2, state.correlator.device), tensors[0]).reshape(bond, bond)
    lefts = (probe / norm(probe))[None]
    for y in range(MOST_DISTANCE):
        tensor, origins = tensors[y % period], np.arange(min(y, period))
        values = (lefts[1:] * _closing(tensor, closings[y % period])).sum((1, 2))
        total = total + like(tail.at(origins, y - origins), values) @ values
        lefts = carry_left(lefts, tensor, tensor)
        if y < period:
            opened = carry_left(densities[y], tensor, openings[y])
            lefts = library(lefts).concatenate([lefts, opened[None]])
        elif y % period == period - 1:
            left = as_tensor(lefts[0] - lefts[0].trace() * densities[0]).detach()
            if norm(left) * tail.beyond(y - 2 * period) <= FORGOTTEN * tail.beyond(0):
                return total
    raise ConvergenceError(
        "The sum over far couplings did not converge: correlations do not decay."
    )


def _closing(tensor: Array, ket: Array) -> Array:
    return tensor.reshape(len(tensor), -1).conj() @ ket.reshape(len(ket), -1).T


def far_average(state: CellEnvironment, terms: Terms) -> Tensor:
    """Per site, of two-site terms that begin at site 0 and have plain coefficients."""
    period = math.lcm(state.layout.period, algebra.cell_of(terms))
    by_letters: dict[tuple[int, int], Terms] = {}
    for key, pattern in terms.items():
        by_letters.setdefault((key[1][0][1], key[1][-1][1]), {})[key] = pattern
    sums = (_sum_of_pairs(state, *pair, Tail(some, period)) for pair, some in by_letters.items())
    return as_tensor(sum(sums)) / period
