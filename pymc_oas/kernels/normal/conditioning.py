"""Margins and conditionals of a multivariate normal or Student t law.

Exact values and gaps have closed forms. Intervals are first taken in turn, each under the moments
that those before it leave (Mendell and Elston, 1974). That is close only where they are narrow or
tell little of other cells. Elsewhere it is rough, and `box_nodes.py` takes its place.

A point's intervals are the *sides* of a box. A *node* is a normal or t law of its unknown cells,
with a weight. The nodes of a pair of a law and a point add up to its conditional law.
"""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.intervals import log_student_interval, normal_interval
from pymc_oas.engine.numerics.linalg import cholesky, distances, dot, gram, invert_factor, square
from pymc_oas.engine.numerics.special import INF, copy, log
from pymc_oas.engine.runtime.lanes import LANES, WIDE, load, padded, splat, store
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct
from pymc_oas.kernels.normal.boxes import (
    Box,
    invert_in_place,
    log_constant,
    log_kernel,
)

# An interval's variance, times the precision that the other cells could give it. Below this they
# cannot tell its law from a normal one. A wide interval is skewed, and so shows sooner.
_UNSEEN = 0.05
_UNSEEN_IF_WIDE = 0.01
_WIDE_INTERVAL = 0.7  # standard deviations, beyond which an interval counts as wide


def _contiguous(values: Array) -> Array:
    """Return a copy as floats, in the order that compiled code reads."""
    return np.array(values, dtype=float, order="C")


class Conditioner(Struct):
    """Some laws, some points, and the scratch to condition one on the other."""

    means: Matrix
    shapes: Matrix  # each by rows: the covariance, or the scale matrix of a t law
    dfs: Floats  # infinite for a normal law
    lower: Matrix  # point by column
    upper: Matrix
    block: Matrix  # `lower` again, column by column
    inexact: Ints  # the points with a cell whose bounds differ
    places: Ints  # of each column among those whose moments are wanted, or -1

    # Scratch, and what is known of the law at hand.
    factor: Matrix
    precision: Matrix
    scratch: Matrix
    white: Matrix
    half_log_determinant: float
    constants: Floats  # of the log density, by the number of exact cells
    centre: Floats  # the law's mean, with one pair's shift
    residual: Floats  # of the exact cells from `centre`, with 0 for the others
    # The conditional law of the cells that are not exact, for the point at hand.
    unknown: Ints  # their columns
    n_unknown: int
    shift: Floats  # of their mean from `centre`
    spread: Matrix  # their covariance, or their scale matrix before `stretch`
    df: float
    stretch: float  # of a t law's scale matrix, by the cells that are known
    is_rough: bool
    pull: Floats  # on each of them: its row of the precision, times `residual`
    own_precision: Floats  # that each interval has by itself, before any is taken
    covariances: Floats  # of each with the interval that is being taken
    left_variance: Floats  # of each, given a point of the box
    by_lane: Floats  # scratch, to take lanes apart
    sides: Ints  # the places in `unknown` of the intervals
    box: Box

    def __init__(self, means: Array, shapes: Array, dfs: Array, lower: Array, upper: Array) -> None:
        super().__init__()
        n, d = lower.shape
        self.means = _contiguous(means)
        self.shapes = _contiguous(shapes.reshape(len(shapes), -1))
        self.dfs = _contiguous(dfs)
        self.lower = _contiguous(lower)
        self.upper = _contiguous(upper)
        self.block = np.zeros((d, padded(n, WIDE)))
        self.block[:, :n] = np.where(lower == upper, lower, 0).T
        self.inexact = np.flatnonzero((lower < upper).any(axis=1))

        for name in ("factor", "precision", "scratch", "spread"):
            setattr(self, name, square(d))
        by_unknown_cell = ("shift", "pull", "own_precision", "covariances", "left_variance")
        for name in ("constants", "residual", *by_unknown_cell):
            setattr(self, name, np.zeros(padded(d + 1)))
        for name in ("unknown", "sides", "places"):
            setattr(self, name, np.full(d + 1, -1))
        self.white = np.zeros((d + 1, WIDE))
        self.by_lane = np.zeros(LANES)
        self.centre = np.zeros(d)
        self.box = Box(d)

    def count_intervals(self) -> Array:
        """Return how many of each point's cells are intervals: neither exact nor gaps."""
        has_an_end = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.asarray(np.sum((self.lower < self.upper) & has_an_end, axis=1))


