"""Two-point functions on a lattice: by displacement, and over momenta in the plane."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.errors import ConvergenceError, InputError
from torchcps.models import terms as algebra
from torchcps.models.lattices import Lattice, Step
from torchcps.models.terms import Terms
from torchcps.states.measure.correlations import pairs_of

DECAYED = 1e-11  # beside the largest correlation
MAX_COLUMNS = 5000


def correlation(
    environment: Environment,
    first: Terms,
    second: Terms,
    steps: Sequence[Step],
    connected: bool,
    site: int | None,
) -> Tensor:
    """For each displacement, the mean over the sites from which it stays on the lattice."""
    lattice = environment.layout.frame.lattice
    assert lattice is not None
    pairs = pairs_of(environment, first, second, connected)
    origins = range(pairs.period) if site is None else [site % pairs.period]
    groups = []
    for step in steps:
        offsets = ((x, lattice.offset(x, step)) for x in origins)
        groups.append([(x, x + offset) for x, offset in offsets if offset is not None])
        if not groups[-1]:
            raise InputError(f"The displacement {list(step[: lattice.axes])} leaves {lattice}.")
    return pairs.averages(groups, connected)


def structure_factor(environment: Environment, terms: Terms, momenta: np.ndarray) -> Tensor:
    """Σ_r e^(iq·r) ⟨A†_0 A_r⟩ of the connected function, with r the shortest way between two sites.

    The sum runs until the correlations have died out, so that all momenta share its terms.
    """
    lattice = environment.layout.frame.lattice
    assert lattice is not None
    pairs = pairs_of(environment, algebra.adjoint(terms), terms, connected=True)
    period = pairs.period

    # Pairs with y < x are the conjugates of those with y > x, so x = y counts half.
    ends = [(x, y) for x in range(period) for y in range(x, pairs.apart * period)]
    values = [torch.stack([pairs.near(x, y) * (1 if y > x else 0.5) for x, y in ends])]
    largest, quiet = values[0].abs().max().item(), 0
    for periods, table in enumerate(pairs.far(), start=pairs.apart):
        values.append(table.reshape(-1))
        ends += [(x, periods * period + y) for x in range(period) for y in range(period)]
        quiet = quiet + period if table.abs().max() <= DECAYED * largest else 0
        if quiet > 2 * max(lattice.column, environment.layout.width):
            break
        if periods * period > MAX_COLUMNS * lattice.column:
            raise ConvergenceError(
                "The structure factor did not converge: the correlations do not die out."
            )
    return _transform(lattice, np.array(ends), torch.cat(values), momenta) / period


def _transform(lattice: Lattice, ends: np.ndarray, values: Tensor, momenta: np.ndarray) -> Tensor:
    ways = lattice.separations(ends[:, 0], ends[:, 1])
    pieces = math.ceil(len(momenta) * len(ends) / 2**21)
    sums = []
    for some in np.array_split(momenta, min(pieces, len(momenta))):
        phases = sum(np.exp(1j * some @ way.T) for way in ways)
        sums.append((torch.as_tensor(phases, device=values.device) @ values).real)
    return torch.cat(sums)
