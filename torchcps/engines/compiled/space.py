"""The arithmetic on tangent vectors of a plain state, with one pass over memory for each call."""

import math

import numpy as np
from torch import Tensor

from torchcps.engines.compiled import plain
from torchcps.engines.compiled.job import Job as JobOwner
from torchcps.engines.compiled.pointers import address_of, at, floats
from torchcps.engines.compiled.program import address
from torchcps.engines.compiled.routines import Job, Pointer, inlined, routine
from torchcps.engines.compiled.team import CACHE_LINE, share, total
from torchcps.engines.compiled.tiles import scratch, spread
from torchcps.engines.environment import Environment
from torchcps.engines.environment.base import ROW_CAP
from torchcps.engines.space import TangentSpace
from torchcps.models.layout import Layout


class CompiledSpace(TangentSpace):
    def __init__(self, layout: Layout, is_complex: bool) -> None:
        self._job = JobOwner(layout, is_complex, passes=1 / 8)

    def dot(self, environment: Environment, x: Tensor, y: Tensor) -> float:
        job, density = self._job, environment.density.contiguous()
        x, y = job.readable(x), job.readable(y)
        return job.run(plain.weighted_dot, density.data_ptr(), x.data_ptr(), y.data_ptr())

    def overlaps(self, environment: Environment, rows: Tensor, count: int, x: Tensor) -> np.ndarray:
        job, density = self._job, environment.density.contiguous()
        x, sums = job.readable(x), np.zeros((job.team, count + CACHE_LINE))
        job.run(_overlaps, density.data_ptr(), rows.data_ptr(), count, x.data_ptr(), address(sums))
        return sums[0, :count]

    def combine(
        self,
        factor: float,
        x: Tensor,
        weights: np.ndarray,
        rows: Tensor,
        diagonal: Tensor | None = None,
    ) -> Tensor:
        job = self._job
        x, out = job.readable(x), job.new_tensor()
        terms = factor, x.data_ptr(), address(weights), len(weights), rows.data_ptr()
        job.run(_combine, out.data_ptr(), *terms, 0 if diagonal is None else diagonal.data_ptr())
        return out

    def keep(self, rows: Tensor, row: int, factor: float, x: Tensor) -> None:
        x = self._job.readable(x)
        self._job.run(_keep, rows.data_ptr(), row, factor, x.data_ptr())

    def project(self, environment: Environment, x: Tensor) -> Tensor:
        x, correlator = self._job.readable(x), self._job.readable(environment.correlator)
        self._job.run(_project, correlator.data_ptr(), x.data_ptr())
        return x

    def limited(self, environment: Environment, direction: Tensor, length: float) -> Tensor:
        direction, move = self._job.readable(direction), self._job.new_tensor()
        self._job.run(_limit, move.data_ptr(), length, direction.data_ptr())
        return move


@routine
def _overlaps(
    job: Job, density: Pointer, rows: int, count: int, x: Pointer, sums: Pointer
) -> float:
    first, last = share(job, job.entries, job.tile)
    length, weighted = job.parts * job.tile, scratch(job, 0)[0]
    own = at(sums, job.rank * (count + CACHE_LINE))
    for entry in range(first, last, job.tile):
        spread(weighted, at(density, entry // job.block), length, job.parts * job.block)
        piece = at(x, job.parts * entry)
        for n in range(length):
            weighted[n] *= piece[n]
        for index in range(count):
            row, summed = at(floats(rows), index * job.tensor_length + job.parts * entry), 0.0
            for n in range(length):
                summed += row[n] * weighted[n]
            own[index] += summed
    for index in range(count):
        own[index] = total(job, own[index])
    return 0.0


@routine
def _combine(
    job: Job,
    out: Pointer,
    factor: float,
    x: Pointer,
    weights: Pointer,
    count: int,
    rows: int,
    diagonal: Pointer,
) -> float:
    first, last = share(job, job.entries, job.tile)
    length = job.parts * job.tile
    for entry in range(first, last, job.tile):
        target, piece = at(out, job.parts * entry), at(x, job.parts * entry)
        for n in range(length):
            target[n] = factor * piece[n]
        for index in range(count):
            row = at(floats(rows), index * job.tensor_length + job.parts * entry)
            weight = weights[index]
            for n in range(length):
                target[n] += weight * row[n]
        if address_of(diagonal):
            factors = at(diagonal, entry)
            if job.parts == 2:
                factors = scratch(job, 0)[0]
                spread(factors, at(diagonal, entry), length, 2)
            for n in range(length):
                target[n] *= factors[n]
    return 0.0


@routine
def _keep(job: Job, rows: int, index: int, factor: float, x: Pointer) -> float:
    row = at(floats(rows), index * job.tensor_length)
    first, last = share(job, job.tensor_length, 2 * CACHE_LINE)
    for n in range(first, last):
        row[n] = factor * x[n]
    return 0.0


@inlined
def _project_real_rows(c: Pointer, x: Pointer, first: int, last: int, d: int) -> None:
    for row in range(first, last):
        along = 0.0
        for j in range(d):
            along += c[row * d + j] * x[row * d + j]
        for j in range(d):
            x[row * d + j] -= along * c[row * d + j]


@routine
def _project(job: Job, c: Pointer, x: Pointer) -> float:
    (first, last), d = share(job, job.memories, CACHE_LINE), job.block
    if job.parts == 1 and d == 2:
        _project_real_rows(c, x, first, last, 2)
    elif job.parts == 1:
        _project_real_rows(c, x, first, last, d)
    else:
        for row in range(first, last):
            u, v, real, imaginary = at(c, 2 * d * row), at(x, 2 * d * row), 0.0, 0.0
            for j in range(d):
                real += u[2 * j] * v[2 * j] + u[2 * j + 1] * v[2 * j + 1]
                imaginary += u[2 * j] * v[2 * j + 1] - u[2 * j + 1] * v[2 * j]
            for j in range(d):
                v[2 * j] -= real * u[2 * j] - imaginary * u[2 * j + 1]
                v[2 * j + 1] -= real * u[2 * j + 1] + imaginary * u[2 * j]
    return 0.0


@inlined
def _limit_rows(
    out: Pointer, length: float, x: Pointer, first: int, last: int, doubles: int
) -> None:
    for row in range(first, last):
        squared = 0.0
        for j in range(doubles):
            squared += (length * x[row * doubles + j]) ** 2
        factor = length * ROW_CAP / math.sqrt(max(squared, ROW_CAP**2))
        for j in range(doubles):
            out[row * doubles + j] = factor * x[row * doubles + j]


@routine
def _limit(job: Job, out: Pointer, length: float, x: Pointer) -> float:
    first, last = share(job, job.memories, CACHE_LINE)
    if job.parts * job.block == 2:
        _limit_rows(out, length, x, first, last, 2)
    else:
        _limit_rows(out, length, x, first, last, job.parts * job.block)
    return 0.0
