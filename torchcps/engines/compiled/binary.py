"""The steps of tiles.py for spin 1/2, each as one loop that keeps its numbers in registers."""

from torchcps.engines.compiled.lanes import (
    LANES,
    zero_lanes,
)
from torchcps.engines.compiled.pairs import (
    Pair,
    add_rows,
    add_to,
    by_row_of,
    conjugate_times,
    factor_of,
    flipped,
    get,
    is_bare,
    ket_of,
    reader_of,
    times,
)
from torchcps.engines.compiled.pointers import step_at
from torchcps.engines.compiled.routines import Job, inlined, routine
from torchcps.engines.compiled.tiles import Numbers, channel, planes
from torchcps.engines.graph import END


@inlined
def _right(both: bool, job: Job, address: int, first: int) -> None:
    step, columns, held = step_at(address), job.nodes - 1, (zero_lanes(), zero_lanes())
    reader, stride = reader_of(job, step.ket, first), job.stride
    is_first, is_last = step.is_first > 0, step.source == END
    right, out = (
        channel(job, job.right_channels, step.source),
        channel(job, job.right_channels, step.target),
    )
    if both and is_bare(job, reader) and is_first and not is_last:
        for entry in range(first, first + job.tile, LANES):
            x = conjugate_times(True, get(True, reader[0], entry), flipped(True, reader, entry))
            x = times(True, x, get(True, right, entry & columns))
            add_rows(True, out, entry, 1, held, x, True)
        return
    if stride > 3 and not reader[3]:  # long rows, whose factor can wait for their sum
        for row in range(first, first + job.tile, job.block):
            summed = held
            for entry in range(row, row + job.block, LANES):
                x = conjugate_times(both, get(both, reader[0], entry), flipped(both, reader, entry))
                if not is_last:
                    x = times(both, x, get(both, right, entry - row + (row & columns)))
                summed = summed[0] + x[0], summed[1] + x[1]
            summed = times(both, summed, factor_of(reader))
            add_rows(both, out, row + job.block - LANES, stride, held, summed, is_first)
        return
    for entry in range(first, first + job.tile, LANES):
        x = conjugate_times(both, get(both, reader[0], entry), ket_of(both, reader, entry))
        if not is_last:
            x = times(both, x, get(both, right, entry & columns))
        held = add_rows(both, out, entry, stride, held, x, is_first)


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
        carried = conjugate_times(both, get(both, bra, entry), l_ket)
        l_ket = times(both, l_ket, get(both, right, entry & columns))
        add_to(both, out, entry & columns, carried, LANES, is_first)
    add_to(both, gradient, entry, l_ket, LANES, False)


@inlined
def _left(both: bool, job: Job, address: int, first: int, count: int) -> None:
    step, columns, stride = step_at(address), job.nodes - 1, job.stride
    reader, gradient = reader_of(job, step.ket, first), planes(job.gradient, job.plane, 0)
    left, out = (
        channel(job, job.left_channels, step.source),
        channel(job, job.left_channels, step.target),
    )
    vectors = reader[0], channel(job, job.right_channels, step.bra), out, gradient
    is_first, is_last = step.is_first > 0 and first <= columns, step.target == END
    if both and is_bare(job, reader) and not is_last:
        for entry in range(first, first + count, LANES):
            x = times(True, by_row_of(True, left, entry, 1), flipped(True, reader, entry))
            _pass_on(True, x, entry, columns, vectors, is_first, False)
        return
    if stride > 3 and not reader[3]:  # long rows, whose factor can join l
        for row in range(first, first + count, job.block):
            weight = times(both, by_row_of(both, left, row, stride), factor_of(reader))
            for entry in range(row, row + min(count, job.block), LANES):
                x = times(both, weight, flipped(both, reader, entry))
                _pass_on(both, x, entry, columns, vectors, is_first, is_last)
        return
    for entry in range(first, first + count, LANES):
        x = times(both, by_row_of(both, left, entry, stride), ket_of(both, reader, entry))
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
    bra, ket = reader_of(job, step.bra, first), reader_of(job, step.ket, first)
    left, out = (
        channel(job, job.pair_channels, step.source),
        channel(job, job.pair_channels, step.target),
    )
    columns, stride = job.nodes - 1, job.stride
    is_first = step.is_first > 0 and first <= columns
    if is_bare(job, bra) and is_bare(job, ket):
        for entry in range(first, first + count, LANES):
            x = times(True, by_row_of(True, left, entry, 1), flipped(True, ket, entry))
            x = conjugate_times(True, flipped(True, bra, entry), x)
            add_to(True, out, entry & columns, x, LANES, is_first)
        return 0.0
    for entry in range(first, first + count, LANES):
        x = times(both, by_row_of(both, left, entry, stride), ket_of(both, ket, entry))
        x = conjugate_times(both, ket_of(both, bra, entry), x)
        add_to(both, out, entry & columns, x, LANES, is_first)
    return 0.0


@routine
def mixed_tile(job: Job, source: int, target: int, left: int, first: int, count: int) -> float:
    weights, columns, stride = planes(job.correlator, job.plane, 0), job.nodes - 1, job.stride
    given, out = channel(job, job.left_channels, source), channel(job, job.left_channels, target)
    held = zero_lanes(), zero_lanes()
    for entry in range(first, first + count, LANES):
        w = get(True, weights, entry)
        if left:
            x = times(True, w, by_row_of(True, given, entry, stride))
            add_to(True, out, entry & columns, x, LANES, first <= columns)
        else:
            x = times(True, w, get(True, given, entry & columns))
            held = add_rows(True, out, entry, stride, held, x, True)
    return 0.0
