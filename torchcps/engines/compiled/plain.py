"""One TDVP vector of a plain state. The formulas are those of docs/method/algorithms.md.

Threads share the rows in a pass that sums rows, and the columns in one that sums columns.
"""

import math

from torchcps.engines.compiled.pointers import address_of, at, call, doubles, step_at
from torchcps.engines.compiled.records import STEP
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.solve import polish_density, rough_density, sum_of_terms
from torchcps.engines.compiled.team import (
    CACHE_LINE,
    assign,
    clear,
    dot,
    fill,
    own_dot,
    share,
    total,
    wait_for_all,
)
from torchcps.engines.compiled.tiles import (
    Numbers,
    add_product,
    add_row_sums,
    carry_right,
    channel,
    clear_numbers,
    planes,
    scratch,
    spread,
)
from torchcps.engines.environment.base import SMALLEST_WEIGHT
from torchcps.engines.graph import START

STEP_BYTES = STEP.itemsize


@helper
def own_columns(job: Job) -> tuple[int, int]:
    """A tile that is a single row can be shared. One of several rows cannot."""
    return share(job, job.nodes, job.tile if job.tile > job.block else CACHE_LINE)


@routine
def transfer(job: Job, x: Pointer, added: Pointer, out: Pointer, left: int) -> float:
    """out = added + P x, or added + x P. `added` may be nothing."""
    p, d, nodes = doubles(job.transitions), job.block, job.nodes
    middle, base = nodes // d, added if address_of(added) else x
    kept = 1.0 if address_of(added) else 0.0
    wait_for_all(job)
    if d == 2:
        first, last = share(job, middle, CACHE_LINE)
        q = at(p, nodes)  # the rows whose leaving site is 1
        if left:
            for m in range(first, last):
                u, v, b = x[m], x[middle + m], 2 * m
                even, odd = u * p[b] + v * q[b], u * p[b + 1] + v * q[b + 1]
                out[b], out[b + 1] = kept * base[b] + even, kept * base[b + 1] + odd
        else:
            for m in range(first, last):
                u, v, b = x[2 * m], x[2 * m + 1], 2 * m
                upper, lower = u * p[b] + v * p[b + 1], u * q[b] + v * q[b + 1]
                out[m], out[middle + m] = kept * base[m] + upper, kept * base[middle + m] + lower
    elif left:
        _transfer_left(job, x, base, kept, out)
    else:
        _transfer_right(job, x, base, kept, out)
    wait_for_all(job)
    return 0.0


