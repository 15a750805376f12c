"""The steps of tiles.py for spin 1/2, each as one loop that keeps its numbers in registers.

Here a flip is an exclusive or on the index of an entry, and d is a power of two. A `Pair` holds the
real and the imaginary parts of LANES entries. With `both` false, only the real ones count.
"""

from typing import Any

from torchcps.engines.compiled.lanes import (
    LANES,
    all_lanes,
    first_lane,
    load,
    load_all,
    shuffle,
    store,
    zero_lanes,
)
from torchcps.engines.compiled.pointers import at, doubles, edge_at, step_at
from torchcps.engines.compiled.routines import Job, Pointer, inlined, routine
from torchcps.engines.compiled.tiles import EDGE_BYTES, Numbers, edge_factor, node, planes
from torchcps.engines.graph import END

Pair = tuple[Any, Any]
Reader = tuple[Numbers, int, complex, int, int]  # C, the flips, the factor, and its two tables

_swap_1, _swap_2, _swap_4 = (shuffle(bit.__xor__) for bit in (1, 2, 4))
_twice, _four_times = shuffle(lambda lane: lane // 2), shuffle(lambda lane: lane // 4)
_each_second, _each_fourth = shuffle(lambda lane: 2 * lane), shuffle(lambda lane: 4 * lane)


@inlined
def _get(both: bool, numbers: Numbers, n: int) -> Pair:
    return load_all(at(numbers[0], n)), load_all(at(numbers[1], n)) if both else zero_lanes()


@inlined
def _times(both: bool, x: Pair, y: Pair) -> Pair:
    if both:
        return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]
    return x[0] * y[0], x[1]


@inlined
def _conjugate_times(both: bool, x: Pair, y: Pair) -> Pair:
    if both:
        return x[0] * y[0] + x[1] * y[1], x[0] * y[1] - x[1] * y[0]
    return x[0] * y[0], x[1]


@inlined
def _add_to(both: bool, numbers: Numbers, n: int, x: Pair, count: int, is_first: bool) -> None:
    real, imaginary = at(numbers[0], n), at(numbers[1], n)
    store(real, x[0] if is_first else x[0] + load(real, count), count)
    if both:
        store(imaginary, x[1] if is_first else x[1] + load(imaginary, count), count)


