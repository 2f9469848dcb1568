"""Learning the inverse Wishart base.

The scale M = psi0 / nu0 is Wishart with rho degrees of freedom and a diagonal mean D, whose entries
are InverseGamma(1, `typical`). So rho says how far the clusters share their correlations, and
nu0 how far they share their covariances. D is integrated out, and drawn only when needed. Each
pivot of M, a column's variance given those before it, is kept above a floor.

M has a Gibbs update given the clusters' precisions, which is slow when nu0 or rho is large. So
other moves, with the atoms integrated out, change nu0, M's size, and rho with M's correlations.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.draws import Random, fill_normal, gamma, gamma_above, normal, uniform
from pymc_oas.engine.numerics.linalg import (
    cholesky,
    copy_matrix,
    gram,
    invert,
    invert_factor,
    multiply,
    square,
)
from pymc_oas.engine.numerics.slicing import LogNormal, Slicer, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import INF, copy, fill, log, log_multigamma
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix
from pymc_oas.kernels.normal.wishart import bartlett_root, log_marginal, posterior, refresh
from pymc_oas.kernels.normal.wishart_scan import ScannedNormals

# The curves along which the hyperparameters move, with the atoms integrated out.
_NU0 = 0
_SIZE = 1
_CORRELATIONS = 2

# The widths of the slice sampler's first intervals, in logarithms.
_LAM0_WIDTH = 4.0
_RHO_WIDTH = 3.0
AT_THE_FLOOR = 1 - 1e-7  # the share of its floor down to which rounding may take a pivot
_NEGLIGIBLE = 40  # beyond this x, 1 - e^-x rounds to 1


class LearningNormals(ScannedNormals):
    """Correlated normal columns, with the priors of their hyperparameters."""

    lam0_prior: LogNormal
    nu0_prior: LogNormal
    rho_prior: LogNormal  # psi0 is learned if rho is
    rho: float
    typical: Floats
    floor: Floats
    slicer: Slicer
    precisions: Matrix  # the sum of the clusters'
    bartlett: Matrix
    # The hyperparameters at the start of a move along a curve.
    old_psi0: Matrix
    old_nu0: float
    old_rho: float

    def __init__(self, d: int) -> None:
        super().__init__(d)
        self.set(lam0_prior=LogNormal(), nu0_prior=LogNormal(), rho_prior=LogNormal())
        self.set(typical=np.zeros(d), floor=np.zeros(d))
        self.slicer = Slicer()
        self.set(precisions=square(d), bartlett=square(d), old_psi0=square(d))
        self._on_demand["learn"] = _learn


@compiled
def _draw_precisions(kernel: LearningNormals, rng: Random, statistics: Matrix) -> float:
    """Draw each cluster's precision and mean, and leave the sum of the former in `precisions`.

    Return the sum of the means' squared distances from mu0, each under its own precision.
    """
    d = len(kernel.mu0)
    bartlett = kernel.bartlett
    root = kernel.product
    variates = (d * (d + 1) // 2 + 1) & -2  # a triangle's entries, rounded up to an even number
    distance = 0.0
    for j in range(len(statistics)):
        count = statistics[j, 0]
        posterior(kernel, statistics[j], kernel.mean, kernel.factor)
        invert_factor(kernel.factor, kernel.precision)
        fill_normal(rng, kernel.noise[:variates])
        used = 0
        for r in range(d):
            copy(kernel.noise[used : used + r], bartlett[r])
            bartlett[r, r] = bartlett_root(rng, kernel.nu0 + count, d, r)
            used += r
        multiply(bartlett, kernel.precision, root, d)
        gram(root, kernel.precisions, j > 0)
        # The mean is drawn already whitened, as `root` times its offset from mu0.
        for r in range(d):
            white = kernel.noise[used + r] / math.sqrt(kernel.lam0 + count)
            for c in range(r + 1):
                white += root[r, c] * (kernel.mean[c] - kernel.mu0[c])
            distance += white * white
    return distance


@compiled
def _draw_psi0(kernel: LearningNormals, rng: Random, k: int) -> None:
    """Draw D and then psi0, given the sum of k clusters' precisions, which it overwrites.

    Bartlett's decomposition has independent pivots, so floors are easy.
    """
    d = len(kernel.mu0)
    rho = kernel.rho
    nu0 = kernel.nu0
    scale = kernel.precisions
    for c in range(d):
        rate = kernel.typical[c] + rho * kernel.psi0[c, c] / nu0 / 2
        scale[c, c] += rho / nu0 * gamma(rng, 1 + rho / 2) / rate
    invert(scale, kernel.factor)
    cholesky(scale)
    upper = kernel.precision
    for r in range(d):
        fill(upper[r], 0.0)
        least = nu0 * kernel.floor[r] / (2 * scale[r, r] ** 2)
        upper[r, r] = math.sqrt(2 * gamma_above(rng, (rho + k * nu0 - r) / 2, least))
        for c in range(r + 1, d):
            upper[r, c] = normal(rng)
    multiply(upper, scale, kernel.product, d)
    gram(kernel.product, kernel.psi0, False)


@compiled
def log_scale_density(kernel: LearningNormals, rho: float, half_log_determinant: float) -> float:
    """Return the log density of M given rho, less its constant. The determinant is psi0's."""
    d = len(kernel.mu0)
    nu0 = kernel.nu0
    total = (rho - d - 1) * (half_log_determinant - d / 2 * math.log(nu0))
    total += d * (rho / 2 * math.log(rho / 2) + math.lgamma(1 + rho / 2)) - log_multigamma(rho, d)
    for c in range(d):
        total -= (1 + rho / 2) * log(kernel.typical[c] + rho * kernel.psi0[c, c] / nu0 / 2)
        # The chance that the pivot is above its floor.
        exponent = (rho - c) / 2 * log(1 + 2 * kernel.typical[c] / (rho * kernel.floor[c]))
        if exponent < _NEGLIGIBLE:
            total -= math.log(-math.expm1(-exponent))
    return total


