"""Where the particles of a finite system begin, if their number is fixed.

A sweep moves a particle only to the next sites. Under disorder, or where the system separates into
phases, it would stay in any valley, with a variance of zero.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchcps.algorithms.ground.classical import Quota
from torchcps.algorithms.ground.given.strategy import search_in_shape
from torchcps.algorithms.ground.mean_field import configurations_with
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.nudges import nudged
from torchcps.models import terms as algebra
from torchcps.models.charges import Charge, Conserved
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian
from torchcps.states.partners import working_probabilities

LONGEST = 300  # sites, up to which the configurations of each filling are compared
APART = 1.5  # particles that must lie elsewhere, for a start to be worth its own sweeps
TUNED_BOND, TUNED_SWEEPS, TUNINGS = 8, 4, 14
HIT = 0.3  # of a particle
SHORT_PERIOD = 4  # sites. In a lattice the period may be two columns


def is_inhomogeneous(hamiltonian: Hamiltonian) -> bool:
    """Whether the bulk has disorder, a trap, a barrier or an impurity, and so no short period."""
    reach = max(algebra.support(hamiltonian.terms), default=0)
    periods = range(1, max(2 * reach, SHORT_PERIOD) + 1)

    def is_periodic(bulk: np.ndarray) -> bool:
        return any(np.allclose(bulk[p:], bulk[:-p], atol=0) for p in periods)

    return not all(
        is_periodic(pattern[reach : max(len(pattern) - 2 * reach, 0)])
        for pattern in hamiltonian.terms.values()
    )


def _by_a_chemical_potential(
    hamiltonian: Hamiltonian, frame: Frame, charge: Charge, total: int
) -> np.ndarray:
    """A small state without the symmetry can take a particle here and give one there."""
    levels, unitary = np.array(charge.levels), frame.unitary(0)
    number = algebra.on_site(unitary @ charge.generator @ unitary.conj().T)
    reach = 2 * algebra.norm_on_a_site(hamiltonian.terms)
    options = SearchOptions(
        width=1, bond=TUNED_BOND, starts=1, max_steps=TUNED_SWEEPS, tol=1e-4 * reach
    )
    below, above, tried = -reach, reach, []
    for _ in range(TUNINGS):
        potential = (below + above) / 2
        search = search_in_shape(nudged(hamiltonian, number, -potential), options).run()
        probabilities = working_probabilities(search.progress.branches[0].states[-1], frame)
        tried.append((excess := float((probabilities @ levels).sum()) - total, probabilities))
        if abs(excess) < HIT:
            break
        below, above = (below, potential) if excess > 0 else (potential, above)
    return min(tried, key=lambda one: round(abs(one[0]), 3))[1]


def placements(
    hamiltonian: Hamiltonian,
    conserved: Conserved,
    totals: Sequence[int],
    usual: np.ndarray,
    count: int = 1,
) -> list[np.ndarray]:
    """The probabilities of each site's levels, for starts that may lie below the `usual` one.

    They heed the first U(1) charge, and take the `count` lowest classical configurations.
    """
    fixed = [pair for pair in zip(conserved.charges, totals, strict=True) if not pair[0].modulus]
    if not (fixed and (terms := algebra.without_constant(hamiltonian.terms))):
        return []
    (charge, total), frame, sites = fixed[0], conserved.frame, len(usual)
    levels, found = np.array(charge.levels), list[np.ndarray]()
    if sites <= LONGEST:
        configurations = configurations_with(terms, frame, Quota(levels, total), count)
        found = list(np.eye(frame.levels)[np.array(configurations)])
    if is_inhomogeneous(hamiltonian):
        return [_by_a_chemical_potential(hamiltonian, frame, charge, total), *found]

    def distance(probabilities: np.ndarray) -> float:
        excess = ((probabilities - usual) @ levels).cumsum()
        return np.abs(excess - excess[-1] * np.arange(1, sites + 1) / sites).max(initial=-math.inf)

    return [one for one in found if distance(one) > APART]
