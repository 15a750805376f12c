"""Whether the most bosons that a site may hold decide a result."""

import numpy as np

from torchcps.engines.environment import Environment
from torchcps.models.system import System
from torchcps.states.partners import local_states

CUT_OFF = 1e-3  # the probability of the first missing level, from which the cutoff matters


def has_cutoff(system: System) -> bool:
    """boson(1) is a model of its own, that of hard-core bosons."""
    return system.site is not None and system.site.kind == "boson" and system.levels > 2


def beyond_the_cutoff(state: Environment) -> float:
    """The probability that the next level would have, if they went on falling as the last two."""
    if not has_cutoff(state.layout.system):
        return 0.0
    *_, below, top = local_states(state, pairs=False).diagonal(0, 1, 2).real.clip(1e-300).T
    return float((top * np.minimum(top / below, 1.0)).max())


def cutoff_caution(beyond: float, system: System, when: str = "") -> list[str]:
    if beyond <= CUT_OFF:
        return []
    return [
        f"The cutoff of {system.site_name} decides the result{when}: its top level is so full that "
        f"the next one would have a probability of about {beyond:.1g}. The error bars do not count "
        f"that. Try boson({system.levels}) or more."
    ]
