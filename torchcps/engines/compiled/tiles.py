"""Arithmetic on one tile of a plain correlator: a few whole rows, which stay in the cache.

Real and imaginary parts lie in separate planes, so that each loop fills the vector units. A
`Numbers` is a pointer to each plane. For a real state only the first is used.
"""

from torchcps.engines.compiled.pointers import at, doubles, edge_at, integers, step_at
from torchcps.engines.compiled.records import EDGE
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.graph import END

Numbers = tuple[Pointer, Pointer]

SCRATCH_TILES = 5
EDGE_BYTES = EDGE.itemsize


@helper
def planes(address: int, length: int, offset: int) -> Numbers:
    real = at(doubles(address), offset)
    return real, at(real, length)


@helper
def further(numbers: Numbers, offset: int) -> Numbers:
    return at(numbers[0], offset), at(numbers[1], offset)


@helper
def channel(job: Job, channels: int, slot: int) -> Numbers:
    return planes(channels, job.channel_length >> (job.parts - 1), slot * job.channel_length)


@helper
def scratch(job: Job, index: int) -> Numbers:
    padded = job.tile + 8
    return planes(job.scratch, padded, 2 * index * padded)


@helper
def edge_factor(job: Job, index: int, entry: int) -> complex:
    """The edge's weight, times its factor at this entry if that is the same over a tile."""
    edge, weights = edge_at(job.edges + index * EDGE_BYTES), doubles(job.weights)
    factor = complex(weights[2 * edge.weight], weights[2 * edge.weight + 1])
    if edge.run >= job.tile:
        n = entry // edge.run % edge.length if edge.length > 1 else 0
        factor *= complex(
            doubles(edge.table)[n], doubles(edge.imaginary)[n] if edge.imaginary else 0.0
        )
    return factor


@helper
def ket_tile(job: Job, index: int, tile: int, offset: int, count: int, buffer: Numbers) -> Numbers:
    """K of an edge, for `count` entries from `offset` in a tile. It is in C or in `buffer`."""
    edge, is_complex = edge_at(job.edges + index * EDGE_BYTES), job.parts == 2
    read = planes(job.correlator, job.plane, integers(edge.tiles)[tile] * job.tile)
    factor = edge_factor(job, index, tile * job.tile)
    has_table = edge.run < job.tile
    if not (edge.order or has_table or factor != 1):
        return further(read, offset)

    (x, y), (re, im) = read, buffer
    a, b = factor.real, factor.imag
    if edge.order:
        order = at(integers(edge.order), offset)
        if is_complex:
            for n in range(count):
                u, v = x[order[n]], y[order[n]]
                re[n], im[n] = a * u - b * v, a * v + b * u
        else:
            for n in range(count):
                re[n] = a * x[order[n]]
    else:
        x, y = further(read, offset)
        if is_complex:
            for n in range(count):
                u, v = x[n], y[n]
                re[n], im[n] = a * u - b * v, a * v + b * u
        else:
            for n in range(count):
                re[n] = a * x[n]

    if has_table:
        first = tile * job.tile % edge.length + offset
        table = at(doubles(edge.table), first)
        if edge.imaginary:
            turn = at(doubles(edge.imaginary), first)
            for n in range(count):
                re[n], im[n] = (
                    table[n] * re[n] - turn[n] * im[n],
                    table[n] * im[n] + turn[n] * re[n],
                )
        else:
            for part in range(job.parts):
                plane = im if part else re
                for n in range(count):
                    plane[n] *= table[n]
    return buffer


