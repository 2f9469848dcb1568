"""Rank correlations of columns with gaps."""

import numpy as np
import pandas as pd

from pymc_oas._types import Array

_FEWEST_ROWS = 10  # that a pair of columns must share, for a correlation
_COLUMNS_AT_ONCE = 256  # so that a wide table needs little memory


def _with_all(ranks: Array, is_seen: Array, own: slice) -> Array:
    """Return the correlations of the `own` columns with all, each on the rows that have both.

    `ranks` has 0 in the gaps, and `is_seen` has 1 for each cell that is no gap.
    """
    counts = np.maximum(is_seen[:, own].T @ is_seen, 1)
    means = ranks[:, own].T @ is_seen / counts
    other_means = is_seen[:, own].T @ ranks / counts
    variances = (ranks[:, own] ** 2).T @ is_seen / counts - means**2
    other_variances = is_seen[:, own].T @ ranks**2 / counts - other_means**2
    covariances = ranks[:, own].T @ ranks / counts - means * other_means
    spreads = np.sqrt(np.maximum(variances * other_variances, 1e-9))
    return np.where(counts >= _FEWEST_ROWS, covariances / spreads, 0.0)


def _of_complete(ranks: Array, own: slice) -> Array:
    """Return the correlations of the `own` columns with all, where there are no gaps.

    That is far quicker than `_with_all`.
    """
    if len(ranks) < _FEWEST_ROWS:
        return np.zeros((ranks[:, own].shape[1], ranks.shape[1]))
    offsets = ranks - ranks.mean(axis=0)
    unit = offsets / np.maximum(np.linalg.norm(offsets, axis=0), 1e-9)
    return np.asarray(unit[:, own].T @ unit)


def closest_columns(rows: Array, most: int) -> tuple[Array, Array]:
    """Return each column's most correlated ones, the closest first, and those rank correlations.

    Both are column by place, and a column counts among its own. A pair with few rows has 0.
    """
    ranks = pd.DataFrame(rows).rank().to_numpy()
    is_seen = (~np.isnan(ranks)).astype(float)
    ranks = np.nan_to_num(ranks)
    columns = []
    correlations = []
    for start in range(0, rows.shape[1], _COLUMNS_AT_ONCE):
        own = slice(start, start + _COLUMNS_AT_ONCE)
        found = _of_complete(ranks, own) if is_seen.all() else _with_all(ranks, is_seen, own)
        strengths = np.abs(found).round(12)  # so that rounding error breaks no tie
        closest = np.argsort(-strengths, axis=1, kind="stable")[:, :most]
        columns.append(closest)
        correlations.append(np.take_along_axis(found, closest, axis=1))
    return np.vstack(columns), np.vstack(correlations)
