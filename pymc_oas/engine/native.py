"""Decorators that compile a function once, for its annotated types, and cache it on disk."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

from numba import config, types
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from pymc_oas.engine.structs import emit_call, numba_type

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def source_digest(folder: Path) -> str:
    """A hash of every Python file in a folder."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()


class _SourceCache(FunctionCache):
    """Numba's cache watches one file. This one watches all that a function can call directly."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folders = Path(__file__).parent, Path(inspect.getfile(function)).parent
        stamp = (*map(source_digest, folders), config.BOUNDSCHECK)
        self._cache_file = IndexDataCacheFile(self._cache_path, self._impl.filename_base, stamp)


class Native(CPUDispatcher):
    """A function that is compiled on first use, for the one signature that it is annotated with."""

    def __init__(self, function: Callable[..., Any], cache: bool = True, **options: Any) -> None:
        defaults = {
            "nopython": True,
            "_nrt": False,  # no allocation, hence no reference counts in the inner loops
            "error_model": "numpy",
            "fastmath": {"contract"},  # the other flags would drop NaN, infinity or rounding
            "no_cpython_wrapper": True,
            "no_cfunc_wrapper": True,
        }
        super().__init__(function, locals={}, targetoptions=defaults | options)
        self._wants_cache = cache

    @functools.cached_property
    def signature(self) -> Any:
        """The Numba signature that the annotations spell."""
        hints = get_type_hints(self.py_func, include_extras=True)
        return numba_type(hints.pop("return"))(*map(numba_type, hints.values()))

    @functools.cached_property
    def address(self) -> int:
        """Where the machine code is. Reading this compiles the function, or loads it."""
        with global_compiler_lock:
            if not self.overloads:
                self._compile_once()
        result = self.overloads[self.signature.args]
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def _compile_once(self) -> None:
        if self._wants_cache:
            try:
                self._cache = _SourceCache(self.py_func)
            except RuntimeError:  # nowhere to write, so compile in every process
                self._wants_cache = False
        # Numba lets a function return a view only if it counts references. Ours have no owner.
        self.targetoptions["_nrt"] |= "array" in str(self.signature.return_type)
        self.compile(self.signature)
        self.disable_compile()

    def get_call_template(self, args: Any, kws: Any) -> Any:
        _ = self.address
        return super().get_call_template(args, kws)

    def __call__(self, *args: Any) -> Any:
        if self.targetoptions["no_cpython_wrapper"]:
            raise TypeError(f"{self.__name__} is not an `entry`: only compiled code can call it.")
        _ = self.address
        return super().__call__(*args)

    def __reduce__(self) -> str:
        return self.__name__


def compiled(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, Native(function))


def inline(function: F) -> F:
    """Compile a small function into each of its callers."""
    return cast(F, Native(function, forceinline=True))


def reordering(function: F) -> F:
    """`compiled`, with leave to reorder sums and products, so that they vectorise."""
    return cast(F, Native(function, fastmath={"contract", "reassoc"}))


def entry(function: F) -> F:
    """Compile a function that Python calls too. It releases the GIL."""
    return cast(F, Native(function, no_cpython_wrapper=False, nogil=True))


def unchecked(function: F) -> F:
    """An `entry` without the check of its arguments' types, which takes as long as a move."""
    native = cast(Native, function)
    _ = native.address
    return native.overloads[native.signature.args].entry_point


def address_of(function: Callable[..., Any]) -> int:
    """The address of a decorated function's machine code."""
    return cast(Native, function).address


@intrinsic
def call_address(typingctx: Any, address: Any, argument: Any) -> Any:
    """Call the compiled function at this address, which takes one argument and returns nothing."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emit_call(context, builder, args[0], types.none(argument), args[1:])

    return types.none(types.int64, argument), codegen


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
