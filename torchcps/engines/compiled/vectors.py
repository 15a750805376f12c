"""The routines behind `CompiledSpace`, on tangent vectors in torch's order."""

import math

from torchcps.engines.compiled import bonded
from torchcps.engines.compiled.matrices import SET, matrix, matrix_length
from torchcps.engines.compiled.pointers import address_of, at, floats
from torchcps.engines.compiled.routines import Job, Pointer, helper, inlined, routine
from torchcps.engines.compiled.team import CACHE_LINE, own_dot, share, total
from torchcps.engines.compiled.tiles import scratch, spread
from torchcps.engines.environment.base import ROW_CAP


@routine
def combine(
    job: Job,
    out: Pointer,
    factor: float,
    x: Pointer,
    weights: Pointer,
    count: int,
    rows: int,
    diagonal: Pointer,
) -> float:
    first, last = share(job, job.entries, job.tile)
    per_entry = matrix_length(job)
    length = per_entry * job.tile
    for entry in range(first, last, job.tile):
        target, piece = at(out, per_entry * entry), at(x, per_entry * entry)
        for n in range(length):
            target[n] = factor * piece[n]
        for index in range(count):
            row = at(floats(rows), index * job.tensor_length + per_entry * entry)
            weight = weights[index]
            for n in range(length):
                target[n] += weight * row[n]
        if address_of(diagonal):
            factors = at(diagonal, entry)
            if per_entry > 1:
                factors = scratch(job, 0)[0]
                spread(factors, at(diagonal, entry), length, per_entry)
            for n in range(length):
                target[n] *= factors[n]
    return 0.0


@routine
def keep(job: Job, rows: int, index: int, factor: float, x: Pointer) -> float:
    row = at(floats(rows), index * job.tensor_length)
    first, last = share(job, job.tensor_length, 2 * CACHE_LINE)
    for n in range(first, last):
        row[n] = factor * x[n]
    return 0.0


@helper
def _add_overlaps(
    job: Job, sums: Pointer, rows: int, count: int, piece: Pointer, offset: int, length: int
) -> None:
    for index in range(count):
        row, summed = at(floats(rows), index * job.tensor_length + offset), 0.0
        for n in range(length):
            summed += row[n] * piece[n]
        sums[index] += summed


# For a plain state


@routine
def overlaps(job: Job, density: Pointer, rows: int, count: int, x: Pointer, sums: Pointer) -> float:
    first, last = share(job, job.entries, job.tile)
    length, weighted = job.parts * job.tile, scratch(job, 0)[0]
    own = at(sums, job.rank * (count + CACHE_LINE))
    for entry in range(first, last, job.tile):
        spread(weighted, at(density, entry // job.block), length, job.parts * job.block)
        piece = at(x, job.parts * entry)
        for n in range(length):
            weighted[n] *= piece[n]
        _add_overlaps(job, own, rows, count, weighted, job.parts * entry, length)
    for index in range(count):
        own[index] = total(job, own[index])
    return 0.0


@inlined
def _project_real_rows(c: Pointer, x: Pointer, first: int, last: int, d: int) -> None:
    for row in range(first, last):
        along = 0.0
        for j in range(d):
            along += c[row * d + j] * x[row * d + j]
        for j in range(d):
            x[row * d + j] -= along * c[row * d + j]


@routine
def project(job: Job, c: Pointer, x: Pointer) -> float:
    (first, last), d = share(job, job.nodes, CACHE_LINE), job.block
    if job.parts == 1 and d == 2:
        _project_real_rows(c, x, first, last, 2)
    elif job.parts == 1:
        _project_real_rows(c, x, first, last, d)
    else:
        for row in range(first, last):
            u, v, real, imaginary = at(c, 2 * d * row), at(x, 2 * d * row), 0.0, 0.0
            for j in range(d):
                real += u[2 * j] * v[2 * j] + u[2 * j + 1] * v[2 * j + 1]
                imaginary += u[2 * j] * v[2 * j + 1] - u[2 * j + 1] * v[2 * j]
            for j in range(d):
                v[2 * j] -= real * u[2 * j] - imaginary * u[2 * j + 1]
                v[2 * j + 1] -= real * u[2 * j + 1] + imaginary * u[2 * j]
    return 0.0


@inlined
def _limit_rows(
    out: Pointer, length: float, x: Pointer, first: int, last: int, doubles: int
) -> None:
    for row in range(first, last):
        squared = 0.0
        for j in range(doubles):
            squared += (length * x[row * doubles + j]) ** 2
        factor = length * ROW_CAP / math.sqrt(max(squared, ROW_CAP**2))
        for j in range(doubles):
            out[row * doubles + j] = factor * x[row * doubles + j]


@routine
def limit(job: Job, out: Pointer, length: float, x: Pointer) -> float:
    first, last = share(job, job.nodes, CACHE_LINE)
    if job.parts * job.block == 2:
        _limit_rows(out, length, x, first, last, 2)
    else:
        _limit_rows(out, length, x, first, last, job.parts * job.block)
    return 0.0


# With a bond


@routine
def bonded_overlaps(
    job: Job, density: Pointer, rows: int, count: int, x: Pointer, sums: Pointer
) -> float:
    weighted, metric, length = bonded.scratch(job, 0), bonded.scratch(job, 1), matrix_length(job)
    own = at(sums, job.rank * (count + CACHE_LINE))
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        weight = complex(bonded.relative_metric(job, metric, matrix(job, density, a)))
        for entry in range(a * job.block, (a + 1) * job.block):
            bonded.multiply(job, weighted, metric, matrix(job, x, entry), weight, SET)
            _add_overlaps(job, own, rows, count, weighted, entry * length, length)
    for index in range(count):
        own[index] = total(job, own[index])
    return 0.0


@routine
def bonded_project(job: Job, c: Pointer, x: Pointer) -> float:
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        bonded.project_rows(job, c, x, a)
    return 0.0


@routine
def long_nodes(job: Job, length: float, x: Pointer) -> float:
    """The number of nodes in which a row of length × x may be longer than ROW_CAP."""
    (first, last), doubles, found = share(job, job.nodes, 1), job.block * matrix_length(job), 0.0
    for a in range(first, last):
        rows = at(x, a * doubles)
        found += length * length * own_dot(rows, rows, doubles) > ROW_CAP**2
    return total(job, found)
