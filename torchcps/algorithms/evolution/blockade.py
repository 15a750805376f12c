"""Atoms far closer than the blockade radius, whose coupling V n n would make a quench stiff.

Two such atoms are excited together only virtually, which shifts their levels by Ω²/4V. The same
shift comes from the weaker coupling s²V, if the drive into that state is s times as strong. The
true state is then the correlator 1 − (1 − s) n n times the one that this softer H gives.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from torchcps.engines.cells.finite import compressed, finite_environment
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.vector import vector_environment
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, fastest, library, like
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, Operator
from torchcps.models.opsum import place
from torchcps.models.terms import Key, Terms
from torchcps.states.measure.finite import Sums

Pair = tuple[int, int]  # of places
Z = 3  # among the matrices of a string
EXCITED = np.diag([1.0, 0])

STIFF = 10.0  # a coupling over the fields, from which the steps go by the fields
SOFTEST = 15.0  # the same ratio, below which no coupling is taken
WORTHWHILE = 0.5  # the largest s² that pays for the longer terms
MOST_PARTNERS = 6  # each doubles the terms of an atom's drive
SHARE_OF_TOL = 5.0  # for the error of a whole run, as the steps together have


def _both_excited(pair: Pair, sites: int) -> Terms:
    origin = algebra.constant(np.eye(1, sites, pair[0])[0])
    first, second = (algebra.on_site(EXCITED, x - pair[0]) for x in pair)
    return algebra.multiply(algebra.multiply(origin, first, 2), second, 2)


@dataclass(frozen=True)
class Atoms:
    """H = Σ V n n + fields, with the `couplings` V. `rabi` and `detuning` are the largest."""

    couplings: np.ndarray
    rabi: float
    detuning: float

    @staticmethod
    def of(hamiltonian: Hamiltonian, samples: Sequence[Terms]) -> "Atoms | None":
        """None for any other H, and if no pair is stiff."""
        sites = hamiltonian.system.cell
        pairs = {key: one for key, one in hamiltonian.terms.items() if len(key[1]) > 1}
        is_diagonal = all([index for _, index in string] == [Z, Z] for _, string in pairs)
        if hamiltonian.levels != 2 or not is_diagonal or algebra.is_timed(pairs):
            return None
        couplings = np.zeros((sites, sites))
        for (_, (_, (offset, _))), pattern in algebra.freeze(pairs).items():
            couplings += np.diag(4 * np.resize(pattern.real, sites)[: sites - offset], offset)
        couplings += couplings.T
        fields = np.zeros((len(samples), 4, sites))
        for row, terms in zip(fields, samples, strict=True):
            for index in (1, 2, Z):
                row[index] = np.resize(terms.get(Key((), ((0, index),)), 0.0), sites).real
        rabi = 2 * np.hypot(fields[:, 1], fields[:, 2]).max()
        atoms = Atoms(couplings, rabi, np.abs(2 * fields[:, Z] - couplings.sum(1) / 2).max())
        return atoms if 0 < STIFF * atoms.fields < couplings.max() else None

    @property
    def fields(self) -> float:
        return self.rabi + self.detuning


class Blockade:
    """`shares` holds s² for each softened pair, and `error` bounds what that changes in a value."""

    def __init__(self, atoms: Atoms, first: Environment, duration: float, tol: float) -> None:
        self.atoms, self.duration, self.layout = atoms, duration, first.layout
        self.shares: dict[Pair, float] = {}
        self.error, couplings = 0.0, atoms.couplings
        stiff = np.argwhere(np.triu(couplings) * WORTHWHILE > SOFTEST * atoms.fields).tolist()
        pairs = sorted(((x, y) for x, y in stiff), key=lambda pair: -couplings[pair])
        words = [
            place(_both_excited(pair, len(couplings)), self.layout.frame, [pair[0]])
            for pair in pairs
        ]
        for pair, weight in zip(pairs, Sums(words)(first).real.tolist(), strict=True):
            is_virtual = weight <= (atoms.rabi / couplings[pair]) ** 2 + 1e-14
            if is_virtual and max(len(self._partners(x)) for x in pair) < MOST_PARTNERS:
                self._soften(pair, pairs, SHARE_OF_TOL * tol)

    def _partners(self, atom: int) -> dict[int, Pair]:
        return {sum(pair) - atom: pair for pair in self.shares if atom in pair}

    def _soften(self, pair: Pair, stiff: list[Pair], allowed: float) -> None:
        """The third order differs, by the fields and the other couplings over the two V."""
        atoms, coupling = self.atoms, self.atoms.couplings[pair]
        beside = np.abs(atoms.couplings[list(pair)]).ravel()
        others = atoms.fields + beside[beside * WORTHWHILE <= SOFTEST * atoms.fields].max()
        missed = (atoms.rabi / coupling) ** 2 / 4 * (1 + self.duration * others)
        share = max(SOFTEST * atoms.fields / coupling, missed / (allowed + missed))
        # Between two excited partners the correlators of both act, where one should.
        has_two = sum(bool(set(pair) & set(other)) for other in stiff) > 1
        error = missed * (1 / share - 1) + has_two * atoms.rabi / coupling / 8
        if share <= WORTHWHILE and error <= 2 * allowed:
            self.shares[pair], self.error = share, max(self.error, error)

    def _factor(self, atom: int) -> Terms:
        """On its drive: s, as a function of which of its partners are excited."""
        partners, summands = self._partners(atom), []
        for excited in itertools.product((True, False), repeat=len(partners)):
            pairs = list(itertools.compress(partners.values(), excited))
            true = [self.atoms.couplings[pair] for pair in pairs]
            share = (
                np.average([self.shares[pair] for pair in pairs], weights=true) if pairs else 1.0
            )
            projectors = (
                algebra.on_site(EXCITED if is_excited else np.eye(2) - EXCITED, x - atom)
                for x, is_excited in zip(partners, excited, strict=True)
            )
            first = algebra.constant(math.sqrt(share))
            summands.append(reduce(lambda a, b: algebra.multiply(a, b, 2), projectors, first))
        return algebra.add(*summands)

    def _changes(self, terms: Terms) -> Iterator[Terms]:
        sites = len(self.atoms.couplings)
        for pair, share in self.shares.items():
            yield algebra.scale(
                _both_excited(pair, sites), (share - 1) * self.atoms.couplings[pair]
            )
        drives = {key: one for key, one in terms.items() if key[1] in (((0, 1),), ((0, 2),))}
        for atom in sorted(set(itertools.chain(*self.shares))):
            own = algebra.multiply(algebra.constant(np.eye(1, sites, atom)[0]), drives, 2)
            yield algebra.multiply(own, algebra.add(self._factor(atom), algebra.constant(-1)), 2)

    def softened(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """Couplings that are tensors are read first, so that their terms can cancel."""
        timed = {key: one for key, one in hamiltonian.terms.items() if any(x.timed for x in key[0])}
        fixed = {key: one for key, one in hamiltonian.terms.items() if key not in timed}
        terms = algebra.add(algebra.freeze(fixed), timed)
        changed = algebra.add(terms, *map(algebra.anchor, self._changes(terms)))
        return Hamiltonian(Operator.from_terms(changed, hamiltonian.system))

    def true_state(self, state: Environment) -> Environment:
        layout = state.layout
        if layout.is_vector:
            vector = 1 * fastest(state.correlator).reshape([2] * layout.stride)
            for pair, share in self.shares.items():
                vector[tuple(0 if x in pair else slice(None) for x in range(layout.stride))] *= (
                    share**0.5
                )
            return vector_environment(layout, vector / arrays.norm(vector))
        tensors = cell(state).tensors
        for pair, share in self.shares.items():
            tensors = compressed(_correlated(tensors, pair, share**0.5), layout.bond + 1)
        return finite_environment(layout, tensors)


def _correlated(tensors: Sequence[Array], pair: Pair, factor: float) -> list[Array]:
    """Times 1 − (1 − factor) n n. The bonds between the two carry the level of the first."""
    found, einsum = list(tensors), library(tensors[0]).einsum
    first, last = np.eye(2)[None], np.array([[factor, 1], [1, 1]])[..., None]
    between = np.eye(2)[:, None].repeat(2, 1)
    for x in range(pair[0], pair[1] + 1):
        layer = like(first if x == pair[0] else last if x == pair[1] else between, found[x])
        both = einsum("wsv,asb->wasvb", layer, found[x])
        found[x] = both.reshape(len(layer) * len(found[x]), 2, -1)
    return found
