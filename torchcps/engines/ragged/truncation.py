"""Which states a cut keeps. The sectors compete, so each finds its own size."""

from dataclasses import dataclass

import numpy as np

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.contractions import PairOperator
from torchcps.engines.ragged.tensors import Blocks, any_block, each, gram
from torchcps.linalg import arrays
from torchcps.linalg.arrays import as_tensor
from torchcps.models.groups import multiplet

TIED = 1 + 1e-6  # weights that a symmetry makes equal are kept or dropped together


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

    def leading_states(self, densities: Blocks) -> Blocks:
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
        return {m: pairs[m][1][:, :count] for m, count in counts.items() if count}

    def split(self, effective: PairOperator, centre: Blocks) -> tuple[Blocks, Blocks]:
        """The isometry of the near site, and what is left of the centre of both."""
        densities, like = each(gram, centre), any_block(centre)
        if self.mixing:
            opened = each(gram, effective.near.half_applied(centre, inner_only=True).matrices)
            total = sum(float(one.trace().real) for one in opened.values()) or 1.0
            densities |= {
                m: densities.get(m, 0) + self.mixing / total * x for m, x in opened.items()
            }
        leading = self.leading_states(densities)
        basis = {m: arrays.contiguous(arrays.like(vectors, like)) for m, vectors in leading.items()}
        return basis, tensors.overlaps(basis, centre)
