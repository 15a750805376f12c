"""A list of small matrix products, handed to BLAS one after the other with no Python between."""

from functools import cache

from numba.extending import get_cython_function_address

from torchcps.engines.compiled.pointers import call, integers
from torchcps.engines.compiled.routines import helper, routine
from torchcps.engines.ragged.fields import ADDS, COLUMNS, FIELDS, INNER, LEFT, OUT, RIGHT, ROWS

WORD = 8  # bytes of a field. BLAS reads its low half, or its low byte


@cache
def blas_addresses(prefix: str) -> list[int]:
    names = (prefix + name for name in ("gemm", "axpy"))
    return [get_cython_function_address("scipy.linalg.cython_blas", name) for name in names]


@helper
def _operand(product: int, field: int, buffers: int, item: int) -> int:
    fields = integers(product)
    return integers(buffers)[fields[field]] + item * fields[field + 1]


@routine
def run_products(table: int, factors: int, first: int, last: int, context: int) -> float:
    """`context` holds the addresses of gemm, axpy and the numbers (0, 1), the bytes of a number,
    a 1, and the address of each buffer. BLAS counts by columns, so it is given the transposes.
    """
    held, one, buffers = integers(context), context + 4 * WORD, context + 5 * WORD
    gemm, axpy, zero, item = held[0], held[1], held[2], held[3]
    for n in range(first, last):
        product, factor = table + n * FIELDS * WORD, factors + n * item
        fields, columns = integers(product), product + COLUMNS * WORD
        left, out = _operand(product, LEFT, buffers, item), _operand(product, OUT, buffers, item)
        if fields[INNER] < 0:
            for row in range(fields[ROWS]):
                source = left + row * item * fields[LEFT + 2]
                call(axpy, (columns, factor, source, one, out + row * item * fields[OUT + 2], one))
            continue
        operands = (
            product + (RIGHT + 3) * WORD,
            product + (LEFT + 3) * WORD,
            columns,
            product + ROWS * WORD,
            product + INNER * WORD,
            factor,
            _operand(product, RIGHT, buffers, item),
            product + (RIGHT + 2) * WORD,
            left,
            product + (LEFT + 2) * WORD,
            zero + item * fields[ADDS],
            out,
            product + (OUT + 2) * WORD,
        )
        call(gemm, operands)
    return 0.0
