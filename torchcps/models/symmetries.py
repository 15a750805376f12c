"""The discrete symmetries of a Hamiltonian, found by trying those that its terms suggest."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchcps.models import terms as algebra
from torchcps.models.letters import letter_matrix
from torchcps.models.spins import site_basis, snap, spin_matrices
from torchcps.models.system import System
from torchcps.models.tails import shortened
from torchcps.models.terms import String, Terms

EXACT = 1e-11  # the asymmetry, relative to the couplings, that rounding explains
SUBLATTICES = [
    mask for n in (2, 3, 4) for mask in itertools.product((0, 1), repeat=n) if 0 < sum(mask) < n
]


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Site x gets the state of the site `source(x)`, conjugated or not, and then turned.

    `turns` are unitaries in the user's frame, which repeat along the chain. `legs` above 1 reverse
    each column of a ladder.
    """

    turns: tuple[np.ndarray, ...]
    conjugates: bool = False
    shift: int = 0
    legs: int = 1

    def source(self, site: int) -> int:
        return site + self.shift + self.legs - 1 - 2 * (site % self.legs)

    def turn(self, site: int) -> np.ndarray:
        return self.turns[site % len(self.turns)]

    def on_sites(self, matrices: np.ndarray) -> np.ndarray:
        """The image of one-site density matrices, given over a multiple of its period."""
        sites = range(len(matrices))
        moved = matrices[[self.source(x) % len(matrices) for x in sites]]
        turns = np.array([self.turn(x) for x in sites])
        return turns @ (moved.conj() if self.conjugates else moved) @ turns.conj().swapaxes(1, 2)


def translations(levels: int, cell: int, period: int) -> list[Symmetry]:
    """Those of an H with this `cell` that can change a state of this `period`."""
    identity = np.eye(levels, dtype=complex)
    return [Symmetry((identity,), shift=shift) for shift in range(cell, period, cell)]


def symmetries_of(terms: Terms, system: System, on_sublattices: bool = False) -> list[Symmetry]:
    """All but translations by whole cells of H."""
    return list(asymmetries_of(terms, system, EXACT, on_sublattices))


def asymmetries_of(
    terms: Terms, system: System, most: float, on_sublattices: bool
) -> dict[Symmetry, float]:
    """Those that H breaks by terms of at `most` this relative size, each with that size."""
    terms = algebra.anchor(algebra.without_constant(shortened(terms)))
    if not terms:
        return {}
    turns = _turns(terms, system)
    candidates = list(_uniform(turns, system))
    shifts = range(system.cell, algebra.cell_of(terms), system.cell)
    candidates += [replace(one, shift=shift) for shift in shifts for one in candidates]
    if on_sublattices:
        masked = itertools.product(turns[1:], SUBLATTICES)
        candidates += [
            Symmetry(tuple(turn if m else turns[0] for m in mask)) for turn, mask in masked
        ]
    periods = [system.cell, algebra.cell_of(terms), *(len(one.turns) for one in candidates)]
    energy = _ProductEnergy(terms, system.levels, math.lcm(*periods))
    changes = {one: energy.change(one) for one in candidates}
    return {one: change for one, change in changes.items() if change <= most}


def rotations_of(terms: Terms, system: System) -> list[Symmetry]:
    """One member of each continuous symmetry: a turn by one radian."""
    terms, level = (
        algebra.anchor(algebra.without_constant(shortened(terms))),
        np.arange(system.levels),
    )
    if not terms:
        return []
    turns = [np.diag(np.exp(1j * level))]
    if system.site is None:
        turns = [_turn(system.levels, axis, 1.0) for axis in _principal_axes(terms)]
    energy = _ProductEnergy(terms, system.levels, math.lcm(system.cell, algebra.cell_of(terms)))
    return [one for one in (Symmetry((turn,)) for turn in turns) if energy.change(one) <= EXACT]


