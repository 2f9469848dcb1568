"""The row that the base's scale gains when a number becomes relevant, and how it is proposed.

The row of a column c is a regression on the `others`, which are the other relevant columns. It is
given by its slopes and its *pivot*, the variance that they leave, and proposed from near its
posterior.
"""

import math

from pymc_oas.engine.numerics.draws import Random, normal
from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, gram, invert_factor, multiply
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, copy, fill, log
from pymc_oas.engine.runtime.lanes import LANES, matrix_at
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.kernels.normal.wishart import posterior, refresh
from pymc_oas.kernels.table.selection.normals import (
    SelectedNormals,
    part_for,
    pick_statistics,
    with_base,
)

_WIDENING = 1.1  # of a proposal's spread, over the posterior's


@inline
def _scatter(kernel: SelectedNormals, statistics: Floats, a: int, b: int) -> float:
    """Return what a cluster's rows add to one entry of the scale."""
    product = statistics[LANES + (1 + min(a, b)) * kernel.scale.shape[1] + max(a, b)]
    count = statistics[0]
    return product - statistics[LANES + a] * statistics[LANES + b] / (kernel.lam0 + count)


@inline
def _square_of(scratch: Floats, size: int) -> Matrix:
    """Return a square matrix on some scratch, with its rows padded to whole lanes."""
    return matrix_at(scratch, 0, size, (size + LANES - 1) & -LANES)


@compiled
def _sum_misfits(kernel: SelectedNormals, statistics: Matrix, others: Ints, c: int) -> float:
    """Fill `quadratic`, and return column c's sum of squares within the clusters.

    If the base's slopes of c are b, the clusters leave a sum of squares of (b, 1)' Q (b, 1).
    """
    size = len(others)
    part = with_base(kernel, others)
    quadratic = _square_of(kernel.quadratic, size + 1)
    right = _square_of(kernel.right_side, size + 1)
    whitened = _square_of(kernel.whitened, size + 1)
    for a in range(size + 1):
        fill(quadratic[a], 0.0)
        fill(right[a], 0.0)
    for a in range(size):
        copy(part.psi0[a][:size], right[a])
    fill(whitened[size], 0.0)

    # First `quadratic` gathers what each cluster's posterior explains.
    squares = 0.0
    for j in range(len(statistics)):
        own = statistics[j]
        picked = pick_statistics(kernel, own, others, kernel.picked_statistics)
        posterior(part, picked, part.mean, part.factor)
        invert_factor(part.factor, part.product)
        for a in range(size):
            right[a, size] = _scatter(kernel, own, others[a], c)
        multiply(part.product, right[:size], whitened, size + 1)
        gram(whitened, quadratic, True)
        squares += _scatter(kernel, own, c, c)

    # Then it becomes what they leave.
    for a in range(size):
        for b in range(size):
            quadratic[a, b] = len(statistics) * part.psi0[a, b] - quadratic[a, b]
        quadratic[a, size] = -quadratic[a, size]
    quadratic[size, size] = squares - quadratic[size, size]
    return squares


@compiled
def _approximate_posterior(
    kernel: SelectedNormals, statistics: Matrix, others: Ints, c: int
) -> float:
    """Approximate the posterior of column c's regression on the others, by a normal law.

    Return the variance that the regression leaves. `slopes_factor` then has the law of the slopes
    b, as a factor U, such that U (b, 1) is normal with that variance, but for its last entry.
    """
    size = len(others)
    part = part_for(kernel, size)
    rows = kernel.all_statistics[0] - len(statistics) + 1  # less those that the means take up
    squares = _sum_misfits(kernel, statistics, others, c)
    own_variance = max(squares / rows, kernel.floor[c])
    quadratic = _square_of(kernel.quadratic, size + 1)
    factor = _square_of(kernel.slopes_factor, size + 1)
    variance = own_variance
    for _ in range(2):  # the prior's weight depends on the answer
        copy_matrix(quadratic, factor)
        weight = (part.rho + 1) / part.nu0 * variance / own_variance
        for a in range(size):
            for b in range(a, size):
                factor[a, b] += weight * part.psi0[a, b]
        factor[size, size] += kernel.floor[c]
        cholesky(factor)
        variance = max(factor[size, size] ** 2 / rows, kernel.floor[c])
    return variance


