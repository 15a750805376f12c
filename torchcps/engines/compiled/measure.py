"""What a quench reports: expectation values, the variance, and the overlap of two plain states."""

import math

from torchcps.engines.compiled.plain import STEP_BYTES
from torchcps.engines.compiled.pointers import at, call, doubles, integers
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.solve import NOTHING
from torchcps.engines.compiled.team import (
    CACHE_LINE,
    assign,
    clear,
    dot,
    share,
    total,
    update,
    wait_for_all,
)
from torchcps.engines.compiled.tiles import (
    channel,
    planes,
)
from torchcps.engines.graph import END, START


@helper
def _slot(job: Job, channels: int, slot: int) -> Pointer:
    return at(doubles(channels), slot * job.channel_length)


@helper
def _as_channel(job: Job, out: Pointer, vector: Pointer) -> None:
    """A vector of the solver in the form of a channel's, which may have an imaginary plane too."""
    clear(job, out, job.channel_length)
    wait_for_all(job)
    assign(job, out, 1.0, vector, job.vector_length)
    wait_for_all(job)


@routine
def expectation(job: Job, correlator: Pointer, density: Pointer) -> float:
    """The real part of (ρ|h)."""
    call(job.take_state, (job, correlator, doubles(NOTHING)))
    call(job.sweep_from_right, (job,))
    return dot(job, density, _slot(job, job.right_channels, START), job.vector_length)


@routine
def variance(job: Job, closing: int, count: int) -> float:
    """Per stride, straight after `evaluate`, and with H's mean taken out by an edge of its own.

    The steps run the graph in the bra and in the ket together. `closing` lists `count` pairs of a
    slot that they fill and the channel whose right vector ends it. START is all later terms.
    """
    u, identity, length = doubles(job.h_right), doubles(job.identity), job.vector_length
    update(job, u, 1.0, -dot(job, doubles(job.density), u, length), identity, length)
    _as_channel(job, _slot(job, job.right_channels, START), u)
    _as_channel(job, _slot(job, job.right_channels, END), identity)
    _as_channel(job, _slot(job, job.pair_channels, 0), doubles(job.density))
    for index in range(job.pair_count):
        call(job.carry, (job, job.pair_steps + index * STEP_BYTES))
    summed, pairs = 0.0, integers(closing)
    for n in range(count):
        left, right = (
            _slot(job, job.pair_channels, pairs[2 * n]),
            _slot(job, job.right_channels, pairs[2 * n + 1]),
        )
        summed += call(job.pair, (job, left, right))
    return summed


@routine
def take_overlap(job: Job, bra: Pointer, ket: Pointer) -> float:
    """Hold W = conj(bra) ∘ ket in place of a correlator."""
    re, im = planes(job.correlator, job.plane, 0)
    first, last = share(job, job.entries, CACHE_LINE)
    for n in range(first, last):
        a, b, u, v = bra[2 * n], bra[2 * n + 1], ket[2 * n], ket[2 * n + 1]
        re[n], im[n] = a * u + b * v, a * v - b * u
    wait_for_all(job)
    return 0.0


@routine
def leading_modulus(job: Job, slot: int, left: int, rtol: float, most: int) -> float:
    """|λ| of W^(k−1) by power iteration on the vector in `slot`, or NaN if it does not settle.

    The next two slots are work space.
    """
    (x, y), (u, v) = (
        channel(job, job.left_channels, slot),
        channel(job, job.left_channels, slot + 1),
    )
    first, last = share(job, job.nodes, CACHE_LINE)
    for _ in range(most):
        source = slot
        for remaining in range(job.blocks - 2, -1, -1):
            call(job.mixed_step, (job, source, slot + 1 + remaining % 2, left))
            source = slot + 1 + remaining % 2
        before = after = real = imaginary = 0.0
        for n in range(first, last):
            before += x[n] * x[n] + y[n] * y[n]
            after += u[n] * u[n] + v[n] * v[n]
            real += x[n] * u[n] + y[n] * v[n]
            imaginary += x[n] * v[n] - y[n] * u[n]
        before, after = total(job, before), total(job, after)
        a, b = total(job, real) / before, total(job, imaginary) / before
        if not 1e-280 < after < math.inf:
            break
        residual = 0.0
        for n in range(first, last):
            residual += (u[n] - a * x[n] + b * y[n]) ** 2 + (v[n] - a * y[n] - b * x[n]) ** 2
        factor = 1 / math.sqrt(after)
        for n in range(first, last):
            x[n], y[n] = factor * u[n], factor * v[n]
        if total(job, residual) <= rtol * rtol * after:
            return math.hypot(a, b)
    return math.nan


@routine
def sensitivity(job: Job, bra: Pointer, weights: Pointer, left: int, right: int) -> float:
    """The length of l conj(bra) r in the inverse metric, over |l · r|. l and r are in slots."""
    (x, y), (u, v) = channel(job, job.left_channels, left), channel(job, job.left_channels, right)
    first, last = share(job, job.nodes, 1)
    squared = real = imaginary = 0.0
    wait_for_all(job)
    for a in range(first, last):
        row, column = 0.0, a * job.block % job.nodes
        for j in range(job.block):
            n, b = 2 * (a * job.block + j), column + j
            row += (bra[n] ** 2 + bra[n + 1] ** 2) * (u[b] ** 2 + v[b] ** 2)
        squared += (x[a] ** 2 + y[a] ** 2) / weights[a] * row
        real += x[a] * u[a] - y[a] * v[a]
        imaginary += x[a] * v[a] + y[a] * u[a]
    overlap = math.hypot(total(job, real), total(job, imaginary))
    return math.sqrt(total(job, squared)) / max(overlap, 1e-300)
