"""The two steps of the adjoint's sweeps for spin 1/2, in the vector registers."""

from torchcps.engines.compiled.adjoint.numbers import whole
from torchcps.engines.compiled.lanes import LANES, all_lanes, first_lane, zero_lanes
from torchcps.engines.compiled.pairs import (
    Pair,
    add_rows,
    add_to,
    by_row_of,
    conjugate_times,
    flipped,
    get,
    ket_of,
    reader_of,
    row_sums,
    swapped,
    times,
    times_factor,
)
from torchcps.engines.compiled.pointers import step_at
from torchcps.engines.compiled.routines import Job, inlined, routine
from torchcps.engines.compiled.tiles import channel


@inlined
def _plus(x: Pair, y: Pair) -> Pair:
    return x[0] + y[0], x[1] + y[1]


@routine
def dual_right_tile(job: Job, address: int, first: int) -> float:
    """r'[a] += Σ_b K (r' conj(C) + r conj(W))."""
    step, dual, columns = step_at(address), whole(job, job.dual), job.nodes - 1
    right = channel(job, job.right_channels, step.source)
    right_dual, out = (
        channel(job, job.right_duals, step.source),
        channel(job, job.right_duals, step.target),
    )
    reader, held, stride = reader_of(job, step.ket, first), (zero_lanes(), zero_lanes()), job.stride
    for entry in range(first, first + job.tile, LANES):
        b = entry & columns
        bra = _plus(
            conjugate_times(True, get(True, reader[0], entry), get(True, right_dual, b)),
            conjugate_times(True, get(True, dual, entry), get(True, right, b)),
        )
        x = times(True, ket_of(True, reader, entry), bra)
        held = add_rows(True, out, entry, stride, held, x, False)
    return 0.0


@routine
def dual_left_tile(job: Job, address: int, first: int, weight: float) -> float:
    """Carry l and l', and add to G and to the gradient. Returns the slope in the edge's weight."""
    step, dual, columns = step_at(address), whole(job, job.dual), job.nodes - 1
    gradient, pulled = whole(job, job.gradient), whole(job, job.pulled)
    left, left_dual = (
        channel(job, job.left_channels, step.source),
        channel(job, job.left_duals, step.source),
    )
    out, out_dual = (
        channel(job, job.left_channels, step.target),
        channel(job, job.left_duals, step.target),
    )
    right, right_dual = (
        channel(job, job.right_channels, step.bra),
        channel(job, job.right_duals, step.bra),
    )
    reader, stride, slope = reader_of(job, step.ket, first), job.stride, zero_lanes()
    flips, plus, minus = reader[1], all_lanes(weight), all_lanes(-weight)
    for entry in range(first, first + job.tile, LANES):
        b, bra, shifted = entry & columns, get(True, reader[0], entry), flipped(True, reader, entry)
        here = times_factor(True, reader, by_row_of(True, left, entry, stride), entry)
        here_dual = times_factor(True, reader, by_row_of(True, left_dual, entry, stride), entry)
        r, r_dual = get(True, right, b), get(True, right_dual, b)
        carried = conjugate_times(True, bra, here)
        carried_dual = _plus(
            conjugate_times(True, bra, here_dual),
            conjugate_times(True, get(True, dual, entry), here),
        )
        around = _plus(times(True, carried_dual, r), times(True, carried, r_dual))
        slope = slope + around[0] * shifted[0] - around[1] * shifted[1]
        moved = swapped((plus * around[0], minus * around[1]), flips)
        add_to(True, pulled, entry ^ (flips & -LANES), moved, LANES, False)

        ket = plus * shifted[0], plus * shifted[1]
        add_to(True, out, b, times(True, carried, ket), LANES, False)
        add_to(True, out_dual, b, times(True, carried_dual, ket), LANES, False)
        ket_r, l_ket = times(True, ket, r), times(True, here, ket)
        add_to(True, gradient, entry, times(True, here, ket_r), LANES, False)
        in_the_bra = _plus(times(True, here_dual, ket_r), times(True, l_ket, r_dual))
        add_to(True, pulled, entry, in_the_bra, LANES, False)
    return first_lane(row_sums(slope, 3))
