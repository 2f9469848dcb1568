"""A progress bar for long computations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import Progress, TimeElapsedColumn

# Rows times draws. Less than this takes under a second or so, and a bar would be noise.
WORTH_A_BAR = 50_000_000


@contextmanager
def progress(description: str, total: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar."""
    if not shown:
        yield lambda amount: None
        return
    with Progress(*Progress.get_default_columns(), TimeElapsedColumn()) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
