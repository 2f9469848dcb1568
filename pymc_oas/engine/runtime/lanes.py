"""Floats held in vector registers, for small matrix algebra.

LLVM vectorises long loops by itself, but keeps their sums in memory. A row of a small matrix is too
short for that to pay. Lanes take the operators of arithmetic, with each other and with a number.
Arrays that they are loaded from must be `padded`.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

LANES = 8  # for a row of a matrix, or for as many clusters
WIDE = 16  # for the rows of a block, whose sums would otherwise wait for one another

_INDEX = ir.IntType(64)  # of an array
_LANE_INDEX = ir.IntType(32)
_FLOAT_BYTES = 8
_FLOATS = types.float64[::1]

# An intrinsic is given its arguments' types. It returns its signature, and a function that is
# given the arguments themselves and emits the code.
Args: TypeAlias = Sequence[Value]
Typed: TypeAlias = tuple[Signature, Callable[..., Value]]


class LanesType(types.Type):
    """The Numba type of a vector of `count` floats or integers."""

    def __init__(self, item: types.Type, count: int) -> None:
        self.item = item
        self.count = count
        super().__init__(f"lanes({item}, {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, dmm: DataModelManager, fe_type: LanesType) -> None:
        item = dmm.lookup(fe_type.item).get_value_type()
        super().__init__(dmm, fe_type, ir.VectorType(item, fe_type.count))


_LANES = LanesType(types.float64, LANES)
_WIDE = LanesType(types.float64, WIDE)
Lanes = Annotated[Any, _LANES]


def padded(length: int, step: int = LANES) -> int:
    """Return a length rounded up to a multiple of `step`."""
    return -(-length // step) * step


def spread(
    context: BaseContext, builder: IRBuilder, value: Value, kind: types.Type, wanted: types.Type
) -> Value:
    """Cast a value from type `kind` to `wanted`, and put it in every lane if lanes are wanted."""
    if kind == wanted or not isinstance(wanted, LanesType):
        return context.cast(builder, value, kind, wanted)
    undefined = context.get_value_type(wanted)(ir.Undefined)
    value = context.cast(builder, value, kind, wanted.item)
    first = builder.insert_element(undefined, value, _LANE_INDEX(0))
    all_from_first = ir.VectorType(_LANE_INDEX, wanted.count)(None)  # zeros
    return builder.shuffle_vector(first, undefined, all_from_first)


def _define(function: Callable[..., object], of_floats: str, of_integers: str) -> None:
    """Give lanes a binary operator, by naming its LLVM instructions for floats and for integers."""

    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, args: Sequence[types.Type], kws: object) -> Signature | None:
            # The operands must be lanes of one kind, or lanes and a number.
            kinds = {x for x in args if not isinstance(x, types.Number)}
            if len(kinds) != 1:
                return None
            kind = kinds.pop()
            return kind(*args) if isinstance(kind, LanesType) else None

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        left = spread(context, builder, args[0], sig.args[0], sig.return_type)
        right = spread(context, builder, args[1], sig.args[1], sig.return_type)
        if sig.return_type.item == types.int64:
            return getattr(builder, of_integers)(left, right)
        return getattr(builder, of_floats)(left, right, flags=("contract",))

    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(codegen)


# Each operator's instruction for floats and for integers, or "" where it has none.
_INSTRUCTIONS = {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "lshift": ("", "shl"),
    "rshift": ("", "ashr"),
}
for _name, _instructions in _INSTRUCTIONS.items():
    _define(getattr(operator, _name), *_instructions)
    _define(getattr(operator, f"i{_name}"), *_instructions)  # in place, as in `+=`


def _pointer(
    context: BaseContext, builder: IRBuilder, values: Value, at: Value, count: Value
) -> Value:
    """Return a pointer to `count` floats of an array from `at` on. Check bounds if Numba does."""
    array = context.make_array(_FLOATS)(context, builder, values)
    if context.enable_boundscheck:
        last = builder.add(at, builder.sub(count, _INDEX(1)))
        for index in (at, last):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [at])


def _lanes_at(
    context: BaseContext, builder: IRBuilder, kind: LanesType, values: Value, at: Value
) -> Value:
    """Return a pointer to the floats of an array from `at` on, as lanes of this kind."""
    pointer = _pointer(context, builder, values, at, _INDEX(kind.count))
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _loader(kind: LanesType) -> Callable[..., Lanes]:
    """Return an intrinsic that loads lanes of this kind from an array."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        values, at = args
        return builder.load(_lanes_at(context, builder, kind, values, at), align=_FLOAT_BYTES)

    return intrinsic(lambda typingctx, values, at: (kind(_FLOATS, types.int64), codegen))


