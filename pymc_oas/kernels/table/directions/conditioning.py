"""The law of a point's directions given its known cells, for results.

Exact cells and gaps have a closed form. An interval that is narrow beside its column's noise counts
as its centre. Other intervals are taken in turn, each under the moments that those before it leave
(Mendell and Elston, 1974).
"""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.intervals import normal_interval
from pymc_oas.engine.numerics.linalg import copy_matrix, dot, gram, invert_factor, square
from pymc_oas.engine.numerics.special import INF, copy, log
from pymc_oas.engine.runtime.lanes import LANES, load, padded, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct
from pymc_oas.kernels.table.directions.measures import (
    TILE,
    Measures,
    add_outer,
    factor_of,
    project,
    solve_back,
    take_row,
    weigh,
)
from pymc_oas.kernels.table.directions.side_by_side import AllLaws, hold_all, weigh_all

_NARROW = 0.5  # of the noise's standard deviation: an interval below it counts as its centre
_LEAST_VARIANCE = 1e-300  # that the directions give a cell, where rounding has lost it


class Points(Struct):
    """Bounds on the variates of some points, and scratch for conditioning on them."""

    measures: Measures
    laws: AllLaws
    lower: Matrix
    upper: Matrix
    # For a tile of points.
    members: Ints  # their places among all points
    intervals: Matrix  # their columns that are taken in turn
    n_intervals: Ints
    log_widths: Floats  # of those that count as their centres
    # For a point.
    covariance: Matrix
    pull: Floats
    inverses: Matrix  # the covariance that the exact cells leave, under each law
    inverted_for: Ints  # the pattern of gaps that each of those is for

    def __init__(self, measures: Measures, lower: Array, upper: Array, laws: int) -> None:
        size = len(measures.centre)
        super().__init__(measures=measures, laws=AllLaws(measures, laws), lower=lower, upper=upper)
        self.members = np.zeros(TILE, np.int64)
        self.intervals = reserve((TILE, lower.shape[1]))
        self.n_intervals = np.zeros(TILE, np.int64)
        self.log_widths = np.zeros(TILE)

        self.covariance = square(size)
        self.pull = np.zeros(padded(size))
        self.inverses = reserve((laws * size, padded(size)))
        self.inverted_for = np.zeros(laws, np.int64)


@compiled
def _read_point(points: Points, i: int, b: int) -> None:
    """Make point i row b of the tile. A wide interval is a gap there, and is listed for later."""
    work = points.measures
    lower = points.lower[i]
    upper = points.upper[i]
    count = 0
    log_widths = 0.0
    for c in range(len(lower)):
        value = lower[c]
        if lower[c] < upper[c]:
            value = math.nan
            if upper[c] - lower[c] < _NARROW * work.noise[c]:
                value = (lower[c] + upper[c]) / 2
                log_widths += log(upper[c] - lower[c])
            elif lower[c] > -INF or upper[c] < INF:
                points.intervals[b, count] = c
                count += 1
        work.residuals[b, c] = value - work.offsets[c]
    points.members[b] = i
    points.n_intervals[b] = count
    points.log_widths[b] = log_widths


@compiled
def _set_moments(points: Points, j: int) -> None:
    """Turn `white` into the mean, and set `covariance`, after `weigh`."""
    work = points.measures
    size = len(points.covariance)
    solve_back(factor_of(work, j), work.white)
    inverse = points.inverses[j * size : (j + 1) * size]
    if points.inverted_for[j] != work.pattern:
        points.inverted_for[j] = work.pattern
        invert_factor(factor_of(work, j), work.spare)
        gram(work.spare, inverse, False)
    copy_matrix(inverse, points.covariance)


@compiled
def _take_interval(points: Points, c: int, low: float, high: float) -> float:
    """Update the moments by one cell, and return its log probability."""
    work = points.measures
    covariance = points.covariance
    pull = points.pull  # the cell's covariance with each direction
    loadings = work.loadings[c]
    mean = work.white[: len(covariance)]
    for at in range(0, len(pull), LANES):
        total = splat(0.0)
        for a in range(len(covariance)):
            total += loadings[a] * load(covariance[a], at)
        store(pull, at, total)
    centre = work.offsets[c] + dot(loadings, mean)
    variance = max(dot(loadings, pull), _LEAST_VARIANCE) + work.noise[c] ** 2
    sigma = math.sqrt(variance)
    log_chance, z, z_variance = normal_interval((low - centre) / sigma, (high - centre) / sigma)
    for a in range(len(mean)):
        mean[a] += pull[a] * z / sigma
    add_outer(covariance, (z_variance - 1) / variance, pull, pull)
    return log_chance


@compiled
def _condition(points: Points, j: int) -> float:
    """Return the log density of this row under law j, and leave its directions' moments."""
    work = points.measures
    b = work.row
    i = points.members[work.row]
    total = weigh(work, j)
    _set_moments(points, j)
    for place in range(points.n_intervals[b]):
        c = int(points.intervals[b, place])
        total += _take_interval(points, c, points.lower[i, c], points.upper[i, c])
    return total


@entry
def condition(
    points: Points,
    laws: Matrix,
    law: Ints,
    point: Ints,
    log_densities: Floats,
    means: Matrix,
    covariances: Matrix,
) -> None:
    """Write the log density, and the directions' moments, for pairs of a law and a point.

    `laws` are flat atoms. The pairs of one point must come together. The means are about their
    centre. `means` or `covariances` may have no rows, and is then left out.
    """
    work = points.measures
    size = len(points.covariance)
    hold_all(points.laws, laws)
    for j in range(len(laws)):
        points.inverted_for[j] = -1
    pair = 0
    while pair < len(law):
        # Read a tile of points. Their pairs run from `pair` to `end`.
        rows = 0
        end = pair
        while end < len(law) and rows < TILE:
            _read_point(points, point[end], rows)
            while end < len(law) and point[end] == points.members[rows]:
                end += 1
            rows += 1
        project(work, rows)

        for b in range(rows):
            take_row(work, b)
            # Without moments or intervals, it is quicker to weigh the row under all laws at once.
            is_plain = len(means) == 0 and points.n_intervals[b] == 0
            if is_plain:
                weigh_all(points.laws)
            while pair < end and point[pair] == points.members[b]:
                j = law[pair]
                own = points.laws.log_densities[j] if is_plain else _condition(points, j)
                log_densities[pair] = own + points.log_widths[b]
                if len(means):
                    copy(work.white[:size], means[pair])
                if len(covariances):
                    for a in range(size):
                        copy(points.covariance[a][:size], covariances[pair][a * size :])
                pair += 1
