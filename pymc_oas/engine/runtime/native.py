"""Decorators that compile a function once, for its annotated types, and cache it on disk."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_type_hints

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from pymc_oas.engine.runtime.cache import open_cache
from pymc_oas.engine.runtime.structs import numba_type

F = TypeVar("F", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Explains the wait, once, when a function is not in the cache."""

    has_spoken = False

    def __init__(self, is_kept: bool) -> None:
        self.is_kept = is_kept

    def on_start(self, _: Any) -> None:
        if self.is_kept and not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            # Under PyMC's logger, so that it is shown and silenced with PyMC's own messages.
            logging.getLogger("pymc.oas").info(
                "Compiling pymc-oas for this machine, which can take half a minute. "
                "The result is kept on disk for later runs."
            )

    def on_end(self, _: Any) -> None:
        pass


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
        if self._wants_cache and (cache := open_cache(self.py_func)) is not None:
            self._cache = cache
        # Numba lets a function return a view only if it counts references. Ours have no owner.
        self.targetoptions["_nrt"] |= "array" in str(self.signature.return_type)
        with event.install_listener("numba:compile", _Announcer(self._wants_cache)):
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
