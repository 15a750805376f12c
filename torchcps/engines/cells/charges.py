"""How a symmetry of a dense cell turns the states to one side of each cut, and their charges."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from torch import Tensor

from torchcps.engines.cells.contractions import carry_right
from torchcps.linalg.arnoldi import leading_eigenpair
from torchcps.linalg.arrays import Array, as_tensor, dagger
from torchcps.models.charges import Conserved

ANGLE = 2e-4  # of a rotation, so small that no two charges of a system share their phase
REAL = 1e-6  # an imaginary part that is rounding
IMPURE = 0.1  # the distance from a whole charge at which a state has none

Bases = dict[tuple[int, ...], np.ndarray]  # the states with each set of charges, as columns


class Turned(NamedTuple):
    """A unitary at each cut and after the last site, and its phase on a whole cell."""

    by_cut: list[np.ndarray]
    phase: float


def on_the_host(array: Array) -> np.ndarray:
    return as_tensor(array).detach().cpu().resolve_conj().numpy()


def turned(
    isometries: Sequence[Array], density: Array, unitary: np.ndarray, is_spin: bool = False
) -> Turned:
    """On the states of some right isometries, which have this `density` at the first cut.

    In an infinite chain the likeliest state gets no charge, and the mean spin is zero.
    """
    tensors, density = [on_the_host(one) + 0j for one in isometries], on_the_host(density)

    def across(last: np.ndarray) -> list[np.ndarray]:
        found = [last]
        for tensor in reversed(tensors):
            found.append(carry_right(found[-1], tensor, unitary @ tensor))
        return found[::-1]

    def apply(vector: Tensor) -> Tensor:
        return as_tensor(across(vector.numpy().reshape(density.shape))[0]).reshape(-1)

    last = np.eye(len(density), dtype=complex)
    if len(last) > 1:
        last = (
            leading_eigenpair(apply, as_tensor(last).reshape(-1), 1e-11)[1]
            .numpy()
            .reshape(last.shape)
        )
        reference = np.vdot(density, last) if is_spin else _likeliest_phase(last, density)
        length = np.linalg.norm(last @ density) / np.linalg.norm(density)
        last = last * np.exp(-1j * np.angle(reference)) / length
    found = across(last)
    return Turned(found, float(np.angle(np.vdot(last @ density, found[0] @ density))))


def _likeliest_phase(unitary: np.ndarray, density: np.ndarray) -> complex:
    values, vectors = np.linalg.eig(unitary)
    return values[(vectors.conj() * (density @ vectors)).sum(0).real.argmax()]


def all_turns(isometries: Sequence[Array], density: Array, conserved: Conserved) -> list[Turned]:
    """One for each abelian charge, and then those about z, x and y by twice the `ANGLE`."""
    generators, group = conserved.generators, conserved.group
    if conserved.frame.is_purified:
        generators = generators.on_operators(group)
    pairs = zip(generators.abelian, group.moduli, strict=True)
    found = [turned(isometries, density, g if n else expm(1j * ANGLE * g)) for g, n in pairs]
    if generators.spin:
        z, plus, minus = generators.spin
        axes = 2 * z, plus + minus, 1j * (minus - plus)
        found += [turned(isometries, density, expm(1j * ANGLE * one), is_spin=True) for one in axes]
    return found


def unit_angle(modulus: int) -> float:
    """The phase that one unit of a charge gets."""
    return math.tau / modulus if modulus else ANGLE


def real_if_close(matrix: np.ndarray, rounding: float = REAL) -> np.ndarray:
    return matrix if np.abs(matrix.imag).max(initial=0) > rounding else matrix.real


def _generator(unitary: np.ndarray) -> np.ndarray:
    return real_if_close((unitary - dagger(unitary)) / (2j * ANGLE))


def lowering(about_x: np.ndarray, about_y: np.ndarray) -> np.ndarray:
    return real_if_close(_generator(about_x) - 1j * _generator(about_y)) / 2


def _by_charge(unitary: np.ndarray, basis: np.ndarray, modulus: int) -> dict[int, np.ndarray]:
    """The columns of each charge, within the span of the `basis`."""
    part = dagger(basis) @ unitary @ basis
    if modulus:
        tilted = part * np.exp(0.5j / modulus)  # so that q and −q differ in their real parts
        vectors = np.linalg.eigh(real_if_close(tilted + dagger(tilted)))[1]
        charges = np.angle((vectors.conj() * (part @ vectors)).sum(0)) / unit_angle(modulus)
    else:
        values, vectors = np.linalg.eigh(_generator(part))
        charges = np.arcsin((ANGLE * values).clip(-1, 1)) / ANGLE
    is_pure, whole = np.abs(charges - charges.round()) < IMPURE, charges.round().astype(int)
    whole = whole % modulus if modulus else whole
    return {
        q: basis @ vectors[:, is_pure & (whole == q)] for q in np.unique(whole[is_pure]).tolist()
    }


def by_charges(unitaries: Sequence[np.ndarray], conserved: Conserved) -> Bases:
    """From `all_turns` at one cut. With spin rotations the last charge is 2 Sz, and else 0."""
    bases: Bases = {(): np.eye(len(unitaries[0]))}
    for unitary, modulus in zip(unitaries, (*conserved.group.moduli, 0), strict=False):
        parts = [(charges, _by_charge(unitary, basis, modulus)) for charges, basis in bases.items()]
        bases = {(*charges, q): one for charges, by_charge in parts for q, one in by_charge.items()}
    return (
        bases if conserved.rotates else {(*charges, 0): basis for charges, basis in bases.items()}
    )
