"""Sums of many terms that are held as logarithms."""

import numpy as np

from pymc_oas.engine.numerics.special import INF, copy, exp, log
from pymc_oas.engine.runtime.native import entry, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix


@vectorised
def _add_logs(logs: Matrix, last: Floats, top: Floats, total: Floats) -> None:
    """Fill `total` with the log of each column's sum, over `logs` and one more row, `last`.

    `top` is scratch.
    """
    copy(last, top)
    for j in range(len(logs)):
        row = logs[j]
        for b in range(len(top)):
            top[b] = max(top[b], row[b])
    for b in range(len(top)):
        total[b] = exp(last[b] - top[b])
    for j in range(len(logs)):
        row = logs[j]
        for b in range(len(top)):
            total[b] += exp(row[b] - top[b])
    for b in range(len(top)):
        total[b] = top[b] + log(total[b])


@entry
def _add_groups(logs: Matrix, starts: Ints, lasts: Matrix, top: Floats, out: Matrix) -> None:
    """Fill each row of `out` with the log sums of one group of rows, and of its row of `lasts`."""
    for g in range(len(out)):
        last = lasts[g % len(lasts)]  # a single row serves every group
        _add_logs(logs[starts[g] : starts[g + 1]], last, top, out[g])


@entry
def _divide(logs: Matrix, starts: Ints, log_totals: Matrix, out: Matrix) -> None:
    """Fill `out` with each term's share of its group's total."""
    for g in range(len(log_totals)):
        log_total = log_totals[g]
        for j in range(starts[g], starts[g + 1]):
            row = logs[j]
            shares = out[j]
            for b in range(len(shares)):
                shares[b] = exp(row[b] - log_total[b])


def _starts_of(sizes: Ints | list[int]) -> Ints:
    """Return the first row of each group, and the end of the last."""
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


def _writable(values: Matrix) -> Matrix:
    """Return a matrix as compiled code takes it, with a copy only if it needs one."""
    return np.require(values, float, ["C", "W"])


def sum_logs(logs: Matrix, sizes: Ints | list[int], lasts: Matrix | None = None) -> Matrix:
    """Return the logarithms of sums over groups of consecutive rows, as group by column.

    `sizes` says how many rows of `logs` each group has. `lasts` has one more row of terms for each
    group, or one row for all.
    """
    width = logs.shape[1]
    if lasts is None:
        lasts = np.full((1, width), -INF)
    out = np.empty((len(sizes), width))
    _add_groups(_writable(logs), _starts_of(sizes), _writable(lasts), np.empty(width), out)
    return out


def shares_of_sums(logs: Matrix, sizes: Ints, lasts: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return `sum_logs`, and each term's share of its sum: those of `logs`, then of `lasts`."""
    log_totals = sum_logs(logs, sizes, lasts)
    shares = np.empty(logs.shape)
    _divide(_writable(logs), _starts_of(sizes), log_totals, shares)
    with np.errstate(invalid="ignore"):  # a sum of nothing has no shares
        return log_totals, shares, np.exp(lasts - log_totals)
