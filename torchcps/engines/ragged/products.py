"""Lists of products between blocks of flat buffers, planned once and run many times."""

import itertools
from array import array
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import addressof, c_char
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.compile_time import counted_as_compiling
from torchcps.engines.ragged import fields
from torchcps.engines.ragged.fields import ADDS, COLUMNS, INNER, LEFT, OUT, PLAIN, RIGHT, ROWS
from torchcps.linalg.arrays import Array, library
from torchcps.linalg.thresholds import THRESHOLDS

Whole = Any  # a whole number, or an array with one for each product
Item = TypeVar("Item")
Result = TypeVar("Result")

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


class Operand(NamedTuple):
    """A matrix in a buffer, whose rows lie `pitch` apart."""

    buffer: Whole
    offset: Whole
    pitch: Whole
    is_transposed: Whole = False


def products(
    out: Operand, shape: tuple[Whole, Whole, Whole], left: Operand, right: Operand, adds: Whole
) -> np.ndarray:
    """The table of out (+)= left @ right. `shape` is (rows, columns, inner dimension)."""
    table = np.empty((fields.FIELDS, len(shape[0])), dtype=np.int64)
    table[ROWS], table[COLUMNS], table[INNER], table[ADDS] = *shape, adds
    for field, block in ((LEFT, left), (RIGHT, right), (OUT, out)):
        table[field], table[field + 1], table[field + 2] = block[:3]
        table[field + 3] = PLAIN + (fields.TRANSPOSED - PLAIN) * block.is_transposed
    return table.T


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def threads_for(multiplications: float) -> int:
    return torch.get_num_threads() if multiplications >= THRESHOLDS.threaded_blocks else 1


def mapped(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Each block keeps to one thread, so the result does not depend on their number."""
    return list(map(function, items) if threads == 1 else _pool(threads).map(function, items))


@cache
def _compiled() -> Any:
    with counted_as_compiling():  # numba is slow to import
        from torchcps.engines.compiled import products as compiled
    return compiled


def empty(size: int, like: Array) -> Array:
    return library(like).empty(size, dtype=like.dtype, device=like.device)


class _Prepared(NamedTuple):
    """For one type of number. `alive` holds the arrays to which the addresses point."""

    run: Callable[[int, int, int], float]
    head: list[int]
    alive: tuple[np.ndarray, ...]


class ProductList:
    """Its last buffer is work space of this size. Products with different `owners`, which must
    rise, write to different places, and may run side by side.
    """

    def __init__(
        self,
        table: np.ndarray,
        factors: np.ndarray,
        owners: np.ndarray | None = None,
        work: int = 0,
    ) -> None:
        used = np.flatnonzero(table[:, ROWS] * table[:, COLUMNS])
        self.table, self.factors, self.work = np.ascontiguousarray(table[used]), factors[used], work
        self.owners = None if owners is None else owners[used]
        self._prepared: dict[np.dtype, _Prepared] = {}

    @cached_property
    def multiplications(self) -> np.ndarray:
        return self.table[:, ROWS] * self.table[:, COLUMNS] * self.table[:, INNER].clip(1)

    @cached_property
    def _jobs(self) -> tuple[int, list[tuple[int, int]]]:
        """The threads, and the ranges of products for them, with the longest first."""
        if torch.get_num_threads() == 1 or self.owners is None:
            return 1, [(0, len(self.table))]
        threads, ends = (
            threads_for(self.multiplications.sum()),
            np.flatnonzero(np.diff(self.owners)),
        )
        jobs = itertools.pairwise([0, *(ends + 1).tolist() * (threads > 1), len(self.table)])
        return threads, sorted(jobs, key=lambda job: -self.multiplications[slice(*job)].sum())

    def _prepare(self, kind: np.dtype) -> _Prepared:
        factors = (self.factors if kind.kind == "c" else self.factors.real).astype(kind)
        numbers = np.array([0, 1], dtype=kind)
        head = [
            *_compiled().blas_addresses(_PREFIXES[kind.char]),
            _address(numbers),
            kind.itemsize,
            1,
        ]
        run = partial(_compiled().run_products.run, _address(self.table), _address(factors))
        return _Prepared(run, head, (factors, numbers))

    def __call__(self, *buffers: Array) -> None:
        """All are flat, and of one type. Nothing checks their bounds."""
        if isinstance(buffers[0], Tensor):
            self._in_torch([*buffers, empty(self.work, buffers[0])])
            return
        kind = buffers[0].dtype
        assert all(one.dtype is kind or one.dtype == kind for one in buffers)
        if kind not in self._prepared:
            self._prepared[kind] = self._prepare(kind)
        run, head, _ = self._prepared[kind]
        head = [*head, *map(_address, buffers)]

        def job(products: tuple[int, int]) -> None:
            work = np.empty(self.work, kind)
            context = array("q", [*head, _address(work)])
            run(*products, context.buffer_info()[0])

        threads, jobs = self._jobs
        mapped(job, jobs, threads)

    def _in_torch(self, buffers: Sequence[Tensor]) -> None:
        def block(product: list[int], field: int, shape: tuple[int, int]) -> Tensor:
            buffer, offset, pitch, order = product[field : field + 4]
            strides = (pitch, 1) if order == PLAIN else (1, pitch)
            return buffers[buffer].as_strided(
                shape, strides, buffers[buffer].storage_offset() + offset
            )

        factors = self.factors if buffers[0].is_complex() else self.factors.real
        for product, factor in zip(self.table.tolist(), factors.tolist(), strict=True):
            rows, columns, inner, adds = product[: ADDS + 1]
            out = block(product, OUT, (rows, columns))
            if inner < 0:
                out.add_(block(product, LEFT, (rows, columns)), alpha=factor)
            elif inner:
                left, right = (
                    block(product, LEFT, (rows, inner)),
                    block(product, RIGHT, (inner, columns)),
                )
                out.addmm_(left, right, beta=adds, alpha=factor)
            elif not adds:
                out.zero_()


def _address(buffer: np.ndarray) -> int:
    """It fails on one that is not contiguous."""
    return addressof(c_char.from_buffer(buffer.data)) if buffer.size else 0
