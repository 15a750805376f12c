"""One evaluation of the TDVP vector of a state with a bond.

Right vectors have the ket's index first here, so that no product needs a transpose:

    l'[b] = Σ_a C† l[a] K        r'[a] = Σ_b K r[b] C†        G = Σ l[a] K r[b]
"""

from torchcps.engines.compiled.matrices import (
    ADD,
    SET,
    adjoint,
    copy,
    invert,
    matrix,
    matrix_length,
    trace,
)
from torchcps.engines.compiled.plain import STEP_BYTES
from torchcps.engines.compiled.pointers import (
    address_of,
    at,
    call,
    doubles,
    edge_at,
    integers,
    step_at,
)
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.solve import polish_density, rough_density, sum_of_terms
from torchcps.engines.compiled.team import assign, fill, own_dot, share, total, wait_for_all
from torchcps.engines.compiled.tiles import EDGE_BYTES, edge_factor
from torchcps.engines.environment.base import SMALLEST_WEIGHT
from torchcps.engines.graph import END, START

SCRATCH_MATRICES = 4  # and the rows of one node


@helper
def multiply(job: Job, out: Pointer, a: Pointer, b: Pointer, factor: complex, kept: float) -> None:
    call(job.product, (job, out, a, b, factor.real, factor.imag, kept))


@helper
def channel(job: Job, channels: int, slot: int) -> Pointer:
    return at(doubles(channels), slot * job.channel_length)


@helper
def scratch(job: Job, index: int) -> Pointer:
    return matrix(job, doubles(job.scratch), index)


@helper
def shifted_entry(job: Job, edge: int, entry: int) -> int:
    return integers(edge_at(job.edges + edge * EDGE_BYTES).tiles)[entry]


@helper
def orthonormal_rows(job: Job, out: Pointer, given: Pointer, count: int, spacing: int) -> None:
    """Gram-Schmidt on `count` matrices side by side, which lie `spacing` matrices apart."""
    rows, width = scratch(job, SCRATCH_MATRICES), job.parts * job.bond
    for n in range(count):
        for row in range(job.bond):
            source = at(matrix(job, given, n * spacing), row * width)
            copy(at(rows, (row * count + n) * width), source, width)
    call(job.orthonormalise, (job, rows, count * job.bond))
    for n in range(count):
        for row in range(job.bond):
            target = at(matrix(job, out, n * spacing), row * width)
            copy(target, at(rows, (row * count + n) * width), width)


@helper
def hold_adjoints(job: Job) -> None:
    wait_for_all(job)
    first, last = share(job, job.entries, 1)
    for entry in range(first, last):
        out = matrix(job, doubles(job.adjoint), entry)
        adjoint(job, out, matrix(job, doubles(job.correlator), entry))
    wait_for_all(job)


@routine
def take_state(job: Job, tensor: Pointer, normalised: Pointer) -> float:
    """Hold a tensor with its rows made orthonormal. `normalised` may be nothing."""
    correlator, d = doubles(job.correlator), job.block
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        orthonormal_rows(job, matrix(job, correlator, a * d), matrix(job, tensor, a * d), d, 1)
    hold_adjoints(job)
    if address_of(normalised):
        assign(job, normalised, 1.0, correlator, job.tensor_length)
    return 0.0


