"""A disk cache of machine code that an edit to any callee makes stale.

Numba's own watches only the file of the function itself.
"""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from numba import config

if TYPE_CHECKING:
    from numba.core.caching import FunctionCache, IndexDataCacheFile

T = TypeVar("T")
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


class _StampedFiles:
    """One function's files in Numba's cache, with the stamp in its code as well as in its index.

    Numba writes a new index before the new code. A process that is stopped between the two would
    leave stale code under a fresh stamp, and one that reads between the two would run that code.
    """

    def __init__(self, files: "IndexDataCacheFile") -> None:
        self._files = files
        self._stamp = files._source_stamp
        self._load_index = functools.partial(_or_nothing, files._load_index, {})
        vars(files)["_load_index"] = self._load_index

    @property
    def is_fresh(self) -> bool:
        """Whether the index lists any code for the present source."""
        return bool(self._load_index())

    def save(self, key: Hashable, code: object) -> None:
        """Write the code for a signature and a kind of processor."""
        self._files.save(key, (self._stamp, code))

    def load(self, key: Hashable) -> object:
        """Return that code, or None if there is none for the present source."""
        stored = _or_nothing(functools.partial(self._files.load, key), None)
        if stored is None or stored[0] != self._stamp:
            return None
        return stored[1]


def _or_nothing(read: Callable[[], T], nothing: T) -> T:
    """Return what a file holds, or `nothing` if an earlier release wrote it, with a type now gone.

    The types in a file are read before its stamp can be looked at.
    """
    try:
        return read()
    except (AttributeError, ImportError):
        return nothing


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
        files = IndexDataCacheFile(cache._cache_path, cache._impl.filename_base, stamp)
        cache._cache_file = _StampedFiles(files)
        return cache if files._source_stamp == stamp else None
    except (AttributeError, ImportError, OSError, RuntimeError, TypeError):
        return None


def awaits_its_code(function: Callable[..., object]) -> bool:
    """Return whether a function has a disk cache, with nothing in it for the present source."""
    cache = open_cache(function)
    return cache is not None and not cache._cache_file.is_fresh
