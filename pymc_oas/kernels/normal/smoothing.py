"""The default of `smoothing`: a fifth of each column's spread, unless the data are truly thinner.

A floor above the clusters' real spread acts like an exact relation: a larger cluster is then
thinner, and merging pays. Two things show such a spread before any fit.
"""

import numpy as np

from pymc_oas._types import Array

SMOOTHING = 0.2
# The floor stays below these shares of the two spreads. At 1.5 for the second, crabs lose a class.
_OF_NEIGHBOURS = 0.4
_OF_PIVOTS = 0.75
_NEIGHBOUR = 10
_MOST_ROWS = 600
_EM_STEPS = 40


def _local_spread(z: Array) -> float:
    """From a typical row to its tenth neighbour, per column. Tight clusters make it small."""
    seen = ~np.isnan(z) * 1.0
    z = np.nan_to_num(z)
    squares = z**2 @ seen.T + seen @ z.T**2 - 2 * z @ z.T
    shared = seen @ seen.T
    # Rows that share few columns would seem near by chance.
    is_comparable = shared >= np.maximum(0.75 * seen.sum(axis=1, keepdims=True), 1)
    distances = np.where(is_comparable, np.maximum(squares, 0) / np.maximum(shared, 1), np.inf)
    return float(np.sqrt(np.median(np.sort(distances, axis=1)[:, min(_NEIGHBOUR, len(z) - 1)])))


def _pivots(z: Array) -> Array:
    """Each column's variance given those before it, under one normal law that EM fits."""
    gaps = np.isnan(z)
    (n, d) = z.shape
    both = gaps[:, :, None] & gaps[:, None]
    ridge = 1e-9 * np.eye(d)
    mean = np.zeros(d)
    cov = np.eye(d)
    for _ in range(_EM_STEPS if gaps.any() else 1):
        precision = np.linalg.inv(cov)
        residuals = np.where(gaps, 0, z - mean)
        spread = np.linalg.inv(np.where(both, precision, np.eye(d))) * both
        filled = mean + residuals - np.einsum("nij,nj->ni", spread, residuals @ precision)
        mean = filled.mean(axis=0)
        cov = ((filled - mean).T @ (filled - mean) + spread.sum(axis=0)) / n + ridge
    return np.diag(np.linalg.cholesky(cov)) ** 2


def default_shares(standardised: Array, is_full: bool) -> Array:
    """Of each column's variance."""
    z = standardised[np.random.default_rng(0).permutation(len(standardised))[:_MOST_ROWS]]
    shares = np.full(z.shape[1], min(SMOOTHING, _OF_NEIGHBOURS * _local_spread(z)) ** 2)
    if is_full and len(z) > 2 * z.shape[1]:  # or some columns follow from others by chance
        shares = np.minimum(shares, _OF_PIVOTS**2 * _pivots(np.clip(z, -1e3, 1e3)))
    return shares
