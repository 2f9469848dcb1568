"""Telling the user why the first run takes a while."""

import logging
import time
from typing import Any

from numba.core import event

_EVERY = 4.0  # seconds
# Under PyMC's logger, so that it is shown and silenced with PyMC's own messages.
_LOG = logging.getLogger("pymc.oas")


class Announcer(event.Listener):
    """Listens while one function is made ready. It hears nothing if that is in the cache."""

    _count = 0
    _seconds = 0.0
    _due = _EVERY

    def __init__(self, is_kept: bool) -> None:
        self.is_kept, self._starts = is_kept, list[float]()

    def on_start(self, _: Any) -> None:
        if self.is_kept and not (Announcer._count or self._starts):
            _LOG.info(
                "Compiling pymc-oas for this machine: up to 200 functions, in about 20 seconds. "
                "They are kept on disk for later runs."
            )
        self._starts.append(time.monotonic())

    def on_end(self, _: Any) -> None:
        start = self._starts.pop()
        if self.is_kept and not self._starts:  # Numba also compiles helpers of its own
            Announcer._count += 1
            Announcer._seconds += time.monotonic() - start
            if Announcer._seconds > Announcer._due:
                Announcer._due += _EVERY
                _LOG.info("Compiled %d functions so far.", Announcer._count)
