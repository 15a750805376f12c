"""Threads inside a routine, and the operations on vectors that they share.

Each thread owns a fixed part of a vector, and partial sums are added in the order of the threads.
So no result depends on their timing.
"""

from torchcps.engines.compiled.pointers import (
    at,
    atomic_read,
    call,
    doubles,
    fetch_and_add,
    integers,
)
from torchcps.engines.compiled.routines import Job, Pointer, helper

CACHE_LINE = 8  # in doubles
PADDING = 24  # between arrays, which at powers of two would all fall on the same cache sets
SPINS = 2000  # after which a waiting thread offers its core to others


@helper
def wait_for_all(job: Job) -> None:
    if job.team == 1:
        return
    arrivals = integers(job.barrier)
    everyone = (fetch_and_add(arrivals, 1) // job.team + 1) * job.team
    spins = 0
    while atomic_read(arrivals) < everyone:
        spins += 1
        if spins > SPINS:
            call(job.give_way, ())


@helper
def share(job: Job, count: int, unit: int) -> tuple[int, int]:
    """This thread's part of range(count), cut at multiples of `unit`."""
    if job.team == 1:
        return 0, count
    units = (count + unit - 1) // unit
    first, last = units * job.rank // job.team, units * (job.rank + 1) // job.team
    return min(first * unit, count), min(last * unit, count)


@helper
def total(job: Job, own: float) -> float:
    """The sum of one number from each thread."""
    if job.team == 1:
        return own
    sums = doubles(job.partial_sums)
    sums[CACHE_LINE * job.rank] = own
    wait_for_all(job)
    result = 0.0
    for rank in range(job.team):
        result += sums[CACHE_LINE * rank]
    wait_for_all(job)
    return result


@helper
def own_dot(x: Pointer, y: Pointer, count: int) -> float:
    result = 0.0
    for n in range(count):
        result += x[n] * y[n]
    return result


@helper
def dot(job: Job, x: Pointer, y: Pointer, count: int) -> float:
    first, last = share(job, count, CACHE_LINE)
    return total(job, own_dot(at(x, first), at(y, first), last - first))


@helper
def fill(out: Pointer, value: float, count: int) -> None:
    for n in range(count):
        out[n] = value


@helper
def clear(job: Job, out: Pointer, count: int) -> None:
    first, last = share(job, count, CACHE_LINE)
    fill(at(out, first), 0.0, last - first)


@helper
def assign(job: Job, out: Pointer, factor: float, x: Pointer, count: int) -> None:
    """out = factor × x, for another vector x."""
    first, last = share(job, count, CACHE_LINE)
    for n in range(first, last):
        out[n] = factor * x[n]


@helper
def update(job: Job, out: Pointer, kept: float, factor: float, x: Pointer, count: int) -> None:
    """out = kept × out + factor × x, for another vector x."""
    first, last = share(job, count, CACHE_LINE)
    for n in range(first, last):
        out[n] = kept * out[n] + factor * x[n]
