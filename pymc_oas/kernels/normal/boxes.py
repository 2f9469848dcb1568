"""Weighted points that stand for a normal or Student t law within a box.

The sides are taken in turn, as in Genz (1992). Each coordinate comes from its law given those
before it, pulled toward the later sides by their Gaussian sites from expectation propagation. The
weights are exact whatever the sites, and good ones make them nearly equal.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.intervals import normal_interval, normal_point, student_point
from pymc_oas.engine.numerics.linalg import square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, copy, fill, log, log_rising
from pymc_oas.engine.runtime.lanes import LANES, Lanes, if_above, load, splat, store, zero_but_at
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix, Struct

_ROUNDS = 2  # of expectation propagation


class Box(Struct):
    """The caller sets the first five, about the law's centre."""

    size: int
    df: float
    low: Floats
    high: Floats
    shape: Matrix

    precision: Matrix
    log_constant: float
    site_precision: Floats
    site_pull: Floats
    mean: Floats
    # Row k is the precision's, up to coordinate k, with the later ones and their sites summed out.
    steps: Matrix
    pulls: Floats
    x: Floats  # the last point
    pulled: Floats  # the precision times it
    distance: float

    def __init__(self, d: int) -> None:
        vectors = ("low", "high", "site_precision", "site_pull", "mean", "pulls", "x", "pulled")
        super().__init__(**{name: np.zeros(d) for name in vectors})
        self.set(**{name: square(d) for name in ("shape", "precision", "steps")})


@inline
def _with_lane(values: Lanes, position: int, value: float) -> Lanes:
    return if_above(zero_but_at(splat(1.0), position), 0.0, value, values)


@compiled
def invert_in_place(matrix: Matrix, size: int) -> float:
    """By Gauss and Jordan, for the leading block. Return its log determinant.

    The rows are `padded`, and hold zeros beyond the block.
    """
    total = 0.0
    for p in range(size):
        pivot, own, first = max(matrix[p, p], 1e-300), matrix[p], p - p % LANES
        total += log(pivot)
        for at in range(0, size, LANES):
            store(own, at, _with_lane(load(own, at), p - at, 1.0) * (1 / pivot))
        for r in range(size):
            row, share = matrix[r], matrix[r, p]
            for at in range(0, size if r != p else 0, LANES):
                values = _with_lane(load(row, at), p - at, 0.0) if at == first else load(row, at)
                store(row, at, values - share * load(own, at))
    return total


@compiled
def log_constant(df: float, size: int) -> float:
    """Of the density, at a scale matrix of determinant 1."""
    tail = log_rising(df / 2, size / 2) - size / 2 * math.log(df / 2) if df < INF else 0.0
    return tail - size * HALF_LOG_TWO_PI


@compiled
def log_kernel(distance: float, df: float, size: int) -> float:
    """The rest of the density, at this squared Mahalanobis distance."""
    return -distance / 2 if df == INF else -(df + size) / 2 * log(1 + distance / df)


@compiled
def _fit_site(box: Box, p: int) -> None:
    """`shape` and `mean` are the moments under all the sites."""
    shape, variance, centre = box.shape, box.shape[p, p], box.mean[p]
    cavity = 1 / variance - box.site_precision[p]
    if not cavity * variance > 1e-7:
        return
    sigma, mu = 1 / math.sqrt(cavity), (centre / variance - box.site_pull[p]) / cavity
    _, z, z_variance = normal_interval((box.low[p] - mu) / sigma, (box.high[p] - mu) / sigma)
    new_centre, new_variance = mu + sigma * z, max(z_variance, 1e-6) / cavity
    box.site_precision[p] = 1 / new_variance - cavity
    box.site_pull[p] = new_centre / new_variance - mu * cavity
    for r in range(box.size):
        box.pulled[r] = shape[p, r] / variance
    for r in range(box.size):
        box.mean[r] += box.pulled[r] * (new_centre - centre)
        share = box.pulled[r] * (new_variance - variance)
        for c in range(box.size):
            shape[r, c] += share * box.pulled[c]


@compiled
def prepare(box: Box) -> None:
    """Set up `place`. It spoils `shape`."""
    size, steps = box.size, box.steps
    for r in range(size):
        fill(box.precision[r], 0.0)
        copy(box.shape[r][:size], box.precision[r])
        box.site_precision[r] = box.site_pull[r] = box.mean[r] = box.pulls[r] = 0.0
    box.log_constant = log_constant(box.df, size) - invert_in_place(box.precision, size) / 2
    for _ in range(_ROUNDS if size > 1 else 0):
        for p in range(size):
            _fit_site(box, p)
    for r in range(size):
        copy(box.precision[r][:size], steps[r])
    for k in range(size - 1, 0, -1):
        for r in range(k):
            share = steps[k, r] / (steps[k, k] + box.site_precision[k])
            box.pulls[r] -= share * (box.pulls[k] + box.site_pull[k])
            for c in range(r + 1):
                steps[r, c] -= share * steps[k, c]


@compiled
def place(box: Box, levels: Floats) -> float:
    """Map a point of the unit cube into the box. Return the law's log density over the map's."""
    size, x, df, log_weight, squares = box.size, box.x, box.df, box.log_constant, 0.0
    for k in range(size):
        pull, variance = box.pulls[k], 1 / box.steps[k, k]
        for c in range(k):
            pull -= box.steps[k, c] * x[c]
        mu, sigma = (
            pull * variance,
            math.sqrt(variance * ((df + squares) / (df + k) if df < INF else 1)),
        )
        low, high = (box.low[k] - mu) / sigma, (box.high[k] - mu) / sigma
        if df < INF:
            z, log_density = student_point(low, high, levels[k], df + k)
        else:
            z, log_density = normal_point(low, high, levels[k])
        x[k], squares = mu + sigma * z, squares + (sigma * z) ** 2 / variance
        log_weight += log(sigma) - log_density
    box.distance = 0.0
    for r in range(size):
        pulled = 0.0
        for c in range(size):
            pulled += box.precision[r, c] * x[c]
        box.pulled[r], box.distance = pulled, box.distance + pulled * x[r]
    return log_weight + log_kernel(box.distance, df, size)
