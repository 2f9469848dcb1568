"""The compiled normal-inverse-Wishart model, for a full covariance."""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, fill_normal, gamma
from pymc_oas.engine.numerics.linalg import (
    add_moments,
    cholesky,
    copy_matrix,
    distances,
    gram,
    moments_size,
    square,
)
from pymc_oas.engine.numerics.special import (
    HALF_LOG_TWO_PI,
    copy,
    fill,
    log,
    log_multigamma,
    log_rising,
)
from pymc_oas.engine.runtime.lanes import LANES, WIDE, load, padded, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix


class CorrelatedNormals(interfaces.Kernel):
    """The compiled kernel of correlated normal columns.

    An atom is mu, then the covariance by rows. The statistics are moments about mu0, as
    `add_moments` lays them out.
    """

    mu0: Floats
    lam0: float
    nu0: float
    psi0: Matrix
    log_normaliser: float  # the terms of the log marginal likelihood that no row changes
    # The rest is scratch.
    mean: Floats
    factor: Matrix
    product: Matrix
    white: Matrix
    centred: Matrix
    noise: Floats  # standard normal variates, one for each entry of a triangle
    _scratch = ("one_row", "factor", "white")

    def __init__(self, d: int) -> None:
        super().__init__(mu0=np.zeros(d), psi0=square(d))
        self.mean = np.zeros(d)
        self.factor = square(d)
        self.product = square(d)
        self.white = reserve((d + 1, WIDE))
        self.centred = reserve((LANES, padded(d)))
        self.noise = np.zeros(padded(d * (d + 1) // 2 + 1))
        self.make_conjugate(d, atom_size=d + d * d, statistics_size=moments_size(d))
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=log_marginal, log_predictive=_log_predictive)

    def configure(self, mu0: Array | float, lam0: float, nu0: float, psi0: Array) -> None:
        """Set the hyperparameters. `psi0` is a square matrix."""
        self.mu0[:] = mu0
        self.psi0[:, : len(psi0)] = psi0
        self.lam0 = lam0
        self.nu0 = nu0
        refresh(self)


@entry
def refresh(kernel: CorrelatedNormals) -> float:
    """Bring `log_normaliser` in line with new hyperparameters.

    Leave psi0's Cholesky factor in `factor`, and return half of psi0's log determinant.
    """
    d = len(kernel.mu0)
    copy_matrix(kernel.psi0, kernel.factor)
    half_log_determinant = cholesky(kernel.factor)
    total = kernel.nu0 * half_log_determinant + d / 2 * math.log(kernel.lam0)
    kernel.log_normaliser = total - log_multigamma(kernel.nu0, d)
    return half_log_determinant


@inline
def read_covariance(atom: Floats, matrix: Matrix) -> None:
    """Copy an atom's covariance into a padded matrix."""
    d = len(matrix)
    for r in range(d):
        first = d + r * d
        copy(atom[first : first + d], matrix[r])
        fill(matrix[r][d:], 0.0)


@vectorised
def _log_likelihood(kernel: CorrelatedNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    read_covariance(atom, kernel.factor)
    half_log_determinant = cholesky(kernel.factor)
    constant = -half_log_determinant - len(block) * HALF_LOG_TWO_PI
    distances(kernel.factor, atom, block, out, kernel.white)
    for b in range(len(out)):
        out[b] = constant - out[b] / 2


@compiled
def _accumulate(
    kernel: CorrelatedNormals, block: Matrix, labels: Labels, statistics: Matrix
) -> None:
    """Add each row of the block to the statistics that its label picks."""
    add_moments(block, kernel.mu0, labels, statistics, kernel.centred)


@compiled
def posterior(kernel: CorrelatedNormals, statistics: Floats, mean: Floats, factor: Matrix) -> float:
    """Write a cluster's posterior mean, and the Cholesky factor of its posterior scale.

    Return half the log determinant of that scale.
    """
    width = factor.shape[1]
    share = 1 / (kernel.lam0 + statistics[0])
    for r in range(len(factor)):
        shift = statistics[LANES + r] * share
        first = LANES + (1 + r) * width  # of the products with column r
        mean[r] = kernel.mu0[r] + shift
        for at in range(r - r % LANES, width, LANES):
            spread = load(statistics, first + at) - shift * load(statistics, LANES + at)
            store(factor[r], at, spread + load(kernel.psi0[r], at))
        if not factor[r, r] > kernel.psi0[r, r]:  # only rounding can take it lower
            factor[r, r] = kernel.psi0[r, r]
    return cholesky(factor)


@inline
def bartlett_root(rng: Random, nu: float, d: int, r: int) -> float:
    """Draw diagonal entry r of a lower triangular B, such that B'B is Wishart(nu, I)."""
    return math.sqrt(2 * gamma(rng, (nu - d + r + 1) / 2))


@compiled
def _draw_atom(kernel: CorrelatedNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom from its posterior, by Bartlett's decomposition.

    The covariance is F'F, where B'F is the factor of the posterior scale. F takes that factor's
    place, from the last row up. Each row takes one variate for mu, and then those for B.
    """
    factor = kernel.factor
    noise = kernel.noise
    d = len(kernel.mu0)
    posterior(kernel, statistics, atom, factor)
    variates = (d * (d + 1) // 2 + 1) & -2  # a triangle's entries, rounded up to an even number
    fill_normal(rng, noise[:variates])
    used = 0
    for r in range(d - 1, -1, -1):
        scale = 1 / bartlett_root(rng, kernel.nu0 + statistics[0], d, r)
        for at in range(r - r % LANES, factor.shape[1], LANES):
            value = load(factor[r], at)
            for c in range(r + 1, d):
                value += noise[used + c - r] * load(factor[c], at)
            store(factor[r], at, value * scale)
        shift = noise[used] / math.sqrt(kernel.lam0 + statistics[0])
        for c in range(r, d):
            atom[c] += shift * factor[r, c]
        used += d - r
    gram(factor, kernel.product, False)
    for r in range(d):
        copy(kernel.product[r][:d], atom[d + r * d :])


@compiled
def log_marginal(kernel: CorrelatedNormals, statistics: Floats) -> float:
    """Return the log marginal likelihood of a cluster's rows, from their statistics."""
    d = len(kernel.mu0)
    nu = kernel.nu0 + statistics[0]
    total = kernel.log_normaliser - nu * posterior(kernel, statistics, kernel.mean, kernel.factor)
    total -= d / 2 * (log(kernel.lam0 + statistics[0]) + statistics[0] * math.log(math.pi))
    return total + log_multigamma(nu, d)


@vectorised
def _log_predictive(
    kernel: CorrelatedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """Write each row's log predictive density, which is a multivariate Student t."""
    d = len(kernel.mu0)
    nu = kernel.nu0 + statistics[0]
    lam = kernel.lam0 + statistics[0]
    share = lam / (lam + 1)
    constant = log_rising((nu + 1 - d) / 2, d / 2) + d / 2 * log(share / math.pi)
    constant -= posterior(kernel, statistics, kernel.mean, kernel.factor)
    distances(kernel.factor, kernel.mean, block, out, kernel.white)
    for b in range(len(out)):
        out[b] = constant - (nu + 1) / 2 * log(1 + share * out[b])
