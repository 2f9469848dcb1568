"""Published posteriors, and convergence at default settings on data of a realistic size."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from checks import assert_means, mean_and_error
from families import normal_inverse_gamma
from harness import chain_of, flat, model_of, run, sample, slow_but_for

import pymc_oas as oas
from pymc_oas.engine.runner import Schedule, monitor

GALAXY = oas.datasets.galaxy()
PAPER = GALAXY.mean(), 0.01, 0.5, 0.5


def k_and_deviance(model, sweeps, **options):
    chain, moves = chain_of(model, **options)
    run(chain, moves, 1)
    series = np.empty((2, sweeps))
    monitor(Schedule(chain, moves), *series)
    return series.T


@pytest.mark.parametrize(("prior", "expected"), [("dp", [5.93, 405.3]), ("py", [7.89, 404.5])])
@pytest.mark.parametrize("method", slow_but_for("auto", ["auto", "ordered", "marginal"]))
def test_galaxy(prior, expected, method):
    model = model_of(prior, oas.NormalKernel(*PAPER), GALAXY)
    # The error of the references is their rounding.
    assert_means(k_and_deviance(model, 100_000, method=method), expected, [0.003, 0.03])


@pytest.mark.slow
def test_a_custom_kernel_agrees_with_the_compiled_one():
    compiled = k_and_deviance(model_of("dp", oas.NormalKernel(20, 0.05, 2, 2), GALAXY), 100_000)
    custom = k_and_deviance(model_of("dp", normal_inverse_gamma(20, 0.05, 2, 2), GALAXY), 40_000)
    assert_means(custom, *mean_and_error(compiled))


@pytest.mark.slow
def test_richardson_and_green():
    span = np.ptp(GALAXY)
    with pm.Model() as model:
        beta = pm.Gamma("beta", 0.2, 10 / span**2)
        kernel = oas.CustomKernel(
            lambda mu, tau: pm.Normal.dist(mu, tau=tau),
            mu=pm.Normal.dist(GALAXY.min() + span / 2, span),
            tau=pm.Gamma.dist(2, beta),
        )
        prior = oas.MixtureOfFiniteMixtures(pm.DiscreteUniform.dist(1, 30))
        oas.Mixture("y", prior, kernel, observed=GALAXY)
    m = flat(sample(model, 20_000, 1000, var_names=["y_n_components"]), "y_n_components")
    shares, errors = mean_and_error(m[:, None] == np.arange(3, 11))
    assert errors.max() < 0.02 / 3
    expected = [0.062, 0.138, 0.188, 0.194, 0.157, 0.108, 0.067, 0.039]
    np.testing.assert_allclose(shares, expected, atol=0.02)


def assert_converged(idata, *names):
    for name in names:
        assert az.rhat(idata, var_names=[name])[name].max() <= 1.01, name
        assert az.ess(idata, var_names=[name])[name].min() > 400, name


def test_old_faithful():
    faithful = oas.datasets.faithful()
    idata = sample(model_of("dp", oas.MvNormalKernel(), faithful), 1000, 1000, chains=4)
    assert_converged(idata, "y_n_clusters", "y_deviance")
    together, short = oas.similarity(idata).values, faithful["eruptions"].to_numpy() < 3
    assert together[np.ix_(short, ~short)].mean() < 0.02


@pytest.mark.slow
def test_bimodal_binomial_random_effects():
    rng, high = np.random.default_rng(0), np.arange(40) % 2
    successes = rng.binomial(30, 1 / (1 + np.exp(-rng.normal(3 * high - 1.5, 0.2))))
    with pm.Model() as model:
        effect = oas.Mixture(
            "u", oas.DirichletProcess(), oas.NormalKernel(0, 0.1, 3, 0.5), shape=40
        )
        pm.Binomial("successes", 30, logit_p=effect, observed=successes)
    idata = sample(model, 1000, 1000, chains=4)
    assert_converged(idata, "u", "u_n_clusters")
    assert not idata.sample_stats["diverging"].any()
    low, middle, top = oas.density(idata, [-1.5, 0, 1.5], model=model).mean(["chain", "draw"])
    assert min(low, top) > 4 * middle


@pytest.mark.parametrize("prior", ["dp", "probit"])
def test_chains_from_one_cluster_and_from_many_agree_in_ten_dimensions(prior):
    rng, groups = np.random.default_rng(0), np.arange(1000) % 5
    data = rng.normal(size=(1000, 10)) + rng.normal(0, 4, (5, 10))[groups]
    starts = [{"y_allocation": np.zeros(1000, int)}, {"y_allocation": np.arange(1000) % 31}]
    idata = sample(model_of(prior, oas.MvNormalKernel(), data), 500, 200, chains=2, initvals=starts)
    for chain in idata.posterior["y_allocation"].values:
        assert (np.median(chain, axis=0) == groups).all()
    first, second = idata.posterior["y_deviance"].values
    assert_means(first, *mean_and_error(second))