@routine
def transfer(job: Job, x: Pointer, added: Pointer, out: Pointer, left: int) -> float:
    """out = added + E x, or added + x E. `added` may be nothing."""
    correlator, adjoints, half = doubles(job.correlator), doubles(job.adjoint), scratch(job, 0)
    d, nodes = job.block, job.nodes
    wait_for_all(job)
    first, last = share(job, nodes, 1)
    for node in range(first, last):
        target, kept = matrix(job, out, node), SET
        if address_of(added):
            copy(target, matrix(job, added, node), matrix_length(job))
            kept = ADD
        for n in range(d):
            entry = n * nodes + node if left else node * d + n
            ket, bra = matrix(job, correlator, entry), matrix(job, adjoints, entry)
            other = matrix(job, x, entry // d if left else entry % nodes)
            multiply(job, half, other, ket if left else bra, 1 + 0j, SET)
            multiply(job, target, bra if left else ket, half, 1 + 0j, kept)
            kept = ADD
    wait_for_all(job)
    return 0.0


@routine
def sweep_from_right(job: Job) -> float:
    """r at each channel."""
    correlator, d = doubles(job.correlator), job.block
    first, last = share(job, job.nodes, 1)
    for index in range(job.right_count):
        step = step_at(job.right_steps + index * STEP_BYTES)
        right, out = (
            channel(job, job.right_channels, step.source),
            channel(job, job.right_channels, step.target),
        )
        if step.is_first:
            fill(matrix(job, out, first), 0.0, (last - first) * matrix_length(job))
        for entry in range(first * d, last * d):
            factor = edge_factor(job, step.ket, entry)
            if factor == 0:
                continue
            half = matrix(job, doubles(job.adjoint), entry)
            if step.source != END:
                multiply(
                    job,
                    scratch(job, 0),
                    matrix(job, right, entry % job.nodes),
                    half,
                    1 + 0j,
                    SET,
                )
                half = scratch(job, 0)
            ket = matrix(job, correlator, shifted_entry(job, step.ket, entry))
            multiply(job, matrix(job, out, entry // d), ket, half, factor, ADD)
        wait_for_all(job)
    return 0.0


@routine
def sweep_from_left(job: Job) -> float:
    """G, with l from ρ at START. It includes ρ C u."""
    correlator, l_ket = doubles(job.correlator), scratch(job, 0)
    assign(
        job, channel(job, job.left_channels, START), 1.0, doubles(job.density), job.vector_length
    )
    wait_for_all(job)
    first, last = share(job, job.nodes, 1)
    for b in range(first, last):
        for entry in range(b, job.entries, job.nodes):
            density, u = (
                matrix(job, doubles(job.density), entry // job.block),
                matrix(job, doubles(job.h_right), b),
            )
            multiply(job, l_ket, density, matrix(job, correlator, entry), 1 + 0j, SET)
            multiply(job, matrix(job, doubles(job.gradient), entry), l_ket, u, 1 + 0j, SET)

    for index in range(job.left_count):
        step = step_at(job.left_steps + index * STEP_BYTES)
        left = channel(job, job.left_channels, step.source)
        for b in range(first, last):
            out = matrix(job, channel(job, job.left_channels, step.target), b)
            if step.is_first and step.target != END:
                fill(out, 0.0, matrix_length(job))
            for entry in range(b, job.entries, job.nodes):
                factor = edge_factor(job, step.ket, entry)
                if factor == 0:
                    continue
                here = matrix(job, left, entry // job.block)
                gradient = matrix(job, doubles(job.gradient), entry)
                ket = matrix(job, correlator, shifted_entry(job, step.ket, entry))
                if step.target == END:
                    multiply(job, gradient, here, ket, factor, ADD)
                    continue
                multiply(job, l_ket, here, ket, factor, SET)
                right = matrix(job, channel(job, job.right_channels, step.bra), b)
                multiply(job, gradient, l_ket, right, 1 + 0j, ADD)
                multiply(job, out, matrix(job, doubles(job.adjoint), entry), l_ket, 1 + 0j, ADD)
        wait_for_all(job)
    return 0.0


@helper
def relative_metric(job: Job, out: Pointer, density: Pointer) -> float:
    """ρ[a] / tr ρ[a] + δ. Returns that trace."""
    weight = max(abs(trace(job, density)), SMALLEST_WEIGHT)
    for n in range(matrix_length(job)):
        out[n] = density[n] / weight
    for n in range(job.bond):
        out[job.parts * n * (job.bond + 1)] += job.regularisation
    return weight


@helper
def project_rows(job: Job, correlator: Pointer, vector: Pointer, a: int) -> None:
    """Remove from the rows of one node their part along the rows of C."""
    along, bra = scratch(job, 0), scratch(job, 1)
    entries = range(a * job.block, (a + 1) * job.block)
    for entry in entries:
        adjoint(job, bra, matrix(job, correlator, entry))
        kept = SET if entry == a * job.block else ADD
        multiply(job, along, matrix(job, vector, entry), bra, 1 + 0j, kept)
    for entry in entries:
        ket = matrix(job, correlator, entry)
        multiply(job, matrix(job, vector, entry), along, ket, -1 + 0j, ADD)


@helper
def make_hermitian(job: Job, vector: Pointer) -> None:
    wait_for_all(job)
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        x, mirrored = matrix(job, vector, a), scratch(job, 0)
        adjoint(job, mirrored, x)
        for n in range(matrix_length(job)):
            x[n] = (x[n] + mirrored[n]) / 2
    wait_for_all(job)


@routine
def find_density(job: Job, tensor: Pointer, normalised: Pointer) -> float:
    call(job.take_state, (job, tensor, normalised))
    rough_density(job)
    polish_density(job)
    make_hermitian(job, doubles(job.density))
    return 0.0


@routine
def evaluate(job: Job, tensor: Pointer, normalised: Pointer, tangent: Pointer) -> float:
    """Returns the energy per stride. ρ and u are solved in place, from their old values."""
    call(job.find_density, (job, tensor, normalised))
    call(job.sweep_from_right, (job,))
    h = channel(job, job.right_channels, START)
    make_hermitian(job, h)
    job.left_anchor = job.density
    energy = sum_of_terms(job, h, doubles(job.h_right), 0)
    make_hermitian(job, doubles(job.h_right))
    if not address_of(tangent):
        return energy
    call(job.sweep_from_left, (job,))

    gradient, inverse = doubles(job.gradient), scratch(job, 1)
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        project_rows(job, doubles(job.correlator), gradient, a)
        weight = relative_metric(job, inverse, matrix(job, doubles(job.density), a))
        invert(job, inverse, job.regularisation / 2)
        for entry in range(a * job.block, (a + 1) * job.block):
            out = matrix(job, tangent, entry)
            multiply(job, out, inverse, matrix(job, gradient, entry), complex(1 / weight), SET)
    wait_for_all(job)
    return energy


@routine
def weighted_dot(job: Job, density: Pointer, x: Pointer, y: Pointer) -> float:
    """Re ⟨x, y⟩ in the metric of `density`."""
    weighted, metric, summed = scratch(job, 0), scratch(job, 1), 0.0
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        weight = relative_metric(job, metric, matrix(job, density, a))
        for entry in range(a * job.block, (a + 1) * job.block):
            multiply(job, weighted, metric, matrix(job, y, entry), complex(weight), SET)
            summed += own_dot(matrix(job, x, entry), weighted, matrix_length(job))
    return total(job, summed)


@routine
def carry(job: Job, address: int) -> float:
    """l'[b] += Σ_a bra† l[a] ket, for the edges and the slots of one step."""
    step, l_ket, channels = step_at(address), scratch(job, 0), job.pair_channels
    first, last = share(job, job.nodes, 1)
    for b in range(first, last):
        out = matrix(job, channel(job, channels, step.target), b)
        if step.is_first:
            fill(out, 0.0, matrix_length(job))
        for entry in range(b, job.entries, job.nodes):
            factor = edge_factor(job, step.bra, entry).conjugate() * edge_factor(
                job, step.ket, entry
            )
            if factor != 0:
                left = matrix(job, channel(job, channels, step.source), entry // job.block)
                ket = matrix(job, doubles(job.correlator), shifted_entry(job, step.ket, entry))
                bra = matrix(job, doubles(job.adjoint), shifted_entry(job, step.bra, entry))
                multiply(job, l_ket, left, ket, factor, SET)
                multiply(job, out, bra, l_ket, 1 + 0j, ADD)
    wait_for_all(job)
    return 0.0


@routine
def pair(job: Job, left: Pointer, right: Pointer) -> float:
    """Re Σ tr(l[a] r[a]), for the vectors of two channels."""
    mirrored, summed = scratch(job, 0), 0.0
    wait_for_all(job)
    first, last = share(job, job.nodes, 1)
    for a in range(first, last):
        adjoint(job, mirrored, matrix(job, left, a))
        summed += own_dot(mirrored, matrix(job, right, a), matrix_length(job))
    return total(job, summed)
