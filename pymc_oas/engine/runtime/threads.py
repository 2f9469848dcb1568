"""Threads within one chain."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from numba import config

_ROWS_PER_THREAD = 100_000  # with fewer, starting a thread costs about what it saves
_MOST_THREADS = 8  # in one chain, however many cores there are


def usable_cores() -> int:
    """Return how many cores this process may use. A worker has one, and its siblings the others."""
    is_worker = multiprocessing.parent_process() is not None
    return 1 if is_worker else int(config.NUMBA_NUM_THREADS)


def thread_count(n: int) -> int:
    """Return how many threads pay for n rows."""
    return max(1, min(usable_cores(), n // _ROWS_PER_THREAD, _MOST_THREADS))


def share_out(job: Callable[[int], None], shares: int) -> None:
    """Run `job(share)` for each share. The threads end with it, so none is alive at a fork."""
    with ThreadPoolExecutor(shares - 1) as pool:
        others = [pool.submit(job, share) for share in range(1, shares)]
        job(0)
        for other in others:
            other.result()
