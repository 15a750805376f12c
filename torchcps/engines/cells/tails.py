"""The expectation value of two-site couplings that reach far, as a sum over the distance."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells import words
from torchcps.engines.cells.contractions import carry_left
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.errors import ConvergenceError
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.arrays import Array, as_tensor, library, like, norm
from torchcps.models import terms as algebra
from torchcps.models.letters import letter_matrix
from torchcps.models.opsum import per_stride
from torchcps.models.spins import snap
from torchcps.models.tails import is_far, ratio_of
from torchcps.models.terms import Terms

CHECK_EVERY = 16  # sites
FORGOTTEN = 1e-13  # what is left of a correlation, times the share of the couplings to come
MOST_DISTANCE = 10**6
FIRST_JUDGED = 1000  # sites, from which a correlation shows whether it will have gone by then


class FarCouplings:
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


def _sum_of_pairs(state: CellEnvironment, first: int, second: int, tail: FarCouplings) -> Array:
    """Over one period. The connected part is summed until the state forgets the first site."""
    frame, stride, period = state.layout.frame, state.layout.stride, tail.period
    basis = {n: letter_matrix(frame.system.levels, n) for n in (first, second)}
    matrices = {(n, x): snap(frame.working(basis[n], x)) for n in (first, second) for x in (0, 1)}
    is_real = not any(one.imag.any() for one in (*matrices.values(), tail.table, tail.sums))
    zero = 0.0 if is_real else 0j
    tensors = [state.tensors[x % stride] + zero for x in range(period)]
    densities = [state.densities[x % stride] + zero for x in range(period)]
    stack = library(tensors[0]).stack

    def converted(numbers: np.ndarray) -> Array:
        return like(numbers.real if is_real else numbers, tensors[0])

    def centred(letter: int) -> tuple[list[Array], Array]:
        kets, means = [], []
        for x, tensor in enumerate(tensors):
            ket = converted(matrices[letter, x % 2]) @ tensor
            means.append(carry_left(densities[x], tensor, ket).trace())
            kets.append(ket - means[-1] * tensor)
        return kets, stack(means)

    (openings, first_means), (closings, second_means) = centred(first), centred(second)
    total = first_means @ converted(tail.between_sublattices()) @ second_means
    closings = [_closing(*pair) for pair in zip(tensors, closings, strict=True)]
    # The derivatives of the sum may outlast its terms, so a generic vector tells when they end.
    bond, has_graph = len(tensors[0]), getattr(tensors[0], "requires_grad", False)
    probe = converted(generic_vector(bond**2, torch.device("cpu")).numpy()).reshape(bond, bond)
    lefts, values, ends = (probe / norm(probe))[None], [], []
    judged_at, before = FIRST_JUDGED // 2, math.inf
    for y in range(MOST_DISTANCE):
        tensor = tensors[y % period]
        values.append(lefts[1:].reshape(-1, len(tensor) ** 2) @ closings[y % period])
        ends += [(x, y - x) for x in range(min(y, period))]
        lefts = carry_left(lefts, tensor, tensor)
        if y < period:
            opened = carry_left(densities[y], tensor, openings[y])
            lefts = library(lefts).concatenate([lefts, opened[None]])
        elif (y + 1) % (period * math.ceil(CHECK_EVERY / period)) == 0:
            rest = lefts[0] - lefts[0].trace() * densities[0] if has_graph else lefts[1:]
            size = norm(as_tensor(rest).detach())
            if y >= judged_at:
                if size > before * FORGOTTEN ** (y / 2 / MOST_DISTANCE) and tail.beyond(
                    MOST_DISTANCE
                ):
                    break
                judged_at, before = 2 * y, size
            left = size * tail.beyond(y - 2 * period)
            if left <= FORGOTTEN * tail.beyond(0):
                return total + converted(tail.at(*np.array(ends).T)) @ library(lefts).concatenate(
                    values
                )
    raise ConvergenceError(
        "The sum over far couplings did not converge: correlations do not decay. The state may "
        "hold two ordered ones at once. Try a stride that fits their period."
    )


def _closing(tensor: Array, ket: Array) -> Array:
    return (tensor.reshape(len(tensor), -1).conj() @ ket.reshape(len(ket), -1).T).reshape(-1)


def _far_average(state: CellEnvironment, terms: Terms) -> Tensor:
    """Per site, of two-site terms that begin at site 0 and have plain coefficients."""
    period = math.lcm(state.layout.period, algebra.cell_of(terms))
    by_letters: dict[tuple[int, int], Terms] = {}
    for key, pattern in terms.items():
        by_letters.setdefault((key[1][0][1], key[1][-1][1]), {})[key] = pattern
    sums = (
        _sum_of_pairs(state, *pair, FarCouplings(some, period)) for pair, some in by_letters.items()
    )
    return as_tensor(sum(sums)) / period


def average(state: CellEnvironment, terms: Terms) -> Tensor:
    """Per site, of anchored terms with constant coefficients and no constant, near and far."""
    far = {key: pattern for key, pattern in terms.items() if is_far(key[1])}
    near = {key: pattern for key, pattern in terms.items() if key not in far}
    layout = state.layout
    summed = words.total(state, per_stride(near, layout.frame, layout.stride)) / layout.stride
    return summed + _far_average(state, far) if far else summed
