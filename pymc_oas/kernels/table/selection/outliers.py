"""Gaps in rows that are outliers.

An idle law is normal, so an outlier costs it much. If that row also lacks a relevant number, the
model has a cheap way out: a cluster for the row alone, a vast value in the gap, and a slope on it
that explains the outlier. So in such a row, a gap is taken to lie near its column's other values.
Other rows keep plain gaps, which the sampler can integrate out.
"""

from collections.abc import Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.engine_rows import CellBounds
from pymc_oas.kernels.table.selection.fees import idle_covariance
from pymc_oas.kernels.table.standardised import standardised
from pymc_oas.tables.scales import by_column
from pymc_oas.tables.schema import Schema

_LEAST_GAIN = 6.0  # in log likelihood, which is about half the cost of a cluster of one row
_MARGIN = 0.1  # of a column's range, on either side of it


def _gain(squares: Array, count: Array | int) -> Array:
    """Return the log likelihood that `count` cells with this sum of squares gain by a wider law."""
    ratio = np.maximum(squares / count, 1)
    return np.asarray(count * (ratio - 1 - np.log(ratio)) / 2)


def _are_outliers(z: Array) -> Array:
    """Return whether a regressor for each row alone would gain much, in one column or in many."""
    squares = np.nan_to_num(z) ** 2
    counts = np.maximum(np.sum(~np.isnan(z), axis=1), 1)
    in_one_column = _gain(squares.max(axis=1), 1)
    in_all_columns = _gain(squares.sum(axis=1), counts)
    return np.maximum(in_one_column, in_all_columns) > _LEAST_GAIN


def _given_the_others(z: Array) -> Array:
    """Return each cell's standardised residual, given the cells that are seen in its row."""
    is_seen = ~np.isnan(z)
    filled = np.nan_to_num(z)
    precision = np.linalg.inv(idle_covariance(z, np.ones(z.shape[1])))
    for row in np.flatnonzero(~is_seen.all(axis=1)):  # fill its gaps with their conditional means
        seen = is_seen[row]
        gaps = ~is_seen[row]
        pull = precision[np.ix_(gaps, seen)] @ filled[row, seen]
        filled[row, gaps] = -np.linalg.solve(precision[np.ix_(gaps, gaps)], pull)
    return np.where(is_seen, filled @ precision / np.sqrt(np.diag(precision)), np.nan)


def with_outliers_confined(
    schema: Schema, rows: Array, columns: Sequence[int], bounds: CellBounds | None
) -> CellBounds | None:
    """Return the bounds on the variates, with finite ones for outliers' gaps in these columns."""
    is_confined = np.isnan(rows) & np.isin(np.arange(rows.shape[1]), columns)
    if is_confined.any():
        z, _ = standardised(schema, rows)
        is_outlier = _are_outliers(z) | _are_outliers(_given_the_others(z[:, list(columns)]))
        is_confined &= is_outlier[:, None]
    if not is_confined.any():
        return bounds

    variates = by_column("centre", [column.scale for column in schema.kept], rows)
    if bounds is None:  # each cell is exact, or else a gap
        is_gap = np.isnan(variates)
        bounds = np.where(is_gap, -np.inf, variates), np.where(is_gap, np.inf, variates), 0.0
    lower, upper, log_jacobian = bounds

    least, most = np.nanmin(variates, axis=0), np.nanmax(variates, axis=0)
    margin = _MARGIN * (most - least)
    is_confined &= margin > 0
    lower = np.where(is_confined, least - margin, lower)
    upper = np.where(is_confined, most + margin, upper)
    return lower, upper, log_jacobian
