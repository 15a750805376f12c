"""Arithmetic on spin 1/2 in the vector registers.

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
from torchcps.engines.compiled.pointers import at, doubles, edge_at
from torchcps.engines.compiled.routines import Job, Pointer, inlined
from torchcps.engines.compiled.tiles import EDGE_BYTES, Numbers, edge_factor, planes

Pair = tuple[Any, Any]
Reader = tuple[Numbers, int, complex, int, int]  # C, the flips, the factor, and its two tables

_swap_1, _swap_2, _swap_4 = (shuffle(bit.__xor__) for bit in (1, 2, 4))
_twice, _four_times = shuffle(lambda lane: lane // 2), shuffle(lambda lane: lane // 4)
_each_second, _each_fourth = shuffle(lambda lane: 2 * lane), shuffle(lambda lane: 4 * lane)


@inlined
def get(both: bool, numbers: Numbers, n: int) -> Pair:
    return load_all(at(numbers[0], n)), load_all(at(numbers[1], n)) if both else zero_lanes()


@inlined
def times(both: bool, x: Pair, y: Pair) -> Pair:
    if both:
        return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]
    return x[0] * y[0], x[1]


@inlined
def conjugate_times(both: bool, x: Pair, y: Pair) -> Pair:
    if both:
        return x[0] * y[0] + x[1] * y[1], x[0] * y[1] - x[1] * y[0]
    return x[0] * y[0], x[1]


@inlined
def add_to(both: bool, numbers: Numbers, n: int, x: Pair, count: int, is_first: bool) -> None:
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
def by_row_of(both: bool, vector: Numbers, entry: int, stride: int) -> Pair:
    real = _spread(vector[0], entry, stride)
    return real, _spread(vector[1], entry, stride) if both else real


@inlined
def row_sums(x: Any, stride: int) -> Any:
    """In the first lanes."""
    x = x + _swap_1(x)
    if stride == 1:
        return _each_second(x)
    x = x + _swap_2(x)
    return _each_fourth(x) if stride == 2 else all_lanes(first_lane(x + _swap_4(x)))


@inlined
def add_rows(
    both: bool, out: Numbers, entry: int, stride: int, held: Pair, x: Pair, is_first: bool
) -> Pair:
    """Add x to the sums of its rows. The part of an unfinished row is held for the next call."""
    if stride > 3:
        x = x[0] + held[0], x[1] + held[1]
        if (entry + LANES) & ((1 << stride) - 1):
            return x
    sums = row_sums(x[0], stride), row_sums(x[1], stride)
    add_to(both, out, entry >> stride, sums, max(1, LANES >> stride), is_first)
    return zero_lanes(), zero_lanes()


@inlined
def reader_of(job: Job, index: int, entry: int) -> Reader:
    """The tables are moved, so that they take the index of an entry in this tile."""
    edge, real, imaginary = edge_at(job.edges + index * EDGE_BYTES), 0, 0
    if edge.run < job.tile:
        skipped = 8 * (entry & -edge.length)
        real, imaginary = edge.table - skipped, edge.imaginary - skipped if edge.imaginary else 0
    factor = edge_factor(job, index, entry)
    return planes(job.correlator, job.plane, 0), edge.flips, factor, real, imaginary


@inlined
def swapped(pair: Pair, flips: int) -> Pair:
    """The flips that stay within the lanes."""
    x, y = pair
    if flips & (LANES - 1):
        if flips & 1:
            x, y = _swap_1(x), _swap_1(y)
        if flips & 2:
            x, y = _swap_2(x), _swap_2(y)
        if flips & 4:
            x, y = _swap_4(x), _swap_4(y)
    return x, y


@inlined
def flipped(both: bool, reader: Reader, entry: int) -> Pair:
    correlator, flips = reader[:2]
    return swapped(get(both, correlator, entry ^ (flips & -LANES)), flips)


@inlined
def is_bare(job: Job, reader: Reader) -> bool:
    """Most edges of a complex state at stride 1 only flip. A loop of their own has few branches."""
    return job.parts == 2 and job.stride == 1 and reader[2] == 1 and reader[3] == 0


@inlined
def factor_of(reader: Reader) -> Pair:
    return all_lanes(reader[2].real), all_lanes(reader[2].imag)


@inlined
def times_factor(both: bool, reader: Reader, pair: Pair, entry: int) -> Pair:
    factor, real, imaginary = reader[2:]
    if factor != 1:
        pair = times(both, pair, factor_of(reader))
    if real:
        turn = load_all(at(doubles(imaginary), entry)) if imaginary else zero_lanes()
        pair = times(both, pair, (load_all(at(doubles(real), entry)), turn))
    return pair


@inlined
def ket_of(both: bool, reader: Reader, entry: int) -> Pair:
    return times_factor(both, reader, flipped(both, reader, entry), entry)
