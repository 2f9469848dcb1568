"""`CustomKernel` with bases that reach where PyMC's log densities are rounding noise."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import flat, model_of, sample
from scipy import stats

import pymc_oas as oas
from pymc_oas.graph.rounding import less_its_error
from pymc_oas.graph.values import interpret

GROUP = np.arange(80) % 2


def two(first, second):
    return np.where(GROUP, second, first)


def real():
    return pm.Cauchy.dist(0, 5)


def positive():
    return pm.LogNormal.dist(1, 8)


def scale():
    return pm.HalfCauchy.dist(1)


def unit():
    return pm.Beta.dist(0.5, 0.5)


def apart(r):
    return r.normal(two(-10, 10))


def skewed(r):
    return r.gamma(30, two(1, 20) / 30)


def counts(r):
    return r.poisson(two(8, 100))


def shares(r):
    return r.beta(two(6, 54), two(54, 6))


def successes(r):
    return r.binomial(40, two(0.2, 0.9))


# The likelihood of the atoms a and b, their bases, and two clear groups of rows.
LIKELIHOODS = {
    "BetaBinomial": (
        lambda a, b: pm.BetaBinomial.dist(n=40, alpha=a * b, beta=(1 - a) * b),
        (unit, positive),
        successes,
    ),
    "NegativeBinomial": (
        lambda a, b: pm.NegativeBinomial.dist(mu=a, alpha=b),
        (positive, positive),
        counts,
    ),
    "ZeroInflatedNegativeBinomial": (
        lambda a, b: pm.ZeroInflatedNegativeBinomial.dist(0.99, mu=a, alpha=b),
        (positive, positive),
        counts,
    ),
    "DirichletMultinomial": (
        lambda a, b: pm.DirichletMultinomial.dist(40, pt.stack([a * b, (1 - a) * b], axis=1)),
        (unit, positive),
        lambda r: np.abs(successes(r)[:, None] - [0, 40]),
    ),
    "Poisson": (lambda a: pm.Poisson.dist(a), (positive,), counts),
    "Binomial": (lambda a: pm.Binomial.dist(40, logit_p=a), (real,), successes),
    "Geometric": (lambda a: pm.Geometric.dist(a), (unit,), lambda r: two(1, 900 + counts(r))),
    "StudentT": (lambda a, b: pm.StudentT.dist(b, mu=a, sigma=1), (real, positive), apart),
    "Gamma": (lambda a, b: pm.Gamma.dist(b, b / a), (positive, positive), skewed),
    "InverseGamma": (lambda a, b: pm.InverseGamma.dist(b, b * a), (positive, positive), skewed),
    "Beta": (lambda a, b: pm.Beta.dist(a * b, (1 - a) * b), (unit, positive), shares),
    "Kumaraswamy": (lambda a, b: pm.Kumaraswamy.dist(a, b), (positive, positive), shares),
    "Weibull": (lambda a, b: pm.Weibull.dist(b, a), (positive, scale), skewed),
    "LogNormal": (lambda a, b: pm.LogNormal.dist(a, b), (real, scale), skewed),
    "Wald": (lambda a, b: pm.Wald.dist(mu=a, lam=b), (positive, positive), skewed),
    "TruncatedNormal": (
        lambda a, b: pm.TruncatedNormal.dist(a, b, lower=-20),
        (real, scale),
        apart,
    ),
    "ExGaussian": (lambda a, b: pm.ExGaussian.dist(a, 1, nu=b), (real, positive), apart),
    "SkewNormal": (lambda a, b: pm.SkewNormal.dist(mu=a, sigma=1, alpha=b), (real, real), apart),
    "Gumbel": (lambda a, b: pm.Gumbel.dist(a, b), (real, scale), apart),
    "VonMises": (
        lambda a, b: pm.VonMises.dist(a, b),
        (lambda: pm.Uniform.dist(-np.pi, np.pi), positive),
        lambda r: r.vonmises(two(-1.5, 1.5), 40),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_two_clear_groups_are_found(name):
    likelihood, bases, draw = LIKELIHOODS[name]
    kernel = oas.CustomKernel(
        likelihood, **{k: base() for k, base in zip("ab", bases, strict=False)}
    )
    model = model_of("dp-small", kernel, draw(np.random.default_rng(0)))
    idata = sample(model, 60, 60, chains=2)
    allocation = flat(idata, "y_allocation")
    together = (allocation[:, :, None] == allocation[:, None]).mean(axis=0)
    same = GROUP[:, None] == GROUP
    assert together[same].mean() > 0.75 and together[~same].mean() < 0.05
    assert np.ptp(flat(idata, "y_deviance")) < 80  # a unit a row; noise would be far more


@pytest.mark.slow
def test_a_beta_binomial_with_a_modest_base():
    r = np.random.default_rng(0)
    y = r.binomial(40, r.choice([0.2, 0.9], 80))
    kernel = oas.CustomKernel(
        lambda m, s: pm.BetaBinomial.dist(n=40, alpha=m * s, beta=(1 - m) * s),
        m=pm.Beta.dist(1, 1),
        s=pm.LogNormal.dist(4, 1),
    )
    idata = sample(model_of("dp", kernel, y), 200, 300, chains=2)
    assert sorted(np.bincount(oas.partition(idata))) == [34, 46]
    assert np.median(flat(idata, "y_deviance")) == pytest.approx(477, abs=5)


def _beta_binomial(s):
    return pm.BetaBinomial.dist(n=40, alpha=0.2 * s, beta=0.8 * s)


BINOMIAL = stats.binom.logpmf(9, 40, 0.2)
# A law that has a limit as s grows, a value, and the limit of its log density there.
LIMITS = {
    "BetaBinomial": (_beta_binomial, 9, BINOMIAL),
    "Mixture": (
        lambda s: pm.Mixture.dist([0.5, 0.5], [pm.DiracDelta.dist(0), _beta_binomial(s)]),
        9,
        BINOMIAL - np.log(2),
    ),
    "DirichletMultinomial": (
        lambda s: pm.DirichletMultinomial.dist(40, pt.stack([0.2 * s, 0.8 * s], axis=1)),
        [9, 31],
        BINOMIAL,
    ),
    "StudentT": (lambda s: pm.StudentT.dist(s, mu=0, sigma=1), 0.5, stats.norm.logpdf(0.5)),
    "TruncatedNormal": (
        lambda s: pm.TruncatedNormal.dist(-s, pt.sqrt(s), lower=0),
        0.5,
        stats.expon.logpdf(0.5),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_bound_covers_the_noise_and_spares_the_rest(name):
    dist, value, limit = LIMITS[name]
    s = pt.dvector()
    logp, at = pm.logp(dist(s), value), np.logspace(0, 30, 600)
    with np.errstate(all="ignore"):
        noisy, lowered = interpret([s], [logp, less_its_error(logp, [s])])(at)
    assert np.nanmax(noisy[at > 1e10]) > limit + 0.1
    assert np.nanmax(lowered[at > 1e10]) < limit + 1e-8
    near = at < 1e4  # PyMC 5's single-precision sqrt(2) is wrong by 2e-8 s
    assert np.all(np.abs(lowered - noisy)[near] < 1e-7 * at[near])
    np.testing.assert_allclose(lowered[np.searchsorted(at, 1e7)], limit, atol=1e-4)


@pytest.mark.slow
def test_an_impossible_deviance_is_an_error():
    def unnormalised(rate):
        return pm.CustomDist.dist(rate, logp=lambda y, r: y * pt.log(r) - r, dtype="int64")

    kernel = oas.CustomKernel(unnormalised, rate=pm.Gamma.dist(2, 0.1))
    with pytest.raises(ValueError, match=r"deviance of 'y' is -.*probability above 1"):
        sample(model_of("dp", kernel, [20, 25, 30]), 5, 5)
