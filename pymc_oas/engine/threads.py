"""Threads for the block allocation of one large chain."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from numba import config

from pymc_oas.engine.block_allocation import allocate_share
from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.native import address_of
from pymc_oas.engine.state import Chain, Workspace

_ROWS_PER_THREAD = 100_000  # with fewer, starting a thread costs about what it saves


def thread_count(n: int) -> int:
    """How many threads pay. A worker process gets one, as its siblings have the other cores."""
    if multiprocessing.parent_process() is not None:
        return 1
    return max(1, min(config.NUMBA_NUM_THREADS, n // _ROWS_PER_THREAD, 8))


def use_threads(chain: Chain, kernels: Sequence[Kernel]) -> None:
    """Add a thread for each of these copies of the kernel.

    The threads last for one pass, so none is alive when PyMC forks.
    """
    address_of(allocate_share)
    others = [Workspace(kernel, len(chain.atoms), chain.block_rows) for kernel in kernels]
    shares = 1 + len(others)

    def run(_: float) -> float:
        with ThreadPoolExecutor(len(others)) as pool:
            jobs = [
                pool.submit(allocate_share, chain, work, share, shares)
                for share, work in enumerate(others, 1)
            ]
            allocate_share(chain, chain.work, 0, shares)
            for job in jobs:
                job.result()
        return 0.0

    chain._run_in_threads = run
    chain.run_in_threads = id(run)
