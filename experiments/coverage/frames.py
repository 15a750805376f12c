"""Chains and states as text for torchcps, in a turned basis."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

AXES = "XYZ"


def _written(terms):
    """The sum of words, each with its couplings over the unit cell."""
    parts = []
    for word, values in terms.items():
        # Sixteen digits hide the rounding of products. Adding 0 hides that of signs.
        numbers = [f"{value + 0.0:.16g}" for value in values]
        if np.any(values):
            coupling = numbers[0] if len(set(numbers)) == 1 else f"[{', '.join(numbers)}]"
            parts.append(word if coupling == "1" else f"{coupling}*{word}")
    return " + ".join(parts).replace("+ -", "- ") or "0*Z"


@dataclass(frozen=True)
class Frame:
    """The columns of `rotation` are the axes that stand for X, Y and Z.

    It is never a reflection, which would reverse time.
    """

    rotation: np.ndarray

    @classmethod
    def draw(cls, rng):
        kind = rng.choice(["plain", "permuted", "rotated"], p=[0.45, 0.3, 0.25])
        if kind == "rotated":
            return cls(Rotation.from_quat(rng.normal(size=4)).as_matrix())
        rotation = np.eye(3)[rng.permutation(3)] if kind == "permuted" else np.eye(3)
        rotation[:, 1] *= round(np.linalg.det(rotation))
        return cls(rotation)

    def text(self, chain):
        jx, jy, d, g, h = chain.table()
        plane = self.rotation[:, :2]
        bonds = np.einsum("ai,bj,ijs->abs", plane, plane, [[jx, g + d], [g - d, jy]])
        terms = {AXES[a] + AXES[b]: bonds[a, b] for a, b in np.ndindex(3, 3)}
        return _written(terms | dict(zip(AXES, np.outer(self.rotation[:, 2], h), strict=True)))

    def spin(self, axis, signs=(1,)):
        """The Pauli matrix along an axis, with signs that repeat along the chain."""
        direction = self.rotation[:, AXES.index(axis)]
        return _written(dict(zip(AXES, np.outer(direction, signs), strict=True)))

    def polarised(self, sign):
        """Python for the product state with ⟨Z⟩ = `sign`."""
        x, y, z = direction = sign * self.rotation[:, 2]
        if np.count_nonzero(direction) == 1:
            return repr("-+"[int(direction.sum() > 0)] + "xyz"[np.abs(direction).argmax()])
        return f"tc.CPS.product([{[float(1 + z), complex(x, y)]}], width=1)"