def _uniform(turns: list[np.ndarray], system: System) -> Iterator[Symmetry]:
    lattice = system.lattice
    mirrors = [1, lattice.column] if lattice and lattice.kind == "ladder" else [1]
    # For a spin, conjugation with a half turn about y is time reversal, in any axes.
    reversal = turns[0] if system.site else turns[2]
    for legs, conjugates, turn in itertools.product(mirrors, (False, True), turns):
        if legs > 1 or conjugates or turn is not turns[0]:
            yield Symmetry((turn @ reversal if conjugates else turn,), conjugates, legs=legs)


def _turn(levels: int, axis: np.ndarray, angle: float = math.pi) -> np.ndarray:
    spin = [spin_matrices(levels)[f"S{name}"] for name in "xyz"]
    values, vectors = np.linalg.eigh(np.tensordot(axis, spin, 1))
    return snap(vectors * np.exp(1j * angle * values) @ vectors.conj().T)


def _turns(terms: Terms, system: System) -> list[np.ndarray]:
    """The identity, and half turns about the principal axes. Other sites have shifts and phases."""
    identity, level = np.eye(system.levels, dtype=complex), np.arange(system.levels)
    if system.site is None:
        return [identity, *(_turn(system.levels, axis) for axis in _principal_axes(terms))]
    steps = range(1, system.levels)
    shifts = [np.roll(identity, n, 0) for n in steps]
    phases = [np.diag(snap(np.exp(2j * np.pi * n * level / system.levels))) for n in steps]
    return [identity, identity[::-1], np.diag((-1.0 + 0j) ** level), *shifts, *phases]


def _principal_axes(terms: Terms) -> list[np.ndarray]:
    """A symmetry keeps Σ J Jᵀ over the couplings, so its axis is an eigenvector of that sum."""
    inertia, cell = np.zeros((3, 3)), algebra.cell_of(terms)
    columns: dict[tuple[String, int], np.ndarray] = {}  # of J, by the other factors and the site
    for (_, string), pattern in terms.items():
        for site, index in (factor for factor in string if factor[1] <= 3):
            others = tuple(factor for factor in string if factor[0] != site)
            column = columns.setdefault((others, site), np.zeros((3, cell)))
            column[index - 1] = np.resize(pattern.real, cell)
    for (others, site), column in columns.items():
        # Unequal weights for unlike couplings keep two eigenvalues from meeting by chance.
        weight = 2 + math.sin(1 + 3 * site + sum(x for x, _ in others))
        inertia += weight * column @ column.T
    oblique = (axis for axis in np.linalg.eigh(inertia)[1].T if np.sort(np.abs(axis))[1] > EXACT)
    return [*np.eye(3), *oblique]


class _ProductEnergy:
    """The energy of one random product state. No other operator than H would give the same."""

    def __init__(self, terms: Terms, levels: int, period: int) -> None:
        strings = [string for _, string in terms]
        self.origins = np.arange(period)[:, None, None]
        self.couplings = np.array([np.resize(p.real, period) for p in terms.values()]).T
        padded = [(*one, *[(0, 0)] * (max(map(len, strings)) - len(one))) for one in strings]
        self.sites, indices = np.moveaxis(np.array(padded), -1, 0)
        used = np.unique(indices)
        self.basis = np.array([letter_matrix(levels, index) for index in used.tolist()])
        self.indices = np.searchsorted(used, indices)
        length = period * (2 + self.sites.max() // period)
        means = np.random.default_rng(0).uniform(0.5, 1.5, (length, levels**2))
        means[:, 0] = 1
        self.matrices = np.tensordot(means, site_basis(levels), 1) / levels
        self.by_term = self._by_term(self.matrices)

    def _by_term(self, matrices: np.ndarray, shift: int = 0) -> np.ndarray:
        means = np.einsum("nij,xji->xn", self.basis, matrices).real
        couplings = np.roll(self.couplings, shift, 0)  # in place of a shift of the state
        return couplings * means[self.origins + self.sites, self.indices].prod(-1)

    def change(self, symmetry: Symmetry) -> float:
        """Relative to the size of the terms."""
        turned = self._by_term(replace(symmetry, shift=0).on_sites(self.matrices), symmetry.shift)
        return abs((turned - self.by_term).sum()) / np.abs(self.by_term).sum()
