"""The multiplets of a representation, from the matrices of its generators."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from torchcps.models.groups import Group, Sector, multiplet

TIED = 1e-6  # a slope that lets the first of equally good columns win on every machine


class Generators(NamedTuple):
    """For U(1) the charge, and for Z_n the unitary exp(2πi charge / n). `spin` is (Sz, S⁺, S⁻)."""

    abelian: tuple[np.ndarray, ...]
    spin: tuple[np.ndarray, ...] = ()

    def on_operators(self, group: Group) -> "Generators":
        """On flattened matrices, or on a site with its idle copy."""

        def commutator(matrix: np.ndarray) -> np.ndarray:
            one = np.eye(len(matrix))
            return np.kron(matrix, one) - np.kron(one, matrix.T)

        pairs = zip(self.abelian, group.moduli, strict=True)
        abelian = (np.kron(g, g.conj()) if n else commutator(g) for g, n in pairs)
        return Generators(tuple(abelian), tuple(map(commutator, self.spin)))


class Multiplets(NamedTuple):
    """The columns of `basis` are the states of one multiplet after the other."""

    sectors: tuple[Sector, ...]
    basis: np.ndarray

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(multiplet, self.sectors)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))


def _projectors(
    matrix: np.ndarray, labels: np.ndarray, values: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Onto each eigenspace, as a polynomial in the matrix. So they are as sparse as it is."""
    known, one = dict(zip(labels.tolist(), values, strict=True)), np.eye(len(matrix))
    for label, value in sorted(known.items()):
        factors = [(matrix - x * one) / (value - x) for n, x in known.items() if n != label]
        yield label, reduce(np.matmul, factors, one)


def _by_charge(matrix: np.ndarray, modulus: int) -> Iterator[tuple[int, np.ndarray]]:
    values = np.linalg.eigvals(matrix)
    if not modulus:
        charges = values.real.round().astype(int)
        return _projectors(matrix, charges, charges)
    charges = (np.angle(values) * modulus / (2 * np.pi)).round().astype(int) % modulus
    return _projectors(matrix, charges, np.exp(2j * np.pi * charges / modulus))


def _highest_weights(spin: tuple[np.ndarray, ...]) -> Iterator[tuple[int, np.ndarray]]:
    z, plus, minus = spin
    casimir = z @ z + z + minus @ plus
    doubled = (np.sqrt(1 + 4 * np.linalg.eigvals(casimir).real.clip(0)) - 1).round().astype(int)
    by_weight = dict(_by_charge(2 * z, 0))
    for twice, projector in _projectors(casimir, doubled, doubled * (doubled + 2) / 4):
        yield twice, projector @ by_weight.get(twice, 0 * projector)


def multiplets_of(group: Group, generators: Generators, size: int) -> Multiplets:
    """The basis is real if the generators allow it, and orthonormal if they are Hermitian."""
    splittings = [_by_charge(g, n) for g, n in zip(generators.abelian, group.moduli, strict=True)]
    splittings.append(
        _highest_weights(generators.spin) if generators.spin else iter([(0, np.eye(size))])
    )
    projectors: dict[Sector, np.ndarray] = {(): np.eye(size)}
    for splitting in map(list, splittings):
        products = {(*sector, n): p @ q for sector, p in projectors.items() for n, q in splitting}
        projectors = {sector: p for sector, p in products.items() if p.trace().real > 0.5}

    sectors, states = [], []
    for sector, projector in projectors.items():
        projector = projector if np.abs(projector.imag).max() > 1e-12 else projector.real
        vectors, triangle, _ = qr(projector * (1 - TIED * np.arange(size)), pivoting=True)
        for vector in (vectors * np.sign(triangle.diagonal().real)).T[
            : round(projector.trace().real)
        ]:
            sectors.append(sector)
            states.append(vector)
            for lowered in range(1, multiplet(sector)):
                length = np.sqrt(lowered * (multiplet(sector) - lowered))
                states.append(generators.spin[2] @ states[-1] / length)
    return Multiplets(tuple(sectors), np.array(states).reshape(len(states), size).T)
