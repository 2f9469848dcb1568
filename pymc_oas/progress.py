"""A progress bar for long computations."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import Progress, TimeElapsedColumn

# Rows times draws. More than this is known to take seconds.
WORTH_A_BAR = 50_000_000
_PATIENCE = 2.0  # seconds, before which a bar would be noise


@contextmanager
def progress(
    description: str, total: float, allowed: bool = True, at_once: bool = False
) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a progress bar by some amount, out of `total`.

    The bar shows once the work has taken a while, or from the start if `at_once`. It never shows
    unless it is `allowed`.
    """
    bar = Progress(*Progress.get_default_columns(), TimeElapsedColumn())
    task = bar.add_task(description, total=total)
    delay = 0.0 if at_once else _PATIENCE
    due = time.monotonic() + delay

    def advance(amount: float) -> None:
        bar.advance(task, amount)
        if allowed and not bar.live.is_started and time.monotonic() >= due:
            bar.start()

    try:
        advance(0)
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
