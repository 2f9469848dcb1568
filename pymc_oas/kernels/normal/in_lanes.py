"""Rows with gaps and intervals under normal or Student t laws, eight laws at once.

A row has the same gaps under every law, so the laws lie side by side in lanes. The row's known
cells are conditioned away one by one: the exact ones first, and then the intervals by their
moments. The results are those of `conditioning.py`, which takes one law at a time but needs less
work for each where there are very many columns.
"""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.intervals import NARROW, log_student_interval
from pymc_oas.engine.numerics.special import log_lanes
from pymc_oas.engine.numerics.tails import (
    are_usual_dfs,
    is_any_above,
    larger,
    log_narrow_student_intervals,
    normal_intervals,
    size_of,
)
from pymc_oas.engine.runtime.lanes import LANES, Lanes, load, root_of, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct
from pymc_oas.kernels.normal.boxes import log_constant
from pymc_oas.kernels.normal.conditioning import Conditioner

MOST_COLUMNS = 40  # with more, `conditioning.py` takes one law at a time
_LEAST_PIVOT = 1e-15  # as a share of its column's variance. A smaller one is rounding error
_NO_COLUMN = -1


class InLanes(Struct):
    """A conditioner's laws and points, and the scratch to take eight laws together."""

    given: Conditioner
    are_normal: bool
    # By point.
    orders: Ints  # each one's columns in turn: the exact ones, the intervals, and any wanted one
    exact_counts: Ints
    known_counts: Ints
    # Eight laws. A matrix has its entries row after row.
    means: Floats
    shapes: Floats
    dfs: Floats
    constants: Floats  # by the number of exact cells
    # The law of one point's cells, given those already taken. Only the upper triangle counts.
    mean: Floats
    joint: Matrix
    spare: Matrix
    results: Matrix  # two for each point

    def __init__(self, given: Conditioner, wanted: int = _NO_COLUMN) -> None:
        super().__init__(given=given, are_normal=np.isinf(given.dfs).all())
        d = given.lower.shape[1]
        is_exact = given.lower == given.upper
        is_known = np.isfinite(given.lower) | np.isfinite(given.upper)
        is_wanted = np.arange(d) == wanted
        ranks = np.select([is_exact, is_known, is_wanted], [0, 1, 2], default=3)
        self.orders = np.argsort(ranks, axis=1, kind="stable").ravel()
        self.exact_counts = is_exact.sum(axis=1)
        self.known_counts = is_known.sum(axis=1)

        self.means = reserve(d * LANES)
        self.shapes = reserve(d * d * LANES)
        self.dfs = reserve(LANES)
        self.constants = reserve((d + 1) * LANES)

        self.mean = reserve(d * LANES)
        self.joint = reserve((d, d * LANES))
        self.spare = reserve((4, LANES))
        self.results = reserve((2, len(ranks) * LANES))


def suits_lanes(given: Conditioner) -> bool:
    """Return whether the laws are all normal or all usual t laws, and have few enough columns."""
    are_alike = bool(np.isinf(given.dfs).all()) or are_usual_dfs(given.dfs)
    return are_alike and given.lower.shape[1] <= MOST_COLUMNS


@compiled
def _take_laws(work: InLanes, first: int) -> None:
    """Put eight laws in the lanes. Spare lanes repeat the last."""
    given = work.given
    d = len(work.joint)
    for lane in range(LANES):
        j = min(first + lane, len(given.dfs) - 1)
        work.dfs[lane] = given.dfs[j]
        for c in range(d):
            work.means[c * LANES + lane] = given.means[j, c]
        for place in range(d * d):
            work.shapes[place * LANES + lane] = given.shapes[j, place]
        for exact in range(d + 1):
            work.constants[exact * LANES + lane] = log_constant(given.dfs[j], exact)


@inline
def _order_of(work: InLanes, i: int, count: int) -> Ints:
    """Return the first so many of a point's columns, in the order in which they are taken."""
    first = i * len(work.joint)
    return work.orders[first : first + count]


@inline
def _start(work: InLanes, order: Ints) -> None:
    """Set the law of these columns, given nothing."""
    d = len(work.joint)
    for r in range(len(order)):
        store(work.mean, r * LANES, load(work.means, order[r] * LANES))
        for c in range(r, len(order)):
            store(work.joint[r], c * LANES, load(work.shapes, (order[r] * d + order[c]) * LANES))


@inline
def _pivot(work: InLanes, order: Ints, p: int) -> Lanes:
    """Return the variance of the cell at this place, given those before it."""
    on_diagonal = order[p] * (len(work.joint) + 1)
    floor = _LEAST_PIVOT * load(work.shapes, on_diagonal * LANES)
    return larger(load(work.joint[p], p * LANES), floor)


@inline
def _condition(work: InLanes, p: int, count: int, pull: Lanes, gain: Lanes) -> None:
    """Update the later cells, by what the one at this place has been found to be.

    Each mean moves by `pull` times its covariance with that cell, and `gain` is the precision won.
    """
    with_cell = work.joint[p]
    for r in range(p + 1, count):
        covariance = load(with_cell, r * LANES)
        store(work.mean, r * LANES, load(work.mean, r * LANES) + covariance * pull)
        slope = covariance * gain
        row = work.joint[r]
        for c in range(r, count):
            store(row, c * LANES, load(row, c * LANES) - slope * load(with_cell, c * LANES))


