"""A first fit of the directions, from principal components. All of it is on standardised values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_oas._types import Array

_MOST_ROWS = 1000  # for a quick look
_FAR = 6.0  # standard deviations, at which an outlier is taken in
_REFILLS = 5  # of the gaps, from the components so far
_LEAST_NOISE = 0.01  # of a column's variance
_LEAST_WEIGHT = 0.1  # of a direction's prior variance of loadings, against one row's information
_LEAST_SIZE = 1e-300  # of a component, so that one of zeros stays so


def some_rows(z: Array, most: int = _MOST_ROWS) -> Array:
    """Return enough of the rows for a quick look, the same at every call."""
    if len(z) <= most:
        return z
    order = np.random.default_rng(0).permutation(len(z))
    return z[order[:most]]


def _tamed(z: Array) -> Array:
    """Return the values with 0 in the gaps, and with far outliers taken in."""
    return np.asarray(np.clip(np.nan_to_num(z), -_FAR, _FAR))


def _less_regression(outer: Array, inner: Array) -> Array:
    """Return what least squares on the columns of `inner` leaves of those of `outer`."""
    return np.asarray(outer - inner @ np.linalg.lstsq(inner, outer)[0])


def _gram(z: Array) -> Array:
    """Return the smaller of the two matrices that have z's squared singular values."""
    return np.asarray(z @ z.T if len(z) <= z.shape[1] else z.T @ z)


def left_by_own(z: Array, own: Sequence[int]) -> Array:
    """Return what the own columns leave of the others, with 0 in the gaps."""
    filled = _tamed(z)
    others = np.delete(filled, own, axis=1)
    left = _less_regression(others, filled[:, own])
    return np.where(np.isnan(np.delete(z, own, axis=1)), 0.0, left)


def singular_values(z: Array) -> Array:
    """Return the singular values of z, the largest first."""
    return np.sqrt(np.maximum(np.linalg.eigvalsh(_gram(z))[::-1], 0))


def leading_scores(z: Array, count: int) -> Array:
    """Return the first principal components, each with a mean square of 1."""
    if not count:
        return np.empty((len(z), 0))
    size = min(z.shape)
    _, ascending = linalg.eigh(_gram(z), subset_by_index=(size - count, size - 1))
    vectors = ascending[:, ::-1]
    scores = vectors if len(z) <= z.shape[1] else z @ vectors
    scores = scores / np.maximum(np.sqrt(np.mean(scores**2, axis=0)), _LEAST_SIZE)
    # Solvers differ in their signs, so each component is turned to have a positive skew.
    signs = np.where(np.sum(scores**3, axis=0) < 0, -1, 1)
    return np.asarray(scores * signs)


@dataclass(frozen=True)
class FirstFit:
    """The regression of all columns on x. An own column has a loading of 1, and no noise."""

    loadings: Array  # column by direction
    noise: Array  # variances
    spreads: Array  # of each direction's loadings, over the root of the column's noise


def _latent_components(z: Array, own: Sequence[int], latent: int, is_gap: Array) -> Array:
    """Return the principal components of what the own columns leave of the others.

    `is_gap` is of those other columns.
    """
    left = left_by_own(z, own)
    scores = leading_scores(left, latent)
    if is_gap.any():
        for _ in range(_REFILLS):
            fitted = left - _less_regression(left, scores)
            left = np.where(is_gap, fitted, left)
            scores = leading_scores(left, latent)
    return scores


def first_fit(z: Array, own: Sequence[int], latent: int) -> FirstFit:
    """Return a rough regression of all columns on the own ones and so many latent directions."""
    z = some_rows(z)
    is_outer = ~np.isin(np.arange(z.shape[1]), own)
    is_gap = np.isnan(z[:, is_outer])
    x = np.hstack([_tamed(z)[:, own], _latent_components(z, own, latent, is_gap)])

    # A ridge regression on x. Each round refills the gaps with its fitted values.
    inverse = np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
    outer = _tamed(z[:, is_outer])
    rounds = _REFILLS if is_gap.any() else 1
    for _ in range(rounds):
        slopes = inverse @ x.T @ outer
        outer = np.where(is_gap, x @ slopes, outer)
    spare_rows = np.maximum(np.sum(~is_gap, axis=0) - x.shape[1], 1)
    squares = np.sum((outer - x @ slopes) ** 2, axis=0)
    left_over = np.maximum(squares / spare_rows, _LEAST_NOISE)

    loadings = np.zeros((z.shape[1], x.shape[1]))
    loadings[is_outer] = slopes.T
    loadings[own, np.arange(len(own))] = 1.0
    noise = np.zeros(z.shape[1])
    noise[is_outer] = left_over

    # Sampling alone gives the slopes some variance, which is no part of their prior's.
    mean_squares = np.sum(slopes**2 / left_over, axis=1) / max(len(left_over), 1)
    variances = np.maximum(mean_squares - np.diag(inverse), _LEAST_WEIGHT / len(z))
    return FirstFit(loadings, noise, np.sqrt(variances))


def latent_scores(offsets: Array, loadings: Array, noise: Array, own: Sequence[int]) -> Array:
    """Return about each row's latent directions.

    `offsets` are the rows' numbers less their columns' offsets, and `noise` has variances.
    """
    is_outer = noise > 0
    filled = np.nan_to_num(offsets)
    left = filled[:, is_outer] - filled[:, own] @ loadings[is_outer, : len(own)].T
    is_seen = ~np.isnan(offsets[:, is_outer])
    of_latent = loadings[is_outer, len(own) :]
    weighted = of_latent / noise[is_outer, None]
    # A row is taken to lack an even share of the information.
    shares = np.maximum(is_seen.sum(axis=1, keepdims=True), 1) / max(is_seen.shape[1], 1)
    precision = of_latent.T @ weighted + np.eye(of_latent.shape[1])
    return np.asarray((left * is_seen) @ weighted @ np.linalg.inv(precision) / shares)
