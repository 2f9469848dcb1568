"""What compiled code needs that Python has no words for."""

from collections.abc import Callable
from typing import Any

from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_oas.engine.runtime.lanes import Args, LanesType, Typed
from pymc_oas.engine.runtime.structs import Struct, StructType, emit_call


def _reinterpret(source: types.Type, target: types.Type) -> Callable[..., Any]:
    """Return an intrinsic that reads the bits of a number, or of each lane, as another type."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        return builder.bitcast(args[0], context.get_value_type(sig.return_type))

    def typer(typingctx: Context, value: types.Type) -> Typed:
        if isinstance(value, LanesType):
            return LanesType(target, value.count)(value), codegen
        return target(source), codegen

    return intrinsic(typer)


bits_of = _reinterpret(types.float64, types.int64)
float_of = _reinterpret(types.int64, types.float64)


@intrinsic
def call_address(typingctx: Context, function: types.Type, struct: types.Type) -> Typed:
    """Call a compiled function that returns nothing on a `Struct`, given both their addresses."""
    kind = StructType(Struct)

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        function_address, struct_address = args
        pointer = builder.inttoptr(struct_address, context.get_value_type(kind))
        return emit_call(context, builder, function_address, types.none(kind), [pointer])

    return types.none(types.int64, types.int64), codegen


@intrinsic
def struct_at(typingctx: Context, address: types.Type, like: types.Type) -> Typed:
    """Return the `Struct` at an address. It must be of the same class as `like`."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        return builder.inttoptr(args[0], context.get_value_type(like))

    return like(types.int64, like), codegen


@intrinsic
def call_python(typingctx: Context, function_id: types.Type, argument: types.Type) -> Typed:
    """Call the Python function with this `id` on a float. Its exceptions reach the user."""

    def codegen(context: BaseContext, builder: IRBuilder, sig: Signature, args: Args) -> Value:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        boxed = python.float_from_double(args[1])
        function = builder.inttoptr(args[0], python.pyobj)  # in CPython, an `id` is an address
        result = python.call_function_objargs(function, [boxed])
        python.decref(boxed)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(gil)
            context.call_conv.return_exc(builder)
        value = python.float_as_double(result)
        python.decref(result)
        python.gil_release(gil)
        return value

    return types.float64(types.int64, types.float64), codegen
