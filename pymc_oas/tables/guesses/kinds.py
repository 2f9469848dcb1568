"""The scale and the resolution of a numeric column."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_oas._types import Array

_LOG_GAIN = 0.1  # in log density a row, for which the log scale is worth taking
_MANY_ZEROS = 0.02  # as a share of the values
_FINE = 50  # rounding to less than the standard deviation over this is left out
# Columns of one sort have at least this rank correlation, and about the same relative spread.
_ALIKE, _SPREAD_RATIO = 0.9, 1.25
_MOST_ROWS = 5000


def skewness(values: Array) -> float:
    """The third standardised moment."""
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def _log_gain(values: Array) -> float:
    """How much better a log-normal law fits than a normal one."""
    if not np.ptp(values):
        return 0.0
    return float(np.log(values.std() / np.log(values).std()) - np.log(values).mean())


def _is_whole(values: Array) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) < 1e-9))


def log_kind(values: Array) -> str:
    """For values that are to be on the log scale."""
    is_small = (values.min() + 1) * np.log1p(values).std() < _FINE / 5
    return "count" if is_small and _is_whole(values) else "positive"


def _evidence(values: Array) -> float:
    """Positive if the log scale suits values that are not negative."""
    skew, gain = (
        skewness(values),
        _log_gain(values + 1 if _is_whole(values) else values[values > 0]),
    )
    piles_up = np.mean(values == 0) > _MANY_ZEROS and skew > 0.3
    return max(gain, _LOG_GAIN) if piles_up else gain - _LOG_GAIN * (skew <= 1)


def _sorts(columns: Mapping[int, Array]) -> dict[int, int]:
    """A label for each column. Those that share one are nearly proportional, like three lengths."""
    frame = pd.DataFrame(dict(columns))
    frame = frame.iloc[:: 1 + len(frame) // _MOST_ROWS]
    logs, sorts = np.log(frame.where(frame > 0)), {c: c for c in columns}
    spreads, alike = logs.quantile(0.9) - logs.quantile(0.1), frame.rank().corr(min_periods=10)
    for a, b in itertools.combinations(columns, 2):
        if alike.at[a, b] >= _ALIKE and max(spreads[a], spreads[b]) < _SPREAD_RATIO * min(
            spreads[a], spreads[b]
        ):
            sorts = {c: sorts[a] if own == sorts[b] else own for c, own in sorts.items()}
    return sorts


def guess_kinds(columns: Mapping[int, Array]) -> dict[int, str]:
    """ "real", "positive" or "count" for each. Columns of one sort go by their median evidence."""
    seen = {c: values[~np.isnan(values)] for c, values in columns.items()}
    could = {c: columns[c] for c, values in seen.items() if 0 <= values.min() < values.max()}
    evidence, sorts = {c: _evidence(seen[c]) for c in could}, _sorts(could) if could else {}
    kinds = dict.fromkeys(columns, "real")
    for c in could:
        if np.median([evidence[other] for other in could if sorts[other] == sorts[c]]) > 0:
            kinds[c] = log_kind(seen[c])
    return kinds


def guess_resolution(values: Array, kind: str) -> float:
    """The step of a grid that the values lie on, if it is coarse enough to matter. Else 0."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if not len(gaps) or len(gaps) >= len(values) / 2:
        return 0.0
    # A few values off the grid, such as means put in for gaps, do not count against it.
    step = np.quantile(gaps, 0.3, method="lower")
    on_grid = np.abs(gaps / step - np.round(gaps / step)) < 1e-3 * gaps / step
    spread = values.std()
    if kind == "positive":
        spread = np.quantile(values[values > 0], 0.1) * np.log(values[values > 0]).std()
    if on_grid.mean() < 0.8 or step < spread / _FINE:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short / step - 1) < 1e-4 else float(step)
