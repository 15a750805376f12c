"""The adjoint's passes over a plain correlator."""

import math

from torchcps.engines.compiled.plain import STEP_BYTES
from torchcps.engines.compiled.pointers import call, doubles, edge_at, integers, step_at
from torchcps.engines.compiled.routines import Job, Pointer, helper, inlined, routine
from torchcps.engines.compiled.team import fill
from torchcps.engines.compiled.tiles import EDGE_BYTES, Numbers, channel, edge_factor, planes
from torchcps.engines.graph import END


@inlined
def _get(numbers: Numbers, n: int) -> complex:
    return complex(numbers[0][n], numbers[1][n])


@inlined
def _put(numbers: Numbers, n: int, value: complex) -> None:
    numbers[0][n], numbers[1][n] = value.real, value.imag


@inlined
def _add(numbers: Numbers, n: int, value: complex) -> None:
    _put(numbers, n, _get(numbers, n) + value)


@inlined
def _read(tensor: Pointer, n: int) -> complex:
    """From a tensor in torch's order."""
    return complex(tensor[2 * n], tensor[2 * n + 1])


@inlined
def _write(tensor: Pointer, n: int, value: complex) -> None:
    tensor[2 * n], tensor[2 * n + 1] = value.real, value.imag


@inlined
def _scaled(factor: float, x: complex) -> complex:
    return complex(factor * x.real, factor * x.imag)


@inlined
def _real_dot(x: complex, y: complex) -> float:
    return x.real * y.real + x.imag * y.imag


@inlined
def whole(job: Job, address: int) -> Numbers:
    return planes(address, job.plane, 0)


@routine
def open_costate(
    job: Job, costate: Pointer, tangent: Pointer, source: Pointer, g: Pointer
) -> float:
    """W, the source of z, and the parts of G, g and the gradient that need no sweep."""
    correlator, dual = whole(job, job.correlator), whole(job, job.dual)
    gradient, pulled = whole(job, job.gradient), whole(job, job.pulled)
    density, u, d, column = doubles(job.density), doubles(job.h_right), job.block, 0
    fill(source, 0.0, job.nodes)
    for a in range(job.nodes):
        along, weight, inverse, summed = 0j, density[a], 1 / density[a], 0.0
        for entry in range(a * d, a * d + d):
            along += _read(costate, entry) * _get(correlator, entry).conjugate()
        for j in range(d):
            entry, b = a * d + j, column + j
            c, t = _get(correlator, entry), _read(tangent, entry)
            across, later = _read(costate, entry) - along * c, _scaled(u[b], c)
            _put(dual, entry, _scaled(inverse, across))
            _put(pulled, entry, _scaled(u[b], across) - along.conjugate() * t)
            _put(gradient, entry, _scaled(weight, later))
            source[b] += _real_dot(across, c)
            summed += _real_dot(across, later - t)
        g[a] = inverse * summed
        column = column + d if column + d < job.nodes else 0
    return 0.0


@routine
def close_costate(job: Job, z: Pointer, x: Pointer, out: Pointer) -> float:
    """Add what comes through the projection and the two solves."""
    correlator, dual = whole(job, job.correlator), whole(job, job.dual)
    gradient, pulled = whole(job, job.gradient), whole(job, job.pulled)
    density, u, d, column = doubles(job.density), doubles(job.h_right), job.block, 0
    for a in range(job.nodes):
        along = 0j
        for entry in range(a * d, a * d + d):
            along += _get(gradient, entry).conjugate() * _get(correlator, entry)
        for j in range(d):
            entry, b = a * d + j, column + j
            solved = _scaled(2 * (z[a] * u[b] + density[a] * x[b]), _get(correlator, entry))
            _write(out, entry, _get(pulled, entry) + solved - along * _get(dual, entry))
        column = column + d if column + d < job.nodes else 0
    return 0.0


@routine
def before_normalising(job: Job, tensor: Pointer, costate: Pointer) -> float:
    """From a gradient in C to that in the tensor whose rows were normalised to give it."""
    length = 2 * job.block
    for first in range(0, job.tensor_length, length):
        squared, along = 0.0, 0.0
        for n in range(first, first + length):
            squared, along = squared + tensor[n] * tensor[n], along + tensor[n] * costate[n]
        inverse = 1 / math.sqrt(squared)
        along *= inverse * inverse
        for n in range(first, first + length):
            costate[n] = inverse * (costate[n] - along * tensor[n])
    return 0.0


