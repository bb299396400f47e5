"""Short vectors of floats for kernels, which LLVM maps onto whatever SIMD the processor has.

The loops here run over a handful of features, too few for the automatic vectoriser to pay.
Offsets count elements from the start of a C-contiguous array of any shape, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

ROW = 4  # rows of features are padded to a multiple of this
FAN = 16  # points in a leaf, and children of a node, in the search tree

_FLAGS = ("contract", "nsz")
_INT32 = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """An array that starts on a cache line. A vector load that straddles two lines costs double."""
    size = math.prod(shape)
    buffer: np.ndarray = np.zeros(size + 16, dtype)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, width: int, number: Any = types.float64) -> None:
        self.width, self.number = width, number
        self.vector = ir.VectorType(ir.DoubleType() if number == types.float64 else ir.FloatType(), width)
        super().__init__(name=f"Lanes({width} x {number})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _address(context: Any, builder: Any, array_type: Any, args: Any, lanes: _Lanes) -> Any:
    data = context.make_array(array_type)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), lanes.vector.as_pointer())


def _spread(builder: Any, value: Any, lanes: _Lanes) -> Any:
    if value.type == lanes.vector:
        return value
    first = builder.insert_element(lanes.vector(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes.width)(None))


def _holds(array: Any, lanes: _Lanes) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == lanes.number


def _loader(lanes: _Lanes) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, array, args, lanes), align=lanes.number.bitwidth // 8)

        return (lanes(array, types.intp), emit) if _holds(array, lanes) else None

    return load


def _filler(lanes: _Lanes) -> Any:
    @intrinsic
    def fill(_: Any, value: Any) -> Any:
        return lanes(lanes.number), lambda context, builder, _, args: _spread(builder, args[0], lanes)

    return fill


load_row, fill_row = _loader(_Lanes(ROW)), _filler(_Lanes(ROW))
load_fan, fill_fan = _loader(_Lanes(FAN)), _filler(_Lanes(FAN))
load_fan32, fill_fan32 = _loader(_Lanes(FAN, types.float32)), _filler(_Lanes(FAN, types.float32))


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args, lanes), align=lanes.number.bitwidth // 8)

    return (types.void(array, types.intp, lanes), emit) if _holds(array, lanes) else None


def larger(left: Any, right: Any) -> Any:
    """The larger of two vectors, lane by lane."""
    raise TypeError("only a kernel can call this")


def _define(symbol: Any, operation: Callable[[Any, Any, Any], Any]) -> None:
    """Give a function a meaning on two vectors, or on a vector and a number."""

    @type_callable(symbol)
    def _(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            return next((side for side in (left, right) if isinstance(side, _Lanes)), None)

        return result

    @lower_builtin(symbol, _Lanes, _Lanes)
    @lower_builtin(symbol, _Lanes, types.float64)
    @lower_builtin(symbol, types.float64, _Lanes)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, *(_spread(builder, arg, signature.return_type) for arg in args))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(lanes.vector, [lanes.vector])
        fabs = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{lanes.width}f64")
        return builder.call(fabs, args)

    return lanes(lanes), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], lanes.width
        while width > 1:
            width //= 2
            picks = (ir.VectorType(_INT32, width)(list(range(at, at + width))) for at in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, _INT32(0))

    return types.float64(lanes), emit


@intrinsic
def exceeds(_: Any, lanes: Any, limit: Any) -> Any:
    """A bit for each lane that is above the limit, a vector or a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], _spread(builder, args[1], lanes))
        return builder.zext(builder.bitcast(above, ir.IntType(lanes.width)), ir.IntType(64))

    return types.int64(lanes, limit if limit == lanes else lanes.number), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])