@compiled
def _spread_of_log_variance(statistics: Matrix, nu0: float) -> float:
    """Return the standard deviation with which the logarithm of a new pivot is proposed."""
    degrees = 0.0
    for j in range(len(statistics)):
        own = statistics[j]
        degrees += 1 / (1 / nu0 + 1 / own[0])
    return _WIDENING * math.sqrt(2 / degrees)


@compiled
def _propose_row(
    kernel: SelectedNormals, rng: Random, others: Ints, c: int, variance: float, spread: float
) -> None:
    """Draw column c's entries of the scale, after `_approximate_posterior`."""
    size = len(others)
    part = part_for(kernel, size)
    slopes = kernel.picked_row
    factor = _square_of(kernel.slopes_factor, size + 1)
    for a in range(size - 1, -1, -1):
        value = _WIDENING * math.sqrt(variance) * normal(rng) - factor[a, size]
        for b in range(a + 1, size):
            value -= factor[a, b] * slopes[b]
        slopes[a] = value / factor[a, a]

    # The diagonal entry is a log-normal pivot, plus what the slopes explain.
    diagonal = (part.nu0 + 1) * variance * math.exp(spread * normal(rng))
    for a in range(size):
        entry_of_row = 0.0
        for b in range(size):
            entry_of_row += part.psi0[a, b] * slopes[b]
        kernel.scale[c, others[a]] = entry_of_row
        kernel.scale[others[a], c] = entry_of_row
        diagonal += entry_of_row * slopes[a]
    kernel.scale[c, c] = diagonal


@compiled
def _log_proposal(
    kernel: SelectedNormals, others: Ints, c: int, variance: float, spread: float
) -> float:
    """Return the log density with which `_propose_row` gives column c's entries of the scale."""
    size = len(others)
    part = part_for(kernel, size)
    log_determinant = 2 * refresh(part)

    # Find the slopes and the pivot that give those entries.
    slopes = kernel.picked_row
    root = part.factor
    pivot = kernel.scale[c, c]
    for a in range(size):
        value = kernel.scale[c, others[a]]
        for b in range(a):
            value -= root[b, a] * slopes[b]
        slopes[a] = value / root[a, a]
        pivot -= slopes[a] ** 2
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            slopes[a] -= root[a, b] * slopes[b]
        slopes[a] /= root[a, a]

    # The pivot's density with the Jacobian, and then the slopes' density.
    z = math.log(pivot / (part.nu0 + 1) / variance) / spread
    total = -z * z / 2 - math.log(spread * pivot) - log_determinant
    factor = _square_of(kernel.slopes_factor, size + 1)
    width = _WIDENING * math.sqrt(variance)
    for a in range(size):
        z = factor[a, size]
        for b in range(a, size):
            z += factor[a, b] * slopes[b]
        total += log(factor[a, a] / width) - (z / width) ** 2 / 2
    return total - (size + 1) * HALF_LOG_TWO_PI


@compiled
def log_proposal_of_row(
    kernel: SelectedNormals, rng: Random, statistics: Matrix, others: Ints, c: int, is_new: bool
) -> float:
    """Return the log density of proposing column c's row. If it `is_new`, draw it first."""
    variance = _approximate_posterior(kernel, statistics, others, c)
    spread = _spread_of_log_variance(statistics, part_for(kernel, len(others)).nu0 + 1)
    if is_new:
        _propose_row(kernel, rng, others, c, variance, spread)
    return _log_proposal(kernel, others, c, variance, spread)
