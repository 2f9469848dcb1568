"""Threads within one chain."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from numba import config

_ROWS_PER_THREAD = 100_000  # with fewer, starting a thread costs about what it saves
_MOST_THREADS = 8  # in one chain, however many cores there are


def thread_count(n: int) -> int:
    """Return how many threads pay for n rows.

    A worker process gets one, as its siblings have the other cores.
    """
    if multiprocessing.parent_process() is not None:
        return 1
    return max(1, min(config.NUMBA_NUM_THREADS, n // _ROWS_PER_THREAD, _MOST_THREADS))


def share_out(job: Callable[[int], None], shares: int) -> None:
    """Run `job(share)` for each share. The threads end with it, so none is alive at a fork."""
    with ThreadPoolExecutor(shares - 1) as pool:
        others = [pool.submit(job, share) for share in range(1, shares)]
        job(0)
        for other in others:
            other.result()