@helper
def _transfer_left(job: Job, x: Pointer, base: Pointer, kept: float, out: Pointer) -> None:
    column, last = own_columns(job)
    weights = scratch(job, 2)[0]
    while column < last:
        count = min(last - column, job.tile - column % job.tile)
        sums = at(out, column)
        for n in range(count):
            sums[n] = kept * base[column + n]
        for entry in range(column, job.entries, job.nodes):
            p = at(doubles(job.transitions), entry)
            spread(weights, at(x, entry // job.block), count, job.block)
            for n in range(count):
                sums[n] += weights[n] * p[n]
        column += count


@helper
def _transfer_right(job: Job, x: Pointer, base: Pointer, kept: float, out: Pointer) -> None:
    first, last = share(job, job.entries, job.tile)
    products, rows = scratch(job, 2)[0], job.tile // job.block
    for entry in range(first, last, job.tile):
        p, v, row = (
            at(doubles(job.transitions), entry),
            at(x, entry % job.nodes),
            entry // job.block,
        )
        if rows == 1:
            out[row] = kept * base[row] + own_dot(p, v, job.tile)
            continue
        for n in range(job.tile):
            products[n] = p[n] * v[n]
        for n in range(row, row + rows):
            out[n] = kept * base[n]
        add_row_sums(at(out, row), products, job.tile, job.block)


@routine
def take_state(job: Job, tensor: Pointer, normalised: Pointer) -> float:
    """Hold a tensor with its rows made unit vectors, and P. `normalised` may be nothing."""
    first, last = share(job, job.entries, job.tile)
    count, rows = job.tile, job.tile // job.block
    lengths, factors = scratch(job, 2)
    for entry in range(first, last, count):
        (re, im), p = planes(job.correlator, job.plane, entry), at(doubles(job.transitions), entry)
        given = at(tensor, job.parts * entry)
        if job.parts == 1:
            for n in range(count):
                re[n], p[n] = given[n], given[n] * given[n]
        else:
            for n in range(count):
                u, v = given[2 * n], given[2 * n + 1]
                re[n], im[n], p[n] = u, v, u * u + v * v
        fill(lengths, 0.0, rows)
        add_row_sums(lengths, p, count, job.block)
        for row in range(rows):
            lengths[row] = 1 / math.sqrt(lengths[row])
        spread(factors, lengths, count, job.block)
        for n in range(count):
            re[n], p[n] = re[n] * factors[n], p[n] * factors[n] * factors[n]
        if job.parts == 2:
            for n in range(count):
                im[n] *= factors[n]
        if address_of(normalised):
            _give(job, at(normalised, job.parts * entry), (re, im))
    wait_for_all(job)
    return 0.0


@helper
def _give(job: Job, out: Pointer, numbers: Numbers) -> None:
    """One tile in torch's order, with real and imaginary parts in turn."""
    re, im = numbers
    if job.parts == 1:
        for n in range(job.tile):
            out[n] = re[n]
    else:
        for n in range(job.tile):
            out[2 * n], out[2 * n + 1] = re[n], im[n]


@routine
def sweep_from_right(job: Job) -> float:
    """r'[a] += Σ_b conj(C) K r[b], for each edge from END backwards."""
    (first, last), wave = share(job, job.entries // job.tile, 1), 0
    tiles_per_block = job.nodes // job.tile
    while wave < job.right_count:
        wave_end = step_at(job.right_steps + wave * STEP_BYTES).wave_end
        middle, leaving = divmod(first, job.block)
        for _ in range(first, last):  # tiles that read the same part of r follow each other
            tile = leaving * tiles_per_block + middle
            middle, leaving = (middle + 1, 0) if leaving + 1 == job.block else (middle, leaving + 1)
            for index in range(wave, wave_end):
                call(job.right_tile, (job, job.right_steps + index * STEP_BYTES, tile))
        wait_for_all(job)
        wave = wave_end
    return 0.0


@helper
def _by_columns(job: Job, on_a_tile: int, steps: int, count: int) -> None:
    """Some steps that do not depend on each other, on this thread's columns."""
    (column, last), tiles_per_block = own_columns(job), job.nodes // job.tile
    first_tile, offset = divmod(column, job.tile)
    while column < last:
        length = min(last - column, job.tile - offset)
        for leaving in range(job.block):
            tile = leaving * tiles_per_block + first_tile
            for index in range(count):
                call(on_a_tile, (job, steps + index * STEP_BYTES, tile, offset, length))
        column, first_tile, offset = column + length, first_tile + 1, 0
    wait_for_all(job)


@routine
def sweep_from_left(job: Job) -> float:
    """G += l[a] K r[b] and l'[b] += Σ_a conj(C) l[a] K, for each edge from ρ at START."""
    start, wave = channel(job, job.left_channels, START), 0
    assign(job, start[0], 1.0, doubles(job.density), job.nodes)
    if job.parts == 2:
        clear(job, start[1], job.nodes)
    clear(job, doubles(job.gradient), job.parts * job.plane)
    wait_for_all(job)
    while wave < job.left_count:
        steps = job.left_steps + wave * STEP_BYTES
        _by_columns(job, job.left_tile, steps, step_at(steps).wave_end - wave)
        wave = step_at(steps).wave_end
    return 0.0


@helper
def _project(job: Job, tangent: Pointer) -> None:
    """T: G / π + C u, without each row's part along the same row of C."""
    first, last = share(job, job.entries, job.tile)
    count, rows, d = job.tile, job.tile // job.block, job.block
    along, spreads = scratch(job, 0), scratch(job, 1)
    for entry in range(first, last, count):
        c, y = planes(job.correlator, job.plane, entry), planes(job.gradient, job.plane, entry)
        weights, u = (
            at(doubles(job.density), entry // d),
            at(doubles(job.h_right), entry % job.nodes),
        )
        inverse, factors = along[0], spreads[0]
        for row in range(rows):
            inverse[row] = 1 / weights[row]
        spread(factors, inverse, count, d)
        for part in range(job.parts):
            plane, c_plane = (y[1], c[1]) if part else (y[0], c[0])
            for n in range(count):
                plane[n] = plane[n] * factors[n] + c_plane[n] * u[n]
        clear_numbers(job, along, rows)
        carry_right(job, along, c, y, scratch(job, 4))
        for part in range(job.parts):
            sums = along[1] if part else along[0]
            for row in range(rows):
                sums[row] = -sums[row]
            spread(spreads[1] if part else spreads[0], sums, count, d)
        add_product(job, y, c, spreads, 1.0, count)
        _give(job, at(tangent, job.parts * entry), y)
    wait_for_all(job)


@helper
def _at_least(job: Job, vector: Pointer, floor: float) -> None:
    first, last = share(job, job.nodes, CACHE_LINE)
    for n in range(first, last):
        vector[n] = floor if vector[n] < floor else vector[n]


@routine
def find_density(job: Job, tensor: Pointer, normalised: Pointer) -> float:
    call(job.take_state, (job, tensor, normalised))
    rough_density(job)
    _at_least(job, doubles(job.density), 0.0)
    polish_density(job)
    _at_least(job, doubles(job.density), SMALLEST_WEIGHT)
    return 0.0


@routine
def evaluate(job: Job, tensor: Pointer, normalised: Pointer, tangent: Pointer) -> float:
    """Returns the energy per stride. ρ and u are solved in place, from their old values."""
    call(job.find_density, (job, tensor, normalised))
    call(job.sweep_from_right, (job,))
    # The terms that begin at a node are Hermitian, and do not flip it, so h is real.
    job.left_anchor = job.density
    energy = sum_of_terms(job, channel(job, job.right_channels, START)[0], doubles(job.h_right), 0)
    if address_of(tangent):
        call(job.sweep_from_left, (job,))
        _project(job, tangent)
    return energy


@routine
def weighted_dot(job: Job, density: Pointer, x: Pointer, y: Pointer) -> float:
    """Re ⟨x, y⟩ in the metric of `density`."""
    first, last = share(job, job.entries, job.tile)
    count, row_length = job.parts * job.tile, job.parts * job.block
    weights, summed = scratch(job, 0)[0], 0.0  # both planes, as one vector
    for entry in range(first, last, job.tile):
        spread(weights, at(density, entry // job.block), count, row_length)
        u, v = at(x, job.parts * entry), at(y, job.parts * entry)
        for n in range(count):
            summed += weights[n] * u[n] * v[n]
    return total(job, summed)


@routine
def carry(job: Job, address: int) -> float:
    """l'[b] += Σ_a conj(bra) l[a] ket, for the edges and the slots of one step."""
    _by_columns(job, job.carry_tile, address, 1)
    return 0.0


@routine
def mixed_step(job: Job, source: int, target: int, left: int) -> float:
    """W v or v W between two slots, for a complex matrix W in place of the correlator."""
    wait_for_all(job)
    if left:
        column, last = own_columns(job)
        while column < last:
            count = min(last - column, job.tile - column % job.tile)
            for entry in range(column, job.entries, job.nodes):
                call(job.mixed_tile, (job, source, target, left, entry, count))
            column += count
    else:
        first, last = share(job, job.entries, job.tile)
        for entry in range(first, last, job.tile):
            call(job.mixed_tile, (job, source, target, left, entry, job.tile))
    wait_for_all(job)
    return 0.0


@routine
def pair(job: Job, left: Pointer, right: Pointer) -> float:
    """Re Σ l[a] r[a], for the vectors of two channels."""
    value = dot(job, left, right, job.nodes)
    if job.parts == 2:
        plane = job.channel_length // 2
        value -= dot(job, at(left, plane), at(right, plane), job.nodes)
    return value
