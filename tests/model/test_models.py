"""A mixture as one part of a PyMC model."""

import exact
import numpy as np
import pymc as pm
import pytest
from checks import assert_means, assert_partitions
from families import KERNELS
from harness import PRIORS, eppf_of, flat, law_of, model_of, sample

import pymc_oas as oas
from pymc_oas.engine.forward import draw_partition
from pymc_oas.model.simulation import PriorDraws


@pytest.mark.slow
def test_two_mixtures_one_of_them_nested():
    with pm.Model() as model:
        oas.Mixture("y", PRIORS["py"][0](), oas.NormalKernel(*exact.HYPER), observed=exact.Y)
        with pm.Model("inner"):
            oas.Mixture(
                "y", PRIORS["sticks"][0](), oas.NormalKernel(*exact.HYPER), observed=exact.Y
            )
    idata = sample(model, 6000)
    assert_partitions(flat(idata, "y_allocation"), law_of("py"))
    assert_partitions(flat(idata, "inner::y_allocation"), law_of("sticks"))
    assert oas.density(idata, [0.0], var_name="inner::y", model=model).shape == (1, 6000, 1)
    assert len(oas.summary(idata)) == 4
    with pytest.raises(ValueError, match=r"`var_name` must be one of.*inner::y"):
        oas.partition(idata, model=model)


@pytest.mark.slow
def test_one_custom_kernel_in_two_mixtures():
    kernel = oas.CustomKernel(lambda mu: pm.Normal.dist(mu), mu=pm.Normal.dist(0, 30))
    with pm.Model() as model:
        for name, data in {"a": exact.Y, "b": exact.Y + 50}.items():
            oas.Mixture(name, oas.DirichletProcess(), kernel, observed=data)
    idata = sample(model, 50, 50)
    assert flat(idata, "a_mu")[:, 0].max() < 25 < flat(idata, "b_mu")[:, 0].min()


@pytest.mark.parametrize("prior", PRIORS)
def test_draws_from_the_prior_follow_the_eppf(prior):
    law = exact.joint(eppf_of(prior), lambda rows: 1.0)
    declared = PRIORS[prior][0]()
    source = PriorDraws(declared, declared.inputs(), 6, 6, seed=1)
    drawn, scratch = np.empty((40_000, 6), np.int32), np.empty(6)
    for labels in drawn:
        draw_partition(source.native, source.rng, source.clusters, labels, scratch)
    assert_partitions(drawn, law)

    exactly = exact.law_of_k(np.atleast_2d(law).mean(axis=0))
    simulated = oas.prior_n_clusters(declared, 6, random_seed=1)
    simulated = simulated.reindex(n_clusters=range(1, 7), fill_value=0).values
    error = np.sqrt(exactly * (1 - exactly) * (1 / 50_000 + (prior == "esb") / 200_000))
    assert np.all(np.abs(simulated - exactly) <= 4.5 * error + 1e-4)


@pytest.mark.slow
def test_prior_predictive_moments():
    with pm.Model() as model:
        kernel = oas.NormalKernel(pm.Normal("mu0", 1, 0.5), 2, 4, 3)
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=exact.Y)
        idata = pm.sample_prior_predictive(2000, random_seed=1)
    y, k = idata.prior_predictive["y"].values[0] - 1, idata.prior["y_n_clusters"].values[0]
    moments = np.column_stack([y[:, 0], y[:, 0] ** 2, y[:, 0] * y[:, 5], k])
    assert_means(moments, [0, 1.75, 0.5, 2.45])
    np.testing.assert_array_equal(np.isfinite(idata.prior["y_mu"].values[0]).sum(axis=1), k)
    assert pm.draw(model["y"], 3, random_seed=1).shape == (3, 6)


