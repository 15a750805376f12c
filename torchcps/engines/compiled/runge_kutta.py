"""All stages of one Runge-Kutta step, for either kind of state."""

import math

from torchcps.engines.compiled.pointers import address_of, at, call, doubles
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.solve import NOTHING
from torchcps.engines.compiled.team import CACHE_LINE, PADDING, fill, share, wait_for_all

CHUNK = 256  # doubles that gather all their slopes before they leave the cache


@helper
def slope_of(job: Job, ends: tuple[Pointer, Pointer, int], index: int) -> Pointer:
    """The first and the last belong to the caller. `ends` has them, and the index of the last."""
    if index == 0:
        return ends[0]
    if index == ends[2]:
        return ends[1]
    return at(doubles(job.slopes), (index - 1) * (job.tensor_length + PADDING))


@helper
def combine(
    job: Job,
    out: Pointer,
    start: Pointer,
    ends: tuple[Pointer, Pointer, int],
    weights: Pointer,
    count: int,
    turn: float,
) -> None:
    """out = start + i × turn × Σ weights[n] T_n over `count` slopes. `start` may be nothing.

    In a job that is cooling there is no i.
    """
    first, last = share(job, job.tensor_length, CACHE_LINE)
    summed = doubles(job.chunk)
    for offset in range(first, last, CHUNK):
        length = min(CHUNK, last - offset)
        fill(summed, 0.0, length)
        for index in range(count):
            weight = turn * weights[index]
            if weight != 0:
                slope = at(slope_of(job, ends, index), offset)
                for n in range(length):
                    summed[n] += weight * slope[n]
        target = at(out, offset)
        if job.is_cooling:
            for n in range(length):
                target[n] = summed[n]
        else:
            for n in range(length >> 1):
                target[2 * n], target[2 * n + 1] = -summed[2 * n + 1], summed[2 * n]
        if address_of(start):
            for n in range(length):
                target[n] += start[offset + n]
    wait_for_all(job)


@routine
def step(
    job: Job,
    correlator: Pointer,
    tangent: Pointer,
    tableau: Pointer,
    stages: int,
    turn: float,
    weights: Pointer,
    weights_length: int,
    new_correlator: Pointer,
    new_tangent: Pointer,
    results: Pointer,
) -> float:
    """dC/dt = ±iT over one step, with `turn` its signed length. Returns the energy at its end.

    The tableau has rows of `stages` + 1 numbers: one row for each evaluation, of which the last is
    at the new point, and then two for the errors. `weights` hold those of H for each evaluation.
    `results` get the two squared errors, and then the energy of each evaluation.
    """
    ends, energy = (tangent, new_tangent, stages), math.nan
    for index in range(stages):
        row = at(tableau, index * (stages + 1))
        combine(job, new_correlator, correlator, ends, row, index + 1, turn)
        job.weights = address_of(at(weights, index * weights_length))
        normalised = new_correlator if index == stages - 1 else doubles(NOTHING)
        energy = call(
            job.evaluate, (job, new_correlator, normalised, slope_of(job, ends, index + 1))
        )
        if job.failed or not math.isfinite(energy):
            return math.nan
        results[2 + index] = energy

    error = doubles(job.gradient)
    for index in range(2):
        row = at(tableau, (stages + index) * (stages + 1))
        combine(job, error, doubles(NOTHING), ends, row, stages + 1, turn)
        results[index] = call(job.weighted_dot, (job, doubles(job.density), error, error))
    return energy
