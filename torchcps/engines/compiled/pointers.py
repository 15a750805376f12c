"""What numba lacks for code on raw memory: pointers, calls by address, atomics and vectors."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from torchcps.engines.compiled import records

LANES = 8

DOUBLES = types.CPointer(types.float64)
JOB_TYPE = numba.from_dtype(records.JOB)

_INT, _INDEX, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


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


class Lanes(types.Type):
    """LANES doubles in the vector registers. LLVM splits them where these are shorter."""

    def __init__(self) -> None:
        super().__init__("torchcps.Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = Lanes()


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffled(builder, builder.insert_element(empty, value, _INDEX(0)), [0] * LANES)


def _first_lanes(builder: Any, count: Any) -> Any:
    positions = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
    return builder.icmp_signed("<", positions, _broadcast(builder, count))


def _call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def zero_lanes(context: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def load(context: Any, pointer: Any, count: Any) -> Any:
    """At most `count` doubles, with zeros after them. Memory past them is not touched."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = builder.bitcast(arguments[0], _VECTOR.as_pointer())
        operands = [source, _INDEX(8), _first_lanes(builder, arguments[1]), _VECTOR(None)]
        return _call_llvm(builder, f"llvm.masked.load.v{LANES}f64.p0", _VECTOR, operands)

    return _LANES(DOUBLES, types.int64), generate


@intrinsic
def store(context: Any, pointer: Any, lanes: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = builder.bitcast(arguments[0], _VECTOR.as_pointer())
        operands = [arguments[1], target, _INDEX(8), _first_lanes(builder, arguments[2])]
        _call_llvm(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), operands)
        return context.get_dummy_value()

    return types.none(DOUBLES, _LANES, types.int64), generate


@intrinsic
def add_multiple(context: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor × lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [_broadcast(builder, arguments[1]), arguments[2], arguments[0]]
        return _call_llvm(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, operands)

    return _LANES(_LANES, types.float64, _LANES), generate


@intrinsic
def times_i(context: Any, lanes: Any) -> Any:
    """For lanes that hold real and imaginary parts in turn."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        swapped = _shuffled(builder, arguments[0], [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, ir.Constant(_VECTOR, [-1.0, 1.0] * (LANES // 2)))

    return _LANES(_LANES), generate
