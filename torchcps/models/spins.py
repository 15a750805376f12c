"""Matrices on one site. Level 0 has the largest Sz, and `levels` is 2S + 1."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from torchcps.errors import InputError

MAX_LEVELS = 21
ROUNDING = 1e-14


def levels_of(spin: Any) -> int:
    """2S + 1 for a spin given as 0.5, 1 or "3/2"."""
    try:
        doubled = 2 * Fraction(str(spin))
    except (ValueError, ZeroDivisionError):
        doubled = Fraction(0)
    if doubled.denominator != 1 or not 1 <= doubled < MAX_LEVELS:
        raise InputError(
            f"spin must be 1/2, 1, 3/2, ... up to {(MAX_LEVELS - 1) // 2}, not {spin!r}."
        )
    return int(doubled) + 1


def spin_name(levels: int) -> str:
    return str(Fraction(levels - 1, 2))


@cache
def spin_matrices(levels: int) -> dict[str, np.ndarray]:
    spin = (levels - 1) / 2
    m = spin - np.arange(levels)
    plus = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1).astype(complex)
    matrices = {
        "I": np.eye(levels, dtype=complex),
        "Sx": (plus + plus.T) / 2,
        "Sy": (plus - plus.T) / 2j,
        "Sz": np.diag(m).astype(complex),
        "Sp": plus,
        "Sm": plus.T,
    }
    if levels == 2:
        matrices |= {axis.upper(): 2 * matrices[f"S{axis}"] for axis in "xyz"}
    return matrices


def snap(values: Any) -> np.ndarray:
    """Restore the exact integers, zeros above all, that rounding has blurred in numbers of order one."""
    values = np.asarray(values, dtype=complex)
    parts = np.stack([values.real, values.imag])
    parts = np.where(np.abs(parts - parts.round()) < ROUNDING, parts.round(), parts) + 0.0
    return parts[0] + 1j * parts[1]


def rotation(levels: int, axis: str, angle: float) -> np.ndarray:
    """exp(−i angle S_axis)."""
    values, vectors = np.linalg.eigh(spin_matrices(levels)[f"S{axis}"])
    return snap((vectors * np.exp(-0.5j * angle * np.round(2 * values))) @ vectors.conj().T)


@cache
def site_basis(levels: int) -> np.ndarray:
    """Hermitian matrices with tr(AB) = levels · δ: the identity, then multiples of Sx, Sy, Sz, then higher multipoles.

    Each lives on one pair of diagonals, so that spin operators stay single terms for every S.
    """
    plus = spin_matrices(levels)["Sp"].real
    multipoles = []
    for shift in range(levels):
        column = np.diag(np.linalg.matrix_power(plus, shift), shift)
        position = np.linspace(1, -1, levels - shift)
        found: list[np.ndarray] = []
        for degree in range(levels - shift):
            for other in found * 2:  # twice, for orthogonality to rounding
                column = column - (other @ column) * other
            found.append(column / np.linalg.norm(column))
            band = np.diag(found[-1], shift).astype(complex)
            pair = (
                [band]
                if shift == 0
                else [(band + band.T) / np.sqrt(2), (band - band.T) / (1j * np.sqrt(2))]
            )
            multipoles += [((shift + degree, -shift), np.sqrt(levels) * matrix) for matrix in pair]
            column = position * found[-1]
    return snap([matrix for _, matrix in sorted(multipoles, key=lambda item: item[0])])


def components(matrix: np.ndarray) -> list[tuple[int, complex]]:
    """The non-zero coefficients of a one-site matrix in `site_basis`."""
    levels = len(matrix)
    size = np.abs(matrix).max()
    if size == 0:
        return []
    values = snap(np.einsum("nij,ji->n", site_basis(levels), matrix) / (levels * size)) * size
    return [(int(n), complex(values[n])) for n in np.flatnonzero(values)]


@cache
def basis_product(levels: int, first: int, second: int) -> list[tuple[int, complex]]:
    return components(site_basis(levels)[first] @ site_basis(levels)[second])


def coherent_states(levels: int, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Spins that point along the given directions, with the levels on a new last axis."""
    n = np.arange(levels)
    binomial = np.cumprod([1.0, *((levels - n[1:]) / n[1:])])
    half = polar[..., None] / 2
    return (
        np.sqrt(binomial)
        * np.cos(half) ** n[::-1]
        * (np.sin(half) * np.exp(1j * azimuth[..., None])) ** n
    )
