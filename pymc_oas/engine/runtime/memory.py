"""Arrays that are sized for the worst case, and seldom used beyond their start."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

# bytes
_PAGES = 1 << 18
_LINE = 64


def reserve(shape: int | tuple[int, ...], dtype: Any = np.float64) -> NDArray[Any]:
    """Zeros that take memory page by page, as they are written. They start on a cache line.

    NumPy asks for huge pages, and the first write then clears 2 MiB.
    """
    count = math.prod(shape) if isinstance(shape, tuple) else shape
    size = int(count) * np.dtype(dtype).itemsize
    if size < _PAGES:
        raw = np.zeros(size + _LINE, np.uint8)
        return raw[-raw.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
