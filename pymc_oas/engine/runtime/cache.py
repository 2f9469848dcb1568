"""A disk cache of machine code that an edit to any callee makes stale.

Numba's own watches only the file of the function itself.
"""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING

from numba import config

if TYPE_CHECKING:
    from numba.core.caching import FunctionCache

_ROOT = Path(__file__).parents[3]
# The only form of import that the package uses for its own modules. A test holds that.
_IMPORT = re.compile(r"^\s*from (pymc_oas[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _files_imported(module: str, names: str) -> set[Path]:
    """Return the files that `from module import names` reads, other than any `__init__.py`."""
    base = _ROOT.joinpath(*module.split("."))
    # From a folder, each name may be a module.
    places = [base / name for name in re.findall(r"\w+", names)] if base.is_dir() else [base]
    files = [place.with_suffix(".py") for place in places]
    return {file for file in files if file.exists()}


@functools.cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """Return a file's hash, and the package's files that it imports."""
    source = path.read_text("utf-8")
    imported: set[Path] = set()
    for module, names in _IMPORT.findall(source):
        imported |= _files_imported(module, names)
    return hashlib.sha256(source.encode()).digest(), imported


@functools.cache
def source_digest(path: Path) -> str:
    """Return a hash of a file and of all that it imports from the package, at any remove."""
    found = {path}
    waiting = [path]
    while waiting:
        _, imported = _read(waiting.pop())
        new = imported - found
        found |= new
        waiting += new
    hashes = sorted(_read(file)[0] for file in found)
    return hashlib.sha256(b"".join(hashes)).hexdigest()


def _index_or_nothing(load: Callable[[], dict[Hashable, str]]) -> dict[Hashable, str]:
    """Return a cache's index. It is empty if an earlier release wrote it, with a type now gone.

    Numba reads the types before it looks at the stamp.
    """
    try:
        return load()
    except (AttributeError, ImportError):
        return {}


def open_cache(function: Callable[..., object]) -> "FunctionCache | None":
    """Return a function's disk cache.

    Return None if there is nowhere to write, or if Numba's internals have moved.
    """
    try:
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        cache = FunctionCache(function)
        stamp = source_digest(Path(inspect.getfile(function))), config.BOUNDSCHECK
        # If Numba ignored our index file or our stamp, it would go on with its own stamp, and load
        # stale code. So both are checked.
        if not isinstance(cache._cache_file, IndexDataCacheFile):
            return None
        file = IndexDataCacheFile(cache._cache_path, cache._impl.filename_base, stamp)
        vars(file)["_load_index"] = functools.partial(_index_or_nothing, file._load_index)
        cache._cache_file = file
        return cache if file._source_stamp == stamp else None
    except (AttributeError, ImportError, OSError, RuntimeError, TypeError):
        return None
