"""Whether the most bosons that a site may hold decide a result."""

import numpy as np

from torchcps.engines.environment import Environment
from torchcps.models.system import System
from torchcps.states.partners import local_states

CUT_OFF = 1e-3  # the probability of the first missing level, from which the cutoff matters
LARGEST_STEP = 4  # particles that one term adds to a site, which may leave the levels between empty
EMPTY = 1e-2  # a level between two others, relative to them


def has_cutoff(system: System) -> bool:
    """boson(1) is a model of its own, that of hard-core bosons."""
    return system.site is not None and system.site.kind == "boson" and system.levels > 2


def beyond_the_cutoff(state: Environment) -> float:
    """The probability that the next level would have, if they went on falling as the last two."""
    if not has_cutoff(state.layout.system):
        return 0.0
    return max(map(_next_level, local_states(state, pairs=False).diagonal(0, 1, 2).real))


def _next_level(probabilities: np.ndarray) -> float:
    """Where H makes bosons in pairs, only every second level is filled."""
    levels = len(probabilities)
    estimates = [0.0]
    for step in range(1, min(LARGEST_STEP, levels - 1) + 1):
        for level in range(max(levels - step, step), levels):
            below, *skipped = probabilities[level - step :].clip(1e-300)
            top = skipped.pop(step - 1)
            if step == 1 or max(skipped) < EMPTY * min(top, below):
                estimates.append(top * min(top / below, 1.0))
    return float(max(estimates))


def cutoff_caution(beyond: float, system: System, when: str = "") -> list[str]:
    if beyond <= CUT_OFF:
        return []
    return [
        f"The cutoff of {system.site_name} decides the result{when}: its top levels are so full "
        f"that the next would have a probability of about {beyond:.1g}. The error bars do not "
        f"count that. Try boson({system.levels}) or more."
    ]
