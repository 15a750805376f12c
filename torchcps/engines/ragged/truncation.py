"""Which states a cut keeps. The sectors compete, so each finds its own size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import PairOperator
from torchcps.engines.ragged.tensors import Blocks, any_block, each, gram
from torchcps.linalg import arrays
from torchcps.linalg.arrays import as_tensor
from torchcps.models.groups import Sector, multiplet

TIED = 1 + 1e-6  # weights that a symmetry makes equal are kept or dropped together


class Kept(NamedTuple):
    """The leading states of each sector as columns, their Schmidt values, and the weight `lost`."""

    states: Blocks
    values: dict[Sector, np.ndarray]
    lost: float

    def distance(self, other: "Kept") -> float:
        """The square of that between the Schmidt values of the states that both have."""
        pairs = ((own, other.values[m]) for m, own in self.values.items() if m in other.values)
        return sum(float(((a[: len(b)] - b[: len(a)]) ** 2).sum()) for a, b in pairs)


@dataclass(frozen=True)
class Truncation:
    """It keeps at most `bond` states, none below `least_weight`, and may drop `spare` in all.

    The states to which the terms across a cut lead get the weight `mixing` (White,
    cond-mat/0508709). Without them, a coupling that skips a site may never act.
    """

    bond: int
    least_weight: float = 1e-15
    spare: float = 0.0
    mixing: float = 0.0

    def leading_states(self, densities: Blocks) -> Kept:
        """The eigenvectors with the most weight for each state of their multiplet."""
        pairs = each(arrays.falling_eigenpairs, densities)
        weights = {
            m: as_tensor(values).cpu().numpy() / multiplet(m) for m, (values, _) in pairs.items()
        }
        rising = np.sort(np.concatenate([one.repeat(multiplet(m)) for m, one in weights.items()]))
        dropped = max(
            len(rising) - self.bond, int((rising.cumsum() < self.spare * rising.sum()).sum())
        )
        floor = max(
            self.least_weight * rising.sum(), TIED * rising[dropped - 1] if dropped else 0.0
        )
        counts = {m: int((one > min(floor, rising[-1] / TIED)).sum()) for m, one in weights.items()}
        kept = {
            m: weights[m][:count] * (multiplet(m) / rising.sum())
            for m, count in counts.items()
            if count
        }
        return Kept(
            {m: pairs[m][1][:, : len(one)] for m, one in kept.items()},
            {m: one**0.5 for m, one in kept.items()},
            float(rising[rising <= floor].clip(0).sum() / rising.sum()),
        )

    def split(self, effective: PairOperator, centre: Blocks) -> tuple[Kept, Blocks]:
        """The isometry of the near site, and what is left of the centre of both."""
        densities, like = each(gram, centre), any_block(centre)
        if self.mixing:
            opened = each(gram, effective.near.half_applied(centre, inner_only=True).matrices)
            total = sum(float(one.trace().real) for one in opened.values()) or 1.0
            densities |= {
                m: densities.get(m, 0) + self.mixing / total * x for m, x in opened.items()
            }
        kept = self.leading_states(densities)
        basis = {
            m: arrays.contiguous(arrays.like(vectors, like)) for m, vectors in kept.states.items()
        }
        return kept._replace(states=basis), tensors.overlaps(basis, centre)
