"""Missing and rounded cells under a full covariance.

Both work with the precision P, so a row with m gaps needs a factor of only the m by m part of P.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.draws import Random, normal, normal_between
from pymc_oas.engine.numerics.linalg import invert, multiply, square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, fill, log
from pymc_oas.engine.runtime.native import compiled, inline, reordering
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.normal.wishart import CorrelatedNormals, read_covariance

_ROWS_IN_CACHE = 1024


class IncompleteNormals(CorrelatedNormals):
    """Adds the scratch for gaps."""

    precision: Matrix
    residuals: Matrix  # of a block, with 0 in the gaps
    pulls: Matrix  # the precision times them
    determinants: Floats
    gaps: Ints  # their columns, row after row
    gap_ends: Ints
    small: Matrix
    solved: Floats

    def __init__(self, d: int) -> None:
        super().__init__(d)
        self.set(precision=square(d), small=square(d), solved=np.zeros(d))
        self.set(residuals=np.zeros((d, BLOCK_ROWS)), pulls=np.zeros((d, BLOCK_ROWS)))
        self.set(gaps=np.zeros(d * BLOCK_ROWS + 1, np.int64), determinants=np.zeros(BLOCK_ROWS))
        self.gap_ends = np.zeros(BLOCK_ROWS + 1, np.int64)
        self._on_demand |= {"log_observed": _log_observed, "complete": _complete}


@inline
def _eliminate(precision: Matrix, gaps: Ints, small: Matrix, solved: Floats) -> tuple[float, float]:
    """Write the gaps' part of the precision as L D L', and solve L x = `solved` in place.

    `small` gets L below its diagonal, L D above, and 1 / D on it. Returns the determinant over the
    product of the diagonal, which is free of units: as a factor, and the log of another.
    """
    share, log_rest = 1.0, 0.0
    for r in range(len(gaps)):
        row = precision[gaps[r]]
        own = pivot = row[gaps[r]]
        for c in range(r):
            value = row[gaps[c]]
            for i in range(c):
                value -= small[i, r] * small[c, i]
            small[c, r], small[r, c] = value, value * small[c, c]
            pivot -= value * small[r, c]
            solved[r] -= small[r, c] * solved[c]
        pivot = max(pivot, 1e-15 * own)
        small[r, r], share = 1 / pivot, share * (pivot / own)
        if share < 1e-200:
            share, log_rest = 1.0, log_rest + math.log(share)
    return share, log_rest


@compiled
def _log_observed(
    kernel: IncompleteNormals, atoms: Matrix, block: Matrix, size: int, out: Matrix
) -> None:
    d, gaps, ends, count = len(block), kernel.gaps, kernel.gap_ends, 0
    for b in range(size):
        for c in range(d):
            gaps[count] = c
            count += math.isnan(block[c, b])
        ends[b + 1] = count
    precision, residuals, pulls = kernel.precision, kernel.residuals, kernel.pulls
    small, solved, shares = kernel.small, kernel.solved, kernel.determinants
    for j in range(len(atoms)):
        read_covariance(atoms[j], precision)
        total = out[j][:size]
        fill(total, -invert(precision, kernel.factor) - d * HALF_LOG_TWO_PI)
        for c in range(d):
            y, mu, residual = block[c], atoms[j, c], residuals[c]
            regained = HALF_LOG_TWO_PI - log(precision[c, c]) / 2
            for b in range(len(total)):
                residual[b] = 0.0 if math.isnan(y[b]) else y[b] - mu
                total[b] += regained if math.isnan(y[b]) else 0.0
        multiply(precision, residuals, pulls, size)
        for c in range(d):
            residual, pull = residuals[c], pulls[c]
            for b in range(len(total)):
                total[b] -= residual[b] * pull[b] / 2
        for b in range(size):
            own = gaps[ends[b] : ends[b + 1]]
            for r in range(len(own)):
                solved[r] = pulls[own[r], b]
            shares[b], log_rest = _eliminate(precision, own, small, solved)
            total[b] -= log_rest / 2
            for r in range(len(own)):
                total[b] += solved[r] * solved[r] * small[r, r] / 2
        for b in range(len(total)):
            total[b] -= log(shares[b]) / 2


@reordering
def _pull(precision: Floats, row: Floats, mu: Floats) -> float:
    total = 0.0
    for c in range(len(mu)):
        total += precision[c] * (row[c] - mu[c])
    return total


@compiled
def _complete_row(
    kernel: IncompleteNormals, rng: Random, mu: Floats, lower: Floats, upper: Floats, row: Floats
) -> None:
    """The gaps at once, then each rounded cell given all the others."""
    precision, small, solved, gaps = kernel.precision, kernel.small, kernel.solved, kernel.gaps
    count, rounded = 0, 0
    for c in range(len(mu)):
        gaps[count] = c
        count += (lower[c] == -INF) & (upper[c] == INF)
        rounded += lower[c] < upper[c]
    for r in range(count):
        row[gaps[r]] = mu[gaps[r]]
    for r in range(count):
        solved[r] = -_pull(precision[gaps[r]], row, mu)
    _eliminate(precision, gaps[:count], small, solved)
    for r in range(count - 1, -1, -1):
        solved[r] = solved[r] * small[r, r] + math.sqrt(small[r, r]) * normal(rng)
        for later in range(r + 1, count):
            solved[r] -= small[later, r] * solved[later]
        row[gaps[r]] += solved[r]
    for c in range(len(mu) if rounded > count else 0):
        if lower[c] < upper[c] and (lower[c] > -INF or upper[c] < INF):
            variance = 1 / precision[c, c]
            mean = row[c] - variance * _pull(precision[c], row, mu)
            row[c] = normal_between(rng, mean, math.sqrt(variance), lower[c], upper[c])


@compiled
def _complete(
    kernel: IncompleteNormals,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    for start in range(0, len(labels), _ROWS_IN_CACHE):
        for j in range(len(atoms)):
            read_covariance(atoms[j], kernel.precision)
            invert(kernel.precision, kernel.factor)
            mu = atoms[j][: len(kernel.mu0)]
            for i in range(start, min(start + _ROWS_IN_CACHE, len(labels))):
                if labels[i] == j:
                    _complete_row(kernel, rng, mu, lower[i], upper[i], rows[i])