@pytest.mark.parametrize(
    "name",
    [
        "full",
        "poisson",
        "categorical",
        "regression",
        pytest.param("custom-simplex", marks=pytest.mark.slow),
    ],
)
def test_forward_draws_of_each_kernel_have_a_finite_logp(name):
    make, data, _ = KERNELS[name]
    model = model_of("dp", make(), data)
    *free, rows = pm.draw([*model.free_RVs, model["y"]], random_seed=1, mode="FAST_COMPILE")
    assert rows.shape == data.shape
    point = {rv.name: value for rv, value in zip(model.free_RVs, free, strict=True)}
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_data", [False, True])
def test_posterior_predictive_keeps_each_row_in_its_cluster(as_data):
    with pm.Model() as model:
        observed = pm.Data("values", exact.Y) if as_data else exact.Y
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=observed)
    idata = sample(model, 2000)
    drawn = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    allocation = flat(idata, "y_allocation")
    mu, sigma = (np.take_along_axis(flat(idata, k), allocation, 1) for k in ("y_mu", "y_sigma"))
    z = (drawn.posterior_predictive["y"].values[0] - mu) / sigma
    assert_means(np.hstack([z, z**2]), [0] * 6 + [1] * 6)


def test_set_data_before_a_refit():
    def declare(y, x):
        with pm.Model() as model:
            kernel = oas.RegressionKernel(pm.Data("x", np.column_stack([np.ones(len(x)), x])))
            oas.Mixture("y", oas.DirichletProcess(), kernel, observed=pm.Data("values", y))
        return model

    model, y, x = declare(exact.Y, np.arange(6.0)), oas.datasets.galaxy(), np.arange(82.0) % 5
    before = sample(model, 20, 0)
    density = oas.density(before, [0.0], covariates=[1, 2], model=model)
    pm.set_data({"values": y, "x": np.column_stack([np.ones(82), x])}, model=model)
    refit, fresh = sample(model, 20, 0), sample(declare(y, x), 20, 0)
    np.testing.assert_array_equal(flat(refit, "y_beta"), flat(fresh, "y_beta"))
    assert flat(refit, "y_allocation").shape == (20, 82)
    np.testing.assert_array_equal(
        oas.density(before, [0.0], covariates=[1, 2], model=model), density
    )

    pm.set_data({"values": np.where(x == 3, np.nan, y)}, model=model)
    with pytest.raises(ValueError, match=r"missing values.*rows 3, 8"):
        sample(model)
    pm.set_data({"values": y[:9]}, model=model)
    with pytest.raises(ValueError, match="`X` has shape"):
        sample(model)


def test_graphviz():
    with pm.Model() as model:
        prior = oas.DirichletProcess(pm.Gamma("alpha", 2, 2))
        oas.Mixture("y", prior, oas.NormalKernel(), observed=exact.Y)
    source = pm.model_to_graphviz(model).source
    for edge in ("alpha -> y_weights", "y_allocation -> y\n", "y_mu -> y\n"):
        assert edge in source


@pytest.mark.slow
def test_a_latent_mixture_with_positive_rows_and_dims():
    with pm.Model(coords={"site": list("abcde")}) as model:
        kernel = oas.CustomKernel(lambda mu: pm.LogNormal.dist(mu, 0.2), mu=pm.Normal.dist(2, 2))
        rate = oas.Mixture("rate", oas.DirichletProcess(), kernel, dims="site")
        pm.Poisson("count", rate, observed=[2, 3, 1, 90, 110])
    idata = sample(model, 300, 300)
    assert idata.posterior["rate"].sel(site="d").min() > 40
    assert oas.partition(idata).values.tolist() == [0, 0, 0, 1, 1]
    assert "rate[a]" in oas.summary(idata).index
    with pytest.raises(ValueError, match="is latent"):
        oas.compute_log_likelihood(idata, model=model)


def test_a_latent_mixture_asks_by_name_for_defaults_that_need_data():
    with pm.Model(), pytest.raises(ValueError, match="`mu0` and `b0`"):
        oas.Mixture("u", oas.DirichletProcess(), oas.NormalKernel(), shape=4)


def test_a_term_that_the_sampler_would_ignore_is_refused():
    with model_of("dp") as model:
        pm.Potential("few", -1.0 * model["y_n_clusters"])
    with pytest.raises(ValueError, match="'few' depends on 'y_n_clusters'"):
        sample(model)


def test_a_hyperparameter_fixed_by_do():
    with pm.Model() as model:
        prior = oas.DirichletProcess(pm.Gamma("alpha", 2, 2))
        oas.Mixture("y", prior, oas.NormalKernel(*exact.HYPER), observed=exact.Y)
    idata = sample(pm.do(model, {"alpha": 0.2}), 5000)
    assert_partitions(flat(idata, "y_allocation"), law_of("dp-small"))
