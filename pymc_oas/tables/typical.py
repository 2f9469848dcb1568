"""One row for each unit, by which to describe it and to plot it."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units


def _commonest(codes: Array, levels: int, units: Units) -> Array:
    """Return each unit's commonest code, or NaN where it has only gaps."""
    seen = ~np.isnan(codes)
    pair_of_row = units.codes[seen].astype(np.int64) * levels + codes[seen].astype(int)
    pairs, counts = np.unique(pair_of_row, return_counts=True)
    commonest_first = pairs[np.argsort(-counts, kind="stable")]
    unit_of_pair, code_of_pair = np.divmod(commonest_first, levels)
    seen_units, first_pairs = np.unique(unit_of_pair, return_index=True)
    found = np.full(len(units), np.nan)
    found[seen_units] = code_of_pair[first_pairs]
    return found


def typical_rows(schema: Schema, rows: Array, units: Units) -> Array:
    """Return each unit's mean of each number, and its commonest label of each category."""
    found = np.empty((len(units), rows.shape[1]))
    for c, column in enumerate(schema.kept):
        values = np.where(column.is_code(rows[:, c]), np.nan, rows[:, c])
        if column.levels:
            found[:, c] = _commonest(values, len(column.levels), units)
        else:  # a mean of equal numbers need not equal them
            found[:, c] = np.where(units.vary(values), units.means(values), units.largest(values))
    return found