@compiled
def _take_exact_cells(work: InLanes, i: int, order: Ints, weighs: bool) -> tuple[Lanes, Lanes]:
    """Set the law of the columns in `order`, given point i's exact cells.

    Return those cells' squared distance and, if it `weighs`, the log determinant of their spread.
    """
    _start(work, order)
    distance = splat(0.0)
    log_determinant = splat(0.0)
    for p in range(work.exact_counts[i]):
        variance = _pivot(work, order, p)
        gain = 1 / variance
        residual = work.given.lower[i, order[p]] - load(work.mean, p * LANES)
        distance += residual * residual * gain
        if weighs:
            log_determinant += log_lanes(variance)
        _condition(work, p, len(order), residual * gain, gain)
    return distance, log_determinant


@compiled
def _log_student_intervals(work: InLanes, low: Lanes, high: Lanes, df: Lanes) -> Lanes:
    """Return each lane's log probability of an interval, under a standard Student t law.

    A new cluster is wide, so its intervals are mostly narrow. Others are taken a lane at a time.
    """
    middle = 0.5 * (low + high)
    half = 0.5 * (high - low)
    if not is_any_above(half * (1 + size_of(middle)), splat(NARROW)):
        return log_narrow_student_intervals(middle, half, df)
    spare = work.spare
    store(spare[0], 0, low)
    store(spare[1], 0, high)
    store(spare[2], 0, df)
    for lane in range(LANES):
        spare[3, lane] = log_student_interval(spare[0, lane], spare[1, lane], spare[2, lane])
    return load(spare[3], 0)


@compiled
def _log_density(work: InLanes, i: int) -> Lanes:
    """Return the log density of point i's known cells, under the eight laws at hand."""
    given = work.given
    order = _order_of(work, i, work.known_counts[i])
    exact = work.exact_counts[i]
    distance, log_determinant = _take_exact_cells(work, i, order, True)
    total = load(work.constants, exact * LANES) - 0.5 * log_determinant
    df = load(work.dfs, 0) + float(exact)
    stretch = splat(1.0)  # of a t law's scale matrix, by the cells that have been taken
    if work.are_normal:
        total -= 0.5 * distance
    else:
        total -= 0.5 * df * log_lanes(1 + distance / load(work.dfs, 0))
        stretch = (load(work.dfs, 0) + distance) / df
    for p in range(exact, len(order)):
        variance = _pivot(work, order, p)
        inverse_spread = 1 / root_of(variance * stretch)
        low = (given.lower[i, order[p]] - load(work.mean, p * LANES)) * inverse_spread
        high = (given.upper[i, order[p]] - load(work.mean, p * LANES)) * inverse_spread
        log_chance, z, z_variance = normal_intervals(low, high)
        # The cell lies z spreads from its mean, on average, and keeps this share of its variance.
        # `joint` is never stretched, so both count against the variance that it holds.
        precision = inverse_spread * inverse_spread * stretch
        pull = z * inverse_spread * stretch
        _condition(work, p, len(order), pull, (1 - z_variance) * precision)
        if work.are_normal:
            total += log_chance
        else:
            total += _log_student_intervals(work, low, high, df)
            stretch *= (df + z * z + z_variance) / (df + 1)
            df += 1.0
    return total


@compiled
def _write_by_law(by_point: Floats, points: Ints, out: Matrix) -> None:
    """Copy some points' lanes into the first rows of a matrix of law by point.

    That is done a row at a time, as rows can lie so far apart that they share a place in the cache.
    """
    for lane in range(min(LANES, len(out))):
        row = out[lane]
        for i in points:
            row[i] = by_point[i * LANES + lane]


@entry
def write_inexact_densities(work: InLanes, out: Matrix) -> None:
    """Write the log densities of the points that have a gap or an interval. They may be rough."""
    points = work.given.inexact
    for first in range(0, len(out), LANES):
        _take_laws(work, first)
        for i in points:
            store(work.results[0], i * LANES, _log_density(work, i))
        _write_by_law(work.results[0], points, out[first:])


@entry
def _write_last_cells(work: InLanes, locations: Matrix, spreads: Matrix) -> None:
    """Write the law of the wanted cell given each point's exact ones, as law by point."""
    points = work.given.inexact  # which are all, as each lacks the wanted cell
    for first in range(0, len(locations), LANES):
        _take_laws(work, first)
        for i in points:
            exact = work.exact_counts[i]
            order = _order_of(work, i, exact + 1)
            distance, _ = _take_exact_cells(work, i, order, False)
            square = _pivot(work, order, exact)
            if not work.are_normal:
                df = load(work.dfs, 0)
                square *= (df + distance) / (df + float(exact))
            store(work.results[0], i * LANES, load(work.mean, exact * LANES))
            store(work.results[1], i * LANES, root_of(square))
        _write_by_law(work.results[0], points, locations[first:])
        _write_by_law(work.results[1], points, spreads[first:])


def laws_of_wanted(work: InLanes) -> tuple[Array, Array, Array | None]:
    """Return the wanted column's location, spread and any degrees of freedom, as law by point.

    The points must have no intervals.
    """
    dfs = work.given.dfs
    locations, spreads = np.empty((2, len(dfs), len(work.exact_counts)))
    _write_last_cells(work, locations, spreads)
    if work.are_normal:
        return locations, spreads, None
    return locations, spreads, dfs[:, None] + work.exact_counts
