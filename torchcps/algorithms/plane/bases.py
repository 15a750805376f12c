"""The basis and the sign rule of a state on the plane, and the symmetries that it may then keep.

Each site counts its levels along a common axis, or against it. Its phase is such that its Bloch
vector leans towards +x, so an ordered product state becomes uniform and positive. For an
antiferromagnet that is Marshall's rule.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.plane.mean_field import (
    GENERIC,
    PATTERNS,
    ClassicalEnergy,
    precession,
    unit,
)
from torchcps.engines.plane.faces import MOTIONS, Motions
from torchcps.engines.plane.plaquettes import product_table
from torchcps.engines.plane.windows import NO_FLIPS, tables_of
from torchcps.models.frame import Basis, Frame
from torchcps.models.plane import CELL, PAULI, PauliSum, flipped_sites, in_bases

ON_THE_AXIS = 1e-7  # a smaller polar angle gives a site no phase
NEARLY_ON_IT = 0.05
FRUSTRATED = 0.02  # the share of off-diagonal elements with the wrong sign
TILT = 0.3  # the angle at which such a site starts, so that its other level can fill
CLEARANCE = 0.6  # the angle that a quench would keep from the axis
EMPTY = 1e-7  # or this one, if nothing will fill it


class Product(NamedTuple):
    """A product state in its working `bases`, where each site has only a polar angle."""

    bases: np.ndarray
    polar: np.ndarray

    def table(self, side: int = 2) -> Tensor:
        half = torch.as_tensor(np.maximum(self.polar, EMPTY) / 2, device="cpu")
        return product_table(torch.stack([half.cos(), half.sin()], -1), side)


def axis_of(basis: Basis) -> np.ndarray:
    polar, azimuth = Frame(basis=basis).direction
    axis = np.array(
        [math.sin(polar) * math.cos(azimuth), math.sin(polar) * math.sin(azimuth), math.cos(polar)]
    )
    return np.where(np.abs(axis) < 1e-15, 0, axis)


def along(m: np.ndarray, axis: np.ndarray) -> Product:
    """For Bloch vectors that do not lie on the axis."""
    height = m @ axis
    up = np.where(height[..., None] < -1e-6, -axis, axis)
    across = unit(m - height[..., None] * axis)
    first = np.linalg.eigh(np.tensordot(up, PAULI, 1)).eigenvectors[..., 1:]
    bases = np.concatenate([first, np.tensordot(across, PAULI, 1) @ first], -1)
    return Product(bases, np.arctan2((m * across).sum(-1), (m * up).sum(-1)))


def principal_axes(hamiltonians: Sequence[PauliSum], m: np.ndarray) -> list[np.ndarray]:
    """Those of the pair couplings, the strongest first. Where they tie, the order comes last."""
    tensor = np.zeros((3, 3))
    for hamiltonian in hamiltonians:
        bonds: dict[tuple[object, ...], np.ndarray] = {}
        for string, coefficient in hamiltonian.items():
            if len(string) == 2:
                (*first, a), (*second, b) = string
                bonds.setdefault((*first, *second), np.zeros((3, 3)))[a - 1, b - 1] = (
                    coefficient.real
                )
        tensor += sum((one @ one.T + one.T @ one for one in bonds.values()), np.zeros((3, 3)))
    ties = 1e-8 * np.diag([2, 1, 3]) - 1e-3 * np.einsum("xyi,xyj->ij", m, m) / 4
    axes = np.linalg.eigh(tensor / (np.abs(tensor).max() or 1) + ties).eigenvectors.T[::-1]
    on_a_coordinate = np.where(
        np.abs(axes).max(1, keepdims=True) > 1 - 1e-5, np.abs(axes).round(), axes
    )
    return list(on_a_coordinate)


def _diagonal_share(working: PauliSum, sizes: Iterable[int]) -> float:
    chosen = [(string, abs(one) ** 2) for string, one in working.items() if len(string) in sizes]
    diagonal = sum(weight for string, weight in chosen if not flipped_sites(string))
    return round(diagonal / sum(weight for _, weight in chosen), 6) if chosen else 1.0


def _off_the_axis(hamiltonian: PauliSum, m: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Sites on the axis are tilted, in the directions that cost the least energy."""
    height = (m @ axis)[..., None]
    is_on_it = _across(m, axis)[..., None] < ON_THE_AXIS
    if not is_on_it.any():
        return m
    energy = ClassicalEnergy(hamiltonian)

    def on_the_cone(vectors: np.ndarray) -> np.ndarray:
        across = unit(vectors - (vectors @ axis)[..., None] * axis)
        return np.where(is_on_it, math.cos(TILT) * height * axis + math.sin(TILT) * across, m)

    tilted = energy.relaxed(on_the_cone(PATTERNS[..., None] * GENERIC), on_the_cone)
    energies = energy(tilted)
    return tilted[np.argmax(energies <= energies.min() + 1e-9 * np.abs(energies).max())]