def _splatter(kind: LanesType) -> Callable[..., Lanes]:
    """Return an intrinsic that puts one number in all lanes of this kind."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        return spread(context, builder, args[0], types.float64, kind)

    return intrinsic(lambda typingctx, value: (kind(types.float64), codegen))


# `load(values, at)` returns the floats of an array from a position on.
load = _loader(_LANES)
load_wide = _loader(_WIDE)
# `splat(value)` returns lanes that all hold one number.
splat = _splatter(_LANES)
splat_wide = _splatter(_WIDE)


@intrinsic
def store(typingctx: Context, values: types.Type, at: types.Type, lanes: types.Type) -> Typed:
    """Write lanes into an array, from a position on."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        array, position, vector = args
        pointer = _lanes_at(context, builder, lanes, array, position)
        builder.store(vector, pointer, align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.none(_FLOATS, types.int64, lanes), codegen


def _masker(comparison: str) -> Callable[..., Lanes]:
    """Return an intrinsic that keeps the lanes whose number compares so with a position.

    It sets the other lanes to 0.
    """

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        vector, position = args
        positions = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
        limit = spread(context, builder, position, types.int64, LanesType(types.int64, LANES))
        is_kept = builder.icmp_signed(comparison, positions, limit)
        return builder.select(is_kept, vector, vector.type(None))

    return intrinsic(lambda typingctx, lanes, position: (_LANES(_LANES, types.int64), codegen))


# `zero_before(lanes, position)` returns the lanes with 0 in those before a position.
zero_before = _masker(">=")
# `zero_but_at(lanes, position)` returns the lanes with 0 in all but one.
zero_but_at = _masker("==")


@intrinsic
def sum_of(typingctx: Context, lanes: types.Type) -> Typed:
    """Return the sum of the lanes, which are added in pairs."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        terms = [builder.extract_element(args[0], _LANE_INDEX(i)) for i in range(LANES)]
        while len(terms) > 1:
            first, second, *others = terms
            terms = [*others, builder.fadd(first, second)]
        return terms[0]

    return types.float64(_LANES), codegen


@intrinsic
def root_of(typingctx: Context, lanes: types.Type) -> Typed:
    """Return the square root of each lane."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, args)

    return _LANES(_LANES), codegen


@intrinsic
def if_above(
    typingctx: Context,
    value: types.Type,
    limit: types.Type,
    then: types.Type,
    otherwise: types.Type,
) -> Typed:
    """Return `then if value > limit else otherwise`, for numbers or for each lane."""
    given = value, limit, then, otherwise
    kind = next((x for x in given if isinstance(x, LanesType)), types.float64)

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        left, right, if_true, if_false = (
            spread(context, builder, arg, own_kind, kind)
            for arg, own_kind in zip(args, given, strict=True)
        )
        return builder.select(builder.fcmp_ordered(">", left, right), if_true, if_false)

    return kind(*given), codegen


@intrinsic
def matrix_at(
    typingctx: Context, values: types.Type, at: types.Type, rows: types.Type, width: types.Type
) -> Typed:
    """Return a view of a vector from `at` on as a matrix. Numba's `reshape` would call into C."""
    kind = types.float64[:, ::1]

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        vector, start, n_rows, n_columns = args
        data = _pointer(context, builder, vector, start, builder.mul(n_rows, n_columns))
        array = context.make_array(kind)(context, builder)
        item = _INDEX(_FLOAT_BYTES)
        strides = [builder.mul(n_columns, item), item]
        populate_array(array, data, [n_rows, n_columns], strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(_FLOATS, types.int64, types.int64, types.int64), codegen


@intrinsic
def columns_from(typingctx: Context, matrix: types.Type, first: types.Type) -> Typed:
    """Return a view of a matrix from one column on.

    The view keeps the matrix's shape, so each row's end lies in the next row and must not be read.
    """
    kind = types.float64[:, ::1]

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        whole = context.make_array(kind)(context, builder, args[0])
        view = context.make_array(kind)(context, builder)
        data = builder.gep(whole.data, [args[1]])
        populate_array(view, data, whole.shape, whole.strides, whole.itemsize, meminfo=None)
        return view._getvalue()

    return kind(kind, types.int64), codegen
