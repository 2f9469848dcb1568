"""Two changes to how Numba writes a function for LLVM, which make it run and compile faster.

An integer index is never negative, so none is tested for that. And short loops are left as they are
written, since an unrolled one spends longer in choosing among its versions than in running.
"""

from typing import Any

from numba import types
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

# These look for closures and array expressions, which compiled code here never has.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites")


def _unsigned(signature: Any) -> Any:
    """Of reading or writing an item."""
    container, index, *value = signature.args
    parts = index if isinstance(index, types.BaseTuple) else [index]
    if not (
        isinstance(container, types.Array) and all(isinstance(x, types.Integer) for x in parts)
    ):
        return signature
    index = types.UniTuple(types.uintp, len(parts)) if parts is index else types.uintp
    return signature.replace(args=(container, index, *value))


class _Lower(Lower):
    def lower_getitem(self, result: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        return super().lower_getitem(result, expr, value, index, _unsigned(signature))

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        return super().lower_setitem(target, index, value, _unsigned(signature))


class _LowerCompactly(_Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.function.attributes.add("optsize")


def _compiler(lower: type[Lower]) -> type[Compiler]:
    """Return Numba's own, with this lowering and without the idle passes."""

    @register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(NativeLowering):
        _name = f"pymc_oas{lower.__name__}"
        lowering_class = lower

    class OwnCompiler(Compiler):
        def define_pipelines(self) -> Any:
            pipelines = super().define_pipelines()
            for each in pipelines:
                each.passes = [
                    (Lowering if step is NativeLowering else step, description)
                    for step, description in each.passes
                    if step.__name__ not in _IDLE_PASSES
                ]
            return pipelines

    return OwnCompiler


FOR_LONG_LOOPS = _compiler(_Lower)
FOR_SHORT_LOOPS = _compiler(_LowerCompactly)
