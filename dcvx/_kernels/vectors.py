"""Arrays whose elements are vectors, so that a kernel for a batch of planes reads like one for a single plane.

`vectors(array)[k, f]` is `array[k, f, :]`, where the last axis has a lane for each plane. Indices are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dcvx._kernels.lanes import BATCH, ROW, Lanes, pick

Vector = Any  # It has BATCH numbers, and exists only inside kernels.
Vectors = Any

_LANES, _INDEX = Lanes(BATCH), ir.IntType(64)
_CACHE_LINE = 64  # A cache line has this many bytes.


class _Vectors(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vectors")


@register_model(_Vectors)
class _VectorsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Vectors) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), ("columns", types.intp)])


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """View a C-contiguous array (rows, BATCH) or (rows, columns, BATCH) as one whose elements are vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        return cgutils.make_anonymous_struct(builder, [source.data, builder.extract_value(source.shape, 1)])

    return (_Vectors()(array), emit) if array.layout == "C" and array.dtype == types.float64 else None


def _addresses(context: Any, builder: Any, signature: Any, args: Any, stride: Any = None) -> list[Any]:
    """Return the addresses of array[indices[row]], where these three are the first arguments."""
    data, indices = (context.make_array(signature.args[k])(context, builder, args[k]).data for k in range(2))
    first = builder.gep(indices, [builder.mul(args[2], _INDEX(BATCH))])
    places = [builder.zext(builder.load(builder.gep(first, [_INDEX(lane)])), _INDEX) for lane in range(BATCH)]
    return [builder.gep(data, [builder.mul(place, stride or _INDEX(1))]) for place in places]


@intrinsic
def gather(_: Any, values: Any, indices: Any, row: Any) -> Any:
    """Return values[indices[row]], for `indices` (rows, BATCH)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        gathered = _LANES.vector(ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            gathered = builder.insert_element(gathered, builder.load(address), _INDEX(lane))
        return gathered

    return _LANES(values, indices, types.intp), emit


@intrinsic
def gather_columns(_: Any, x: Any, indices: Any, row: Any, first: Any) -> Any:
    """Return x[indices[row], f] for the ROW columns from `first` on, as a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = builder.extract_value(context.make_array(x)(context, builder, args[0]).shape, 1)
        starts = [builder.gep(address, [args[3]]) for address in _addresses(context, builder, signature, args, width)]
        parts = [builder.load(builder.bitcast(start, Lanes(ROW).vector.as_pointer()), align=8) for start in starts]
        while len(parts) > 2:
            parts = [pick(builder, a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        columns = [pick(builder, parts[0], parts[1], range(f, ROW * BATCH, ROW)) for f in range(ROW)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_LANES, ROW)(x, indices, types.intp, types.intp), emit


@intrinsic
def scatter_add(_: Any, out: Any, indices: Any, row: Any, terms: Any) -> Any:
    """Add `terms` to out[indices[row]], where an index may repeat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            builder.store(builder.fadd(builder.load(address), builder.extract_element(args[3], _INDEX(lane))), address)

    return types.void(out, indices, types.intp, _LANES), emit


@intrinsic
def prefetch(_: Any, view: Any, index: Any) -> Any:
    """Start to bring view[index] into the cache. An index beyond the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, word = builder.bitcast(_address(builder, *args), cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [first.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [first.type], kind)
        for line in range(0, 8 * BATCH, _CACHE_LINE):  # The three flags ask to read data into every level.
            builder.call(function, [builder.gep(first, [_INDEX(line)]), word(0), word(3), word(1)])

    return types.void(view, types.intp), emit


@type_callable(operator.getitem)
def _(context: Any) -> Any:
    return lambda view, index: _LANES if isinstance(view, _Vectors) else None


@type_callable(operator.setitem)
def _(context: Any) -> Any:
    return lambda view, index, vector: types.none if isinstance(view, _Vectors) and vector == _LANES else None


def _address(builder: Any, view: Any, index: Any) -> Any:
    data, columns = cgutils.unpack_tuple(builder, view, 2)
    if not isinstance(index.type, ir.IntType):
        row, column = cgutils.unpack_tuple(builder, index, 2)
        index = builder.add(builder.mul(row, columns), column)
    return builder.gep(builder.bitcast(data, _LANES.vector.as_pointer()), [index])


@lower_builtin(operator.getitem, _Vectors, types.Any)
def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(builder, *args), align=8)


@lower_builtin(operator.setitem, _Vectors, types.Any, Lanes)
def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _address(builder, *args[:2]), align=8)
    return context.get_dummy_value()
