"""Six rows for each kernel, with the exact marginal likelihood of any subset of them."""

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_oas as oas

Y = exact.Y
PAIRS = np.column_stack([Y, [0.3, -0.8, 1.1, 0.2, 1.9, 0.4]])
ANGLES = np.array([-3.0, 2.9, 3.1, -2.5, 2.4, 0.3])
COUNTS = np.array([0, 1, 3, 4, 9, 14])
CODES = np.array([[0, 0], [0, 1], [0, 0], [1, 2], [1, 2], [1, 1]])
X = np.column_stack([np.ones(6), [0.5, -1.0, 2.0, 0.3, 1.2, -0.7]])
TRIALS, SUCCESSES = np.array([10, 12, 8, 15, 9, 11]), np.array([1, 2, 4, 8, 8, 10])
WISHART = np.array([0.2, 0.5]), 0.3, 3.5, np.array([[1.2, 0.4], [0.4, 0.8]])
REGRESSION = np.array([0.3, -0.2]), np.array([[0.4, 0.1], [0.1, 0.9]]), 2.0, 0.7


def _diagonal(rows):
    first = exact.normal_marginal(PAIRS[:, 0], 0.2, 0.3, 2, 0.6)
    return first(rows) * exact.normal_marginal(PAIRS[:, 1], 0.5, 0.3, 2, 0.25)(rows)


def _poisson(rows):
    y = COUNTS[list(rows)]
    log = special.gammaln(1.5 + y.sum()) - special.gammaln(1.5) - special.gammaln(y + 1).sum()
    return np.exp(log + 1.5 * np.log(0.4) - (1.5 + y.sum()) * np.log(0.4 + len(y)))


def _dirichlet(counts, alpha):
    return special.poch(alpha, counts).prod() / special.poch(np.sum(alpha), counts.sum())


def _categorical(rows):
    first, second = CODES[list(rows)].T
    chance = _dirichlet(np.bincount(first, minlength=2), np.full(2, 0.6))
    return chance * _dirichlet(np.bincount(second, minlength=3), np.full(3, 0.6))


def normal_inverse_gamma(mu0, lam0, a0, b0):
    variance = pm.InverseGamma.dist(a0, b0)
    return oas.CustomKernel(
        lambda mu, variance: pm.Normal.dist(mu, pt.sqrt(variance)),
        mu=pm.Normal.dist(mu0, pt.sqrt(variance / lam0)),
        variance=variance,
    )


def _independent_columns(rows):
    shape = 0.64 * np.eye(len(rows)) + 4
    return np.prod([stats.multivariate_normal(cov=shape).pdf(x) for x in PAIRS[list(rows)].T])


# A kernel, its data, and a function that gives the marginal likelihood.
CONJUGATE = {
    "normal": (lambda: oas.NormalKernel(*exact.HYPER), Y, lambda: exact.normal_marginal(Y)),
    "full": (
        lambda: oas.MvNormalKernel(*WISHART),
        PAIRS,
        lambda: exact.wishart_marginal(PAIRS, *WISHART),
    ),
    "diagonal": (
        lambda: oas.MvNormalKernel([0.2, 0.5], 0.3, 4, [1.2, 0.5], covariance="diagonal"),
        PAIRS,
        lambda: _diagonal,
    ),
    "poisson": (lambda: oas.PoissonKernel(1.5, 0.4), COUNTS, lambda: _poisson),
    "categorical": (lambda: oas.CategoricalKernel(0.6), CODES, lambda: _categorical),
    "regression": (
        lambda: oas.RegressionKernel(X, *REGRESSION),
        Y,
        lambda: exact.regression_marginal(Y, X, *REGRESSION),
    ),
}
CUSTOM = {
    "custom-normal": (
        lambda: normal_inverse_gamma(*exact.HYPER),
        Y,
        lambda: exact.normal_marginal(Y),
    ),
    "custom-binomial": (
        lambda: oas.CustomKernel(
            lambda p: pm.Binomial.dist(TRIALS, p), p=pm.LogitNormal.dist(0.3, 1.5)
        ),
        SUCCESSES,
        lambda: exact.quadrature_marginal(
            lambda x: stats.binom.pmf(SUCCESSES, TRIALS, special.expit(x)), stats.norm(0.3, 1.5)
        ),
    ),
    "custom-bounded": (  # the likelihood is zero for most atoms
        lambda: oas.CustomKernel(
            lambda centre: pm.Uniform.dist(centre - 1.5, centre + 1.5), centre=pm.Normal.dist(0, 2)
        ),
        Y,
        lambda: exact.quadrature_marginal(
            lambda centre: (np.abs(Y - centre) < 1.5) / 3, stats.norm(0, 2), points=200_000
        ),
    ),
    "custom-circular": (  # its atoms lie where the circle closes
        lambda: oas.CustomKernel(lambda mu: pm.VonMises.dist(mu, 3), mu=pm.VonMises.dist(0, 0.1)),
        ANGLES,
        lambda: exact.quadrature_marginal(
            lambda mu: stats.vonmises.pdf(ANGLES, 3, mu), stats.vonmises(0.1), points=400
        ),
    ),
    "custom-vector": (
        lambda: oas.CustomKernel(
            lambda mu: pm.Normal.dist(mu, 0.8), mu=pm.Normal.dist(0, 2, shape=2)
        ),
        PAIRS,
        lambda: _independent_columns,
    ),
    "custom-simplex": (
        lambda: oas.CustomKernel(
            lambda p: pm.Categorical.dist(p), p=pm.Dirichlet.dist(np.array([0.5, 1.0, 2.0]))
        ),
        CODES[:, 1],
        lambda: (
            lambda rows: _dirichlet(
                np.bincount(CODES[list(rows), 1], minlength=3), np.array([0.5, 1.0, 2.0])
            )
        ),
    ),
}
KERNELS = CONJUGATE | CUSTOM
