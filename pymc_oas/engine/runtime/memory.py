"""Arrays that are sized for the worst case, and seldom used beyond their start."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PAGES = 1 << 18  # bytes


def reserve(shape: int | tuple[int, ...], dtype: Any = np.float64) -> NDArray[Any]:
    """Zeros that take memory page by page, as they are written.

    NumPy asks for huge pages, and the first write then clears 2 MiB.
    """
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    if size < _PAGES:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
