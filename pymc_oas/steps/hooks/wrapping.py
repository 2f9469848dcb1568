"""Replacing a function inside PyMC, after checking that it is still what we take it for."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any, TypeAlias

import pymc as pm

# One of PyMC's own functions, which is the first argument of its wrapper.
Original: TypeAlias = Callable[..., Any]


@dataclass(frozen=True)
class Hook:
    """A replacement of `module.name` by `wrapper(original, **arguments)`."""

    module: ModuleType
    name: str
    wrapper: Callable[..., Any]
    uses: tuple[str, ...]  # the parameters that the wrapper reads

    def fault(self) -> str | None:
        """Return what has changed in PyMC, if the wrapper would not work or not be called."""
        function = getattr(self.module, self.name, None)
        if not callable(function):
            return "is gone"
        if missing := set(self.uses) - set(inspect.signature(function).parameters):
            return f"no longer takes {sorted(missing)}"
        code = self.module.__spec__.loader.get_code(self.module.__name__)  # type: ignore[union-attr]
        if not _is_used_inside(code, self.name):
            return "is no longer called there"
        return None

    def apply(self) -> None:
        """Put the wrapper in place, unless it is there. It gets all its arguments by name."""
        original = getattr(self.module, self.name)
        if getattr(original, "_wrapped_by_oas", False):
            return
        positional = list(inspect.signature(original).parameters)

        @functools.wraps(original)
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            named = dict(zip(positional, args, strict=False))
            return self.wrapper(original, **named, **kwargs)

        wrapped._wrapped_by_oas = True  # type: ignore[attr-defined]
        setattr(self.module, self.name, wrapped)
        if vars(pm).get(self.name) is original and original.__module__ == self.module.__name__:
            setattr(pm, self.name, wrapped)  # pickle needs both names to be of one function


def locals_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the local variables of the running call of a function, or none if it is not running.

    This serves for values that PyMC does not pass on to the function that we wrap.
    """
    frame = inspect.currentframe()
    code = getattr(inspect.unwrap(function), "__code__", None)
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)


def _is_used_inside(code: CodeType, name: str) -> bool:
    """Return whether any function or class within this code, at any depth, refers to a name."""
    inner = (constant for constant in code.co_consts if inspect.iscode(constant))
    return any(name in each.co_names or _is_used_inside(each, name) for each in inner)


def install(hooks: Sequence[Hook]) -> None:
    """Apply all the hooks, or none."""
    for hook in hooks:
        if fault := hook.fault():
            raise ImportError(
                f"pymc_oas cannot work with PyMC {pm.__version__}: `{hook.module.__name__}."
                f"{hook.name}` {fault}. Upgrade pymc-oas, or install an earlier PyMC."
            )
    for hook in hooks:
        hook.apply()