@inlined
def _spread(by_row: Pointer, entry: int, stride: int) -> Any:
    """For each entry, the number of its row."""
    row = at(by_row, entry >> stride)
    if stride == 1:
        return _twice(load(row, LANES // 2))
    return _four_times(load(row, LANES // 4)) if stride == 2 else all_lanes(row[0])


@inlined
def _by_row(both: bool, vector: Numbers, entry: int, stride: int) -> Pair:
    real = _spread(vector[0], entry, stride)
    return real, _spread(vector[1], entry, stride) if both else real


@inlined
def _row_sums(x: Any, stride: int) -> Any:
    """In the first lanes."""
    x = x + _swap_1(x)
    if stride == 1:
        return _each_second(x)
    x = x + _swap_2(x)
    return _each_fourth(x) if stride == 2 else all_lanes(first_lane(x + _swap_4(x)))


@inlined
def _add_rows(
    both: bool, out: Numbers, entry: int, stride: int, held: Pair, x: Pair, is_first: bool
) -> Pair:
    """Add x to the sums of its rows. The part of an unfinished row is held for the next call."""
    if stride > 3:
        x = x[0] + held[0], x[1] + held[1]
        if (entry + LANES) & ((1 << stride) - 1):
            return x
    sums = _row_sums(x[0], stride), _row_sums(x[1], stride)
    _add_to(both, out, entry >> stride, sums, max(1, LANES >> stride), is_first)
    return zero_lanes(), zero_lanes()


@inlined
def _reader(job: Job, index: int, entry: int) -> Reader:
    """The tables are moved, so that they take the index of an entry in this tile."""
    edge, real, imaginary = edge_at(job.edges + index * EDGE_BYTES), 0, 0
    if edge.run < job.tile:
        skipped = 8 * (entry & -edge.length)
        real, imaginary = edge.table - skipped, edge.imaginary - skipped if edge.imaginary else 0
    factor = edge_factor(job, index, entry)
    return planes(job.correlator, job.plane, 0), edge.flips, factor, real, imaginary


@inlined
def _flipped(both: bool, reader: Reader, entry: int) -> Pair:
    correlator, flips = reader[:2]
    x, y = _get(both, correlator, entry ^ (flips & -LANES))
    if flips & (LANES - 1):
        if flips & 1:
            x, y = _swap_1(x), _swap_1(y)
        if flips & 2:
            x, y = _swap_2(x), _swap_2(y)
        if flips & 4:
            x, y = _swap_4(x), _swap_4(y)
    return x, y


@inlined
def _is_bare(job: Job, reader: Reader) -> bool:
    """Most edges of a complex state at stride 1 only flip. A loop of their own has few branches."""
    return job.parts == 2 and job.stride == 1 and reader[2] == 1 and reader[3] == 0


@inlined
def _factor(reader: Reader) -> Pair:
    return all_lanes(reader[2].real), all_lanes(reader[2].imag)


@inlined
def _ket(both: bool, reader: Reader, entry: int) -> Pair:
    (x, y), (factor, real, imaginary) = _flipped(both, reader, entry), reader[2:]
    if factor != 1:
        x, y = _times(both, (x, y), _factor(reader))
    if real:
        turn = load_all(at(doubles(imaginary), entry)) if imaginary else zero_lanes()
        x, y = _times(both, (x, y), (load_all(at(doubles(real), entry)), turn))
    return x, y


@inlined
def _right(both: bool, job: Job, address: int, first: int) -> None:
    step, columns, held = step_at(address), job.memories - 1, (zero_lanes(), zero_lanes())
    reader, stride = _reader(job, step.ket, first), job.stride
    is_first, is_last = step.is_first > 0, step.source == END
    right, out = node(job, job.right_nodes, step.source), node(job, job.right_nodes, step.target)
    if both and _is_bare(job, reader) and is_first and not is_last:
        for entry in range(first, first + job.tile, LANES):
            x = _conjugate_times(True, _get(True, reader[0], entry), _flipped(True, reader, entry))
            x = _times(True, x, _get(True, right, entry & columns))
            _add_rows(True, out, entry, 1, held, x, True)
        return
    if stride > 3 and not reader[3]:  # long rows, whose factor can wait for their sum
        for row in range(first, first + job.tile, job.block):
            summed = held
            for entry in range(row, row + job.block, LANES):
                x = _conjugate_times(
                    both, _get(both, reader[0], entry), _flipped(both, reader, entry)
                )
                if not is_last:
                    x = _times(both, x, _get(both, right, entry - row + (row & columns)))
                summed = summed[0] + x[0], summed[1] + x[1]
            summed = _times(both, summed, _factor(reader))
            _add_rows(both, out, row + job.block - LANES, stride, held, summed, is_first)
        return
    for entry in range(first, first + job.tile, LANES):
        x = _conjugate_times(both, _get(both, reader[0], entry), _ket(both, reader, entry))
        if not is_last:
            x = _times(both, x, _get(both, right, entry & columns))
        held = _add_rows(both, out, entry, stride, held, x, is_first)


@routine
def right_tile(job: Job, address: int, tile: int) -> float:
    if job.parts == 1:
        _right(False, job, address, tile * job.tile)
    else:
        _right(True, job, address, tile * job.tile)
    return 0.0


@inlined
def _pass_on(
    both: bool,
    l_ket: Pair,
    entry: int,
    columns: int,
    vectors: tuple[Numbers, ...],
    is_first: bool,
    is_last: bool,
) -> None:
    """Add l K r to G, and conj(C) l K to the next left vector."""
    bra, right, out, gradient = vectors
    if not is_last:
        carried = _conjugate_times(both, _get(both, bra, entry), l_ket)
        l_ket = _times(both, l_ket, _get(both, right, entry & columns))
        _add_to(both, out, entry & columns, carried, LANES, is_first)
    _add_to(both, gradient, entry, l_ket, LANES, False)


@inlined
def _left(both: bool, job: Job, address: int, first: int, count: int) -> None:
    step, columns, stride = step_at(address), job.memories - 1, job.stride
    reader, gradient = _reader(job, step.ket, first), planes(job.gradient, job.plane, 0)
    left, out = node(job, job.left_nodes, step.source), node(job, job.left_nodes, step.target)
    vectors = reader[0], node(job, job.right_nodes, step.bra), out, gradient
    is_first, is_last = step.is_first > 0 and first <= columns, step.target == END
    if both and _is_bare(job, reader) and not is_last:
        for entry in range(first, first + count, LANES):
            x = _times(True, _by_row(True, left, entry, 1), _flipped(True, reader, entry))
            _pass_on(True, x, entry, columns, vectors, is_first, False)
        return
    if stride > 3 and not reader[3]:  # long rows, whose factor can join l
        for row in range(first, first + count, job.block):
            weight = _times(both, _by_row(both, left, row, stride), _factor(reader))
            for entry in range(row, row + min(count, job.block), LANES):
                x = _times(both, weight, _flipped(both, reader, entry))
                _pass_on(both, x, entry, columns, vectors, is_first, is_last)
        return
    for entry in range(first, first + count, LANES):
        x = _times(both, _by_row(both, left, entry, stride), _ket(both, reader, entry))
        _pass_on(both, x, entry, columns, vectors, is_first, is_last)


@routine
def left_tile(job: Job, address: int, tile: int, offset: int, count: int) -> float:
    if job.parts == 1:
        _left(False, job, address, tile * job.tile + offset, count)
    else:
        _left(True, job, address, tile * job.tile + offset, count)
    return 0.0


@routine
def carry_tile(job: Job, address: int, tile: int, offset: int, count: int) -> float:
    step, first, both = step_at(address), tile * job.tile + offset, job.parts == 2
    bra, ket = _reader(job, step.bra, first), _reader(job, step.ket, first)
    left, out = node(job, job.pair_nodes, step.source), node(job, job.pair_nodes, step.target)
    columns, stride = job.memories - 1, job.stride
    is_first = step.is_first > 0 and first <= columns
    if _is_bare(job, bra) and _is_bare(job, ket):
        for entry in range(first, first + count, LANES):
            x = _times(True, _by_row(True, left, entry, 1), _flipped(True, ket, entry))
            x = _conjugate_times(True, _flipped(True, bra, entry), x)
            _add_to(True, out, entry & columns, x, LANES, is_first)
        return 0.0
    for entry in range(first, first + count, LANES):
        x = _times(both, _by_row(both, left, entry, stride), _ket(both, ket, entry))
        x = _conjugate_times(both, _ket(both, bra, entry), x)
        _add_to(both, out, entry & columns, x, LANES, is_first)
    return 0.0


@routine
def mixed_tile(job: Job, source: int, target: int, left: int, first: int, count: int) -> float:
    weights, columns, stride = planes(job.correlator, job.plane, 0), job.memories - 1, job.stride
    given, out = node(job, job.left_nodes, source), node(job, job.left_nodes, target)
    held = zero_lanes(), zero_lanes()
    for entry in range(first, first + count, LANES):
        w = _get(True, weights, entry)
        if left:
            x = _times(True, w, _by_row(True, given, entry, stride))
            _add_to(True, out, entry & columns, x, LANES, first <= columns)
        else:
            x = _times(True, w, _get(True, given, entry & columns))
            held = _add_rows(True, out, entry, stride, held, x, True)
    return 0.0
