"""The product states of lowest energy, over the whole local space and over many periods.

They are where searches start, and each is a bound that a ground state must meet.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from torchcps.algorithms.ground.classical import (
    ClassicalTerms,
    Quota,
    lowest_configurations,
    lowest_with,
)
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.lattices import HELIX
from torchcps.models.letters import letter_matrix
from torchcps.models.operator import usual_size
from torchcps.models.opsum import fits_twist
from torchcps.models.spins import spin_matrices
from torchcps.models.terms import Terms

LONGEST_PERIOD = 12  # the patterns of two levels are then still counted out
MAX_PATTERNS = 4096  # of one period, before translations are dropped
PATTERN_SEEDS = 4  # the lowest of each period, since the very lowest may be a saddle
RANDOM_SEEDS = 4  # for orders that lie along no axis
MAX_FACTORS = 2**21  # in one batch of product states
MAX_ITERATIONS = 200  # a state that still slides after these is no minimum
SETTLED = 2e-3  # the gradient, over the competing coupling, at which a state counts as a minimum
MARGIN = 0.15  # of the competing coupling: what correlations may gain beyond perturbation theory
UNLIKE = 0.3  # of the competing coupling, for each site that keeps its level in a second pattern
ALIKE = 0.02  # the difference in the means of two sites that are taken for the same


@dataclass(frozen=True)
class ProductMinimum:
    """A product state in the working frame. `spinors` has a row for each site of its period.

    `gain` is a generous guess at how far correlations can lower its energy, and energies within
    `margin` of each other are a near tie. States that a symmetry maps onto each other share their
    `signature`, the energy and the fluctuations of each kind of bond.
    """

    spinors: np.ndarray
    energy: float
    gain: float
    margin: float
    signature: np.ndarray

    @property
    def period(self) -> int:
        return len(self.spinors)


def _competing_coupling(terms: Terms, largest: float) -> float:
    """The size of the second strongest kind of term, such as Ω beside a huge blockade."""
    by_axes: dict[frozenset[int], float] = {}
    for (_, string), pattern in terms.items():
        axes = frozenset(n for _, n in string)
        by_axes[axes] = max(by_axes.get(axes, 0.0), np.abs(pattern).max())
    sizes = sorted(by_axes.values())
    return max(min(sizes[-2:][0], largest), 1e-4 * largest)


class _Table:
    """H as arrays over (term, factor). Short terms are padded with the identity."""

    def __init__(self, terms: Terms, frame: Frame) -> None:
        strings = [string for _, string in terms]
        self.frame, self.cell = frame, math.lcm(algebra.cell_of(terms), frame.system.cell)
        self.coefficients = np.array([np.resize(p.real, self.cell) for p in terms.values()]).T
        if not fits_twist(terms, frame, self.cell):
            self.cell *= 2
        self.scale = np.abs(self.coefficients).max()
        self.competing = _competing_coupling(terms, usual_size(terms, frame.system))
        self.used = sorted({0, *(n for string in strings for _, n in string)})
        self.offsets = np.zeros((max(map(len, strings)), len(strings)), dtype=int)
        self.operators = np.zeros_like(self.offsets)
        for term, string in enumerate(strings):
            for factor, (site, n) in enumerate(string):
                self.offsets[factor, term], self.operators[factor, term] = site, self.used.index(n)
        self.coupled = sorted({n for string in strings if len(string) > 1 for _, n in string})
        # A kind of bond is the set of sites that some terms act on.
        bonds: dict[tuple[int, ...], list[int]] = {}
        for term, string in enumerate(strings):
            bonds.setdefault(tuple(site for site, _ in string), []).append(term)
        self.bond_of_term = np.zeros((len(strings), len(bonds)))
        self.shared_pairs = {}
        for bond, (sites, members) in enumerate(bonds.items()):
            self.bond_of_term[members, bond] = 1
            if len(sites) == 2 and len(members) > 1:
                self.shared_pairs[bond] = members

        # With a twist, an operator has one matrix on even sites and another on odd ones.
        unitaries = [frame.unitary(site) for site in range(frame.period)]
        basis = {n: letter_matrix(frame.levels, n) for n in self.used}
        self.matrices = np.array([u.conj().T @ basis[n] @ u for u in unitaries for n in self.used])


class _Batch:
    """Many product states of any periods, with the sites of all their cells in one array."""

    def __init__(self, table: _Table, periods: list[int]) -> None:
        self.table, self.periods = table, np.array(periods)
        self.firsts = np.cumsum(self.periods) - self.periods
        self.owner = np.repeat(np.arange(len(periods)), periods)
        first, period = self.firsts[self.owner], self.periods[self.owner]
        position = np.arange(len(first)) - first
        self.coefficients = table.coefficients[position % len(table.coefficients)]
        reached = position[:, None] + table.offsets[:, None, :]  # (factor, site, term)
        matrix = reached % table.frame.period * len(table.used) + table.operators[:, None, :]
        self.index = (first[:, None] + reached % period[:, None]) * len(table.matrices) + matrix

    def means(self, spinors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        density = (spinors.conj()[:, :, None] * spinors[:, None, :]).reshape(len(spinors), -1)
        return (density @ matrices.reshape(len(matrices), -1).T).real

    def per_site(self, values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, self.firsts).T / self.periods).T

    def term_energies(self, spinors: np.ndarray) -> np.ndarray:
        factors = self.means(spinors, self.table.matrices).take(self.index)
        return self.per_site(self.coefficients * factors.prod(0))

    def energy_and_gradient(self, spinors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = self.table.matrices
        factors = self.means(spinors, matrices).take(self.index)
        slopes = _products_of_the_others(factors) * self.coefficients
        fields = np.bincount(self.index.ravel(), slopes.ravel(), len(spinors) * len(matrices))
        local = fields.reshape(len(spinors), -1) @ matrices.reshape(len(matrices), -1)
        image = np.einsum("nij,nj->ni", local.reshape(-1, *matrices.shape[1:]), spinors)
        gradient = image - spinors * np.einsum("ni,ni->n", spinors.conj(), image)[:, None]
        return self.per_site(np.einsum("nt,nt->n", slopes[0], factors[0])), gradient

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.per_site(np.einsum("ni,ni->n", first.view(float), second.view(float)))

    def fluctuations(self, spinors: np.ndarray) -> np.ndarray:
        """By state and kind of bond, the squared norm of H's part that excites several sites."""
        table, matrices = self.table, self.table.matrices
        means = self.means(spinors, matrices)
        squares = means.take(self.index) ** 2
        totals = self.means(spinors, matrices @ matrices).take(self.index)
        one_site = (_products_of_the_others(squares) * (totals - squares)).sum(0)
        weights = np.abs(totals.prod(0) - squares.prod(0) - one_site) * self.coefficients**2
        by_bond = weights @ table.bond_of_term
        # The terms on one pair of sites interfere, which tells a ferromagnet from a Néel state.
        excited = np.einsum("mij,nj->nmi", matrices, spinors) - means[..., None] * spinors[:, None]
        excited = excited.reshape(-1, spinors.shape[1])
        for bond, terms in table.shared_pairs.items():
            first, second = (excited[self.index[factor][:, terms]] for factor in (0, 1))
            amplitudes = (first * self.coefficients[:, terms, None]).transpose(0, 2, 1) @ second
            by_bond[:, bond] = (np.abs(amplitudes) ** 2).sum((1, 2))
        return self.per_site(by_bond)


