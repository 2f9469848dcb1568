"""Sums of many terms that are held as logarithms."""

import numpy as np

from pymc_oas.engine.numerics.special import INF, exp, fill, log
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix


@entry
def _add_logs(logs: Matrix, ends: Ints, top: Floats, out: Matrix) -> None:
    """Row g of `out` sums over the rows of `logs` before `ends[g]` that no earlier one has used."""
    for g in range(len(ends)):
        first, total = ends[g - 1] if g else 0, out[g]
        fill(top, -INF)
        fill(total, 0.0)
        for j in range(first, ends[g]):
            row = logs[j]
            for b in range(len(top)):
                top[b] = max(top[b], row[b])
        for j in range(first, ends[g]):
            row = logs[j]
            for b in range(len(top)):
                total[b] += exp(row[b] - top[b])
        for b in range(len(top)):
            total[b] = top[b] + log(total[b])


def sum_logs(logs: Matrix, sizes: Ints | list[int]) -> Matrix:
    """The logarithms of sums over groups of consecutive rows."""
    out, ends = np.empty((len(sizes), logs.shape[1])), np.cumsum(sizes, dtype=np.int64)
    _add_logs(np.ascontiguousarray(logs), ends, np.empty(logs.shape[1]), out)
    return out
