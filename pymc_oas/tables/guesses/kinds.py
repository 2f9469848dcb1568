"""Whether a numeric column is nearer to normal as it is, or on the log scale."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from pymc_oas._types import Array
from pymc_oas.tables.guesses.correlations import closest_columns
from pymc_oas.tables.guesses.findings import CLOSE_CALL, Finding

_LOG_GAIN = 0.1  # in log density a row, for which the log scale is worth taking
_SKEWED = 1.0  # from this skewness on, the log scale need only fit as well
_CLOSE = 0.02  # in log density a row, within which the choice is a close call
_CLOSE_SKEWNESS = 0.15  # from _SKEWED, within which it is one too
_MANY_ZEROS = 0.02  # the share of zeros from which a column may pile up at 0
_SLIGHTLY_SKEWED = 0.3  # the skewness that it needs for that, or for a near tie to be a close call
_COARSE = 10  # whole numbers are counts if their least is under so many spreads of the logarithm
_ALIKE = 0.9  # the least rank correlation of two columns of one sort
_SPREAD_RATIO = 1.25  # and the most by which their relative spreads may differ
_MOST_ROWS = 2000  # from which the sorts are told
_MOST_ALIKE = 100  # columns, that each is compared with


def skewness(values: Array) -> float:
    """Return the third standardised moment."""
    offsets = (values - values.mean()) / values.std()
    return float(np.mean(offsets * offsets * offsets))


def are_whole(values: Array) -> bool:
    """Return whether all are whole numbers, but for rounding error."""
    return bool(np.all(np.abs(values - np.round(values)) < 1e-9))


def log_kind(values: Array) -> str:
    """Return "count" or "positive", for values that are to be on the log scale."""
    is_coarse = (values.min() + 1) * np.log1p(values).std() < _COARSE
    return "count" if is_coarse and are_whole(values) else "positive"


def _log_gain(positive: Array) -> float:
    """Return how much better a log-normal law fits than a normal one, in log density a row."""
    if not np.ptp(positive):
        return 0.0
    logs = np.log(positive)
    return float(np.log(positive.std() / logs.std()) - logs.mean())


def evidence_for_log(values: Array) -> float:
    """Return a number that is positive if the log scale suits values that are not negative."""
    skew = skewness(values)
    positive = values + 1 if are_whole(values) else values[values > 0]
    gain = _log_gain(positive)
    if np.mean(values == 0) > _MANY_ZEROS and skew > _SLIGHTLY_SKEWED:
        return max(gain, _LOG_GAIN)
    return gain if skew > _SKEWED else gain - _LOG_GAIN


def sorts_of(columns: Mapping[int, Array]) -> dict[int, int]:
    """Return a label for each column. Nearly proportional ones, like three lengths, share one."""
    rows = np.column_stack(list(columns.values()))
    stride = 1 + len(rows) // _MOST_ROWS
    rows = rows[::stride]
    logs = pd.DataFrame(np.log(np.where(rows > 0, rows, np.nan)))
    spreads = (logs.quantile(0.9) - logs.quantile(0.1)).to_numpy()
    closest, correlations = closest_columns(rows, _MOST_ALIKE)
    own = spreads[:, None]
    others = spreads[closest]
    has_like_spread = (own < _SPREAD_RATIO * others) & (others < _SPREAD_RATIO * own)
    is_alike = (correlations >= _ALIKE) & has_like_spread

    pairs = np.nonzero(is_alike)[0], closest[is_alike]
    links = sparse.coo_array((np.ones(len(pairs[0])), pairs), (len(columns), len(columns)))
    _, sorts = csgraph.connected_components(links, directed=False)
    return dict(zip(columns, sorts.tolist(), strict=True))


def _kind_by(evidence: float, own_evidence: float, values: Array) -> Finding[str]:
    """Return a column's kind, by the `evidence` for the log scale of all columns of its sort.

    `own_evidence` is that of the column alone, and only changes the reason.
    """
    kind = log_kind(values) if evidence > 0 else "real"
    if (evidence > 0) != (own_evidence > 0):
        why = "It has the scale of the other columns that it is nearly proportional to."
    elif kind == "real":
        why = "Its numbers are not skewed enough for the log scale."
    else:
        what = "whole numbers" if kind == "count" else "numbers"
        why = f"Its {what} are skewed, so the log scale suits them."
    skew = skewness(values)
    is_nearly_a_tie = abs(evidence) < _CLOSE and skew > _SLIGHTLY_SKEWED
    hangs_on_the_skewness = abs(evidence) < _LOG_GAIN and abs(skew - _SKEWED) < _CLOSE_SKEWNESS
    if is_nearly_a_tie or hangs_on_the_skewness:
        other = log_kind(values) if kind == "real" else "real"
        why += f' {CLOSE_CALL}: "{other}" would fit about as well.'
    return Finding(kind, why)


def guess_kinds(columns: Mapping[int, Array]) -> dict[int, Finding[str]]:
    """Return "real", "positive" or "count" for each column. Those of one sort go together."""
    seen = {c: values[~np.isnan(values)] for c, values in columns.items()}
    may_be_log = [c for c, values in seen.items() if 0 <= values.min() < values.max()]
    evidence = {c: evidence_for_log(seen[c]) for c in may_be_log}
    sorts = sorts_of({c: columns[c] for c in may_be_log}) if may_be_log else {}
    evidence_by_sort = pd.Series(evidence, dtype=float).groupby(sorts).median()
    kinds = {}
    for c, values in seen.items():
        if c in evidence:
            kinds[c] = _kind_by(float(evidence_by_sort[sorts[c]]), evidence[c], values)
        elif values.min() < 0:
            kinds[c] = Finding("real", "It has negative numbers.")
        else:
            kinds[c] = Finding("real", "It has one number.")
    return kinds
