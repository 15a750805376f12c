"""An order of the sites in which few strong couplings cross any cut of the chain."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

FEW_SITES = 12  # their state is held exactly in any order
STATES_PER_BOND = 0.5  # the logarithm of the bond dimension that one coupling across a cut asks for
CLEARLY_CHEAPER = 0.4  # in the logarithm of the cost. The user's order stays unless it loses this
FRONT = 3.0  # couplings, for each spacing that a site lies ahead of the line that sweeps the array
BOND_DIRECTIONS = 4


def log_cost(order: np.ndarray, weights: np.ndarray) -> float:
    """Of a sweep, with the cube of the bond dimension at each cut."""
    ordered = np.triu(weights[np.ix_(order, order)], 1)
    across = np.cumsum(ordered.sum(1) - ordered.sum(0))
    return float(logsumexp(3 * STATES_PER_BOND * across))


def _greedy(weights: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Each next site adds the fewest couplings to the cut, with a penalty for lying `ahead`."""
    added, order = weights.sum(1) + ahead, []
    for _ in range(len(weights)):
        order.append(site := int(np.round(added, 9).argmin()))
        added -= 2 * weights[site]
        added[site] = np.inf
    return np.array(order)


def _directions(points: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """The axes, the longest extension, and in a plane the normals of some bonds."""
    yield from np.eye(points.shape[1])
    yield np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
    if points.shape[1] == 2:
        centre = weights.sum(1).argmax()
        for x, y in points[np.argsort(-weights[centre])[:BOND_DIRECTIONS]] - points[centre]:
            yield np.array([-y, x]) / (np.hypot(x, y) or 1.0)


def best_order(points: np.ndarray, weights: np.ndarray) -> tuple[int, ...]:
    """`points` are in units of the spacing, and `weights` in units of the nearest coupling."""
    own = np.arange(len(points))
    if len(points) <= FEW_SITES:
        return tuple(own.tolist())
    fronts = [FRONT * points @ direction for direction in _directions(points, weights)]
    orders = [_greedy(weights, ahead) for ahead in (*fronts, 0 * fronts[0])]
    best = min(orders, key=lambda order: round(log_cost(order, weights), 9))
    is_better = log_cost(best, weights) < log_cost(own, weights) - CLEARLY_CHEAPER
    return tuple((best if is_better else own).tolist())
