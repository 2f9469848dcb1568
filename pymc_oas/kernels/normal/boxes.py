"""Weighted points that stand for a normal or Student t law within a box.

The sides are taken in turn, as in Genz (1992). Each coordinate comes from its law given those
before it, pulled toward the later sides by their Gaussian sites from expectation propagation. The
weights are exact whatever the sites, and good ones make them nearly equal.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.intervals import normal_interval
from pymc_oas.engine.numerics.linalg import square
from pymc_oas.engine.numerics.quantiles import normal_points, student_points
from pymc_oas.engine.numerics.special import (
    HALF_LOG_TWO_PI,
    INF,
    copy,
    fill,
    log,
    log_lanes,
    log_rising,
)
from pymc_oas.engine.numerics.tails import larger, size_of, smaller
from pymc_oas.engine.runtime.lanes import (
    LANES,
    Lanes,
    if_above,
    load,
    padded,
    root_of,
    splat,
    store,
    zero_but_at,
)
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix, Struct

_ROUNDS = 2  # of expectation propagation
_LEAST_CAVITY = 1e-7  # as a share of a side's precision. A smaller one is mostly rounding error
_LEAST_SITE_VARIANCE = 1e-6  # as a share of the cavity's, so that the next cavity keeps its digits
_LEAST_LEVEL = 1e-12  # from either end of the unit interval, where a quantile may be infinite
_LEAST_PIVOT = 1e-300  # rounding could leave one at 0, or below
_LEAST_SLOPE = 1e-100  # of the map that crowds the points, which is flat at its ends


class Box(Struct):
    """A normal or Student t law within a box, and the scratch to place points there."""

    # The caller sets these five, about the law's centre.
    size: int  # the number of sides
    df: float  # infinite for a normal law
    low: Floats
    high: Floats
    shape: Matrix  # the covariance, or the scale matrix of a t law

    precision: Matrix
    log_constant: float
    # Each side's site, which is a Gaussian factor that stands in for its bounds.
    site_precision: Floats
    site_pull: Floats  # its precision times its mean
    mean: Floats
    # Row k is the precision's, up to coordinate k, with the later ones and their sites summed out.
    steps: Matrix
    pulls: Floats
    slopes: Floats  # scratch
    # Eight points, each coordinate in lanes.
    levels: Floats  # in the unit cube
    x: Floats  # in the box
    pulled: Floats  # the precision times those

    def __init__(self, d: int) -> None:
        super().__init__()
        for name in ("low", "high", "site_precision", "site_pull", "mean", "pulls", "slopes"):
            setattr(self, name, np.zeros(d))
        for name in ("shape", "precision", "steps"):
            setattr(self, name, square(d))
        for name in ("levels", "x", "pulled"):
            setattr(self, name, np.zeros(d * LANES))


class Lattice(Struct):
    """Points of the unit cube, as axis by point, with the sines and cosines of their angles."""

    count: int
    axes: Matrix
    sines: Matrix
    cosines: Matrix

    def __init__(self, points: Matrix) -> None:
        in_whole_lanes = np.resize(points, (padded(len(points)), points.shape[1]))
        axes = np.ascontiguousarray(in_whole_lanes.T)
        super().__init__(count=len(points), axes=axes)
        self.set(sines=np.sin(2 * math.pi * axes), cosines=np.cos(2 * math.pi * axes))


@inline
def _with_lane(values: Lanes, position: int, value: float) -> Lanes:
    """Return the lanes with one of them replaced. A position outside them changes nothing."""
    return if_above(zero_but_at(splat(1.0), position), 0.0, value, values)


@compiled
def invert_in_place(matrix: Matrix, size: int) -> float:
    """Invert a matrix's leading block, by Gauss and Jordan. Return its former log determinant.

    The rows are `padded`, and hold zeros beyond the block.
    """
    total = 0.0
    for p in range(size):
        pivot = max(matrix[p, p], _LEAST_PIVOT)
        own = matrix[p]
        first = p - p % LANES  # of the lanes that have column p
        total += log(pivot)
        for at in range(0, size, LANES):
            store(own, at, _with_lane(load(own, at), p - at, 1.0) * (1 / pivot))
        for r in range(size):
            if r == p:
                continue
            row = matrix[r]
            share = matrix[r, p]
            for at in range(0, size, LANES):
                values = load(row, at)
                if at == first:
                    values = _with_lane(values, p - at, 0.0)
                store(row, at, values - share * load(own, at))
    return total


@compiled
def log_constant(df: float, size: int) -> float:
    """Return the log constant of a density in `size` columns, whose shape has determinant 1."""
    tail = log_rising(df / 2, size / 2) - size / 2 * math.log(df / 2) if df < INF else 0.0
    return tail - size * HALF_LOG_TWO_PI


@compiled
def log_kernel(distance: float, df: float, size: int) -> float:
    """Return a log density less its constant, at this squared Mahalanobis distance."""
    return -distance / 2 if df == INF else -(df + size) / 2 * log(1 + distance / df)


@compiled
def _fit_site(box: Box, p: int) -> None:
    """Refit side p's site. `shape` and `mean` follow, as the moments under all the sites."""
    shape = box.shape
    variance = box.shape[p, p]
    centre = box.mean[p]
    cavity = 1 / variance - box.site_precision[p]  # the side's precision without its own site
    if not cavity * variance > _LEAST_CAVITY:
        return
    sigma = 1 / math.sqrt(cavity)
    mu = (centre / variance - box.site_pull[p]) / cavity
    _, z, z_variance = normal_interval((box.low[p] - mu) / sigma, (box.high[p] - mu) / sigma)
    new_centre = mu + sigma * z
    new_variance = max(z_variance, _LEAST_SITE_VARIANCE) / cavity
    box.site_precision[p] = 1 / new_variance - cavity
    box.site_pull[p] = new_centre / new_variance - mu * cavity
    for r in range(box.size):
        box.slopes[r] = shape[p, r] / variance
    for r in range(box.size):
        box.mean[r] += box.slopes[r] * (new_centre - centre)
        share = box.slopes[r] * (new_variance - variance)
        for c in range(box.size):
            shape[r, c] += share * box.slopes[c]


