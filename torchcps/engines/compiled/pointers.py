"""What numba lacks for code on raw memory: pointers, calls by address, and atomics."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchcps.engines.compiled import records

DOUBLES = types.CPointer(types.float64)
JOB_TYPE = numba.from_dtype(records.JOB)

_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()


def _from_address(kind: Any) -> Callable[..., Any]:
    def typer(context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return intrinsic(typer)


doubles = _from_address(DOUBLES)
floats = _from_address(types.CPointer(types.float32))
integers = _from_address(types.CPointer(types.int64))
edge_at = _from_address(numba.from_dtype(records.EDGE))
step_at = _from_address(numba.from_dtype(records.STEP))


@intrinsic
def at(context: Any, pointer: Any, offset: Any) -> Any:
    """The pointer `offset` elements further on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def address_of(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], _INT)

    return types.int64(pointer), generate


@intrinsic
def call(context: Any, address: Any, operands: Any) -> Any:
    """Call the routine at an address with a tuple of arguments. Every routine returns a double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        function = ir.FunctionType(_DOUBLE, [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.float64(types.int64, operands), generate


@intrinsic
def fetch_and_add(context: Any, pointer: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "seq_cst")

    return types.int64(pointer, types.int64), generate


@intrinsic
def atomic_read(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8)

    return types.int64(pointer), generate