class Pairs(Struct):
    """Laws and points to condition on each other, and room for `count` nodes of each pair."""

    law: Ints  # sorted, as a change of law is costly
    point: Ints
    shifts: Matrix  # of each law's mean. It may have no rows
    log_weight: Floats  # by node. A pair's add up to the density of its known cells
    mean: Matrix  # node by wanted column. An interval's is its point, if it is one of several nodes
    variance: Matrix  # for a t law, the square of the scale
    covariance: Matrix  # pair by the wanted columns' pairs, likewise. It may have no rows
    df: Floats
    stretch: Floats
    is_rough: Ints

    def __init__(
        self, law: Array, point: Array, shifts: Array, wanted: int, count: int = 1
    ) -> None:
        super().__init__(law=np.array(law, np.int64), point=np.array(point, np.int64))
        self.shifts = _contiguous(shifts)
        nodes = len(law) * count
        self.log_weight = np.empty(nodes)
        self.mean = np.zeros((nodes, wanted))
        self.variance = np.zeros((nodes, wanted))
        self.covariance = np.zeros((0, wanted * wanted))
        self.df = np.empty(nodes)
        self.stretch = np.empty(nodes)
        self.is_rough = np.zeros(len(law), np.int64)


@compiled
def _take_law(work: Conditioner, j: int, with_precision: bool) -> None:
    """Make law j the one at hand: set its centre, factor and constants, and perhaps precision."""
    d = len(work.factor)
    for r in range(d):
        copy(work.shapes[j][r * d : r * d + d], work.factor[r])
    copy(work.means[j], work.centre)
    work.half_log_determinant = cholesky(work.factor)
    if with_precision:
        invert_factor(work.factor, work.scratch)
        gram(work.scratch, work.precision, False)
    for exact in range(d + 1):
        work.constants[exact] = log_constant(work.dfs[j], exact)


@compiled
def _on_exact(work: Conditioner, j: int, i: int) -> float:
    """Return the log density of point i's exact cells, and set the law of its others given those.

    Law j must be the one at hand, with its precision.
    """
    mean = work.centre
    lower = work.lower[i]
    upper = work.upper[i]
    df = work.dfs[j]
    d = len(mean)
    unknown = work.unknown
    shift = work.shift
    spread = work.spread
    pull = work.pull
    residual = work.residual[:d]
    # List the m unknown cells, and the intervals among them. For speed there is no branch: the next
    # column overwrites an entry that was not counted.
    m = 0
    n_sides = 0
    for c in range(d):
        is_unknown = lower[c] < upper[c]
        has_an_end = (upper[c] < INF) | (lower[c] > -INF)
        residual[c] = 0.0 if is_unknown else lower[c] - mean[c]
        unknown[m] = c
        work.sides[n_sides] = m
        m += is_unknown
        n_sides += is_unknown & has_an_end
    distance = 0.0
    for c in range(d):
        if residual[c] != 0:
            distance += residual[c] * dot(work.precision[c], residual)
    # Their covariance is the inverse of their own part of the precision.
    for r in range(m):
        pull[r] = dot(work.precision[unknown[r]], residual)
        for at in range(0, m, LANES):
            store(spread[r], at, splat(0.0))
        for c in range(m):
            spread[r, c] = work.precision[unknown[r], unknown[c]]
    total = work.constants[d - m] - work.half_log_determinant - invert_in_place(spread, m) / 2
    for r in range(m):
        shift[r] = -dot(spread[r], pull[:m])
    distance = max(distance + dot(shift, pull[:m]), 0.0)
    work.n_unknown = m
    work.box.size = n_sides
    work.df = df + d - m
    work.stretch = (df + distance) / work.df if df < INF else 1.0
    return total + log_kernel(distance, df, d - m)


