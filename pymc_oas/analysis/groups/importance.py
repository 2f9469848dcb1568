"""Which columns tell the groups apart."""

import itertools
import math

import numpy as np
from scipy import special, stats

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit

_MOST_ROWS = 20_000  # enough to rank the columns by
_GAP = -1  # the code of a cell that has no value
_NUDGE = 1e-9  # lowers each edge's level, so that rounding moves no edge past a group's end
_LEAST_COUNT = 0.5  # of rows, for a pair of a group and a code to count as one that occurs

# The bins of one numeric column.
_ROWS_IN_A_BIN = 20
_FEWEST_BINS = 4
_MOST_BINS = 50

# The grid of a pair of columns.
_ROWS_IN_A_CELL = 8
_MOST_BINS_OF_A_PAIR = 8  # along each column
_CANDIDATES = 8  # the best columns, among which a pair is chosen


def _some_rows(fit: Fit, weights: Array) -> tuple[Array, Array]:
    """Return enough of the rows to rank the columns by, with their weights."""
    rows = np.random.default_rng(0).permutation(fit.n)[:_MOST_ROWS]
    return fit.rows[rows], weights[:, rows]


def _binned(values: Array, weights: Array, bins: int) -> Array:
    """Return each number's bin, from 0. The bins would be equally full if the groups were.

    So a small group that lies apart gets bins of its own.
    """
    seen = ~np.isnan(values)
    own = weights[:, seen]
    evened = np.sum(own / np.maximum(own.sum(axis=1, keepdims=True), 1), axis=0)
    if not evened.any():
        return np.full(len(values), _GAP)
    levels = np.arange(1, bins) / bins - _NUDGE
    edges = np.quantile(values[seen], levels, method="inverted_cdf", weights=evened)
    return np.where(seen, edges.searchsorted(values), _GAP)


def _explained(codes: Array, weights: Array) -> float:
    """Return the share of the groups' entropy that knowing a row's code removes."""
    seen = codes != _GAP
    counts = np.array([np.bincount(codes[seen], own[seen], minlength=1) for own in weights])
    if np.count_nonzero(counts.sum(axis=1)) < 2:
        return 0.0
    joint = counts / counts.sum()
    of_group = joint.sum(axis=1)
    of_code = joint.sum(axis=0)
    information = special.rel_entr(joint, np.outer(of_group, of_code)).sum()
    # Miller and Madow's estimate of what a column that tells nothing would score.
    used_cells = np.sum(counts >= _LEAST_COUNT)
    free_cells = used_cells - np.count_nonzero(of_group) - np.count_nonzero(of_code) + 1
    by_chance = max(free_cells, 0) / (2 * seen.sum())
    return float(np.clip((information - by_chance) / stats.entropy(of_group), 0, 1))


def importance_of(fit: Fit, weights: Array) -> Array:
    """Return, for each kept column, the share of the groups' entropy that it alone removes.

    `weights` are each row's memberships, as group by row.
    """
    rows, weights = _some_rows(fit, weights)
    affordable = np.clip(len(rows) // _ROWS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS)
    bins = len(weights) * math.ceil(affordable / len(weights))  # as many for each group
    scores = []
    for column, values in zip(fit.schema.kept, rows.T, strict=True):
        if column.levels:
            codes = np.nan_to_num(values, nan=_GAP).astype(int)
        else:
            codes = _binned(values, weights, bins)
        scores.append(_explained(codes, weights))
    return np.array(scores)


def best_pair(fit: Fit, weights: Array, ranked: list[int]) -> list[int]:
    """Return the two of the ranked columns that say most together. Numeric ones come first."""
    numeric = [c for c in ranked if not fit.schema.kept[c].levels]
    if len(numeric) < 2:
        labelled = [c for c in ranked if c not in numeric]
        return sorted((numeric + labelled)[:2])
    rows, weights = _some_rows(fit, weights)
    bins = int(np.clip(np.sqrt(len(rows) / _ROWS_IN_A_CELL), 2, _MOST_BINS_OF_A_PAIR))
    codes = {c: _binned(rows[:, c], weights, bins) for c in numeric[:_CANDIDATES]}

    def together(pair: tuple[int, int]) -> float:
        first, second = (codes[c] for c in pair)
        has_gap = (first == _GAP) | (second == _GAP)
        return _explained(np.where(has_gap, _GAP, first * bins + second), weights)

    return sorted(max(itertools.combinations(codes, 2), key=together))
