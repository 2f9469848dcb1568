"""The default of `smoothing`: a fifth of each column's spread, unless the data are truly thinner.

A floor above the clusters' real spread acts like an exact relation: a larger cluster is then
thinner, and merging pays. Two things show such a spread before any fit.
"""

import numpy as np

from pymc_oas._types import Array

SMOOTHING = 0.2
_OF_NEIGHBOURS = 0.4  # the floor stays below this share of the distance to a near neighbour
_OF_PIVOTS = 0.75  # and this of a column's spread given others. At 1.5, the crabs lose a class
_NEIGHBOUR = 10  # which of a row's nearest neighbours is measured
_LEAST_SHARED = 0.75  # of a row's cells. Rows that share fewer columns would seem near by chance
_MOST_ROWS = 600  # since all their pairs are compared
_EM_STEPS = 40
_RIDGE = 1e-9  # keeps the covariance of collinear columns invertible
_FARTHEST = 1e3  # standard deviations. The square of a farther outlier would swamp the ridge


def _local_spread(z: Array) -> float:
    """Return the distance per column from a typical row to its tenth neighbour.

    `z` has standardised rows, with NaN in the gaps. Tight clusters make the distance small.
    """
    seen = (~np.isnan(z)).astype(float)
    z = np.nan_to_num(z)
    # For each pair of rows, over the columns that both have.
    squares = z**2 @ seen.T + seen @ z.T**2 - 2 * z @ z.T
    shared = seen @ seen.T
    is_comparable = shared >= np.maximum(_LEAST_SHARED * seen.sum(axis=1, keepdims=True), 1)
    mean_squares = np.maximum(squares, 0) / np.maximum(shared, 1)
    nearest_first = np.sort(np.where(is_comparable, mean_squares, np.inf), axis=1)
    neighbour = min(_NEIGHBOUR, len(z) - 1)
    return float(np.sqrt(np.median(nearest_first[:, neighbour])))


def _pivots(z: Array) -> Array:
    """Return each column's variance given those before it, under one normal law that EM fits."""
    n, d = z.shape
    gaps = np.isnan(z)
    both_gaps = gaps[:, :, None] & gaps[:, None]
    ridge = _RIDGE * np.eye(d)
    mean = np.zeros(d)
    cov = np.eye(d)
    steps = _EM_STEPS if gaps.any() else 1
    for _ in range(steps):
        # The covariance and the mean of each row's gaps, given its other cells.
        precision = np.linalg.inv(cov)
        gap_cov = np.linalg.inv(np.where(both_gaps, precision, np.eye(d))) * both_gaps
        residuals = np.where(gaps, 0, z - mean)
        filled = mean + residuals - np.einsum("nij,nj->ni", gap_cov, residuals @ precision)
        # The law that fits those best.
        mean = filled.mean(axis=0)
        scatter = (filled - mean).T @ (filled - mean)
        cov = (scatter + gap_cov.sum(axis=0)) / n + ridge
    return np.diag(np.linalg.cholesky(cov)) ** 2


def default_shares(standardised: Array, is_full: bool) -> Array:
    """Return the default floor of each column's scale, as a share of that column's variance.

    `is_full` says whether the clusters have a full covariance.
    """
    sample = np.random.default_rng(0).permutation(len(standardised))[:_MOST_ROWS]
    z = standardised[sample]
    n, d = z.shape
    smoothing = min(SMOOTHING, _OF_NEIGHBOURS * _local_spread(z))
    shares = np.full(d, smoothing**2)
    if is_full and n > 2 * d:  # with fewer rows, some columns follow from others by chance
        pivots = _pivots(np.clip(z, -_FARTHEST, _FARTHEST))
        shares = np.minimum(shares, _OF_PIVOTS**2 * pivots)
    return shares