def _gains(table: _Table, fluctuations: np.ndarray) -> np.ndarray:
    """Perturbation theory in them, with the strongest coupling for the gap."""
    variance, is_bond = fluctuations.sum(1), table.offsets.any(0)
    coupling = np.abs(table.coefficients[:, is_bond]).max() if is_bond.any() else table.scale
    return 1.5 * variance / np.sqrt(variance + coupling**2)


def _products_of_the_others(factors: np.ndarray) -> np.ndarray:
    """Along the first axis, and without a division, since a mean may be 0."""
    others = np.ones_like(factors)
    for n in range(1, len(factors)):
        others[n] = others[n - 1] * factors[n - 1]
    later = factors[-1]
    for n in reversed(range(len(factors) - 1)):
        others[n] *= later
        later = later * factors[n]
    return others


def _normalised(spinors: np.ndarray) -> np.ndarray:
    parts = spinors.view(float)
    return spinors / np.sqrt(np.einsum("...i,...i->...", parts, parts))[..., None]


def random_spinors(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Uniform over the whole local space, whose dimension is the last of `shape`."""
    return _normalised(rng.normal(size=shape) + 1j * rng.normal(size=shape))


@cache
def _patterns(levels: int, period: int, cell: int) -> np.ndarray:
    """The configurations of exactly this period, up to translations by whole cells."""
    if levels**period > MAX_PATTERNS:
        return np.random.default_rng(0).integers(levels, size=(MAX_PATTERNS // period, period))
    patterns = np.array(list(itertools.product(range(levels), repeat=period)))
    powers = levels ** np.arange(period)[::-1]
    first = np.ones(len(patterns), dtype=bool)
    for shift in range(cell, period, cell):
        first &= patterns @ powers < np.roll(patterns, shift, axis=1) @ powers
    return patterns[first]


def _bases(table: _Table) -> list[np.ndarray]:
    """The states along each axis of the couplings, as rows."""
    axes = ["Sz"] + [name for n, name in ((1, "Sx"), (2, "Sy")) if n in table.coupled]
    turn, spin = table.frame.unitary(0).conj().T, spin_matrices(table.frame.levels)
    return [(turn @ np.linalg.eigh(-spin[name])[1]).T for name in axes]


def _classical(table: _Table, basis: np.ndarray, period: int) -> ClassicalTerms:
    coefficients = table.coefficients[np.arange(period) % len(table.coefficients)]
    origins, terms = np.nonzero(coefficients)
    reached = origins + table.offsets[:, terms]
    means = np.einsum("li,mij,lj->ml", basis.conj(), table.matrices, basis).real
    values = means[reached % table.frame.period * len(table.used) + table.operators[:, terms]]
    return ClassicalTerms(coefficients[origins, terms], reached % period, values)


def _best_patterns(
    table: _Table, basis: np.ndarray, penalties: np.ndarray, count: int = 1
) -> list[tuple[np.ndarray, float]]:
    """Their spinors and energies per site, over as many sites as the `penalties` have rows."""
    found = lowest_configurations(_classical(table, basis, len(penalties)), penalties, count)
    return [(basis[levels], energy / len(penalties)) for levels, energy in found]


def configurations_with(terms: Terms, frame: Frame, quota: Quota, count: int) -> list[np.ndarray]:
    """The working levels of the lowest ones of a finite system that have this charge."""
    sites = frame.system.cell
    classical = _classical(_Table(terms, frame), np.eye(frame.levels), sites)
    return lowest_with(classical, (sites, frame.levels), quota, count)


def classical_levels(terms: Terms, frame: Frame, count: int) -> list[np.ndarray]:
    """The spinors of the lowest patterns of a finite system, along the axis that suits it best."""
    if not terms:
        return []
    table = _Table(terms, frame)
    unbiased = np.zeros((table.cell, frame.levels))
    by_axis = [_best_patterns(table, basis, unbiased, count) for basis in _bases(table)]
    return [
        spinors for spinors, _ in min(by_axis, key=lambda some: round(some[0][1] / table.scale, 9))
    ]


def _lowest_patterns(table: _Table, period: int) -> list[tuple[np.ndarray, float]]:
    unbiased = np.zeros((period, table.frame.levels))
    return [_best_patterns(table, basis, unbiased)[0] for basis in _bases(table)]


def _gains_from_two_cells(table: _Table) -> bool:
    """As with an odd number of antiferromagnetic bonds in one."""
    once, twice = (_lowest_patterns(table, cells * table.cell) for cells in (1, 2))
    return any(b < a - 1e-9 * table.scale for (_, a), (_, b) in zip(once, twice, strict=True))


def _other_crystals(table: _Table, rng: np.random.Generator) -> list[np.ndarray]:
    """Along each axis, the best pattern that is unlike the very best, such as its mirror image."""
    found = []
    for basis, (best, _) in zip(_bases(table), _lowest_patterns(table, table.cell), strict=True):
        penalties = UNLIKE * table.competing * np.abs(best.conj() @ basis.T) ** 2
        ((other, _),) = _best_patterns(table, basis, penalties)
        found.append(_normalised(other + 0.02 * random_spinors(rng, *other.shape)))
    return found


def _seeds(table: _Table, period: int, rng: np.random.Generator) -> np.ndarray:
    """The best classical patterns along the axes of the couplings, and some random states."""
    levels, bases = table.frame.levels, _bases(table)
    patterns = _patterns(levels, period, table.cell)
    room = max(1, MAX_FACTORS // (table.offsets.size * period))
    classical = np.concatenate([basis[patterns] for basis in bases])[:room]
    if levels**period > MAX_PATTERNS:
        classical = np.concatenate([[one for one, _ in _lowest_patterns(table, period)], classical])
    batch = _Batch(table, [period] * len(classical))
    energies = batch.term_energies(classical.reshape(-1, levels)).sum(1)
    best = classical[np.argsort(np.round(energies / table.scale, 9), kind="stable")[:PATTERN_SEEDS]]
    # A pattern may be a saddle, so it is turned a little.
    turned = _normalised(best + 0.02 * random_spinors(rng, *best.shape))
    seeds = np.concatenate([turned, random_spinors(rng, RANDOM_SEEDS, period, levels)])
    return seeds[: max(1, room // LONGEST_PERIOD)]


def _relax(batch: _Batch, spinors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Descend, each state by its own last curvature. Also tell which have settled."""
    scale = batch.table.scale
    energies, gradient = batch.energy_and_gradient(spinors)
    steps = np.full(len(energies), 0.1 / scale)
    for _ in range(MAX_ITERATIONS):
        settled = batch.dot(gradient, gradient) < (SETTLED * batch.table.competing) ** 2
        if settled.all():
            break
        trial = _normalised(spinors - steps[batch.owner, None] * gradient)
        trial_energies, trial_gradient = batch.energy_and_gradient(trial)
        move = trial - spinors
        curvature = batch.dot(move, trial_gradient - gradient)
        newton = batch.dot(move, move) / np.maximum(curvature, 1e-300)
        lower = trial_energies < energies
        steps = np.where(lower, np.minimum(newton, 4 * steps), steps / 4)
        taken = lower[batch.owner, None]
        spinors, gradient = (
            np.where(taken, trial, spinors),
            np.where(taken, trial_gradient, gradient),
        )
        energies = np.minimum(energies, trial_energies)
    return spinors, settled


def _shortest_period(spinors: np.ndarray, cell: int) -> np.ndarray:
    for period in range(cell, len(spinors), cell):
        if len(spinors) % period == 0:
            overlaps = np.einsum("ni,ni->n", spinors[period:].conj(), spinors[:-period])
            if np.abs(overlaps).min() ** 2 > 1 - ALIKE:
                return spinors[:period]
    return spinors


def product_minima(terms: Terms, frame: Frame, stride: int) -> list[ProductMinimum]:
    """Local minima of the energy per site, from the lowest up. `terms` hold no constant.

    The periods are those that divide the stride, and all others that the range of H suggests.
    Among equal energies a short period comes first, and order that points up.
    """
    if not terms:
        return [ProductMinimum(np.eye(frame.levels, dtype=complex)[:1], 0.0, 0.0, 0.0, np.zeros(1))]
    table, rng = _Table(terms, frame), np.random.default_rng(0)
    longest = min(max(2 * table.offsets.max() + 2, frame.levels, 2 * table.cell), LONGEST_PERIOD)
    is_cylinder = frame.lattice and frame.lattice.boundary != HELIX
    if frame.extent:
        longest = table.cell
    elif is_cylinder or (longest < 2 * table.cell and _gains_from_two_cells(table)):
        longest = max(longest, 2 * table.cell)
    multiples = range(table.cell, max(longest, stride, table.cell) + 1, table.cell)
    periods = [period for period in multiples if period <= longest or stride % period == 0]
    seeds = [seed for period in periods for seed in _seeds(table, period, rng)]
    if frame.extent:  # under a strong blockade, a pattern that was turned does not come back
        seeds += _other_crystals(table, rng) + [one for one, _ in _lowest_patterns(table, longest)]
    batch = _Batch(table, [len(seed) for seed in seeds])
    spinors, settled = _relax(batch, np.concatenate(seeds))

    margin = MARGIN * table.competing
    by_term, fluctuations = batch.term_energies(spinors), batch.fluctuations(spinors)
    gains = _gains(table, fluctuations) + margin
    signatures = np.hstack([by_term @ table.bond_of_term, np.sqrt(fluctuations)]) / table.scale
    energies = by_term.sum(1)
    minima = []
    is_short = batch.periods <= max(longest, table.cell)
    lowest_short = energies[is_short].min()
    for n, cell in enumerate(np.split(spinors, batch.firsts[1:])):
        # A long period that gains nothing is a short one with pinned domain walls.
        if not is_short[n] and energies[n] > lowest_short + margin / 10:
            continue
        # A state that is still sliding is no minimum, but the lowest of each period is a bound.
        if settled[n] or energies[n] == energies[batch.periods == len(cell)].min():
            shortest = _shortest_period(cell, table.cell)
            minima.append(
                ProductMinimum(shortest, float(energies[n]), float(gains[n]), margin, signatures[n])
            )
    lowest = min(minimum.energy for minimum in minima) + 10 * SETTLED**2 * table.competing
    return sorted(minima, key=lambda minimum: max(minimum.energy, lowest))


def close_rivals(minima: list[ProductMinimum], energy: float) -> list[ProductMinimum]:
    """The minima that correlations may bring below `energy`, without symmetry partners."""
    rivals: list[ProductMinimum] = []
    for minimum in minima:
        known = any(
            np.abs(minimum.signature - other.signature).max() < ALIKE
            and abs(minimum.energy - other.energy) < minimum.margin / 10
            and minimum.period % other.period == 0
            for other in rivals
        )
        if not known and (not rivals or minimum.energy - minimum.gain < energy):
            rivals.append(minimum)
    return rivals