@routine
def dual_from_right(job: Job) -> float:
    ones, zeros = channel(job, job.right_channels, END)
    fill(ones, 1.0, job.nodes)
    fill(zeros, 0.0, job.nodes)
    fill(channel(job, job.right_duals, END)[0], 0.0, job.channel_length)
    for index in range(job.right_count):
        address = job.right_steps + index * STEP_BYTES
        if step_at(address).is_first:
            fill(channel(job, job.right_duals, step_at(address).target)[0], 0.0, job.channel_length)
        for first in range(0, job.entries, job.tile):
            call(job.dual_right_tile, (job, address, first))
    return 0.0


@routine
def dual_from_left(job: Job, weights: Pointer, slopes: Pointer) -> float:
    for index in range(job.left_count):
        address = job.left_steps + index * STEP_BYTES
        step = step_at(address)
        if step.is_first:
            fill(channel(job, job.left_channels, step.target)[0], 0.0, job.channel_length)
            fill(channel(job, job.left_duals, step.target)[0], 0.0, job.channel_length)
        part = 2 * edge_at(job.edges + step.ket * EDGE_BYTES).weight
        for first in range(0, job.entries, job.tile):
            slopes[part] += call(job.dual_left_tile, (job, address, first, weights[part]))
    return 0.0


Reader = tuple[int, int, complex, int, int]  # the tile read, its order, a factor, and two tables


@helper
def _reader(job: Job, index: int, first: int) -> Reader:
    edge, real, imaginary = edge_at(job.edges + index * EDGE_BYTES), 0, 0
    if edge.run < job.tile:
        skipped = 8 * (first % edge.length)
        real, imaginary = edge.table + skipped, edge.imaginary + skipped if edge.imaginary else 0
    read = integers(edge.tiles)[first // job.tile] * job.tile
    return read, edge.order, edge_factor(job, index, first), real, imaginary


@inlined
def _ket_entry(reader: Reader, n: int) -> tuple[int, complex]:
    """The entry of C that K reads at this place in a tile, and its factor."""
    read, order, factor, real, imaginary = reader
    if real:
        factor *= complex(doubles(real)[n], doubles(imaginary)[n] if imaginary else 0.0)
    return read + (integers(order)[n] if order else n), factor


@routine
def dual_right_tile(job: Job, address: int, first: int) -> float:
    """r'[a] += Σ_b K (r' conj(C) + r conj(W))."""
    step, correlator, dual = step_at(address), whole(job, job.correlator), whole(job, job.dual)
    right = channel(job, job.right_channels, step.source)
    right_dual, out = (
        channel(job, job.right_duals, step.source),
        channel(job, job.right_duals, step.target),
    )
    reader, d = _reader(job, step.ket, first), job.block
    row, column = first // d, first % job.nodes
    for a in range(job.tile // d):
        summed = 0j
        for n in range(a * d, a * d + d):
            read, factor = _ket_entry(reader, n)
            bra = _get(right_dual, column + n) * _get(correlator, first + n).conjugate()
            bra += _get(right, column + n) * _get(dual, first + n).conjugate()
            summed += factor * _get(correlator, read) * bra
        _add(out, row + a, summed)
    return 0.0


@routine
def dual_left_tile(job: Job, address: int, first: int, weight: float) -> float:
    """Carry l and l', and add to G and to the gradient. Returns the slope in the edge's weight."""
    step, correlator, dual = step_at(address), whole(job, job.correlator), whole(job, job.dual)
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
    reader, d, slope = _reader(job, step.ket, first), job.block, 0.0
    row, column = first // d, first % job.nodes
    for a in range(job.tile // d):
        here, here_dual = _get(left, row + a), _get(left_dual, row + a)
        for n in range(a * d, a * d + d):
            (read, factor), entry, b = _ket_entry(reader, n), first + n, column + n
            bra, r, r_dual = (
                _get(correlator, entry).conjugate(),
                _get(right, b),
                _get(right_dual, b),
            )
            carried = factor * here * bra
            carried_dual = factor * (here_dual * bra + here * _get(dual, entry).conjugate())
            around = (carried_dual * r + carried * r_dual).conjugate()
            slope += _real_dot(around, _get(correlator, read))
            _add(pulled, read, _scaled(weight, around))

            shifted = _scaled(weight, _get(correlator, read))
            _add(out, b, carried * shifted)
            _add(out_dual, b, carried_dual * shifted)
            ket, here_r = factor * shifted, here * r
            _add(gradient, entry, ket * here_r)
            _add(pulled, entry, ket * (here_dual * r + here * r_dual))
    return slope
