"""The product states of low energy on the plane, as Bloch vectors `m[start, x, y]`."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from torchcps.engines.plane.faces import Motion
from torchcps.models.plane import PauliSum, span

STEPS = 600
TURN = 0.04  # half the angle of a step of precession
RIVALS = 3
WINDOW = 0.15  # of the lowest energy: fluctuations may favour a state this far above it
TORUS = 12  # it holds the periods 3, 4 and 6
MIRRORS = Motion(True, 0, (1, 0)), Motion(True, 2, (0, 1))  # about a column and a row of sites
GENERIC = np.array([0.6, 0.36, 0.71])

# Uniform, a checkerboard, and stripes along each axis.
PATTERNS = np.array([[[1, 1], [1, 1]], [[1, -1], [-1, 1]], [[1, 1], [-1, -1]], [[1, -1], [1, -1]]])


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


class ClassicalEnergy:
    """Per site and without the constant, on a torus of this side."""

    def __init__(self, hamiltonian: PauliSum, side: int = 2) -> None:
        strings = [string for string in hamiltonian if string]
        cells = list(itertools.product(range(0, side, 2), repeat=2))
        self.sites, longest = side**2, max(map(len, strings), default=1)
        # Each factor is an entry of the flat vectors. The entry after them is a 1, for padding.
        self._factors = np.full((len(strings) * len(cells), longest), 3 * self.sites)
        for row, (string, (dx, dy)) in zip(
            self._factors, itertools.product(strings, cells), strict=True
        ):
            row[: len(string)] = [
                3 * ((x + dx) % side * side + (y + dy) % side) + a - 1 for x, y, a in string
            ]
        self._weights = np.repeat([hamiltonian[string].real for string in strings], len(cells))
        self._others = np.array(
            [[k for k in range(longest) if k != n] for n in range(longest)], int
        )
        places = self._factors.ravel(), np.arange(self._factors.size)
        shape = 3 * self.sites + 1, self._factors.size
        self._collect = csr_array((np.repeat(self._weights, longest), places), shape)[:-1]
        self.stiffness = abs(self._collect).sum(1).reshape(-1, 3).sum(1).max() or 1.0

    def _values(self, m: np.ndarray) -> np.ndarray:
        return np.pad(m.reshape(len(m), -1), ((0, 0), (0, 1)), constant_values=1)[:, self._factors]

    def __call__(self, m: np.ndarray) -> np.ndarray:
        return self._values(m).prod(-1) @ self._weights / self.sites

    def fields(self, m: np.ndarray) -> np.ndarray:
        """∂E/∂m on each site."""
        slopes = self._values(m)[..., self._others].prod(-1).reshape(len(m), -1)
        return (self._collect @ slopes.T).T.reshape(m.shape)

    def relaxed(
        self, m: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray] = unit, steps: int = STEPS
    ) -> np.ndarray:
        """All spins move at once, which keeps the symmetries of a start exactly."""
        for _ in range(steps):
            before, m = m, allowed(m - self.fields(m) / self.stiffness)
            if np.abs(m - before).max() < 1e-11:
                break
        return unit(np.where(np.abs(m) < 1e-6, 0, m))


def precession(hamiltonians: Sequence[PauliSum], m: np.ndarray, duration: float) -> np.ndarray:
    """The early path of dm/dt = 2 ∂E/∂m × m, with each of these for an equal share of the time."""
    path = [m[None]]
    for energy in map(ClassicalEnergy, hamiltonians):
        share = duration / len(hamiltonians)
        count = math.ceil(share * energy.stiffness / TURN)
        for _ in range(min(count, STEPS // 2 - len(path))):
            middle = path[-1] + share / count * np.cross(energy.fields(path[-1]), path[-1])
            path.append(
                unit(path[-1] + 2 * share / count * np.cross(energy.fields(middle), middle))
            )
    return np.concatenate(path)


def low_states(hamiltonian: PauliSum, seed: int) -> tuple[list[np.ndarray], float]:
    """Local minima near the lowest one, and its energy. Where it is free, order lies on an axis."""
    energy = ClassicalEnergy(hamiltonian)
    directions = unit(np.array([*np.eye(3)[[2, 0, 1]], GENERIC]))
    regular = (directions[:, None, None, None] * PATTERNS[..., None]).reshape(-1, 2, 2, 3)
    drawn = unit(np.random.default_rng(seed).normal(size=(8, 2, 2, 3)))
    states = energy.relaxed(np.concatenate([regular, drawn]))
    energies = energy(states)
    lowest, tiny = energies.min(), 1e-7 * np.abs(energies).max()

    def is_alike(n: int, k: int) -> bool:
        angles = [sorted(one[0, 0] @ one[[0, 1], [1, 0]].T) for one in states[[n, k]]]
        return abs(energies[n] - energies[k]) <= tiny and np.allclose(
            angles[0], angles[1], atol=1e-3
        )

    # A start on an axis may rest on a saddle. A random one would pick any member of a flat valley.
    stable = list(range(len(regular) - len(PATTERNS), len(regular)))
    if energies[stable].min() > lowest + tiny:
        stable.append(int(energies.argmin()))
    near = sorted(
        (n for n in stable if energies[n] <= lowest + WINDOW * abs(lowest) + tiny),
        key=energies.__getitem__,
    )
    firsts = dict.fromkeys(next(k for k in range(len(states)) if is_alike(n, k)) for n in near)
    return [states[n] for n in firsts][:RIVALS], float(lowest)


def gain_of_longer_periods(hamiltonian: PauliSum, lowest: float, seed: int) -> float:
    """By how much a spiral, or another order that the cell cannot hold, lies lower."""
    if max(map(span, hamiltonian), default=0) <= 2 and all(
        one.keeps(hamiltonian, 1e-9) for one in MIRRORS
    ):
        return 0.0  # mirror images of the best 2×2 sites fill the plane
    energy, best = ClassicalEnergy(hamiltonian, TORUS), 0.0
    x, y = np.indices((TORUS, TORUS))
    waves = [
        2 * np.pi * (kx * x + ky * y) / TORUS
        for kx, ky in itertools.product(range(TORUS), repeat=2)
    ]
    circles = np.stack([np.cos(waves), np.sin(waves), 0 * np.array(waves)], -1)
    for spirals in (np.roll(circles, n, -1) for n in range(3)):
        starts = spirals[[energy(spirals).argmin()]]
        starts = unit(starts + 0.2 * np.random.default_rng(seed).normal(size=starts.shape))
        best = max(best, lowest - energy(energy.relaxed(starts, steps=STEPS // 6))[0])
    return best