@compiled
def _on_intervals(work: Conditioner, i: int) -> float:
    """Return the log probability of point i's intervals, and condition on their moments.

    It follows `_on_exact`, and sets `is_rough` if the moments are not enough.
    """
    m = work.n_unknown
    shift = work.shift
    spread = work.spread
    covariances = work.covariances
    total = 0.0
    work.is_rough = False
    own_precision = work.own_precision
    for p in work.sides[: work.box.size]:
        own_precision[p] = 1 / spread[p, p]
    for p in work.sides[: work.box.size]:
        own = work.unknown[p]
        variance = spread[p, p]
        centre = work.centre[own] + shift[p]
        sigma = math.sqrt(variance * work.stretch)
        low = (work.lower[i, own] - centre) / sigma
        high = (work.upper[i, own] - centre) / sigma
        log_chance, z, z_variance = normal_interval(low, high)
        total += log_chance if work.df == INF else log_student_interval(low, high, work.df)

        is_wide = high - low > _WIDE_INTERVAL
        seen = z_variance * variance * (work.precision[own, own] - own_precision[p])
        limit = _UNSEEN_IF_WIDE if is_wide else _UNSEEN
        work.is_rough |= seen > limit or (is_wide and work.df < INF)

        # Update all unknown cells, by their covariances with this one.
        for at in range(0, m, LANES):
            store(covariances, at, load(spread[p], at))
        for r in range(m):
            shift[r] += covariances[r] * (z * sigma / variance)
            row = spread[r]
            share = covariances[r] * ((1 - z_variance) / variance)
            for at in range(0, m, LANES):
                store(row, at, load(row, at) - share * load(covariances, at))
        if work.df < INF:
            work.stretch *= (work.df + z * z + z_variance) / (work.df + 1)
            work.df += 1
    return total


@entry
def write_exact_densities(work: Conditioner, out: Matrix) -> None:
    """Write log densities as law by point. Only those of points with all cells exact are right."""
    d = len(work.factor)
    for j in range(len(out)):
        _take_law(work, j, False)
        row = out[j]
        df = work.dfs[j]
        constant = work.constants[d] - work.half_log_determinant
        distances(work.factor, work.means[j], work.block, row, work.white)
        if df == INF:
            for i in range(len(row)):
                row[i] = constant - row[i] / 2
        else:
            for i in range(len(row)):
                row[i] = constant - (df + d) / 2 * log(1 + row[i] / df)


@entry
def write_inexact_densities(work: Conditioner, out: Matrix) -> None:
    """Write the log densities of the points that have a gap or an interval. They may be rough."""
    for j in range(len(out)):
        _take_law(work, j, True)
        for i in work.inexact:
            out[j, i] = _on_exact(work, j, i)
            out[j, i] += _on_intervals(work, i)


@compiled
def take_pair(work: Conditioner, pairs: Pairs, at: int) -> float:
    """Condition one pair's law on its point's exact cells, and return their log density."""
    j = pairs.law[at]
    if at == 0 or j != pairs.law[at - 1]:
        _take_law(work, j, True)
    if len(pairs.shifts):
        for c in range(len(work.centre)):
            work.centre[c] = work.means[j, c] + pairs.shifts[at, c]
    return _on_exact(work, j, pairs.point[at])


@compiled
def _write_covariance(work: Conditioner, count: int, out: Floats) -> None:
    """Write the covariance of the `count` wanted columns, row after row."""
    for r in range(work.n_unknown):
        for c in range(work.n_unknown):
            first = work.places[work.unknown[r]]
            second = work.places[work.unknown[c]]
            if first >= 0 and second >= 0:
                out[first * count + second] = work.spread[r, c] * work.stretch


@entry
def one_node(work: Conditioner, pairs: Pairs) -> None:
    """Write one node for each pair, with any intervals taken by their moments.

    `is_rough` marks the pairs for which that is not close, for the wanted columns or, if there are
    none, for the density.
    """
    # The probability of a single interval is exact, but the law that it leaves is not.
    exact_sides = 1 if pairs.mean.shape[1] == 0 else 0
    for at in range(len(pairs.law)):
        pairs.log_weight[at] = take_pair(work, pairs, at)
        pairs.log_weight[at] += _on_intervals(work, pairs.point[at])
        pairs.is_rough[at] = work.is_rough and work.box.size > exact_sides
        pairs.df[at] = work.df
        pairs.stretch[at] = work.stretch
        for r in range(work.n_unknown):
            wanted = work.places[work.unknown[r]]
            if wanted >= 0:
                pairs.mean[at, wanted] = work.centre[work.unknown[r]] + work.shift[r]
                pairs.variance[at, wanted] = work.spread[r, r] * work.stretch
        if len(pairs.covariance):
            _write_covariance(work, pairs.mean.shape[1], pairs.covariance[at])
