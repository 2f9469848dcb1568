"""Sixteen floats held in vector registers, for small matrix algebra.

LLVM vectorises long loops by itself, but keeps their sums in memory. A row of a small matrix is too
short for that to pay. Arrays that lanes are loaded from must be `padded`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numba.np.arrayobj import populate_array

LANES = 16
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
_FUSED = ("contract",)


class _LanesType(types.Type):
    pass


_LANES, _FLOATS = _LanesType("lanes"), types.float64[::1]


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, dmm: Any, fe_type: Any) -> None:
        super().__init__(dmm, fe_type, _VECTOR)


def padded(length: int) -> int:
    """The next multiple of `LANES`."""
    return -(-length // LANES) * LANES


def _pointer(context: Any, builder: Any, values: Any, at: Any, count: Any) -> Any:
    array = context.make_array(_FLOATS)(context, builder, values)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, builder.sub(count, _INDEX(1)))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [at])


def _lanes_at(context: Any, builder: Any, values: Any, at: Any) -> Any:
    pointer = _pointer(context, builder, values, at, _INDEX(LANES))
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    undefined = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(undefined, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, undefined, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(typingctx: Any, values: Any, at: Any) -> Any:
    """The lanes from this position on."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_lanes_at(context, builder, *args), align=8)

    return _LANES(_FLOATS, types.int64), codegen


@intrinsic
def store(typingctx: Any, values: Any, at: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _lanes_at(context, builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(_FLOATS, types.int64, _LANES), codegen


@intrinsic
def splat(typingctx: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, sig, args: _broadcast(builder, args[0])


@intrinsic
def times(typingctx: Any, a: Any, b: Any) -> Any:
    """a b."""
    return _LANES(_LANES, _LANES), lambda context, builder, sig, args: builder.fmul(*args)


@intrinsic
def plus_times(typingctx: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(args[1], args[2], flags=_FUSED), flags=_FUSED)

    return _LANES(_LANES, _LANES, _LANES), codegen


@intrinsic
def zero_before(typingctx: Any, lanes: Any, count: Any) -> Any:
    """With the first lanes set to 0."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        positions = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
        early = builder.icmp_signed("<", positions, _broadcast(builder, args[1]))
        return builder.select(early, _VECTOR(None), args[0])

    return _LANES(_LANES, types.int64), codegen


@intrinsic
def matrix_at(typingctx: Any, values: Any, at: Any, rows: Any, width: Any) -> Any:
    """A view of part of a vector as a matrix. Numba's `reshape` would call into C."""
    kind = types.float64[:, ::1]

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = _pointer(context, builder, args[0], args[1], builder.mul(args[2], args[3]))
        array, item = context.make_array(kind)(context, builder), _INDEX(8)
        strides = [builder.mul(args[3], item), item]
        populate_array(array, data, list(args[2:]), strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(_FLOATS, types.int64, types.int64, types.int64), codegen
