"""Small square matrices, real or complex as the job is, with their parts in torch's order."""

import math

from torchcps.engines.compiled.lanes import LANES, add_multiple, load, store, times_i, zero_lanes
from torchcps.engines.compiled.pointers import at
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.team import own_dot

SET, ADD = 0.0, 1.0  # what a product does to its target


@routine
def product(
    job: Job, out: Pointer, a: Pointer, b: Pointer, real: float, imaginary: float, kept: float
) -> float:
    """out = kept × out + (real + i imaginary) a b.

    Four rows of the result stay in registers, LANES doubles at a time. BLAS would spend longer on
    packing matrices of this size than this takes.
    """
    bond = job.bond
    width = job.parts * bond
    for row in range(0, bond, 4):
        # A last block of fewer rows repeats one, and does not store it.
        a0, a1 = at(a, row * width), at(a, min(row + 1, bond - 1) * width)
        a2, a3 = at(a, min(row + 2, bond - 1) * width), at(a, min(row + 3, bond - 1) * width)
        for column in range(0, width, LANES):
            count = width - column
            x0 = x1 = x2 = x3 = zero_lanes()
            if job.parts == 1:
                for n in range(bond):
                    v = load(at(b, n * width + column), count)
                    x0, x1 = add_multiple(x0, a0[n], v), add_multiple(x1, a1[n], v)
                    x2, x3 = add_multiple(x2, a2[n], v), add_multiple(x3, a3[n], v)
            else:
                y0 = y1 = y2 = y3 = zero_lanes()  # from the imaginary parts of a
                for n in range(bond):
                    v, re, im = load(at(b, n * width + column), count), 2 * n, 2 * n + 1
                    x0, x1 = add_multiple(x0, a0[re], v), add_multiple(x1, a1[re], v)
                    x2, x3 = add_multiple(x2, a2[re], v), add_multiple(x3, a3[re], v)
                    y0, y1 = add_multiple(y0, a0[im], v), add_multiple(y1, a1[im], v)
                    y2, y3 = add_multiple(y2, a2[im], v), add_multiple(y3, a3[im], v)
                x0, x1 = add_multiple(x0, 1.0, times_i(y0)), add_multiple(x1, 1.0, times_i(y1))
                x2, x3 = add_multiple(x2, 1.0, times_i(y2)), add_multiple(x3, 1.0, times_i(y3))
            target = at(out, row * width + column)
            _finish(target, x0, real, imaginary, kept, count)
            if row + 1 < bond:
                _finish(at(target, width), x1, real, imaginary, kept, count)
            if row + 2 < bond:
                _finish(at(target, 2 * width), x2, real, imaginary, kept, count)
            if row + 3 < bond:
                _finish(at(target, 3 * width), x3, real, imaginary, kept, count)
    return 0.0


@helper
def _finish(
    target: Pointer, lanes: Pointer, real: float, imaginary: float, kept: float, count: int
) -> None:
    result = add_multiple(load(target, count) if kept else zero_lanes(), real, lanes)
    if imaginary:
        result = add_multiple(result, imaginary, times_i(lanes))
    store(target, result, count)


@helper
def matrix_length(job: Job) -> int:
    return job.parts * job.bond * job.bond


@helper
def matrix(job: Job, matrices: Pointer, index: int) -> Pointer:
    return at(matrices, index * matrix_length(job))


@helper
def copy(out: Pointer, x: Pointer, count: int) -> None:
    for n in range(count):
        out[n] = x[n]


@helper
def add(job: Job, out: Pointer, factor: complex, x: Pointer, count: int) -> None:
    """out += factor × x, for `count` numbers."""
    a, b = factor.real, factor.imag
    if b == 0:
        for n in range(job.parts * count):
            out[n] += a * x[n]
    else:
        for n in range(count):
            u, v = x[2 * n], x[2 * n + 1]
            out[2 * n], out[2 * n + 1] = out[2 * n] + a * u - b * v, out[2 * n + 1] + a * v + b * u


@helper
def adjoint(job: Job, out: Pointer, x: Pointer) -> None:
    bond = job.bond
    for row in range(bond):
        for column in range(bond):
            there, here = column * bond + row, row * bond + column
            if job.parts == 1:
                out[here] = x[there]
            else:
                out[2 * here], out[2 * here + 1] = x[2 * there], -x[2 * there + 1]


@helper
def trace(job: Job, x: Pointer) -> float:
    """Its real part."""
    result = 0.0
    for n in range(job.bond):
        result += x[job.parts * n * (job.bond + 1)]
    return result


@helper
def _overlap(job: Job, x: Pointer, y: Pointer, count: int) -> complex:
    imaginary = 0.0
    if job.parts == 2:
        for n in range(count):
            imaginary += x[2 * n] * y[2 * n + 1] - x[2 * n + 1] * y[2 * n]
    return complex(own_dot(x, y, job.parts * count), imaginary)


@routine
def orthonormalise(job: Job, rows: Pointer, count: int) -> float:
    """Gram-Schmidt on χ rows of `count` numbers. A row that has nothing left is replaced."""
    length = job.parts * count
    for index in range(job.bond):
        row = at(rows, index * length)
        for attempt in range(1, 6):
            largest = 0.0
            for n in range(length):
                largest += abs(row[n])
            if largest == 0 or attempt == 4:
                for n in range(length):
                    row[n] = math.sin((index + 1.0) * (n + 1.0) ** 2)
                largest = 1.0
            for n in range(length):  # or the squares of a rare node would underflow
                row[n] /= largest
            before = own_dot(row, row, length)
            for earlier in range(index):
                other = at(rows, earlier * length)
                add(job, row, -_overlap(job, other, row, count), other, count)
            after = own_dot(row, row, length)
            if not after <= before / 4:  # otherwise rounding may have spoilt it
                break
        factor = 1 / math.sqrt(after)
        for n in range(length):
            row[n] *= factor
    return 0.0


@helper
def invert(job: Job, x: Pointer, floor: float) -> None:
    """In place, by Gauss-Jordan steps, for a positive matrix whose pivots are at least `floor`."""
    bond, parts = job.bond, job.parts
    for pivot in range(bond):
        pivot_row = at(x, pivot * bond * parts)
        factor = 1 / max(pivot_row[parts * pivot], floor)
        pivot_row[parts * pivot + parts - 1] = 0.0
        pivot_row[parts * pivot] = 1.0
        for n in range(parts * bond):
            pivot_row[n] *= factor
        for index in range(bond):
            if index != pivot:
                row = at(x, index * bond * parts)
                value = complex(row[parts * pivot], row[2 * pivot + 1] if parts == 2 else 0.0)
                row[parts * pivot] = row[parts * pivot + parts - 1] = 0.0
                add(job, row, -value, pivot_row, bond)
