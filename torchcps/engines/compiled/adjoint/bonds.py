"""The adjoint's passes over a correlator of matrices. Right vectors have the ket's index first."""

from torchcps.engines.compiled.bonded import (
    channel,
    make_hermitian,
    multiply,
    relative_metric,
    scratch,
    shifted_entry,
)
from torchcps.engines.compiled.matrices import (
    ADD,
    SET,
    add,
    adjoint,
    copy,
    invert,
    matrix,
    matrix_length,
    trace,
)
from torchcps.engines.compiled.plain import STEP_BYTES
from torchcps.engines.compiled.pointers import at, doubles, edge_at, step_at
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.team import assign, fill, own_dot
from torchcps.engines.compiled.tiles import EDGE_BYTES, edge_factor
from torchcps.engines.graph import END, START

ONE = 1 + 0j


@helper
def _entry(job: Job, address: int, index: int) -> Pointer:
    return matrix(job, doubles(address), index)


@helper
def _along(job: Job, out: Pointer, tensor: Pointer, a: int) -> None:
    """Σ_b X[a→b] C[a→b]†."""
    fill(out, 0.0, matrix_length(job))
    for entry in range(a * job.block, (a + 1) * job.block):
        multiply(job, out, matrix(job, tensor, entry), _entry(job, job.adjoint, entry), ONE, ADD)


@routine
def open_costate(
    job: Job, costate: Pointer, tangent: Pointer, source: Pointer, g: Pointer
) -> float:
    """W, the source of z, and the parts of G, g and the gradient that need no sweep."""
    along, mirrored, inverse, half = (
        scratch(job, 0),
        scratch(job, 1),
        scratch(job, 2),
        scratch(job, 3),
    )
    fill(source, 0.0, job.vector_length)
    fill(g, 0.0, job.vector_length)
    for a in range(job.nodes):
        density, entries = _entry(job, job.density, a), range(a * job.block, (a + 1) * job.block)
        _along(job, along, costate, a)
        adjoint(job, mirrored, along)
        weight = relative_metric(job, half, density)
        copy(inverse, half, matrix_length(job))
        invert(job, inverse, job.regularisation / 2)
        for n in range(matrix_length(job)):
            inverse[n] = half[n] + job.damping**2 * inverse[n]
        invert(job, inverse, job.regularisation / 2)
        here = matrix(job, g, a)
        for entry in entries:
            across, t, dual = (
                matrix(job, costate, entry),
                matrix(job, tangent, entry),
                _entry(job, job.dual, entry),
            )
            multiply(job, across, along, _entry(job, job.correlator, entry), -ONE, ADD)
            multiply(job, dual, inverse, across, complex(1 / weight), SET)
            adjoint(job, _entry(job, job.dual_adjoint, entry), dual)
            multiply(job, _entry(job, job.pulled, entry), mirrored, t, -ONE, SET)
            multiply(job, here, t, _entry(job, job.dual_adjoint, entry), -ONE, ADD)
        shift = job.regularisation * trace(job, here)
        for n in range(job.bond):
            here[2 * n * (job.bond + 1)] += shift

        for entry in entries:
            b, ket = entry % job.nodes, _entry(job, job.correlator, entry)
            u, bra = _entry(job, job.h_right, b), _entry(job, job.dual_adjoint, entry)
            multiply(job, half, ket, u, ONE, SET)
            multiply(job, here, half, bra, ONE, ADD)
            multiply(job, _entry(job, job.gradient, entry), density, half, ONE, SET)
            multiply(job, half, density, _entry(job, job.dual, entry), ONE, SET)
            multiply(job, _entry(job, job.pulled, entry), half, u, ONE, ADD)
            multiply(job, matrix(job, source, b), _entry(job, job.adjoint, entry), half, ONE, ADD)
    make_hermitian(job, source)
    make_hermitian(job, g)
    return 0.0


@routine
def close_costate(job: Job, z: Pointer, x: Pointer, out: Pointer) -> float:
    """Add what comes through the projection and the two solves."""
    along, mirrored, half = scratch(job, 0), scratch(job, 1), scratch(job, 2)
    assign(job, out, 1.0, doubles(job.pulled), job.tensor_length)
    for a in range(job.nodes):
        _along(job, along, doubles(job.gradient), a)
        adjoint(job, mirrored, along)
        for entry in range(a * job.block, (a + 1) * job.block):
            b, ket, total = (
                entry % job.nodes,
                _entry(job, job.correlator, entry),
                matrix(job, out, entry),
            )
            multiply(job, total, mirrored, _entry(job, job.dual, entry), -ONE, ADD)
            multiply(job, half, matrix(job, z, a), ket, 2 * ONE, SET)
            multiply(job, total, half, _entry(job, job.h_right, b), ONE, ADD)
            multiply(job, half, _entry(job, job.density, a), ket, 2 * ONE, SET)
            multiply(job, total, half, matrix(job, x, b), ONE, ADD)
    return 0.0


