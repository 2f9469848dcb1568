"""A second process that compiles functions into the disk cache, while this one compiles others.

Numba compiles one function at a time in a process. Nothing waits for the helper or depends on it:
a function that is not in the cache when it is needed is compiled on the spot, as ever.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import cast

from numba import config

from pymc_oas.engine.runtime.cache import awaits_its_code
from pymc_oas.engine.runtime.native import Native
from pymc_oas.engine.runtime.threads import usable_cores

_PACKAGE = Path(__file__).parents[2]

# Its arguments are the package's folder, and then the full name of each function. It skips the
# package's `__init__.py`, since that imports PyMC, which takes seconds and the engine needs none.
_PROGRAM = """
import pkgutil, sys, types

package = sys.modules["pymc_oas"] = types.ModuleType("pymc_oas")
package.__path__ = [sys.argv[1]]
for name in sys.argv[2:]:
    pkgutil.resolve_name(name).address
"""


def is_uncompiled(function: Callable[..., object]) -> bool:
    """Return whether a function's code is neither loaded nor on disk, and could be kept there."""
    native = cast(Native, function)
    return not native.overloads and awaits_its_code(native.py_func)


def _can_start() -> bool:
    """Return whether there is a core to spare, and a Python to run on it."""
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return is_python and usable_cores() > 1


def _environment() -> dict[str, str]:
    """Return the environment in which the helper finds the same modules and the same cache."""
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path))),
        "NUMBA_CACHE_DIR": config.CACHE_DIR,
    }


class Helper:
    """The handle of one such process at a time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, functions: Sequence[Callable[..., object]]) -> None:
        """Begin to compile these functions of the engine in turn, if the machine allows."""
        self.stop()
        if not _can_start():
            return
        names = [f"{function.__module__}:{function.__name__}" for function in functions]
        # -P keeps the working folder out of the path.
        command = [sys.executable, "-P", "-c", _PROGRAM, str(_PACKAGE), *names]
        with contextlib.suppress(OSError):  # such as a limit on processes
            self._process = subprocess.Popen(
                command,
                env=_environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def stop(self) -> None:
        """End the process, if there is one. What it has finished stays in the cache."""
        process = self._process
        self._process = None
        if process is not None:
            process.kill()
            process.wait()