@compiled
def prepare(box: Box) -> None:
    """Fit the sites, and set the `steps` and `pulls` that `place` needs. It spoils `shape`."""
    size = box.size
    steps = box.steps
    for r in range(size):
        fill(box.precision[r], 0.0)
        copy(box.shape[r][:size], box.precision[r])
        box.site_precision[r] = 0.0
        box.site_pull[r] = 0.0
        box.mean[r] = 0.0
        box.pulls[r] = 0.0
    box.log_constant = log_constant(box.df, size) - invert_in_place(box.precision, size) / 2
    if size > 1:  # a single side has no later one to be pulled toward
        for _ in range(_ROUNDS):
            for p in range(size):
                _fit_site(box, p)
    # Sum out the coordinates with their sites, from the last one back.
    for r in range(size):
        copy(box.precision[r][:size], steps[r])
    for k in range(size - 1, 0, -1):
        for r in range(k):
            share = steps[k, r] / (steps[k, k] + box.site_precision[k])
            box.pulls[r] -= share * (box.pulls[k] + box.site_pull[k])
            for c in range(r + 1):
                steps[r, c] -= share * steps[k, c]


@compiled
def set_levels(box: Box, lattice: Lattice, at: int, offsets: Floats, crowded: int) -> Lanes:
    """Set `levels` to eight shifted points of a lattice. Return the log slope of their map.

    The first `crowded` coordinates crowd toward the ends, where quantiles change fast. The others
    are folded, which keeps them even.
    """
    slope = splat(1.0)
    for k in range(box.size):
        level = load(lattice.axes[k], at) + offsets[k]
        level = if_above(1.0, level, level, level - 1)  # wrapped around, into the unit interval
        if k < crowded:
            # The map is u - sin(2 pi u) / (2 pi). Its sine and cosine are those of a sum of angles.
            sine = load(lattice.sines[k], at)
            cosine = load(lattice.cosines[k], at)
            angle = 2 * math.pi * offsets[k]
            shift_sine = math.sin(angle)
            shift_cosine = math.cos(angle)
            slope *= 1 - (cosine * shift_cosine - sine * shift_sine)
            level -= (sine * shift_cosine + cosine * shift_sine) / (2 * math.pi)
        else:
            level = size_of(2 * level - 1)
        level = smaller(larger(level, splat(_LEAST_LEVEL)), splat(1 - _LEAST_LEVEL))
        store(box.levels, k * LANES, level)
    return log_lanes(larger(slope, splat(_LEAST_SLOPE)))


@compiled
def _pull(box: Box) -> Lanes:
    """Set `pulled`, and return the points' squared distances."""
    distance = splat(0.0)
    for r in range(box.size):
        pulled = splat(0.0)
        for c in range(box.size):
            pulled += box.precision[r, c] * load(box.x, c * LANES)
        store(box.pulled, r * LANES, pulled)
        distance += pulled * load(box.x, r * LANES)
    return distance


@compiled
def place(box: Box) -> tuple[Lanes, Lanes]:
    """Map `levels` to eight points of the box, and set `x` and `pulled`.

    Return the law's log density over the map's at those points, and their squared distances.
    """
    df = box.df
    log_weight = splat(box.log_constant)
    squares = splat(0.0)
    for k in range(box.size):
        pull = splat(box.pulls[k])
        for c in range(k):
            pull -= box.steps[k, c] * load(box.x, c * LANES)
        variance = 1 / box.steps[k, k]
        mu = pull * variance
        stretch = (df + squares) / (df + k) if df < INF else splat(1.0)
        sigma = root_of(variance * stretch)
        low = (box.low[k] - mu) / sigma
        high = (box.high[k] - mu) / sigma
        level = load(box.levels, k * LANES)
        if df < INF:
            z, log_density = student_points(low, high, level, df + k)
        else:
            z, log_density = normal_points(low, high, level)
        store(box.x, k * LANES, mu + sigma * z)
        squares += stretch * z * z
        log_weight += log_lanes(sigma) - log_density
    distance = _pull(box)
    if df < INF:
        return log_weight - (df + box.size) / 2 * log_lanes(1 + distance / df), distance
    return log_weight - 0.5 * distance, distance