@routine
def before_normalising(job: Job, tensor: Pointer, costate: Pointer) -> float:
    """From a gradient in C to that in the tensor L C, whose rows were made orthonormal."""
    along, lower, bond = scratch(job, 0), scratch(job, 1), job.bond
    for a in range(job.nodes):
        _along(job, along, costate, a)
        for row in range(bond):  # mirror the lower triangle
            along[2 * row * (bond + 1) + 1] = 0.0
            for column in range(row):
                below, above = 2 * (row * bond + column), 2 * (column * bond + row)
                along[above], along[above + 1] = along[below], -along[below + 1]
        _along(job, lower, tensor, a)
        for entry in range(a * job.block, (a + 1) * job.block):
            x = matrix(job, costate, entry)
            multiply(job, x, along, _entry(job, job.correlator, entry), -ONE, ADD)
            for row in range(bond - 1, -1, -1):  # solve with L†
                solved, inverse = at(x, 2 * row * bond), 1 / lower[2 * row * (bond + 1)]
                for n in range(2 * bond):
                    solved[n] *= inverse
                for earlier in range(row):
                    n = 2 * (row * bond + earlier)
                    add(
                        job,
                        at(x, 2 * earlier * bond),
                        complex(-lower[n], lower[n + 1]),
                        solved,
                        bond,
                    )
    return 0.0


@helper
def _dual_bra(job: Job, out: Pointer, right: int, entry: int) -> None:
    """r' C† + r W†, with the vectors of the channel `right`."""
    b, dual = entry % job.nodes, _entry(job, job.dual_adjoint, entry)
    if right == END:
        copy(out, dual, matrix_length(job))
        return
    multiply(job, out, matrix(job, channel(job, job.right_channels, right), b), dual, ONE, SET)
    right_dual = matrix(job, channel(job, job.right_duals, right), b)
    multiply(job, out, right_dual, _entry(job, job.adjoint, entry), ONE, ADD)


@routine
def dual_from_right(job: Job) -> float:
    """r'[a] += Σ_b K (r' C† + r W†)."""
    for index in range(job.right_count):
        step = step_at(job.right_steps + index * STEP_BYTES)
        out = channel(job, job.right_duals, step.target)
        if step.is_first:
            fill(out, 0.0, job.channel_length)
        for entry in range(job.entries):
            factor = edge_factor(job, step.ket, entry)
            if factor != 0:
                _dual_bra(job, scratch(job, 0), step.source, entry)
                ket = _entry(job, job.correlator, shifted_entry(job, step.ket, entry))
                multiply(
                    job, matrix(job, out, entry // job.block), ket, scratch(job, 0), factor, ADD
                )
    make_hermitian(job, channel(job, job.right_channels, START))
    make_hermitian(job, channel(job, job.right_duals, START))
    return 0.0


@helper
def _left_entry(job: Job, address: int, entry: int, factor: complex, weight: float) -> float:
    """Carry l and l', and add to G and to the gradient. Returns the slope in the edge's weight."""
    step, first, second, third = step_at(address), scratch(job, 0), scratch(job, 1), scratch(job, 2)
    a, b, read = entry // job.block, entry % job.nodes, shifted_entry(job, step.ket, entry)
    left = matrix(job, channel(job, job.left_channels, step.source), a)
    left_dual = matrix(job, channel(job, job.left_duals, step.source), a)
    right = matrix(job, channel(job, job.right_channels, step.bra), b)
    bra, ket = _entry(job, job.adjoint, entry), _entry(job, job.correlator, read)
    gradient, pulled = _entry(job, job.gradient, entry), _entry(job, job.pulled, entry)

    # All that surrounds the ket
    _dual_bra(job, first, step.bra, entry)
    multiply(job, second, first, left, factor, SET)
    if step.target != END:
        multiply(job, first, right, bra, ONE, SET)
    multiply(job, second, bra if step.target == END else first, left_dual, factor, ADD)
    adjoint(job, third, second)
    add(job, _entry(job, job.pulled, read), complex(weight), third, job.bond * job.bond)
    slope = own_dot(third, ket, matrix_length(job))

    if step.target == END:
        multiply(job, gradient, left, ket, weight * factor, ADD)
        multiply(job, pulled, left_dual, ket, weight * factor, ADD)
        return slope
    multiply(job, first, left, ket, weight * factor, SET)
    multiply(job, second, left_dual, ket, weight * factor, SET)
    multiply(job, gradient, first, right, ONE, ADD)
    multiply(job, pulled, second, right, ONE, ADD)
    multiply(job, pulled, first, matrix(job, channel(job, job.right_duals, step.bra), b), ONE, ADD)
    multiply(
        job, matrix(job, channel(job, job.left_channels, step.target), b), bra, first, ONE, ADD
    )
    out_dual = matrix(job, channel(job, job.left_duals, step.target), b)
    multiply(job, out_dual, bra, second, ONE, ADD)
    multiply(job, out_dual, _entry(job, job.dual_adjoint, entry), first, ONE, ADD)
    return slope


@routine
def dual_from_left(job: Job, weights: Pointer, slopes: Pointer) -> float:
    for index in range(job.left_count):
        address = job.left_steps + index * STEP_BYTES
        step = step_at(address)
        if step.is_first:
            fill(channel(job, job.left_channels, step.target), 0.0, job.channel_length)
            fill(channel(job, job.left_duals, step.target), 0.0, job.channel_length)
        part = 2 * edge_at(job.edges + step.ket * EDGE_BYTES).weight
        for entry in range(job.entries):
            factor = edge_factor(job, step.ket, entry)
            if factor != 0:
                slopes[part] += _left_entry(job, address, entry, factor, weights[part])
    return 0.0
