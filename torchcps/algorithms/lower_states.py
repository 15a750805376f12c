"""After a search: is there a lower state, which its stride or its starts could not reach?

Each warning rests on a state that was found, so none is a guess.
"""

import math

import torch

from torchcps.algorithms.mean_field import Minimum, close_rivals
from torchcps.algorithms.search import Search
from torchcps.cautions import superposition_caution
from torchcps.kernels.shape import Shape
from torchcps.models.frame import Frame
from torchcps.states.construction import product_correlator
from torchcps.states.cps import CPS

MAX_PROBES = 3
PROBE_ENTRIES = 2**14
PROBE_STEPS = 150
CLEARLY_LOWER = 1e-6  # in units of the largest coupling


def _probe(search: Search, period: int, frame: Frame, minimum: Minimum | None) -> float:
    """The energy of a short search in the smallest shape of this period."""
    shape = Shape(2 * period, period, frame.levels)
    if shape.entries > PROBE_ENTRIES:
        return minimum.energy if minimum else math.inf
    options = {"tol": 1e-4 * search.scale, "max_steps": PROBE_STEPS, "device": "cpu"}
    if minimum is None:
        probe = Search(search.frozen, period, basis=frame.basis, starts=2, **options)  # type: ignore[arg-type]
    else:
        start = CPS._of(product_correlator(list(minimum.spinors), shape), shape, frame)
        probe = Search(search.frozen, initial=start, **options)  # type: ignore[arg-type]
    while not probe.done:
        probe.step()
    return min(start.energy for start in probe.finished)


def lower_state_cautions(search: Search, state: CPS, energy: float) -> list[str]:
    """`energy` is that of `state`, without the constant."""
    stride, frame, minima = search.shape.stride, search.frame, search.minima
    to_beat = energy - CLEARLY_LOWER * search.scale
    fitting = [minimum for minimum in minima if stride % minimum.period == 0]
    followed = [] if search.initial else search.planned_minima()[0][: len(search.finished)]
    if search.auto:
        followed = followed[: search.count]
    tied = fitting[0].energy + fitting[0].margin
    misfits = [m for m in close_rivals(minima, math.inf) if stride % m.period and m.energy < tied]
    skipped = [
        m for m in close_rivals(fitting, to_beat) if not any(m is other for other in followed)
    ]
    if search.initial:  # the user chose this branch, so only a certain loss is worth a word
        skipped = [minimum for minimum in skipped if minimum.energy < to_beat]

    hopeful = [
        m for m in misfits[:MAX_PROBES] + skipped[:MAX_PROBES] if m.energy - m.gain < to_beat
    ]
    found = [
        (_probe(search, minimum.period, frame, minimum), minimum.period) for minimum in hopeful
    ]
    if misfits and stride % 2:  # frustration often ends in dimers, which no product state shows
        period = 2 * search.hamiltonian.cell
        found.append((_probe(search, period, frame, None), period))

    lower = min((energy for energy, _ in found), default=math.inf)
    if lower < to_beat:
        period = min(
            period for energy, period in found if energy <= lower + CLEARLY_LOWER * search.scale
        )
        return [_advice(search, lower + search.offset, period)]
    with torch.no_grad():
        caution = misfits and superposition_caution(state.correlation_length().item(), state.width)
    return [caution] if caution else []


def _advice(search: Search, energy: float, period: int) -> str:
    stride = search.shape.stride
    fact = f"This is not the ground state: a state of period {period} has the lower energy {energy:.9g}."
    if stride % period:
        return f"{fact} The stride {stride} does not fit it. Use a stride or an overlap of {period}, or a multiple."
    if search.initial:
        return f"{fact} The initial state led to a local minimum. Leave it out (initial=, --state) to start from the lower one."
    return f"{fact} No start reached it. Give more starts, or leave their number to the search."
