"""Decorators that compile a function once, for its annotated types, and cache it on disk."""

import contextlib
import copy
import functools
import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast, get_type_hints

from llvmlite import binding
from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing import Signature

from pymc_oas.engine.runtime.announcer import Announcer
from pymc_oas.engine.runtime.cache import open_cache
from pymc_oas.engine.runtime.lanes import Lanes
from pymc_oas.engine.runtime.lowering import FOR_LONG_LOOPS, FOR_SHORT_LOOPS
from pymc_oas.engine.runtime.structs import numba_type

F = TypeVar("F", bound=Callable[..., Any])
_compiling: list["Native"] = []  # the functions now being compiled, the innermost last


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector.

    Numba makes so many objects that searching them for garbage takes a seventh of its time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Native(CPUDispatcher):
    """A function that is compiled on first use, for the one signature that it is annotated with."""

    def __init__(
        self,
        function: Callable[..., Any],
        cache: bool = True,
        short_loops: bool = False,
        **options: Any,
    ) -> None:
        defaults = {
            "nopython": True,
            "_nrt": False,  # no allocation, hence no reference counts in the inner loops
            "error_model": "numpy",
            "fastmath": {"contract"},  # the other flags would drop NaN, infinity or rounding
            "no_cpython_wrapper": True,
            "no_cfunc_wrapper": True,
        }
        pipeline = FOR_SHORT_LOOPS if short_loops else FOR_LONG_LOOPS
        super().__init__(function, {}, defaults | options, pipeline_class=pipeline)
        self._wants_cache = cache

    @functools.cached_property
    def signature(self) -> Signature:
        """The Numba signature that the annotations spell."""
        hints = get_type_hints(self.py_func, include_extras=True)
        return_type = numba_type(hints.pop("return"))
        return return_type(*map(numba_type, hints.values()))

    @functools.cached_property
    def address(self) -> int:
        """The address of the machine code. Reading this compiles the function, or loads it."""
        with global_compiler_lock, _without_collecting():
            if not self.overloads:
                self._compile_once()
        result = self.overloads[self.signature.args]
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    @property
    def is_inline(self) -> bool:
        """Whether the function's callers each get a copy of its code."""
        return bool(self.targetoptions.get("forceinline"))

    @functools.cached_property
    def callees(self) -> list["Native"]:
        """The functions that this one's machine code calls by name.

        An inline function is copied and not called, so its own callees stand in its place.
        """
        names = self.py_func.__code__.co_names
        named = [self.py_func.__globals__.get(name) for name in names]
        # A call may also be written as `module.function`.
        modules = [value for value in named if isinstance(value, ModuleType)]
        named += [vars(module).get(name) for module in modules for name in names]
        callees: list[Native] = []
        for value in named:
            if isinstance(value, Native) and value is not self:
                callees += value.callees if value.is_inline else [value]
        return callees

    def _publish(self) -> None:
        """Make callers call this function by name.

        Numba would otherwise copy it into every caller, and optimise it anew.
        """
        result = self.overloads[self.signature.args]
        by_name = copy.copy(result.fndesc)
        by_name.mangled_name = f"{self.py_func.__module__}.{self.py_func.__qualname__}"
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        binding.add_symbol(by_name.mangled_name, address)
        self.targetctx.remove_user_function(result.entry_point)
        self.targetctx.insert_user_function(result.entry_point, by_name)

    def _compile_once(self) -> None:
        """Compile the function or load it from the cache, after all of its callees."""
        for callee in self.callees:
            _ = callee.address
        cache = open_cache(self.py_func) if self._wants_cache else None
        if cache is not None:
            self._cache = cache
        # Numba lets a function return a view only if it counts references. Ours have no owner.
        if "array" in str(self.signature.return_type):
            self.targetoptions["_nrt"] = True
        with event.install_listener("numba:compile", Announcer(self._wants_cache)):
            _compiling.append(self)
            try:
                self.compile(self.signature)
            finally:
                _compiling.pop()
        self.disable_compile()
        if not self.is_inline:
            self._publish()

    def _check_caller(self, caller: "Native") -> None:
        """Refuse a caller that reaches this function other than by a global name.

        Once loaded from the cache, that caller would find no code to call, and crash.
        """
        wanted = self.callees if self.is_inline else [self]
        if caller._wants_cache and not set(wanted) <= set(caller.callees):
            raise TypeError(f"{caller.__name__} must call {self.__name__} by a global name.")

    def get_call_template(
        self, args: Sequence[types.Type], kws: Mapping[str, types.Type]
    ) -> tuple[object, ...]:
        """Compile this function when Numba meets a call to it, and tell Numba how to call it."""
        _ = self.address
        if _compiling:
            self._check_caller(_compiling[-1])
        return super().get_call_template(args, kws)

    def __call__(self, *args: object) -> Any:
        if self.targetoptions["no_cpython_wrapper"]:
            raise TypeError(f"{self.__name__} is not an `entry`: only compiled code can call it.")
        _ = self.address
        return super().__call__(*args)

    def __reduce__(self) -> str:
        return self.__name__  # so it is pickled as a reference to its global name


def compiled(function: F) -> F:
    """Compile a function that only compiled code calls. Its loops are left as they are written."""
    return cast(F, Native(function, short_loops=True))


def vectorised(function: F) -> F:
    """Compile as `compiled` does, but optimise long loops, such as those over a block's rows."""
    return cast(F, Native(function))


def inline(function: F) -> F:
    """Compile a small function into each of its callers."""
    return cast(F, Native(function, short_loops=True, forceinline=True))


def on_lanes(function: Callable[[float], float]) -> Callable[[Lanes], Lanes]:
    """Return a twin of an `inline` function of one number, which works on each lane."""
    scalar = cast(Native, function).py_func
    twin = FunctionType(scalar.__code__, scalar.__globals__)
    twin.__annotations__ = dict.fromkeys(scalar.__annotations__, Lanes)
    twin.__qualname__ = f"{scalar.__qualname__}_lanes"
    return inline(twin)


def reordering(function: F) -> F:
    """Compile as `vectorised` does, with leave to reorder sums and products so they vectorise."""
    return cast(F, Native(function, fastmath={"contract", "reassoc"}))


def entry(function: F) -> F:
    """Compile a function that Python calls too. It releases the GIL."""
    return cast(F, Native(function, no_cpython_wrapper=False, nogil=True))


def unchecked(function: F) -> F:
    """Return an `entry` without the check of its arguments' types, which is as slow as a move."""
    native = cast(Native, function)
    _ = native.address
    return native.overloads[native.signature.args].entry_point


def address_of(function: Callable[..., Any]) -> int:
    """Return the address of a decorated function's machine code, compiling it if need be."""
    return cast(Native, function).address
