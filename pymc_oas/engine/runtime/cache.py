"""A disk cache of machine code that an edit to any callee makes stale.

Numba's own watches only the file of the function itself.
"""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import config

_ROOT = Path(__file__).parents[3]
# The only form of import that the package uses for its own modules. A test holds that.
_IMPORT = re.compile(r"^\s*from (pymc_oas[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """A file's hash, and the package's files that it imports."""
    source = path.read_text("utf-8")
    imported = set()
    for module, names in _IMPORT.findall(source):
        base = _ROOT.joinpath(*module.split("."))
        places = [base / name for name in re.findall(r"\w+", names)] if base.is_dir() else [base]
        imported |= {file for place in places if (file := place.with_suffix(".py")).exists()}
    return hashlib.sha256(source.encode()).digest(), imported


@functools.cache
def source_digest(path: Path) -> str:
    """A hash of a file and of all that it imports from the package, at any remove."""
    found = {path}
    waiting = [path]
    while waiting:
        new = _read(waiting.pop())[1] - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(sorted(_read(file)[0] for file in found))).hexdigest()


def _index_or_nothing(load: Callable[[], dict[Any, str]]) -> dict[Any, str]:
    """Return a cache's index. It is empty if an earlier release wrote it, with a type now gone.

    Numba reads the types before it looks at the stamp.
    """
    try:
        return load()
    except (AttributeError, ImportError):
        return {}


def open_cache(function: Callable[..., Any]) -> Any:
    """The function's cache. None if there is nowhere to write, or Numba's internals have moved."""
    try:
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        cache = FunctionCache(function)
        stamp = source_digest(Path(inspect.getfile(function))), config.BOUNDSCHECK
        # Were either ignored, Numba would go on with its own stamp, and load stale code.
        if not isinstance(cache._cache_file, IndexDataCacheFile):
            return None
        file = IndexDataCacheFile(cache._cache_path, cache._impl.filename_base, stamp)
        vars(file)["_load_index"] = functools.partial(_index_or_nothing, file._load_index)
        cache._cache_file = file
        return cache if file._source_stamp == stamp else None
    except (AttributeError, ImportError, OSError, RuntimeError, TypeError):
        return None
