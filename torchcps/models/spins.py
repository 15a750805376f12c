"""Matrices on one site. Level 0 has the largest Sz, and `levels` is 2S + 1."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from torchcps.errors import InputError

MAX_LEVELS = 21
ROUNDING = 1e-14

Component = tuple[int, complex]  # the index of a matrix in `site_basis`, and its coefficient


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
    """The spin as it is written, such as "3/2"."""
    return str(Fraction(levels - 1, 2))


@cache
def spin_matrices(levels: int) -> dict[str, np.ndarray]:
    """The matrices that operator text can name. The Pauli matrices are for spin 1/2 only."""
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
    """Restore the integers, zeros above all, that rounding has blurred in numbers of order one."""
    values = np.asarray(values, dtype=complex)
    parts = np.stack([values.real, values.imag])
    nearest = parts.round()
    blurred = np.abs(parts - nearest) < ROUNDING
    real, imaginary = np.where(blurred, nearest, parts) + 0.0  # adding 0.0 turns −0.0 into 0.0
    return real + 1j * imaginary


def rotation(levels: int, axis: str, angle: float) -> np.ndarray:
    """exp(−i angle S_axis)."""
    values, vectors = np.linalg.eigh(spin_matrices(levels)[f"S{axis}"])
    twice_m = np.round(2 * values)  # whole numbers, so this removes the eigensolver's error
    phases = np.exp(-0.5j * angle * twice_m)
    return snap((vectors * phases) @ vectors.conj().T)


@cache
def site_basis(levels: int) -> np.ndarray:
    """A basis of Hermitian matrices with tr(AB) = levels · δ.

    First comes the identity, then multiples of Sx, Sy and Sz, then the higher multipoles by rank.
    Each lives on one pair of diagonals, so that spin operators stay single terms for every S.
    """
    matrices = []
    for rank in range(levels):
        for shift in range(rank, -1, -1):
            diagonal = _multipole_diagonals(levels, shift)[rank - shift]
            matrices += _hermitian_parts(diagonal, shift)
    return snap([np.sqrt(levels) * matrix for matrix in matrices])


@cache
def _multipole_diagonals(levels: int, shift: int) -> list[np.ndarray]:
    """The entries of the multipoles that raise Sz by `shift`, by rising rank, with unit norm.

    They are those of (S⁺)^shift times the orthogonal polynomials in Sz, by Gram-Schmidt.
    """
    plus = spin_matrices(levels)["Sp"].real
    candidate = np.diag(np.linalg.matrix_power(plus, shift), shift)
    scaled_sz = np.linspace(1, -1, levels - shift)
    diagonals: list[np.ndarray] = []
    for _ in range(levels - shift):
        for lower in diagonals * 2:  # twice, for orthogonality to rounding
            candidate = candidate - (lower @ candidate) * lower
        diagonals.append(candidate / np.linalg.norm(candidate))
        candidate = scaled_sz * diagonals[-1]
    return diagonals


def _hermitian_parts(diagonal: np.ndarray, shift: int) -> list[np.ndarray]:
    """The Hermitian matrices made from one diagonal, as Sx and Sy are made from S⁺."""
    band = np.diag(diagonal, shift).astype(complex)
    if shift == 0:
        return [band]
    return [(band + band.T) / np.sqrt(2), (band - band.T) / (1j * np.sqrt(2))]


def components(matrix: np.ndarray) -> list[Component]:
    """The non-zero coefficients of a one-site matrix in `site_basis`."""
    levels = len(matrix)
    size = np.abs(matrix).max()
    if size == 0:
        return []
    traces = np.einsum("nij,ji->n", site_basis(levels), matrix)
    coefficients = snap(traces / (levels * size)) * size
    return [(int(index), complex(coefficients[index])) for index in np.flatnonzero(coefficients)]


def coherent_states(levels: int, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Spins that point along the given directions, with the levels on a new last axis."""
    lowerings = np.arange(levels)  # S − m
    raisings = lowerings[::-1]  # S + m
    binomial = np.cumprod([1.0, *((levels - lowerings[1:]) / lowerings[1:])])
    half_angle = polar[..., None] / 2
    up = np.cos(half_angle)
    down = np.sin(half_angle) * np.exp(1j * azimuth[..., None])
    return np.sqrt(binomial) * up**raisings * down**lowerings
