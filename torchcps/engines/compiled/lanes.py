"""Short vectors of doubles, for the loops that LLVM would not put on the vector units itself."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchcps.engines.compiled.pointers import DOUBLES

LANES = 8  # doubles in the widest vector register

_INT, _INDEX = ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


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


@intrinsic
def load_all(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], _VECTOR.as_pointer()), align=8)

    return _LANES(DOUBLES), generate


@intrinsic
def all_lanes(context: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, values: _broadcast(builder, values[0])


@intrinsic
def first_lane(context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(arguments[0], _INDEX(0))

    return types.float64(_LANES), generate


def shuffle(source: Callable[[int], int]) -> Any:
    """A function whose result has in lane n the lane source(n) of its argument."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], [source(lane) % LANES for lane in range(LANES)])

    return intrinsic(lambda context, lanes: (_LANES(_LANES), generate))


def _define(symbol: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    lane_by_lane = intrinsic(lambda context, x, y: (_LANES(_LANES, _LANES), generate))
    overload(symbol, jit_options={"forceinline": True, "no_cpython_wrapper": True})(
        lambda x, y: (lambda x, y: lane_by_lane(x, y)) if x == y == _LANES else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
