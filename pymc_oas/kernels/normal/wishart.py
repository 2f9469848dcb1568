"""The compiled normal-inverse-Wishart model, for a full covariance."""

import math
from typing import Any

import numpy as np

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
from pymc_oas.engine.runtime.lanes import (
    LANES,
    WIDE,
    load,
    padded,
    store,
)
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix


class CorrelatedNormals(interfaces.Kernel):
    """An atom is mu, then the covariance by rows. The statistics are moments about mu0."""

    mu0: Floats
    lam0: float
    nu0: float
    psi0: Matrix
    log_normaliser: float
    mean: Floats
    factor: Matrix
    product: Matrix
    white: Matrix
    centred: Matrix
    noise: Floats
    _scratch = ("one_row", "factor", "white")

    def __init__(self, d: int) -> None:
        super().__init__(mu0=np.zeros(d), mean=np.zeros(d), white=reserve((d + 1, WIDE)))
        self.set(psi0=square(d), factor=square(d), product=square(d))
        self.set(centred=reserve((LANES, padded(d))), noise=np.zeros(padded(d * (d + 1) // 2 + 1)))
        self.make_conjugate(d, atom_size=d + d * d, statistics_size=moments_size(d))
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=log_marginal, log_predictive=_log_predictive)

    def configure(self, mu0: Any, lam0: Any, nu0: Any, psi0: Any) -> None:
        """Set the hyperparameters."""
        self.mu0[:] = mu0
        self.psi0[:, : len(psi0)] = psi0
        self.lam0 = lam0
        self.nu0 = nu0
        refresh(self)


@entry
def refresh(kernel: CorrelatedNormals) -> float:
    """Follow new hyperparameters. Leave psi0's factor, and return half its log determinant."""
    d = len(kernel.mu0)
    copy_matrix(kernel.psi0, kernel.factor)
    half_log_determinant = cholesky(kernel.factor)
    total = kernel.nu0 * half_log_determinant + d / 2 * math.log(kernel.lam0)
    kernel.log_normaliser = total - log_multigamma(kernel.nu0, d)
    return half_log_determinant


@inline
def read_covariance(atom: Floats, matrix: Matrix) -> None:
    """Copy an atom's covariance."""
    d = len(matrix)
    for r in range(d):
        copy(atom[d + r * d : d + r * d + d], matrix[r])
        fill(matrix[r][d:], 0.0)


@vectorised
def _log_likelihood(kernel: CorrelatedNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    read_covariance(atom, kernel.factor)
    constant = -cholesky(kernel.factor) - len(block) * HALF_LOG_TWO_PI
    distances(kernel.factor, atom, block, out, kernel.white)
    for b in range(len(out)):
        out[b] = constant - out[b] / 2


@compiled
def _accumulate(
    kernel: CorrelatedNormals, block: Matrix, labels: Labels, statistics: Matrix
) -> None:
    add_moments(block, kernel.mu0, labels, statistics, kernel.centred)


@compiled
def posterior(kernel: CorrelatedNormals, statistics: Floats, mean: Floats, factor: Matrix) -> float:
    """Set the mean, and the factor of the scale. Return half the scale's log determinant."""
    width = factor.shape[1]
    share = 1 / (kernel.lam0 + statistics[0])
    for r in range(len(factor)):
        shift = statistics[LANES + r] * share
        first = LANES + (1 + r) * width
        mean[r] = kernel.mu0[r] + shift
        for at in range(r - r % LANES, width, LANES):
            spread = load(statistics, first + at) - shift * load(statistics, LANES + at)
            store(factor[r], at, spread + load(kernel.psi0[r], at))
        if not factor[r, r] > kernel.psi0[r, r]:
            factor[r, r] = kernel.psi0[r, r]
    return cholesky(factor)


@inline
def bartlett_root(rng: Random, nu: float, d: int, r: int) -> float:
    """Diagonal entry r of a lower triangular B, such that B'B is Wishart(nu, I)."""
    return math.sqrt(2 * gamma(rng, (nu - d + r + 1) / 2))


@compiled
def _draw_atom(kernel: CorrelatedNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    """By Bartlett's decomposition, the covariance's factor F solves B'F = `factor`."""
    factor = kernel.factor
    noise = kernel.noise
    d = len(kernel.mu0)
    used = 0
    posterior(kernel, statistics, atom, factor)
    fill_normal(rng, noise[: (d * (d + 1) // 2 + 1) & -2])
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
    d = len(kernel.mu0)
    nu = kernel.nu0 + statistics[0]
    total = kernel.log_normaliser - nu * posterior(kernel, statistics, kernel.mean, kernel.factor)
    total -= d / 2 * (log(kernel.lam0 + statistics[0]) + statistics[0] * math.log(math.pi))
    return total + log_multigamma(nu, d)


@vectorised
def _log_predictive(
    kernel: CorrelatedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """A multivariate Student t."""
    d = len(kernel.mu0)
    nu = kernel.nu0 + statistics[0]
    lam = kernel.lam0 + statistics[0]
    share = lam / (lam + 1)
    constant = log_rising((nu + 1 - d) / 2, d / 2) + d / 2 * log(share / math.pi)
    constant -= posterior(kernel, statistics, kernel.mean, kernel.factor)
    distances(kernel.factor, kernel.mean, block, out, kernel.white)
    for b in range(len(out)):
        out[b] = constant - (nu + 1) / 2 * log(1 + share * out[b])
