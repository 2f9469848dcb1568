"""Keeping PyMC's log quiet for one caller, while other threads log as before."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_is_quiet = contextvars.ContextVar("is_quiet", default=False)


def _may_pass(record: logging.LogRecord) -> bool:
    """Return whether to log a record: an error, or any from a caller who is not quiet."""
    return record.levelno >= logging.ERROR or not _is_quiet.get()


@contextlib.contextmanager
def quietly(is_quiet: bool) -> Iterator[None]:
    """Drop all but the errors that PyMC logs from this thread, if asked to."""
    # A logger's filter does not see its children's records, so each needs its own.
    for name in list(logging.root.manager.loggerDict):
        if name.split(".")[0] == "pymc":
            logging.getLogger(name).addFilter(_may_pass)
    token = _is_quiet.set(is_quiet)
    try:
        yield
    finally:
        _is_quiet.reset(token)
