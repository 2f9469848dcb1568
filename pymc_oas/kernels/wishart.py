"""The compiled normal-inverse-Wishart model, for `MvNormalKernel` with a full covariance."""

import math
from typing import Any

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, gamma, normal
from pymc_oas.engine.numerics.linalg import (
    add_moments,
    cholesky,
    read_products,
    sum_squares,
    whiten,
)
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, log
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS


class CorrelatedNormals(interfaces.Kernel):
    """An atom is mu, then the covariance by rows. The statistics are moments about mu0."""

    mu0: Floats
    lam0: float
    nu0: float
    psi0: Matrix
    log_normaliser: float
    mean: Floats  # scratch, as are the rest
    factor: Matrix
    bartlett: Matrix
    white: Matrix
    _scratch = ("one_row", "mean", "factor", "bartlett", "white")

    def __init__(self, d: int) -> None:
        super().__init__(mu0=np.zeros(d), mean=np.zeros(d), white=np.zeros((d, BLOCK_ROWS)))
        self.set(**{name: np.zeros((d, d)) for name in ("psi0", "factor", "bartlett")})
        self.make_conjugate(d, atom_size=d + d * d, statistics_size=1 + d + d * (d + 1) // 2)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)

    def configure(self, mu0: Any, lam0: Any, nu0: Any, psi0: Any) -> None:
        """Set the hyperparameters."""
        self.mu0[:], self.psi0[:], d = mu0, psi0, len(self.mu0)
        normaliser = nu0 / 2 * np.linalg.slogdet(psi0)[1] + d / 2 * math.log(lam0)
        normaliser -= sum(math.lgamma((nu0 - r) / 2) for r in range(d))
        self.set(lam0=lam0, nu0=nu0, log_normaliser=normaliser)


@compiled
def _log_likelihood(kernel: CorrelatedNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    d, factor = len(block), kernel.factor
    for r in range(d):
        for c in range(r + 1):
            factor[r, c] = atom[d + r * d + c]
    constant = -cholesky(factor) - d * HALF_LOG_TWO_PI
    whiten(factor, atom, block, len(out), kernel.white)
    sum_squares(kernel.white, out)
    for b in range(len(out)):
        out[b] = constant - out[b] / 2


@compiled
def _accumulate(
    kernel: CorrelatedNormals, block: Matrix, labels: Labels, statistics: Matrix
) -> None:
    add_moments(block, kernel.mu0, labels, statistics, kernel.mean)


@compiled
def _posterior(kernel: CorrelatedNormals, statistics: Floats) -> float:
    """Set `mean`, and `factor` to that of the posterior scale. Return half its log determinant."""
    factor = kernel.factor
    read_products(statistics, factor)
    for r in range(len(factor)):
        shift = statistics[1 + r] / (kernel.lam0 + statistics[0])
        kernel.mean[r] = kernel.mu0[r] + shift
        for c in range(r + 1):
            factor[r, c] += kernel.psi0[r, c] - shift * statistics[1 + c]
        factor[r, r] = max(factor[r, r], kernel.psi0[r, r])
    return cholesky(factor)


@compiled
def _draw_atom(kernel: CorrelatedNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    """By Bartlett's decomposition, `factor` over a random triangle is the covariance's factor."""
    _posterior(kernel, statistics)
    factor, bartlett, d = kernel.factor, kernel.bartlett, len(kernel.mu0)
    for r in range(d):
        bartlett[r, r] = math.sqrt(2 * gamma(rng, (kernel.nu0 + statistics[0] - d + r + 1) / 2))
        for c in range(r):
            bartlett[r, c] = normal(rng)
    for r in range(d):
        for c in range(r, -1, -1):
            for j in range(c + 1, r + 1):
                factor[r, c] -= factor[r, j] * bartlett[j, c]
            factor[r, c] /= bartlett[c, c]
    noise = bartlett[0]
    for r in range(d):
        noise[r] = normal(rng) / math.sqrt(kernel.lam0 + statistics[0])
        atom[r] = kernel.mean[r]
        for c in range(r + 1):
            atom[r] += factor[r, c] * noise[c]
            covariance = 0.0
            for j in range(c + 1):
                covariance += factor[r, j] * factor[c, j]
            atom[d + r * d + c] = atom[d + c * d + r] = covariance


@compiled
def _log_marginal(kernel: CorrelatedNormals, statistics: Floats) -> float:
    d, nu = len(kernel.mu0), kernel.nu0 + statistics[0]
    total = kernel.log_normaliser - nu * _posterior(kernel, statistics)
    for r in range(d):
        total += math.lgamma((nu - r) / 2)
    return total - d / 2 * math.log(kernel.lam0 + statistics[0])


@compiled
def _log_predictive(
    kernel: CorrelatedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """A multivariate Student t."""
    d, nu, lam = len(block), kernel.nu0 + statistics[0], kernel.lam0 + statistics[0]
    tightness = lam / (lam + 1)
    constant = math.lgamma((nu + 1) / 2) - math.lgamma((nu + 1 - d) / 2)
    constant += d / 2 * math.log(tightness / math.pi) - _posterior(kernel, statistics)
    whiten(kernel.factor, kernel.mean, block, len(out), kernel.white)
    sum_squares(kernel.white, out)
    for b in range(len(out)):
        out[b] = constant - (nu + 1) / 2 * log(1 + tightness * out[b])