@compiled
def _rho_target(kernel: LearningNormals, half_log_determinant: float, u: float) -> float:
    """Set rho to its least value plus e^u, and return the log density of u given M."""
    kernel.rho = kernel.rho_prior.least + math.exp(u)
    density = log_scale_density(kernel, kernel.rho, half_log_determinant)
    return density + log_density_of(kernel.rho_prior, u)


@compiled
def _go(kernel: LearningNormals, direction: int, u: float) -> float:
    """Move the hyperparameters to the point u of a curve. Return their log prior along it."""
    d = len(kernel.mu0)
    # The factors by which psi0 grows, on its diagonal and beside it.
    diagonal = 1.0
    beside = 1.0
    if direction == _NU0:
        kernel.nu0 = kernel.nu0_prior.least + math.exp(u)
        if kernel.rho_prior.spread:  # a learned psi0 follows, so that M stays as it is
            diagonal = kernel.nu0 / kernel.old_nu0
            beside = diagonal
        density = log_density_of(kernel.nu0_prior, u)
    elif direction == _SIZE:
        diagonal = math.exp(u)
        beside = diagonal
        density = d * (d + 1) / 2 * u
    else:
        kernel.rho = kernel.rho_prior.least + math.exp(u)
        beside = math.sqrt(kernel.old_rho / kernel.rho)
        density = d * (d - 1) / 2 * math.log(beside) + log_density_of(kernel.rho_prior, u)
    for r in range(d):
        for c in range(d):
            kernel.psi0[r, c] = kernel.old_psi0[r, c] * beside
        kernel.psi0[r, r] = kernel.old_psi0[r, r] * diagonal
    half_log_determinant = refresh(kernel)
    if direction == _NU0:
        return density
    for c in range(d):
        if kernel.factor[c, c] ** 2 < kernel.nu0 * kernel.floor[c] * AT_THE_FLOOR:
            return -INF
    return density + log_scale_density(kernel, kernel.rho, half_log_determinant)


@compiled
def _log_fit(kernel: LearningNormals, statistics: Matrix) -> float:
    """Return the log marginal likelihood of all the clusters."""
    total = 0.0
    for j in range(len(statistics)):
        total += log_marginal(kernel, statistics[j])
    return total


@compiled
def _slide(
    kernel: LearningNormals,
    rng: Random,
    statistics: Matrix,
    direction: int,
    u: float,
    width: float,
    fit: float,
) -> float:
    """Take one step of slice sampling along a curve, from its point u.

    `fit` is the log marginal likelihood there. Return its value at the new point.
    """
    slicer = kernel.slicer
    kernel.old_nu0 = kernel.nu0
    kernel.old_rho = kernel.rho
    copy_matrix(kernel.psi0, kernel.old_psi0)
    begin(slicer, rng, u, width, _go(kernel, direction, u) + fit)
    while True:
        density = _go(kernel, direction, slicer.x)
        fit = _log_fit(kernel, statistics) if density > -INF else -INF
        if not rejects(slicer, rng, density + fit):
            return fit


@inline
def _lam0_target(kernel: LearningNormals, k: int, distance: float, u: float) -> float:
    """Return the log density of u = log lam0, given k means at this squared distance in all."""
    fit = (k * len(kernel.mu0) * u - distance * math.exp(u)) / 2
    return fit + log_density_of(kernel.lam0_prior, u)


@compiled
def _learn(kernel: LearningNormals, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    slicer = kernel.slicer
    d = len(kernel.mu0)
    k = len(statistics)
    # Given a draw of the atoms.
    distance = _draw_precisions(kernel, rng, statistics)
    if kernel.lam0_prior.spread:
        u = math.log(kernel.lam0)
        begin(slicer, rng, u, _LAM0_WIDTH, _lam0_target(kernel, k, distance, u))
        while rejects(slicer, rng, _lam0_target(kernel, k, distance, slicer.x)):
            pass
        kernel.lam0 = math.exp(slicer.x)
    if kernel.rho_prior.spread:
        _draw_psi0(kernel, rng, k)
    half_log_determinant = refresh(kernel)
    # With the atoms integrated out. A slice narrows as more columns and clusters pin its curve.
    fit = _log_fit(kernel, statistics)
    if kernel.rho_prior.spread:
        u = math.log(kernel.rho - kernel.rho_prior.least)
        begin(slicer, rng, u, _RHO_WIDTH, _rho_target(kernel, half_log_determinant, u))
        while rejects(slicer, rng, _rho_target(kernel, half_log_determinant, slicer.x)):
            pass
        if uniform(rng) < 0.5:
            width = 8 / (d + 2)
            fit = _slide(kernel, rng, statistics, _CORRELATIONS, slicer.x, width, fit)
        else:
            width = 4 / d / math.sqrt(k)
            fit = _slide(kernel, rng, statistics, _SIZE, 0.0, width, fit)
    if kernel.nu0_prior.spread:
        u = math.log(kernel.nu0 - kernel.nu0_prior.least)
        width = 0.3 + 10 / d / math.sqrt(k)
        _slide(kernel, rng, statistics, _NU0, u, width, fit)
