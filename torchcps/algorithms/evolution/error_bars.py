"""The error of an observable along a quench, from the integral I of the projection error.

I is the norm per √site of all that the state has missed. An operator of norm 1 is off by up to
about I, and mostly by less. A second, poorer run measures by how much less. Agreement alone proves
nothing: several widths can miss the same thing, and then they share the same I.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torchcps.algorithms.history import Row

RESPONSE = 0.8  # of an operator of norm 1 to I, until a second run has measured it
SMALLEST_RESPONSE = 0.02  # since two runs may agree by chance
SMALLEST_IN_COOLING = 0.08  # where errors keep their sign, and add up
MEASURED_MARGIN = 2.0  # a measured response is itself only rough
CLEARLY_POORER = 1.5  # the ratio of I from which a second run can measure the response
LOST = 0.5  # an I beyond which errors no longer grow with it
RATE_NOISE = "rate_noise"
NOISE_FACTOR = 20  # by which the error of a rate was seen to exceed its noise
INITIAL_RESPONSE = 0.5  # of an operator of norm 1 to the error of the first state
RELATIVE = {"correlation_length": 10.0}  # these respond in proportion to their value

# Two runs of a finite system are compared on all its sites, and cannot agree there by chance. Its I
# is that of the worst site, and mostly of virtual states that barely act on any observable.
PROBED_SHARE = 0.5  # of the largest difference in a probe, which any other value is taken to have
FINITE_RESPONSE, FINITE_CURVATURE = 0.002, 0.02  # the least, to I and to I²
FINITE_LOST = 1.5

# The notes that a report may have: the entropy in the Schmidt values that were left out, the
# correlation length and its bias, the order that errors may have caused, the order that a mixture
# has undone, and the most weight beyond the cutoff of a boson so far.
NOTES = TAIL, LENGTH, LENGTH_BIAS, FALSE_ORDER, MIXED, CUTOFF = (
    *("tail", "length", "length_bias"),
    *("false_order", "mixed", "cutoff"),
)
FARTHEST = 100  # sites that a function of the state is taken to span at most
EVEN = ("energy", "free_energy", "entropy", "specific_heat")  # the same in all ordered partners
OF_THE_DOMAINS = ("correlation_length", "susceptibility")


@dataclass(frozen=True)
class Drift:
    """How far one run has strayed by one time.

    `early` is the part of `integral` that the bond missed before it grew, which two runs share.
    `stepping` is the error of the integrator, and `initial` that of the first state. `notes`
    are those of the report.
    """

    integral: float
    early: float
    stepping: float
    initial: float
    notes: Row
    least_response: float = SMALLEST_RESPONSE
    is_finite: bool = False


def lost_from(is_finite: bool) -> float:
    return FINITE_LOST if is_finite else LOST


def _norm(name: str, value: float, norms: Mapping[str, float], notes: Row) -> float:
    """That of an operator is known. For anything else its value must do.

    What spans n correlated sites feels √n times the error of one.
    """
    if name in norms:
        return norms[name]
    reach = 1.0 if name in ("rate", "entropy") else min(notes.get(LENGTH, 0.0), FARTHEST)
    return max(1.0, abs(value)) * RELATIVE.get(name, 1.0) * math.sqrt(max(1.0, reach))


def error_bar(
    name: str,
    row: Row,
    drift: Drift,
    norms: Mapping[str, float],
    difference: float = 0.0,
    poorer: float = 0.0,
    probed: float = 0.0,
) -> float:
    """`difference` is the largest so far from a run whose I is now `poorer`, and `probed` the same
    for the probes of a finite system.
    """
    norm, integral = _norm(name, row[name], norms, drift.notes), drift.integral
    noise = row.get(RATE_NOISE, 0.0) if name == "rate" else 0.0
    strayed = max(RESPONSE * norm * integral + NOISE_FACTOR * noise, difference * (poorer < LOST))
    if drift.is_finite and not integral:  # a state vector, which a poorer run cannot inform
        strayed = NOISE_FACTOR * noise
    curvature = 0.5
    if drift.is_finite and CLEARLY_POORER * integral < poorer < FINITE_LOST:
        seen = max(difference, PROBED_SHARE * norm * probed) * integral / (poorer - integral)
        strayed = MEASURED_MARGIN * (seen + noise) + norm * FINITE_RESPONSE * integral
        curvature = FINITE_CURVATURE
    elif CLEARLY_POORER * integral < poorer < LOST:
        measured = difference * integral / (poorer - integral)
        least = (
            norm * (drift.least_response * integral + RESPONSE * drift.early)
            + MEASURED_MARGIN * noise
        )
        unmeasured = RESPONSE * norm * integral + NOISE_FACTOR * noise
        strayed = max(min(max(MEASURED_MARGIN * measured, least), unmeasured), measured)
    error = strayed + norm * (
        curvature * integral**2 + drift.stepping + INITIAL_RESPONSE * drift.initial
    )
    error += drift.notes.get(TAIL, 0.0) if name == "entropy" else 0.0
    error += 0.0 if name in EVEN else 2 * norm * drift.notes.get(FALSE_ORDER, 0.0)
    if name == "correlation_length":
        error = max(error, drift.notes.get(LENGTH_BIAS, 0.0))
    if MIXED in drift.notes and name.startswith(OF_THE_DOMAINS):
        return math.inf
    if not math.isfinite(row[name]):
        return math.inf
    return min(error, 2 * norms[name]) if name in norms and name != "energy" else error
