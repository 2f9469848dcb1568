"""The compiled normal-inverse-gamma regression."""

import math

import numpy as np

from pymc_oas.engine.numerics.draws import Random, gamma, normal
from pymc_oas.engine.numerics.linalg import (
    add_moments,
    cholesky,
    copy_matrix,
    distances,
    moments_size,
    square,
)
from pymc_oas.engine.numerics.slicing import begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, copy, log, log_rising
from pymc_oas.engine.runtime.lanes import LANES, WIDE, matrix_at, padded
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.normal.inverse_gamma import InverseGammas, learn_variances

_SLICE_WIDTH = 4.0  # of the slice sampler's first interval for log lam0


class Regressions(InverseGammas):
    """A linear regression on p covariates, in the coordinates root @ (beta - beta0).

    In those, the prior of the coefficients is Normal(0, sigma^2 I / lam0).

    A row is the covariates in those coordinates, then y less its prior mean. That takes out the
    offsets and units which would spoil sums of squares. An atom is beta itself, then sigma.
    """

    beta0: Floats
    root: Matrix
    inverse_root: Matrix
    origin: Floats  # zeros, about which the moments are taken
    coefficients: Floats  # scratch, as are the rest
    factor: Matrix
    white: Matrix
    centred: Matrix
    leverage: Floats

    def __init__(self, p: int) -> None:
        super().__init__(1)
        self.beta0 = np.zeros(p)
        self.origin = np.zeros(p + 1)

        self.coefficients = np.zeros(p)
        self.factor = square(p + 1)
        self.white = np.zeros((p + 2, WIDE))
        self.centred = np.zeros((LANES, padded(p + 1)))
        self.leverage = np.zeros(BLOCK_ROWS)

        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self.make_conjugate(p + 1, atom_size=p + 1, statistics_size=moments_size(p + 1))
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}


@inline
def _coefficient(kernel: Regressions, atom: Floats, r: int) -> float:
    """Return entry r of root @ (beta - beta0), for the beta of this atom."""
    total = 0.0
    for c in range(len(kernel.beta0)):
        total += kernel.root[r, c] * (atom[c] - kernel.beta0[c])
    return total


@vectorised
def _log_likelihood(kernel: Regressions, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    p = len(kernel.beta0)
    copy(block[p][: len(out)], out)  # y, which becomes the residuals
    for r in range(p):
        coefficient = _coefficient(kernel, atom, r)
        x = block[r]
        for b in range(len(out)):
            out[b] -= coefficient * x[b]
    scale = 1 / atom[p]
    constant = -math.log(atom[p]) - HALF_LOG_TWO_PI
    for b in range(len(out)):
        z = out[b] * scale
        out[b] = 0.0 if math.isnan(out[b]) else constant - z * z / 2


@compiled
def _log_observed(
    kernel: Regressions, atoms: Matrix, block: Matrix, size: int, out: Matrix
) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    for j in range(len(atoms)):
        _log_likelihood(kernel, atoms[j], block, out[j][:size])


@compiled
def _accumulate(kernel: Regressions, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    add_moments(block, kernel.origin, labels, statistics, kernel.centred)


@compiled
def _posterior(kernel: Regressions, statistics: Floats) -> float:
    """Factor the moments of (x, y) with the prior added. Return half the log determinant.

    The factor's leading block is that of the posterior precision. Its last column holds the
    whitened posterior mean, then the root of twice the posterior scale.
    """
    factor = kernel.factor
    p = len(kernel.beta0)
    width = factor.shape[1]
    products = matrix_at(statistics, LANES + width, p + 1, width)  # after the count and the sums
    copy_matrix(products, factor)
    for r in range(p):
        factor[r, r] += kernel.lam0
    factor[p, p] += 2 * kernel.b0[0]
    return cholesky(factor)


@compiled
def _draw_atom(kernel: Regressions, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    _posterior(kernel, statistics)
    factor = kernel.factor
    coefficients = kernel.coefficients
    p = len(kernel.beta0)
    shape = kernel.a0 + statistics[0] / 2
    sigma = factor[p, p] / math.sqrt(2 * gamma(rng, shape))
    atom[p] = sigma
    # Draw the whitened coefficients, and solve for the kernel's own by back substitution.
    for r in range(p - 1, -1, -1):
        value = factor[r, p] + sigma * normal(rng)
        for c in range(r + 1, p):
            value -= factor[r, c] * coefficients[c]
        coefficients[r] = value / factor[r, r]
    # Turn those into beta.
    for r in range(p):
        atom[r] = kernel.beta0[r]
        for c in range(p):
            atom[r] += kernel.inverse_root[r, c] * coefficients[c]


@compiled
def _log_marginal(kernel: Regressions, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    shape = kernel.a0 + statistics[0] / 2
    p = len(kernel.beta0)
    total = kernel.a0 * math.log(2 * kernel.b0[0]) - _posterior(kernel, statistics)
    total += p / 2 * math.log(kernel.lam0) - (2 * shape - 1) * math.log(kernel.factor[p, p])
    return total + log_rising(kernel.a0, statistics[0] / 2) - statistics[0] / 2 * math.log(math.pi)


@vectorised
def _log_predictive(kernel: Regressions, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Put each row's log predictive density in `out`: a Student t, widened by its leverage."""
    shape = kernel.a0 + statistics[0] / 2
    p = len(kernel.beta0)
    _posterior(kernel, statistics)
    leverage = kernel.leverage[: len(out)]
    distances(kernel.factor[:p], kernel.origin, block, leverage, kernel.white)
    distances(kernel.factor, kernel.origin, block, out, kernel.white)
    constant = log_rising(shape, 0.5) - math.log(kernel.factor[p, p] * math.sqrt(math.pi))
    for b in range(len(out)):
        out[b] = constant + shape * log(1 + leverage[b]) - (shape + 0.5) * log(1 + out[b])


@compiled
def _complete(
    kernel: Regressions,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Redraw each cell whose bounds differ, given its row's atom and other cells."""
    p = len(kernel.beta0)
    for i in range(len(labels)):
        if upper[i, p] == INF:
            rows[i, p] = atoms[labels[i], p] * normal(rng)
            for r in range(p):
                rows[i, p] += _coefficient(kernel, atoms[labels[i]], r) * rows[i, r]


@compiled
def _precision_target(kernel: Regressions, statistics: Matrix, u: float) -> float:
    """Set log lam0 to u, and return its log posterior, up to a constant."""
    kernel.lam0 = math.exp(u)
    total = log_density_of(kernel.lam0_prior, u)
    for j in range(len(statistics)):
        total += _log_marginal(kernel, statistics[j])
    return total


@compiled
def _learn(kernel: Regressions, rng: Random, statistics: Matrix, squares: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    slicer = kernel.slicer
    p = len(kernel.beta0)
    if kernel.lam0_prior.spread:
        u = math.log(kernel.lam0)
        begin(slicer, rng, u, _SLICE_WIDTH, _precision_target(kernel, statistics, u))
        while rejects(slicer, rng, _precision_target(kernel, statistics, slicer.x)):
            pass
    # Each cluster's sum of squares is what its rows add to twice the scale.
    for j in range(len(statistics)):
        _posterior(kernel, statistics[j])
        squares[j, 0] = max(kernel.factor[p, p] ** 2 - 2 * kernel.b0[0], 0.0)
    learn_variances(kernel, rng, statistics, squares)
