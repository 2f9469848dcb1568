"""Telling the user why the first run takes a while."""

import logging
import time

from numba.core import event

_EVERY = 4.0  # seconds of compiling between two messages
# Under PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_LOG = logging.getLogger("pymc.oas")


class Announcer(event.Listener):
    """A listener that logs progress while one function is made ready.

    It hears nothing if that function is in the cache. It says nothing unless `is_kept`, which
    tells that the function's code will be kept on disk.
    """

    # All announcers of a process share these.
    _count = 0  # functions compiled so far
    _seconds = 0.0  # spent on them
    _due = _EVERY  # the value of `_seconds` at which to speak next

    def __init__(self, is_kept: bool) -> None:
        self.is_kept = is_kept
        # When each compilation under way began. They nest, as Numba compiles helpers of its own.
        self._starts: list[float] = []

    def on_start(self, _: event.Event) -> None:
        is_first = Announcer._count == 0 and not self._starts
        if self.is_kept and is_first:
            _LOG.info(
                "Compiling pymc-oas for this machine: up to 200 functions, in 10 to 20 seconds. "
                "They are kept on disk for later runs."
            )
        self._starts.append(time.monotonic())

    def on_end(self, _: event.Event) -> None:
        start = self._starts.pop()
        is_outermost = not self._starts
        if self.is_kept and is_outermost:
            Announcer._count += 1
            Announcer._seconds += time.monotonic() - start
            if Announcer._seconds > Announcer._due:
                Announcer._due += _EVERY
                _LOG.info("Compiled %d functions so far.", Announcer._count)
