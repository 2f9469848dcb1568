"""Floats held in vector registers, for small matrix algebra.

LLVM vectorises long loops by itself, but keeps their sums in memory. A row of a small matrix is too
short for that to pay. Lanes take the operators of arithmetic, with each other and with a number.
Arrays that they are loaded from must be `padded`.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

LANES = 8  # for a row of a matrix, or for as many clusters
WIDE = 16  # for the rows of a block, whose sums would otherwise wait for one another
_INDEX = ir.IntType(64)
_FLOATS = types.float64[::1]


class LanesType(types.Type):
    """So many floats or integers."""

    def __init__(self, item: Any, count: int) -> None:
        self.item = item
        self.count = count
        super().__init__(f"lanes({item}, {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, dmm: Any, fe_type: Any) -> None:
        item = dmm.lookup(fe_type.item).get_value_type()
        super().__init__(dmm, fe_type, ir.VectorType(item, fe_type.count))


_LANES = LanesType(types.float64, LANES)
_WIDE = LanesType(types.float64, WIDE)
Lanes = Annotated[Any, _LANES]


def padded(length: int, step: int = LANES) -> int:
    """The next multiple of `step`."""
    return -(-length // step) * step


def spread(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Cast a value, and put it in every lane if lanes are wanted."""
    if kind == wanted or not isinstance(wanted, LanesType):
        return context.cast(builder, value, kind, wanted)
    undefined = context.get_value_type(wanted)(ir.Undefined)
    position = ir.IntType(32)
    value = context.cast(builder, value, kind, wanted.item)
    first = builder.insert_element(undefined, value, position(0))
    return builder.shuffle_vector(first, undefined, ir.VectorType(position, wanted.count)(None))


def _define(function: Callable[..., Any], of_floats: str, of_integers: str) -> None:
    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            kinds = {x for x in args if not isinstance(x, types.Number)}
            is_ours = len(kinds) == 1 and isinstance(kind := kinds.pop(), LanesType)
            return kind(*args) if is_ours else None

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pairs = zip(args, sig.args, strict=True)
        left, right = (spread(context, builder, *pair, sig.return_type) for pair in pairs)
        if sig.return_type.item == types.int64:
            return getattr(builder, of_integers)(left, right)
        return getattr(builder, of_floats)(left, right, flags=("contract",))

    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(codegen)


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "lshift": ("", "shl"),
    "rshift": ("", "ashr"),
}.items():
    _define(getattr(operator, _name), *_instructions)
    _define(getattr(operator, f"i{_name}"), *_instructions)


def _pointer(context: Any, builder: Any, values: Any, at: Any, count: Any) -> Any:
    array = context.make_array(_FLOATS)(context, builder, values)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, builder.sub(count, _INDEX(1)))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [at])


def _lanes_at(context: Any, builder: Any, kind: LanesType, values: Any, at: Any) -> Any:
    pointer = _pointer(context, builder, values, at, _INDEX(kind.count))
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _loader(kind: LanesType) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_lanes_at(context, builder, kind, *args), align=8)

    return intrinsic(lambda typingctx, values, at: (kind(_FLOATS, types.int64), codegen))


def _splatter(kind: LanesType) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return spread(context, builder, args[0], types.float64, kind)

    return intrinsic(lambda typingctx, value: (kind(types.float64), codegen))


# the lanes from a position on
load = _loader(_LANES)
load_wide = _loader(_WIDE)
# one number in every lane
splat = _splatter(_LANES)
splat_wide = _splatter(_WIDE)


@intrinsic
def store(typingctx: Any, values: Any, at: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _lanes_at(context, builder, lanes, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(_FLOATS, types.int64, lanes), codegen


def _masker(comparison: str) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        positions = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
        limit = spread(context, builder, args[1], types.int64, LanesType(types.int64, LANES))
        is_kept = builder.icmp_signed(comparison, positions, limit)
        return builder.select(is_kept, args[0], args[0].type(None))

    return intrinsic(lambda typingctx, lanes, position: (_LANES(_LANES, types.int64), codegen))


# in the lanes before a position, or others
zero_before = _masker(">=")
zero_but_at = _masker("==")


@intrinsic
def sum_of(typingctx: Any, lanes: Any) -> Any:
    """Over the lanes, in pairs."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    return types.float64(_LANES), codegen


@intrinsic
def root_of(typingctx: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, args)

    return _LANES(_LANES), codegen


@intrinsic
def if_above(typingctx: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then if value > limit else otherwise`, for numbers or lanes."""
    given = value, limit, then, otherwise
    kind = next((x for x in given if isinstance(x, LanesType)), types.float64)

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        a, b, *options = (spread(context, builder, *x, kind) for x in zip(args, given, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), *options)

    return kind(*given), codegen


@intrinsic
def matrix_at(typingctx: Any, values: Any, at: Any, rows: Any, width: Any) -> Any:
    """A view of part of a vector as a matrix. Numba's `reshape` would call into C."""
    kind = types.float64[:, ::1]

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = _pointer(context, builder, args[0], args[1], builder.mul(args[2], args[3]))
        array = context.make_array(kind)(context, builder)
        item = _INDEX(8)
        strides = [builder.mul(args[3], item), item]
        populate_array(array, data, list(args[2:]), strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(_FLOATS, types.int64, types.int64, types.int64), codegen


@intrinsic
def columns_from(typingctx: Any, matrix: Any, first: Any) -> Any:
    """A view of a matrix from one column on. Each row's end, in the next, must not be read."""
    kind = types.float64[:, ::1]

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = context.make_array(kind)(context, builder, args[0])
        view = context.make_array(kind)(context, builder)
        data = builder.gep(whole.data, [args[1]])
        populate_array(view, data, whole.shape, whole.strides, whole.itemsize, meminfo=None)
        return view._getvalue()

    return kind(kind, types.int64), codegen
