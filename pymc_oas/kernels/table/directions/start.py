"""A first fit of the directions, from principal components. All of it is on standardised values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_oas._types import Array

_MOST_ROWS = 1000
_FAR = 6.0  # standard deviations, at which an outlier is taken in
_REFILLS = 5  # of the gaps, from the components so far
_LEAST_NOISE = 0.01  # of a column's variance
_LEAST_WEIGHT = 0.1  # of a direction's prior variance of loadings, against one row's information


def some_rows(z: Array, most: int = _MOST_ROWS) -> Array:
    """Return enough of the rows for a quick look, the same at every call."""
    return z if len(z) <= most else z[np.random.default_rng(0).permutation(len(z))[:most]]


def _tamed(z: Array) -> Array:
    return np.asarray(np.clip(np.nan_to_num(z), -_FAR, _FAR))


def _less_regression(outer: Array, inner: Array) -> Array:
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
    """Return them, the largest first."""
    return np.sqrt(np.maximum(np.linalg.eigvalsh(_gram(z))[::-1], 0))


def leading_scores(z: Array, count: int) -> Array:
    """Return the first principal components, each with a mean square of 1."""
    if not count:
        return np.empty((len(z), 0))
    size = min(z.shape)
    vectors = linalg.eigh(_gram(z), subset_by_index=(size - count, size - 1))[1][:, ::-1]
    scores = vectors if len(z) <= z.shape[1] else z @ vectors
    scores = scores / np.maximum(np.sqrt(np.mean(scores**2, axis=0)), 1e-300)
    # Solvers differ in their signs.
    return np.asarray(scores * np.where(np.sum(scores**3, axis=0) < 0, -1, 1))


@dataclass(frozen=True)
class FirstFit:
    """The regression of all columns on x. An own column has a loading of 1, and no noise."""

    loadings: Array  # column by direction
    noise: Array  # variances
    spreads: Array  # of each direction's loadings, over the root of the column's noise


def first_fit(z: Array, own: Sequence[int], latent: int) -> FirstFit:
    """Return it for so many latent directions beside the own columns."""
    z = some_rows(z)
    is_outer = ~np.isin(np.arange(z.shape[1]), own)
    is_gap = np.isnan(z[:, is_outer])
    left = left_by_own(z, own)
    scores = leading_scores(left, latent)
    for _ in range(_REFILLS if is_gap.any() else 0):
        left = np.where(is_gap, left - _less_regression(left, scores), left)
        scores = leading_scores(left, latent)

    x = np.hstack([_tamed(z)[:, own], scores])
    inverse = np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
    outer = _tamed(z[:, is_outer])
    for _ in range(_REFILLS if is_gap.any() else 1):
        slopes = inverse @ x.T @ outer
        outer = np.where(is_gap, x @ slopes, outer)
    spare_rows = np.maximum(np.sum(~is_gap, axis=0) - x.shape[1], 1)
    left_over = np.maximum(np.sum((outer - x @ slopes) ** 2, axis=0) / spare_rows, _LEAST_NOISE)

    loadings = np.zeros((z.shape[1], x.shape[1]))
    loadings[is_outer] = slopes.T
    loadings[own, np.arange(len(own))] = 1.0
    noise = np.zeros(z.shape[1])
    noise[is_outer] = left_over
    # Sampling alone gives the slopes some variance, which is no part of their prior's.
    variances = np.sum(slopes**2 / left_over, axis=1) / max(len(left_over), 1) - np.diag(inverse)
    return FirstFit(loadings, noise, np.sqrt(np.maximum(variances, _LEAST_WEIGHT / len(z))))


def latent_scores(offsets: Array, loadings: Array, noise: Array, own: Sequence[int]) -> Array:
    """Return each row's latent directions, about as its numbers less their offsets give them."""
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
