"""Rank correlations of columns with gaps."""

import numpy as np
import pandas as pd

from pymc_oas._types import Array

_FEWEST_ROWS = 10


def rank_correlations(rows: Array) -> Array:
    """Return those of each pair on the rows that have both, and 0 where those are few."""
    ranks = pd.DataFrame(rows).rank().to_numpy()
    is_seen = (~np.isnan(ranks)).astype(float)
    ranks = np.nan_to_num(ranks)
    counts = np.maximum(is_seen.T @ is_seen, 1)
    means = ranks.T @ is_seen / counts  # of the first column of each pair
    variances = (ranks**2).T @ is_seen / counts - means**2
    covariances = ranks.T @ ranks / counts - means * means.T
    spreads = np.sqrt(np.maximum(variances * variances.T, 1e-9))
    return np.where(counts >= _FEWEST_ROWS, covariances / spreads, 0.0)
