"""The fixed point and the sum of terms, by BiCGSTAB with the job's transfer matrix.

Their vectors are real, or Hermitian matrices, whose pairing is the dot product of their doubles.
"""

import math

from torchcps.engines.compiled.pointers import address_of, at, call, doubles
from torchcps.engines.compiled.routines import Job, Pointer, helper, routine
from torchcps.engines.compiled.team import PADDING, assign, clear, dot, update

KRYLOV_VECTORS = 9
ROUNDING = 32 * 2.0**-52
MAX_RESTARTS = 6
NOTHING = 0  # in place of a pointer


@helper
def krylov_vector(job: Job, index: int) -> Pointer:
    return at(doubles(job.krylov), index * (job.vector_length + PADDING))


@helper
def _apply(job: Job, x: Pointer, out: Pointer, left: int) -> None:
    """out = (1 − E + |right anchor)(left anchor|) x, or the same for a row vector."""
    length = job.vector_length
    paired = doubles(job.right_anchor if left else job.left_anchor)
    added = doubles(job.left_anchor if left else job.right_anchor)
    call(job.transfer, (job, x, doubles(NOTHING), out, left))
    update(job, out, -1.0, 1.0, x, length)
    update(job, out, 1.0, dot(job, paired, x, length), added, length)


@helper
def _precondition(job: Job, x: Pointer, left: int) -> Pointer:
    """(1 + E + … + E^(terms − 1)) x, by Horner's rule."""
    summed = x
    for term in range(1, job.terms):
        following = krylov_vector(job, 5 + term % 2)
        call(job.transfer, (job, summed, x, following, left))
        summed = following
    return summed


@routine
def solve(job: Job, rhs: Pointer, x: Pointer, left: int) -> float:
    """`x` holds a guess. A solve that does not converge sets `job.failed`, unless it met a NaN."""
    length = job.vector_length
    residual, shadow = krylov_vector(job, 0), krylov_vector(job, 1)
    direction, image, smoothed = krylov_vector(job, 2), krylov_vector(job, 3), krylov_vector(job, 4)
    size = math.sqrt(dot(job, rhs, rhs, length))
    target, budget = job.accuracy * size, job.max_iterations

    for restart in range(MAX_RESTARTS + 1):
        _apply(job, x, residual, left)
        update(job, residual, -1.0, 1.0, rhs, length)
        error = math.sqrt(dot(job, residual, residual, length))
        if restart == 0 and not error < size:  # no guess is better than this one
            clear(job, x, length)
            assign(job, residual, 1.0, rhs, length)
            error = size
        if error <= target or not math.isfinite(size):
            return error
        if error <= ROUNDING * math.sqrt(job.bond * dot(job, x, x, length)) < size:
            return error
        if restart == MAX_RESTARTS or budget <= 0 or not math.isfinite(error):
            break

        assign(job, shadow, 1.0, residual, length)
        assign(job, direction, 1.0, residual, length)
        rho = error * error
        while budget > 0:
            budget -= 1
            job.iterations += 1
            step = _precondition(job, direction, left)
            _apply(job, step, image, left)
            alpha = rho / dot(job, shadow, image, length)
            if not math.isfinite(alpha):
                break
            update(job, x, 1.0, alpha, step, length)
            update(job, residual, 1.0, -alpha, image, length)
            if dot(job, residual, residual, length) <= target * target:
                break

            step = _precondition(job, residual, left)
            _apply(job, step, smoothed, left)
            omega = dot(job, smoothed, residual, length) / dot(job, smoothed, smoothed, length)
            if not math.isfinite(omega):
                break
            update(job, x, 1.0, omega, step, length)
            update(job, residual, 1.0, -omega, smoothed, length)
            if dot(job, residual, residual, length) <= target * target:
                break

            previous, rho = rho, dot(job, shadow, residual, length)
            update(job, direction, 1.0, -omega, image, length)
            update(job, direction, rho * alpha / (previous * omega), 1.0, residual, length)
    job.failed = 1
    return error


@helper
def rough_density(job: Job) -> None:
    """Solve for ρ in place. Its old value is both the guess and the anchor."""
    density, anchor = doubles(job.density), krylov_vector(job, 7)
    assign(job, anchor, 1.0, density, job.vector_length)
    job.left_anchor, job.right_anchor = address_of(anchor), job.identity
    call(job.solve, (job, anchor, density, 1))


@helper
def polish_density(job: Job) -> None:
    """A solve is right in absolute terms only. Steps with E put rare nodes right too."""
    density, length = doubles(job.density), job.vector_length
    moved = density
    for step in range(job.blocks):
        following = krylov_vector(job, step % 2)
        call(job.transfer, (job, moved, doubles(NOTHING), following, 1))
        moved = following
    assign(job, density, 1 / dot(job, moved, doubles(job.identity), length), moved, length)


@helper
def sum_of_terms(job: Job, h: Pointer, summed: Pointer, left: int) -> float:
    """Σ Eⁿ h without its mean, in place of the guess `summed`. Returns that mean, the energy.

    One anchor is the identity, and the other is ρ or a guess at it.
    """
    length, centred = job.vector_length, krylov_vector(job, 8)
    weights = doubles(job.right_anchor if left else job.left_anchor)
    energy = dot(job, weights, h, length)
    assign(job, centred, 1.0, h, length)
    update(job, centred, 1.0, -energy, doubles(job.identity), length)
    call(job.solve, (job, centred, summed, left))
    # The sum is the adjoint of ρ, so this leaves only the product of their errors in the energy.
    call(job.transfer, (job, summed, doubles(NOTHING), centred, left))
    update(job, centred, 1.0, -1.0, summed, length)
    return energy + dot(job, weights, centred, length)
