"""Kinds of site other than a spin: bosons, fermions, clocks, and the user's own matrices."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchcps.errors import InputError
from torchcps.models.spins import MAX_LEVELS, snap

CUSTOM = "custom"
FERMION, ELECTRON, PROJECTED = "fermion", "electron", "projected_electron"


@dataclass(frozen=True)
class Site:
    """`matrices` are the letters of its words. `key` holds them in a form that can be compared."""

    name: str
    key: tuple[tuple[str, bytes], ...] = field(repr=False)
    matrices: Mapping[str, np.ndarray] = field(compare=False, repr=False)

    @staticmethod
    def of(name: str, matrices: Mapping[str, np.ndarray]) -> "Site":
        """A matrix A that is not Hermitian brings its adjoint, Ad."""
        letters = {letter: np.array(matrix, dtype=complex) for letter, matrix in matrices.items()}
        for letter, matrix in list(letters.items()):
            is_adjoint = letter.endswith("d") and letter[:-1] in letters
            is_own = name in (CUSTOM, *FERMIONS) and np.allclose(matrix, matrix.conj().T)
            if not (is_adjoint or is_own):
                letters.setdefault(f"{letter}d", matrix.conj().T.copy())
        for needless in () if name == CUSTOM else ("Nd", "Spd", "Smd"):
            letters.pop(needless, None)
        letters.setdefault("I", np.eye(len(next(iter(letters.values()))), dtype=complex))
        key = tuple((letter, (letters[letter] + 0.0).tobytes()) for letter in sorted(letters))
        return Site(name, key, letters)

    @property
    def levels(self) -> int:
        return len(self.matrices["I"])

    @property
    def kind(self) -> str:
        return self.name.partition("(")[0]


def boson(most: int) -> Site:
    """Level n holds n bosons, up to `most`."""
    counts = np.arange(most + 1)
    return Site.of(f"boson({most})", {"B": np.diag(np.sqrt(counts[1:]), 1), "N": np.diag(counts)})


def clock(states: int) -> Site:
    """Z|k⟩ = ω^k |k⟩ and X|k⟩ = |k + 1⟩."""
    phases = snap(np.exp(2j * np.pi * np.arange(states) / states))
    return Site.of(f"clock({states})", {"Z": np.diag(phases), "X": np.roll(np.eye(states), 1, 0)})


def fermion() -> Site:
    return Site.of(FERMION, {"C": np.diag([1.0], 1), "N": np.diag([0.0, 1.0])})


def electron(name: str = ELECTRON) -> Site:
    """The levels are 0, ↑, ↓ and c†↑ c†↓ |0⟩. A projected electron lacks the last."""
    lowering, parity = np.diag([1.0], 1), np.diag([1.0, -1.0])
    up, down = np.kron(np.eye(2), lowering), np.kron(lowering, parity)
    ups, downs, plus = up.T @ up, down.T @ down, up.T @ down
    matrices = {"Cup": up, "Cdn": down, "N": ups + downs, "Nup": ups, "Ndn": downs}
    matrices |= {"Sx": (plus + plus.T) / 2, "Sy": (plus - plus.T) / 2j, "Sz": (ups - downs) / 2}
    matrices |= {"Sp": plus, "Sm": plus.T}
    levels = 3 if name == PROJECTED else 4
    return Site.of(name, {letter: one[:levels, :levels] for letter, one in matrices.items()})


FERMIONS: dict[str, Callable[[], Site]] = {
    FERMION: fermion,
    ELECTRON: electron,
    PROJECTED: lambda: electron(PROJECTED),
}
KINDS = {"boson": (boson, 1, MAX_LEVELS - 1), "clock": (clock, 2, MAX_LEVELS)}


def custom(matrices: Mapping[str, Any]) -> Site:
    checked = {}
    for name, matrix in matrices.items():
        if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9]*", name)):
            raise InputError(f"{name!r} cannot name a matrix. Use letters and digits, as in Tz.")
        if getattr(matrix, "requires_grad", False):
            raise InputError(f"The matrix {name} takes no gradient. Put tensors in the couplings.")
        try:
            checked[name] = np.array(
                matrix.tolist() if hasattr(matrix, "tolist") else matrix, dtype=complex
            )
        except (TypeError, ValueError):
            checked[name] = np.array(np.nan)
    shapes = {matrix.shape for matrix in checked.values()}
    if len(shapes) != 1 or shapes.pop() not in ((n, n) for n in range(2, MAX_LEVELS + 1)):
        raise InputError(
            f"A site's matrices must be square, and all of one size from 2 to {MAX_LEVELS}."
        )
    if not all(np.isfinite(matrix).all() for matrix in checked.values()):
        raise InputError("A site's matrices must be finite.")
    if "I" in checked and not np.array_equal(checked["I"], np.eye(len(checked["I"]))):
        raise InputError("The name I is kept for the identity.")
    return Site.of(CUSTOM, checked)