def _start_along(
    hamiltonian: PauliSum, m: np.ndarray, axis: np.ndarray
) -> tuple[Product, PauliSum]:
    """With H in its bases."""
    start = along(_off_the_axis(hamiltonian, m, axis), axis)
    working = in_bases(hamiltonian, start.bases)
    if _is_ising_like(working):  # only fields could fill the other level, and m has followed them
        start = start._replace(polar=np.arctan2(_across(m, axis), np.abs(m @ axis)))
    return start, working


def _across(m: np.ndarray, axis: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.cross(m, axis), axis=-1)


def _is_ising_like(working: PauliSum) -> bool:
    return _diagonal_share(working, range(2, 10)) == 1


def starts_of_a_search(
    hamiltonian: PauliSum, states: Sequence[np.ndarray], basis: Basis | None
) -> list[Product]:
    """Each state along each principal axis, or along the one that makes all couplings diagonal."""
    starts: dict[tuple[float, ...], Product] = {}
    for m in states:
        axes = principal_axes([hamiltonian], m) if basis in (None, "auto") else [axis_of(basis)]
        for axis in axes:
            start, working = _start_along(hamiltonian, m, axis)
            # Along its order a state must flip pairs but no single spins, and θ would diverge.
            if _is_ising_like(working) or len(axes) == 1 or _across(m, axis).max() > NEARLY_ON_IT:
                starts.setdefault(_fingerprint(working, start), start)
            if _is_ising_like(working):
                break
    return list(starts.values())


def is_frustrated(hamiltonian: PauliSum, states: Sequence[np.ndarray]) -> bool:
    """Whether H has wrong signs in every basis that these states suggest."""
    tried = ((m, axis) for m in states for axis in principal_axes([hamiltonian], m))
    return all(_wrong_signs(_start_along(hamiltonian, *one)[1]) > FRUSTRATED for one in tried)


def _fingerprint(working: PauliSum, start: Product) -> tuple[float, ...]:
    """Starts that a symmetry relates have the same. Orders of one energy differ in their bonds."""
    sums = np.zeros((2, 4, 4))
    for string, coefficient in working.items():
        if string:
            x, y, letters = np.array(string).T
            flips = (min(np.sum(letters == one), 3) for one in (1, 2))
            sums[:, *flips] += coefficient.real * np.array([1, x.var() + y.var()])
    relative = sums / (np.abs(sums).max() or 1)
    return *relative.round(5).ravel().tolist(), round(start.polar.sum(), 3)


def start_of_a_quench(hamiltonians: Sequence[PauliSum], m: np.ndarray, duration: float) -> Product:
    """θ is a logarithm, so no site may come near the axis. Most of H should be diagonal."""
    axes, path = principal_axes(hamiltonians, m), precession(hamiltonians, m, duration)

    def merit(axis: np.ndarray) -> tuple[float, ...]:
        nearest = math.acos(min(np.abs(path @ axis).max(), 1))
        if nearest < CLEARANCE:
            return (nearest - CLEARANCE,)
        working = [in_bases(one, along(m, axis).bases) for one in hamiltonians]
        return tuple(
            sum(_diagonal_share(one, sizes) for one in working) for sizes in (range(2, 10), [1])
        )

    return along(m, max([*axes, unit(np.sum(axes, 0)), unit(GENERIC)], key=merit))


def bloch_vectors(spinors: np.ndarray) -> np.ndarray:
    return np.einsum("xyi,aij,xyj->xya", spinors.conj(), PAULI, spinors).real


def common_motions(operators: Iterable[PauliSum], kept: Motions, tolerance: float) -> Motions:
    """Those of the `kept` that also keep these operators, if they form a group."""
    for operator in operators:
        kept = tuple(motion for motion in kept if motion.keeps(operator, tolerance))
    images = {tuple(motion(*site) for site in CELL) for motion in kept}

    def reduced(sites: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
        first, *_ = sites = list(sites)
        return tuple((x - first[0] // 2 * 2, y - first[1] // 2 * 2) for x, y in sites)

    known = set(map(reduced, images))
    is_closed = all(
        reduced(motion(*site) for site in one) in known for motion in kept for one in known
    )
    return kept if is_closed else MOTIONS[:1]


def _wrong_signs(working: PauliSum) -> float:
    """The share of the off-diagonal elements that no positive state can profit from."""
    if _is_ising_like(working):  # the phase of each site suits its own field
        return 0.0
    tables = tables_of(working, MOTIONS[:1], False, torch.device("cpu"))
    off_diagonal = [table for flips, table in tables.items() if flips != NO_FLIPS]
    wrong = sum((table.abs() + table.real).mean().item() / 2 for table in off_diagonal)
    return wrong / (sum(table.abs().mean().item() for table in off_diagonal) or 1)
