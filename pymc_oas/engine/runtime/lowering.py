"""Two changes to how Numba writes a function for LLVM, which make it run and compile faster.

An integer index is never negative, so none is tested for that. And short loops are left as they are
written, since an unrolled one spends longer in choosing among its versions than in running.
"""

from llvmlite.ir import Value
from numba import types
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.funcdesc import FunctionDescriptor
from numba.core.ir import Expr, Var
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Signature

# These look for closures and array expressions, which compiled code here never has.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites")


def _unsigned(signature: Signature) -> Signature:
    """Return the signature of reading or writing an array's item, with unsigned indexes.

    That of any other subscript, such as a slice, is returned as it is.
    """
    container, index, *value = signature.args
    is_tuple = isinstance(index, types.BaseTuple)
    parts = index if is_tuple else [index]
    are_integers = all(isinstance(part, types.Integer) for part in parts)
    if not (isinstance(container, types.Array) and are_integers):
        return signature
    unsigned = types.UniTuple(types.uintp, len(parts)) if is_tuple else types.uintp
    return signature.replace(args=(container, unsigned, *value))


class _Lower(Lower):
    """A lowering that tests no integer index for being negative."""

    def lower_getitem(
        self, result: types.Type, expr: Expr, value: Var, index: Var, signature: Signature
    ) -> Value:
        return super().lower_getitem(result, expr, value, index, _unsigned(signature))

    def lower_setitem(self, target: Var, index: Var, value: Var, signature: Signature) -> Value:
        return super().lower_setitem(target, index, value, _unsigned(signature))


class _LowerCompactly(_Lower):
    """A lowering that also has LLVM optimise for size, so that it unrolls no loop."""

    def setup_function(self, fndesc: FunctionDescriptor) -> None:
        super().setup_function(fndesc)
        self.function.attributes.add("optsize")


def _compiler(lower: type[Lower]) -> type[Compiler]:
    """Return Numba's own compiler, with this lowering and without the idle passes."""

    @register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(NativeLowering):
        _name = f"pymc_oas{lower.__name__}"
        lowering_class = lower

    class OwnCompiler(Compiler):
        def define_pipelines(self) -> list[PassManager]:
            pipelines = super().define_pipelines()
            for pipeline in pipelines:
                pipeline.passes = [
                    (Lowering if step is NativeLowering else step, description)
                    for step, description in pipeline.passes
                    if step.__name__ not in _IDLE_PASSES
                ]
            return pipelines

    return OwnCompiler


FOR_LONG_LOOPS = _compiler(_Lower)
FOR_SHORT_LOOPS = _compiler(_LowerCompactly)
