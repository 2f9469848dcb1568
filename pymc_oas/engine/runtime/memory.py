"""Arrays that are sized for the worst case, and seldom used beyond their start."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_MAPPED_FROM = 1 << 18  # bytes. A smaller array is not worth pages of its own
_CACHE_LINE = 64  # bytes


def reserve(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that start on a cache line, and take memory page by page as they are written.

    `np.zeros` would ask for huge pages, and the first write would then clear 2 MiB.
    """
    count = math.prod(shape) if isinstance(shape, tuple) else shape
    size = int(count) * np.dtype(dtype).itemsize
    if size < _MAPPED_FROM:
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        start = -raw.ctypes.data % _CACHE_LINE
        return raw[start : start + size].view(dtype).reshape(shape)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)