@helper
def add_row_sums(out: Pointer, x: Pointer, count: int, d: int) -> None:
    """For `count` entries in rows of d."""
    if d == 2:
        for row in range(count >> 1):
            out[row] += x[2 * row] + x[2 * row + 1]
    elif d == 4:
        for row in range(count >> 2):
            out[row] += x[4 * row] + x[4 * row + 1] + x[4 * row + 2] + x[4 * row + 3]
    else:
        for row in range(count // d):
            summed = 0.0
            for n in range(row * d, row * d + d):
                summed += x[n]
            out[row] += summed


@helper
def spread(out: Pointer, by_row: Pointer, count: int, d: int) -> None:
    """Each row's number at all of its entries. The last row may be cut short."""
    if d == 2:
        for row in range(count >> 1):
            out[2 * row] = out[2 * row + 1] = by_row[row]
    elif d == 4:
        for row in range(count >> 2):
            out[4 * row] = out[4 * row + 1] = out[4 * row + 2] = out[4 * row + 3] = by_row[row]
    else:
        for row in range((count + d - 1) // d):
            value = by_row[row]
            for n in range(row * d, min(count, row * d + d)):
                out[n] = value


@helper
def carry_right(job: Job, out: Numbers, bra: Numbers, ket: Numbers, right: Numbers) -> None:
    """r'[a] += Σ_b conj(C) K r[b], over one tile."""
    (c_re, c_im), (k_re, k_im), (r_re, r_im) = bra, ket, right
    re, im = scratch(job, 2)
    if job.parts == 1:
        for n in range(job.tile):
            re[n] = c_re[n] * k_re[n] * r_re[n]
    else:
        for n in range(job.tile):
            u = c_re[n] * k_re[n] + c_im[n] * k_im[n]
            v = c_re[n] * k_im[n] - c_im[n] * k_re[n]
            re[n], im[n] = u * r_re[n] - v * r_im[n], u * r_im[n] + v * r_re[n]
        add_row_sums(out[1], im, job.tile, job.block)
    add_row_sums(out[0], re, job.tile, job.block)


@helper
def times_left(job: Job, left: Numbers, ket: Numbers, count: int) -> Numbers:
    """l[a] K."""
    (re, im), (k_re, k_im) = scratch(job, 2), ket
    spread(re, left[0], count, job.block)
    if job.parts == 1:
        for n in range(count):
            re[n] *= k_re[n]
    else:
        spread(im, left[1], count, job.block)
        for n in range(count):
            re[n], im[n] = re[n] * k_re[n] - im[n] * k_im[n], re[n] * k_im[n] + im[n] * k_re[n]
    return re, im


@helper
def add_product(job: Job, out: Numbers, x: Numbers, y: Numbers, sign: float, count: int) -> None:
    """out += x y, or with `sign` −1 the same with y conjugated."""
    (re, im), (x_re, x_im), (y_re, y_im) = out, x, y
    if job.parts == 1:
        for n in range(count):
            re[n] += x_re[n] * y_re[n]
    else:
        for n in range(count):
            a, b, u, v = x_re[n], x_im[n], y_re[n], sign * y_im[n]
            re[n], im[n] = re[n] + a * u - b * v, im[n] + a * v + b * u


@helper
def clear_numbers(job: Job, out: Numbers, count: int) -> None:
    for part in range(job.parts):
        plane = out[1] if part else out[0]
        for n in range(count):
            plane[n] = 0.0


# One step of a pass, on `count` entries from `offset` in a tile. See plain.py for the formulas.


@routine
def right_tile(job: Job, address: int, tile: int) -> float:
    step, entry = step_at(address), tile * job.tile
    ket = ket_tile(job, step.ket, tile, 0, job.tile, scratch(job, 0))
    right = further(channel(job, job.right_channels, step.source), entry % job.nodes)
    out = further(channel(job, job.right_channels, step.target), entry // job.block)
    if step.is_first:
        clear_numbers(job, out, job.tile // job.block)
    bra = planes(job.correlator, job.plane, entry)
    carry_right(job, out, bra, ket, scratch(job, 4) if step.source == END else right)
    return 0.0


@routine
def left_tile(job: Job, address: int, tile: int, offset: int, count: int) -> float:
    step, entry = step_at(address), tile * job.tile + offset
    gradient, column = planes(job.gradient, job.plane, entry), entry % job.nodes
    ket = ket_tile(job, step.ket, tile, offset, count, scratch(job, 0))
    left = further(channel(job, job.left_channels, step.source), entry // job.block)
    l_ket = times_left(job, left, ket, count)
    if step.target == END:
        add_product(job, gradient, l_ket, scratch(job, 4), 1.0, count)
        return 0.0
    right = further(channel(job, job.right_channels, step.bra), column)
    add_product(job, gradient, l_ket, right, 1.0, count)
    out = further(channel(job, job.left_channels, step.target), column)
    if step.is_first and entry == column:
        clear_numbers(job, out, count)
    add_product(job, out, l_ket, planes(job.correlator, job.plane, entry), -1.0, count)
    return 0.0


@routine
def carry_tile(job: Job, address: int, tile: int, offset: int, count: int) -> float:
    step, entry = step_at(address), tile * job.tile + offset
    out = further(channel(job, job.pair_channels, step.target), entry % job.nodes)
    if step.is_first and entry < job.nodes:
        clear_numbers(job, out, count)
    bra = ket_tile(job, step.bra, tile, offset, count, scratch(job, 1))
    ket = ket_tile(job, step.ket, tile, offset, count, scratch(job, 0))
    left = further(channel(job, job.pair_channels, step.source), entry // job.block)
    add_product(job, out, times_left(job, left, ket, count), bra, -1.0, count)
    return 0.0


@routine
def mixed_tile(job: Job, source: int, target: int, left: int, entry: int, count: int) -> float:
    weights = planes(job.correlator, job.plane, entry)
    given, out = channel(job, job.left_channels, source), channel(job, job.left_channels, target)
    row, column = entry // job.block, entry % job.nodes
    if left:
        if entry == column:
            clear_numbers(job, further(out, column), count)
        moved = times_left(job, further(given, row), weights, count)
        add_product(job, further(out, column), moved, scratch(job, 4), 1.0, count)
    else:
        clear_numbers(job, further(out, row), job.tile // job.block)
        carry_right(job, further(out, row), scratch(job, 4), weights, further(given, column))
    return 0.0
