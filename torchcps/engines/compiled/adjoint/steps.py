"""A costate back through one evaluation, and through all stages of a step."""

import math

from torchcps.engines.compiled.pointers import address_of, at, call, doubles
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.runge_kutta import combine, slope_of
from torchcps.engines.compiled.solve import NOTHING
from torchcps.engines.compiled.team import PADDING, assign, clear, dot, own_dot, update
from torchcps.engines.environment.base import SMALLEST_WEIGHT
from torchcps.engines.graph import START

VECTORS = 8
SOURCE, Z, G, X, SCALE, INVERSE, SPARE, SECOND_SPARE = range(VECTORS)


@helper
def _vector(job: Job, index: int) -> Pointer:
    return at(doubles(job.vectors), index * (job.vector_length + PADDING))


@routine
def rescaled_transfer(job: Job, x: Pointer, added: Pointer, out: Pointer, left: int) -> float:
    """out = added + π E π⁻¹ x."""
    scale, inverse, spare = _vector(job, SCALE), _vector(job, INVERSE), _vector(job, SPARE)
    for n in range(job.vector_length):
        spare[n] = inverse[n] * x[n]
    call(job.plain_transfer, (job, spare, doubles(NOTHING), out, left))
    for n in range(job.vector_length):
        out[n] *= scale[n]
    if address_of(added):
        update(job, out, 1.0, 1.0, added, job.vector_length)
    return 0.0


@helper
def _sum_to_the_right(job: Job) -> None:
    """z = Σ source Eⁿ. Steps with E then put rare nodes right too."""
    source, z, spare = _vector(job, SOURCE), _vector(job, Z), _vector(job, SPARE)
    job.left_anchor, job.right_anchor = job.density, job.identity
    assign(job, z, 1.0, source, job.vector_length)
    call(job.solve, (job, source, z, 1))
    for _ in range((job.blocks + 1) // 2):
        call(job.transfer, (job, z, source, spare, 1))
        call(job.transfer, (job, spare, source, z, 1))


@helper
def _sum_to_the_left(job: Job) -> None:
    """x = Σ Eⁿ g. It is found as π x, since g is huge on rare nodes."""
    g, x, scale, inverse = (
        _vector(job, G),
        _vector(job, X),
        _vector(job, SCALE),
        _vector(job, INVERSE),
    )
    density, identity, length = doubles(job.density), doubles(job.identity), job.vector_length
    each = length // job.nodes
    for first in range(0, length, each):
        weight = abs(own_dot(at(density, first), at(identity, first), each))
        weight = max(weight, SMALLEST_WEIGHT)
        for n in range(first, first + each):
            scale[n], inverse[n] = weight, 1 / weight

    left, right = _vector(job, SOURCE), _vector(job, SECOND_SPARE)
    mean = dot(job, density, g, length)
    for n in range(length):
        left[n], right[n] = inverse[n] * density[n], scale[n] * identity[n]
        x[n] = g[n] = scale[n] * (g[n] - mean * identity[n])
    job.left_anchor, job.right_anchor = address_of(left), address_of(right)
    job.transfer = job.rescaled_transfer
    call(job.solve, (job, g, x, 0))
    job.transfer, job.right_anchor = job.plain_transfer, job.identity
    for n in range(length):
        x[n] *= inverse[n]


@routine
def pull_back(
    job: Job, tensor: Pointer, tangent: Pointer, costate: Pointer, seed: float, slopes: Pointer
) -> float:
    """The gradient of Re ⟨costate, T⟩ + seed × energy, where ρ and u are those of `tensor`.

    That in the tensor replaces the costate, and those in the weights are added to `slopes`.
    """
    length, source, g = job.vector_length, _vector(job, SOURCE), _vector(job, G)
    call(job.take_state, (job, tensor, doubles(NOTHING)))
    call(job.open_costate, (job, costate, tangent, source, g))
    _sum_to_the_right(job)

    call(job.sweep_from_right, (job,))
    call(job.dual_from_right, (job,))
    start = START * job.channel_length
    update(job, g, 1.0, 1.0, at(doubles(job.right_duals), start), length)
    update(job, g, 1.0, seed, at(doubles(job.right_channels), start), length)
    _sum_to_the_left(job)

    left, dual = at(doubles(job.left_channels), start), at(doubles(job.left_duals), start)
    clear(job, left, job.channel_length)
    clear(job, dual, job.channel_length)
    assign(job, left, 1.0, doubles(job.density), length)
    assign(job, dual, 1.0, _vector(job, Z), length)
    update(job, dual, 1.0, seed, left, length)
    # The sweep applies the weights itself, so that it finds the slope in one that is zero too.
    weights, job.weights = job.weights, job.unit_weights
    call(job.dual_from_left, (job, doubles(weights), slopes))
    job.weights = weights

    call(job.close_costate, (job, _vector(job, Z), _vector(job, X), costate))
    call(job.before_normalising, (job, tensor, costate))
    return 0.0


@helper
def _enter_stage(job: Job, stage: int, weights: Pointer, weights_length: int) -> None:
    """Each stage keeps its own ρ and u."""
    spacing = job.vector_length + PADDING
    job.density = address_of(at(doubles(job.environments), 2 * stage * spacing))
    job.h_right = address_of(at(doubles(job.density), spacing))
    job.weights = address_of(at(weights, stage * weights_length))


@helper
def _input(job: Job, stage: int) -> Pointer:
    """The tensor at which a later stage is evaluated, and in the end the gradient in it."""
    return at(doubles(job.inputs), (stage - 1) * (job.tensor_length + PADDING))


@routine
def step_back(
    job: Job,
    correlator: Pointer,
    tangent: Pointer,
    tableau: Pointer,
    transposed: Pointer,
    stages: int,
    turn: float,
    weights: Pointer,
    weights_length: int,
    costate: Pointer,
    slopes: Pointer,
) -> float:
    """Take the step of `runge_kutta.step` again, and bring the costate back from its end."""
    ends, length, nothing = (tangent, tangent, -1), job.tensor_length, doubles(NOTHING)
    for stage in range(stages + 1):
        if stage:
            row = at(tableau, (stage - 1) * (stages + 1))
            combine(job, _input(job, stage), correlator, ends, row, stage, turn)
        if stage == stages:
            break
        density, h_right = doubles(job.density), doubles(job.h_right)
        _enter_stage(job, stage, weights, weights_length)
        assign(job, doubles(job.density), 1.0, density, job.vector_length)
        assign(job, doubles(job.h_right), 1.0, h_right, job.vector_length)
        if stage:
            call(job.evaluate, (job, _input(job, stage), nothing, slope_of(job, ends, stage)))

    call(job.take_state, (job, _input(job, stages), nothing))
    call(job.before_normalising, (job, _input(job, stages), costate))
    assign(job, _input(job, stages), 1.0, costate, length)
    pulled, tangents = _input(job, stages + 1), job.slopes
    for stage in range(stages - 1, -1, -1):
        job.slopes = job.inputs
        combine(job, pulled, nothing, ends, at(transposed, stage * (stages + 1)), stages + 1, -turn)
        job.slopes = tangents
        _enter_stage(job, stage, weights, weights_length)
        tensor = _input(job, stage) if stage else correlator
        found = at(slopes, stage * weights_length)
        call(job.pull_back, (job, tensor, slope_of(job, ends, stage), pulled, 0.0, found))
        if job.failed:
            return math.nan
        update(job, costate, 1.0, 1.0, pulled, length)
        if stage:
            assign(job, tensor, 1.0, pulled, length)
    return 0.0
