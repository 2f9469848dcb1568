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
    load,
    matrix_at,
    padded,
    plus_times,
    splat,
    store,
    times,
)
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS

# A digest starts with the count and the constants for a stranger and for a member. The posterior
# mean and the factor of the posterior scale follow.
_HEAD = 3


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
    own_digest: Floats
    nobody: Floats  # zeros
    _scratch = ("one_row", "factor", "white")

    def __init__(self, d: int) -> None:
        super().__init__(mu0=np.zeros(d), mean=np.zeros(d), white=np.zeros((d + 1, LANES)))
        self.set(psi0=square(d), factor=square(d), product=square(d), nobody=np.zeros(BLOCK_ROWS))
        self.set(centred=np.zeros((LANES, padded(d))), noise=np.zeros(padded(d * (d + 1) // 2)))
        self.make_conjugate(d, atom_size=d + d * d, statistics_size=moments_size(d))
        self.digest_size = _HEAD + d + d * padded(d)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=log_marginal, log_predictive=_log_predictive)
        self.own_digest = np.zeros(self.digest_size)
        self._on_demand = {"digest": _digest, "log_predictive_apart": _log_predictive_apart}

    def configure(self, mu0: Any, lam0: Any, nu0: Any, psi0: Any) -> None:
        """Set the hyperparameters."""
        self.mu0[:], self.psi0[:, : len(psi0)], self.lam0, self.nu0 = mu0, psi0, lam0, nu0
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


@compiled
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
    width, share = factor.shape[1], 1 / (kernel.lam0 + statistics[0])
    for r in range(len(factor)):
        shift, first = statistics[1 + r] * share, 1 + (1 + r) * width
        mean[r] = kernel.mu0[r] + shift
        for at in range(r - r % LANES, width, LANES):
            spread = plus_times(
                load(statistics, first + at), splat(-shift), load(statistics, 1 + at)
            )
            store(factor[r], at, plus_times(spread, splat(1.0), load(kernel.psi0[r], at)))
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
    factor, noise, d, used = kernel.factor, kernel.noise, len(kernel.mu0), 0
    posterior(kernel, statistics, atom, factor)
    fill_normal(rng, noise[: (d * (d + 1) // 2 + 1) & -2])
    for r in range(d - 1, -1, -1):
        scale = splat(1 / bartlett_root(rng, kernel.nu0 + statistics[0], d, r))
        for at in range(r - r % LANES, factor.shape[1], LANES):
            value = load(factor[r], at)
            for c in range(r + 1, d):
                value = plus_times(value, splat(noise[used + c - r]), load(factor[c], at))
            store(factor[r], at, times(value, scale))
        shift = noise[used] / math.sqrt(kernel.lam0 + statistics[0])
        for c in range(r, d):
            atom[c] += shift * factor[r, c]
        used += d - r
    gram(factor, kernel.product, False)
    for r in range(d):
        copy(kernel.product[r][:d], atom[d + r * d :])


@compiled
def log_marginal(kernel: CorrelatedNormals, statistics: Floats) -> float:
    d, nu = len(kernel.mu0), kernel.nu0 + statistics[0]
    total = kernel.log_normaliser - nu * posterior(kernel, statistics, kernel.mean, kernel.factor)
    total -= d / 2 * (log(kernel.lam0 + statistics[0]) + statistics[0] * math.log(math.pi))
    return total + log_multigamma(nu, d)


@inline
def _factor_in(digest: Floats, kernel: CorrelatedNormals) -> Matrix:
    d, width = kernel.factor.shape
    return matrix_at(digest, _HEAD + d, d, width)


@inline
def _fill_digest(
    kernel: CorrelatedNormals, statistics: Floats, digest: Floats, members: bool
) -> None:
    d, count = len(kernel.mu0), statistics[0]
    half_log_determinant = posterior(kernel, statistics, digest[_HEAD:], _factor_in(digest, kernel))
    digest[0] = count
    for member in range(2 if count and members else 1):
        nu, lam = kernel.nu0 + (count - member), kernel.lam0 + (count - member)
        constant = log_rising((nu + 1 - d) / 2, d / 2) + d / 2 * log(lam / (lam + 1) / math.pi)
        digest[1 + member] = constant - half_log_determinant


@compiled
def _digest(kernel: CorrelatedNormals, statistics: Floats, digest: Floats) -> None:
    _fill_digest(kernel, statistics, digest, True)


@compiled
def _log_predictive_apart(
    kernel: CorrelatedNormals, digest: Floats, block: Matrix, member: Floats, out: Floats
) -> None:
    """A multivariate Student t. Taking a member out changes the scale by a matrix of rank one."""
    nu, lam = kernel.nu0 + digest[0], kernel.lam0 + digest[0]
    distances(_factor_in(digest, kernel), digest[_HEAD:], block, out, kernel.white)
    joining, leaving, stranger, own = lam / (lam + 1), -lam / (lam - 1), digest[1], digest[2]
    for b in range(len(out)):
        change = log(max(1 + (leaving if member[b] else joining) * out[b], 1e-300)) / 2
        out[b] = own + (nu - 1) * change if member[b] else stranger - (nu + 1) * change


@compiled
def _log_predictive(
    kernel: CorrelatedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    _fill_digest(kernel, statistics, kernel.own_digest, False)
    _log_predictive_apart(kernel, kernel.own_digest, block, kernel.nobody, out)
