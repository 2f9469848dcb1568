"""What compiled code needs that Python has no words for."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_oas.engine.runtime.lanes import LanesType
from pymc_oas.engine.runtime.structs import Struct, StructType, emit_call


def _reinterpret(source: Any, target: Any) -> Any:
    """Of a number, or of each lane."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(sig.return_type))

    def typer(typingctx: Any, value: Any) -> Any:
        is_lanes = isinstance(value, LanesType)
        return LanesType(target, value.count)(value) if is_lanes else target(source), codegen

    return intrinsic(typer)


bits_of = _reinterpret(types.float64, types.int64)
float_of = _reinterpret(types.int64, types.float64)


@intrinsic
def call_address(typingctx: Any, function: Any, struct: Any) -> Any:
    """Call a compiled function that returns nothing on a `Struct`, given both their addresses."""
    kind = StructType(Struct)

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[1], context.get_value_type(kind))
        return emit_call(context, builder, args[0], types.none(kind), [pointer])

    return types.none(types.int64, types.int64), codegen


@intrinsic
def struct_at(typingctx: Any, address: Any, like: Any) -> Any:
    """Return the `Struct` at an address. It must be of the same class as `like`."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(like))

    return like(types.int64, like), codegen


@intrinsic
def call_python(typingctx: Any, function_id: Any, argument: Any) -> Any:
    """Call the Python function with this `id` on a float. Its exceptions reach the user."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        boxed = python.float_from_double(args[1])
        result = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), [boxed])
        python.decref(boxed)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(gil)
            context.call_conv.return_exc(builder)
        value = python.float_as_double(result)
        python.decref(result)
        python.gil_release(gil)
        return value

    return types.float64(types.int64, types.float64), codegen
