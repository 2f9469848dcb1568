"""A quick refusal of a trace that cannot fit in memory. Otherwise the draws would be lost."""

import os
from collections.abc import Mapping

from pymc_oas._types import Array

_COPIES = 2  # of the draws. PyMC may copy them to join the chains, and results need room too
_GIB = 2**30


def _physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return float("inf")


def check_room(point: Mapping[str, Array], draws: int) -> None:
    """Refuse to record these variables so many times, over all chains."""
    sizes = {name: draws * value.nbytes for name, value in point.items()}
    needed = _COPIES * sum(sizes.values())
    memory = _physical_memory()
    if needed <= memory:
        return
    largest = sorted(sizes, key=lambda name: -sizes[name])[:2]
    raise ValueError(
        f"{draws:,} draws need {needed / _GIB:,.1f} GiB to be made and read, and this machine "
        f"has {memory / _GIB:,.1f}. The largest variables are {largest}. Lower `draws` or "
        "`chains`, or `max_clusters` in oas.Mixture."
    )
