"""Margins and conditionals of a multivariate normal or Student t law.

Exact values and gaps have closed forms. So has one interval. Several have none, so they are taken
in turn, each under the moments that those before it leave (Mendell and Elston, 1974).
"""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.intervals import log_student_interval, normal_interval
from pymc_oas.engine.numerics.linalg import cholesky, distances, gram, invert_factor, square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, copy, log, log_rising
from pymc_oas.engine.runtime.lanes import LANES, padded
from pymc_oas.engine.runtime.native import compiled, entry, inline, reordering
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct


class Conditioner(Struct):
    """Some laws, some points, and the scratch to condition one on the other."""

    means: Matrix
    shapes: Matrix  # each by rows: the covariance, or the scale matrix of a t law
    dfs: Floats  # infinite for a normal law
    lower: Matrix  # point by column
    upper: Matrix
    block: Matrix  # `lower` again, column by column
    inexact: Ints  # the points with a cell whose bounds differ

    factor: Matrix
    precision: Matrix
    scratch: Matrix
    white: Matrix
    half_log_determinant: float
    constants: Floats  # by the number of exact cells
    residual: Floats
    unknown: Ints  # one point's columns that are not exact, with their conditional moments:
    n_unknown: int
    shift: Floats
    spread: Matrix
    pull: Floats

    def __init__(self, means: Array, shapes: Array, dfs: Array, lower: Array, upper: Array) -> None:
        (n, d), flat = lower.shape, shapes.reshape(len(shapes), -1)
        arrays = {"means": means, "shapes": flat, "dfs": dfs, "lower": lower, "upper": upper}
        super().__init__(**{k: np.array(v, dtype=float, order="C") for k, v in arrays.items()})
        self.set(
            block=np.zeros((d, padded(n))), inexact=np.flatnonzero((lower < upper).any(axis=1))
        )
        self.block[:, :n] = np.where(lower == upper, lower, 0).T
        self.set(**{name: square(d) for name in ("factor", "precision", "scratch", "spread")})
        self.set(**{name: np.zeros(d + 1) for name in ("constants", "residual", "shift", "pull")})
        self.set(white=np.zeros((d + 1, LANES)), unknown=np.zeros(d + 1, np.int64))


@compiled
def _take_law(work: Conditioner, j: int) -> None:
    d, df = len(work.factor), work.dfs[j]
    for r in range(d):
        copy(work.shapes[j][r * d : r * d + d], work.factor[r])
    work.half_log_determinant = cholesky(work.factor)
    if len(work.inexact):
        invert_factor(work.factor, work.scratch)
        gram(work.scratch, work.precision, False)
    for exact in range(d + 1):
        work.constants[exact] = -exact * HALF_LOG_TWO_PI
        if df < INF:
            work.constants[exact] += log_rising(df / 2, exact / 2) - exact / 2 * math.log(df / 2)


@inline
def _log_kernel(distance: float, df: float, exact: int) -> float:
    return -distance / 2 if df == INF else -(df + exact) / 2 * log(1 + distance / df)


@compiled
def _invert_in_place(matrix: Matrix, size: int) -> float:
    """By Gauss and Jordan, for the leading block. Return its log determinant."""
    total = 0.0
    for p in range(size):
        pivot = max(matrix[p, p], 1e-300)
        total, matrix[p, p], scale = total + log(pivot), 1.0, 1 / pivot
        for c in range(size):
            matrix[p, c] *= scale
        for r in range(size):
            if r != p:
                share, matrix[r, p] = matrix[r, p], 0.0
                for c in range(size):
                    matrix[r, c] -= share * matrix[p, c]
    return total


@reordering
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for c in range(len(b)):
        total += a[c] * b[c]
    return total


@compiled
def _condition(work: Conditioner, j: int, i: int) -> float:
    """Set the moments of point i's unknown cells, and return the log density of its known ones."""
    mean, lower, upper, df = work.means[j], work.lower[i], work.upper[i], work.dfs[j]
    d, unknown, shift, spread, pull = len(mean), work.unknown, work.shift, work.spread, work.pull
    residual, m, distance = work.residual[:d], 0, 0.0
    for c in range(d):
        unknown[m], residual[c] = c, 0.0 if lower[c] < upper[c] else lower[c] - mean[c]
        m += lower[c] < upper[c]
    for c in range(d):
        if residual[c] != 0:
            distance += residual[c] * _dot(work.precision[c], residual)
    for r in range(m):
        pull[r] = _dot(work.precision[unknown[r]], residual)
        for c in range(m):
            spread[r, c] = work.precision[unknown[r], unknown[c]]
    total = work.constants[d - m] - work.half_log_determinant - _invert_in_place(spread, m) / 2
    for r in range(m):
        shift[r] = -_dot(spread[r], pull[:m])
    distance = max(distance + _dot(shift, pull[:m]), 0.0)
    total, work.n_unknown = total + _log_kernel(distance, df, d - m), m
    for r in range(m if df < INF else 0):
        for c in range(m):
            spread[r, c] *= (df + distance) / (df + d - m)
    for p in range(m):
        if upper[unknown[p]] < INF or lower[unknown[p]] > -INF:
            centre, variance = mean[unknown[p]] + shift[p], spread[p, p]
            sigma = math.sqrt(variance)
            low, high = (lower[unknown[p]] - centre) / sigma, (upper[unknown[p]] - centre) / sigma
            log_chance, z, z_variance = normal_interval(low, high)
            total += log_chance if df == INF else log_student_interval(low, high, df + d - m)
            copy(spread[p][:m], pull)
            for r in range(m):
                shift[r] += pull[r] * z / sigma
                share = pull[r] * (1 - z_variance) / variance
                for c in range(m):
                    spread[r, c] -= share * pull[c]
    return total


@entry
def log_densities(work: Conditioner, out: Matrix) -> None:
    """Law by point."""
    d = len(work.factor)
    for j in range(len(out)):
        _take_law(work, j)
        row, df, constant = out[j], work.dfs[j], work.constants[d] - work.half_log_determinant
        if len(work.inexact) < len(row):
            distances(work.factor, work.means[j], work.block, row, work.white)
            for i in range(len(row)):
                row[i] = constant + _log_kernel(row[i], df, d)
        for i in work.inexact:
            row[i] = _condition(work, j, i)


@entry
def moments(work: Conditioner, law: Ints, point: Ints, means: Matrix, variances: Matrix) -> None:
    """Pair by column, in the cells that are not exact. For a t law, the location and scale^2."""
    for pair in range(len(law)):
        j = law[pair]
        if pair == 0 or j != law[pair - 1]:
            _take_law(work, j)
        _condition(work, j, point[pair])
        for r in range(work.n_unknown):
            c = work.unknown[r]
            means[pair, c], variances[pair, c] = work.means[j, c] + work.shift[r], work.spread[r, r]
