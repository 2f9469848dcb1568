"""The model's log density, against SciPy."""

import exact
import numpy as np
import pymc as pm
import pytest
from families import CODES, COUNTS, KERNELS, PAIRS, REGRESSION, SUCCESSES, TRIALS, WISHART, X, Y
from harness import flat, model_of, sample
from scipy import stats

import pymc_oas as oas


def draws_and_logp(model):
    """Sampled points with their slots cut to k, each with the model's log density."""
    idata = sample(model, 12, 0)
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    for t in range(12):
        point = {variable.name: flat(idata, variable.name)[t] for variable in model.value_vars}
        k = point["y_n_clusters"]
        by_slot = (name for name in point if "y_cluster" in idata.posterior[name].dims)
        assert all(np.isnan(point[name][k:]).all() for name in by_slot)
        draw = {
            name[2:]: value[:k] if "y_cluster" in idata.posterior[name].dims else value
            for name, value in point.items()
        }
        yield draw, logp(point)


def log_weights(draw, discount, concentration, m=np.inf):
    """The paper's density of the sticks and the allocation, as a density of the weights."""
    weights, counts = draw["weights"], np.bincount(draw["allocation"])
    before = 1 - np.append(0, np.cumsum(weights))[:-1]
    j = np.arange(1, int(min(len(weights), m - 1)) + 1)  # the m-th stick is 1
    sticks = stats.beta.logpdf(
        (weights / before)[j - 1], 1 - discount, concentration + j * discount
    )
    allocation = (counts - 1) @ np.log(weights) + np.log(before).sum()
    return sticks.sum() - np.log(before[j - 1]).sum() + allocation


def log_scale(sigma, a0, b0):
    return stats.invgamma.logpdf(sigma**2, a0, scale=b0) + np.log(2 * sigma)


def normal(d, y=Y, hyper=exact.HYPER):
    mu, sigma, (mu0, lam0, a0, b0) = d["mu"], d["sigma"], hyper
    base = stats.norm.logpdf(mu, mu0, sigma / np.sqrt(lam0)) + log_scale(sigma, a0, b0)
    return base.sum() + stats.norm.logpdf(y, mu[d["allocation"]], sigma[d["allocation"]]).sum()


def full(d):
    mu0, lam0, nu0, psi0 = WISHART
    total = 0
    for j, (mu, cov) in enumerate(zip(d["mu"], d["cov"], strict=True)):
        total += stats.invwishart.logpdf(cov, nu0, psi0)
        total += stats.multivariate_normal.logpdf(mu, mu0, cov / lam0)
        total += stats.multivariate_normal.logpdf(PAIRS[d["allocation"] == j], mu, cov).sum()
    return total


def regression(d):
    beta0, precision, a0, b0 = REGRESSION
    total = log_scale(d["sigma"], a0, b0).sum()
    for beta, sigma in zip(d["beta"], d["sigma"], strict=True):
        total += stats.multivariate_normal.logpdf(beta, beta0, sigma**2 * np.linalg.inv(precision))
    mean = (X * d["beta"][d["allocation"]]).sum(axis=1)
    return total + stats.norm.logpdf(Y, mean, d["sigma"][d["allocation"]]).sum()


def categorical(d):
    base = sum(
        stats.dirichlet.logpdf(p[c, : 2 + c], [0.6] * (2 + c)) for p in d["p"] for c in range(2)
    )
    return base + np.log(d["p"][d["allocation"][:, None], [0, 1], CODES]).sum()


def binomial(d):
    p = d["p"]
    base = stats.norm.logpdf(np.log(p / (1 - p)), 0.3, 1.5) - np.log(p * (1 - p))
    return base.sum() + stats.binom.logpmf(SUCCESSES, TRIALS, p[d["allocation"]]).sum()


def poisson(d):
    base = stats.gamma.logpdf(d["mu"], 1.5, scale=1 / 0.4)
    return base.sum() + stats.poisson.logpmf(COUNTS, d["mu"][d["allocation"]]).sum()


ATOMS_AND_ROWS = {
    "full": full,
    "diagonal": lambda d: normal(d, PAIRS, ([0.2, 0.5], 0.3, 2, [0.6, 0.25])),
    "poisson": poisson,
    "categorical": categorical,
    "regression": regression,
    "custom-binomial": binomial,
}


def with_random_m(draw, pmf, gamma):
    m = draw["n_components"]
    return np.log(pmf(m)) + log_weights(draw, -gamma, m * gamma, m)


WEIGHTS = {
    "dp": lambda d: log_weights(d, 0, 1),
    "py-negative": lambda d: log_weights(d, 0.25, -0.15),
    "finite": lambda d: log_weights(d, -1, 3, 3),
    "gnedin-gamma": lambda d: with_random_m(d, exact.gnedin(0.6), 0.4),
    "mfm-poisson": lambda d: with_random_m(d, exact.positive(stats.poisson(2.5)), 1.7),
    "mfm-sparse": lambda d: with_random_m(d, stats.geom(0.2).pmf, 1.5 / d["n_components"]),
    "geometric": lambda d: np.log(d["weights"][d["allocation"]]).sum(),
}


@pytest.mark.parametrize("prior", WEIGHTS)
def test_each_prior(prior):
    for draw, logp in draws_and_logp(model_of(prior)):
        assert logp == pytest.approx(WEIGHTS[prior](draw) + normal(draw), rel=1e-6)
        shares = np.bincount(draw["allocation"]) / 6
        mixed = stats.norm.pdf(Y[:, None], draw["mu"], draw["sigma"]) @ shares
        assert draw["deviance"] == pytest.approx(-2 * np.log(mixed).sum())


@pytest.mark.parametrize("kernel", ATOMS_AND_ROWS)
def test_each_kernel(kernel):
    make, data, _ = KERNELS[kernel]
    for draw, logp in draws_and_logp(model_of("dp", make(), data)):
        assert logp == pytest.approx(WEIGHTS["dp"](draw) + ATOMS_AND_ROWS[kernel](draw))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        lambda h: (oas.MvNormalKernel(h, h, 2 + h, h * np.eye(2)), PAIRS),
        lambda h: (oas.MvNormalKernel(h, h, h, h, "diagonal"), PAIRS),
        lambda h: (oas.PoissonKernel(h, h), COUNTS),
        lambda h: (oas.CategoricalKernel(h), CODES),
        lambda h: (oas.RegressionKernel(X, h, h, h, h), Y),
    ],
)
def test_the_gradient_for_a_kernel_hyperparameter_ignores_the_spare_slots(kernel):
    with pm.Model() as model:
        chosen, data = kernel(pm.Gamma("h", 3, 2))
        oas.Mixture("y", oas.FiniteDirichlet(3), chosen, observed=data)
    point, logp = model.initial_point(1), model.compile_logp(mode="FAST_COMPILE")
    slope = model.compile_dlogp([model["h"]], mode="FAST_COMPILE")(point)
    above, below = (logp(point | {"h_log__": point["h_log__"] + d}) for d in (1e-6, -1e-6))
    assert slope[0] == pytest.approx((above - below) / 2e-6, rel=1e-5)
