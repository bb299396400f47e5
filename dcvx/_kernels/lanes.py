"""Short vectors of floats for kernels, which LLVM maps onto whatever SIMD the processor has.

The loops here run over a handful of features, too few for the automatic vectoriser to pay.
Offsets count elements from the start of a C-contiguous array of any shape, and are not checked.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

ROW = 4  # Rows of features are padded to a multiple of this.
FAN = 16  # In the search tree, a leaf has this many points and a node this many children.
BATCH = 16  # The small problems of this many planes are solved together, one in each lane.

_FLAGS = ("contract", "nsz")
_INT32 = ir.IntType(32)


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Allocate an array that starts on a cache line. A vector load that straddles two lines costs double."""
    size = math.prod(shape)
    buffer: np.ndarray = np.empty(size + 64, dtype)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + size].reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _address(context: Any, builder: Any, array_type: Any, args: Any, lanes: Lanes) -> Any:
    data = context.make_array(array_type)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), lanes.vector.as_pointer())


def spread(builder: Any, value: Any, vector: Any) -> Any:
    """Put a number in every lane of this type of vector. A vector stays as it is."""
    if value.type == vector:
        return value
    first = builder.insert_element(vector(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, vector.count)(None))


def pick(builder: Any, left: Any, right: Any, places: Sequence[int]) -> Any:
    """Return the vector of the lanes at these places in two vectors, laid end to end."""
    return builder.shuffle_vector(left, right, ir.VectorType(_INT32, len(places))(list(places)))


def _holds(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _loader(lanes: Lanes) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, array, args, lanes), align=8)

        return (lanes(array, types.intp), emit) if _holds(array) else None

    return load


def _filler(lanes: Lanes) -> Any:
    @intrinsic
    def fill(_: Any, value: Any) -> Any:
        return lanes(types.float64), lambda context, builder, _, args: spread(builder, args[0], lanes.vector)

    return fill


load_row, fill_row = _loader(Lanes(ROW)), _filler(Lanes(ROW))
load_fan, fill_fan = _loader(Lanes(FAN)), _filler(Lanes(FAN))
fill = _filler(Lanes(BATCH))


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args, lanes), align=8)

    return (types.void(array, types.intp, lanes), emit) if _holds(array) else None


def smaller(left: Any, right: Any) -> Any:
    """Return the smaller of two vectors, lane by lane."""
    raise TypeError("only a kernel can call this")


def larger(left: Any, right: Any) -> Any:
    """Return the larger of two vectors, lane by lane."""
    raise TypeError("only a kernel can call this")


def _define(symbol: Any, operation: Callable[[Any, Any, Any], Any]) -> None:
    """Give a function a meaning on two vectors, or on a vector and a number."""

    @type_callable(symbol)
    def _(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            return next((side for side in (left, right) if isinstance(side, Lanes)), None)

        return result

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.float64)
    @lower_builtin(symbol, types.float64, Lanes)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, *(spread(builder, arg, signature.return_type.vector) for arg in args))


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _lane_by_lane(name: str) -> Any:
    @intrinsic
    def apply(_: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind, suffix = ir.FunctionType(lanes.vector, [lanes.vector]), f"v{lanes.width}f64"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), args)

        return lanes(lanes), emit

    return apply


magnitude, square_root = _lane_by_lane("fabs"), _lane_by_lane("sqrt")


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], lanes.width
        while width > 1:
            width //= 2
            vector = builder.fadd(*(pick(builder, vector, vector, range(at, at + width)) for at in (0, width)))
        return builder.extract_element(vector, _INT32(0))

    return types.float64(lanes), emit


def _operands(*sides: Any) -> tuple[Lanes, list[Any]]:
    """Return the type of the vectors among these, and the types to which they and any numbers are converted."""
    lanes = next(side for side in sides if isinstance(side, Lanes))
    return lanes, [side if side == lanes else types.float64 for side in sides]


@intrinsic
def exceeds(_: Any, left: Any, right: Any) -> Any:
    """Return a bit for each lane in which the left is above the right. One of them may be a number."""
    lanes, sides = _operands(left, right)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", *(spread(builder, arg, lanes.vector) for arg in args))
        return builder.zext(builder.bitcast(above, ir.IntType(lanes.width)), ir.IntType(64))

    return types.int64(*sides), emit


@intrinsic
def where(_: Any, bits: Any, chosen: Any, otherwise: Any) -> Any:
    """Take `chosen` in the lanes whose bit is set, and `otherwise` in the rest. One of them may be a number."""
    lanes, sides = _operands(chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.trunc(args[0], ir.IntType(lanes.width))
        mask = builder.bitcast(mask, ir.VectorType(ir.IntType(1), lanes.width))
        return builder.select(mask, *(spread(builder, arg, lanes.vector) for arg in args[1:]))

    return lanes(types.int64, *sides), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)
